//! Objects in this process's memory, with versions and conditions as in a bucket.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};

use object_store::path::Path;
use parking_lot::RwLock;

use super::Result;
use super::error::replaced;
use super::payload::{Content, Replacing, SMALLEST_PART};
use super::properties::Properties;
use super::stored::Stored;

#[derive(Default)]
pub struct Memory {
    objects: RwLock<HashMap<Path, (Stored, Vec<u8>)>>,
    uploads: AtomicU64,
}

impl Memory {
    pub(super) fn head(&self, path: &Path) -> Option<Stored> {
        Some(self.objects.read().get(path)?.0.clone())
    }

    pub(super) fn read(
        &self,
        path: &Path,
        version: &Stored,
        offset: u64,
        buffer: &mut [u8],
    ) -> Result<()> {
        let objects = self.objects.read();
        let object = objects.get(path).filter(|(found, _)| found.is(version));
        let (_, bytes) = object.ok_or_else(|| replaced(path))?;
        buffer.copy_from_slice(&bytes[offset as usize..][..buffer.len()]);
        Ok(())
    }

    pub(super) async fn upload(
        &self,
        path: &Path,
        content: &mut impl Content,
        properties: Properties,
        replacing: Replacing<'_>,
    ) -> Result<Stored> {
        let (size, mut bytes) = (content.size(), Vec::new());
        for start in (0..size).step_by(SMALLEST_PART as usize) {
            bytes.extend(content.read(start..size.min(start + SMALLEST_PART)).await?);
        }
        let mut objects = self.objects.write();
        let found = objects.get(path).map(|(found, _)| found.tag());
        if matches!(replacing, Replacing::Only(version) if version.map(Stored::tag) != found) {
            return Err(replaced(path));
        }
        let etag = self.uploads.fetch_add(1, Ordering::Relaxed).to_string();
        let stored = Stored::written(etag, size, properties);
        objects.insert(path.clone(), (stored.clone(), bytes));
        Ok(stored)
    }

    pub(super) fn delete(&self, path: &Path) {
        self.objects.write().remove(path);
    }
}
