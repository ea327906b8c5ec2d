//! Remembers which file a name stood for, for sources whose files have no lasting number.
//!
//! The table is a cache itself: a full bucket drops its least recent name, whose file then counts
//! as new. Every call here blocks.

use std::os::unix::fs::FileExt;
use std::sync::Arc;

use super::index::IndexGuard;
use super::layout::{BUCKET_LEN, NAME_LEN, NAMES_IN_BUCKET};
use super::records;
use super::shared::Shared;

/// A map from the hash of a name to the identity of a file.
pub struct Names(Arc<Shared>);

/// The most recent first.
type Bucket = Vec<(u128, u128)>;

impl Names {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self(shared)
    }
}

impl jbod_source::Identities for Names {
    fn get(&self, name: u128) -> Option<u128> {
        let mut bucket = self.read(&self.0.index.lock(), name)?.into_iter();
        bucket.find_map(|(found, id)| (found == name).then_some(id))
    }

    fn insert(&self, name: u128, id: u128) {
        let guard = self.0.index.lock();
        let mut bucket = self.read(&guard, name).unwrap_or_default();
        if bucket.first() != Some(&(name, id)) {
            bucket.retain(|&(found, _)| found != name);
            bucket.insert(0, (name, id));
            self.write(&guard, name, &bucket);
        }
    }

    fn remove(&self, name: u128) {
        let mut guard = self.0.index.lock();
        guard.mark_dirty();
        let Some(mut bucket) = self.read(&guard, name) else {
            return self.write(&guard, name, &Bucket::new());
        };
        if let Some(place) = bucket.iter().position(|&(found, _)| found == name) {
            bucket.remove(place);
            self.write(&guard, name, &bucket);
        }
    }
}

impl Names {
    /// `None` if it cannot be read.
    fn read(&self, _: &IndexGuard<'_>, name: u128) -> Option<Bucket> {
        let Shared { index, layout, .. } = &*self.0;
        let mut records = [[0; NAME_LEN]; NAMES_IN_BUCKET];
        if index.is_off() {
            return None;
        }
        let offset = layout.bucket_at(name);
        let mut read = || index.file.read_exact_at(records.as_flattened_mut(), offset);
        let read = read().or_else(|_| read());
        read.inspect_err(|cause| self.0.fault(cause)).ok()?;
        Some(records.iter().filter_map(records::decode_name).collect())
    }

    fn write(&self, guard: &IndexGuard<'_>, name: u128, bucket: &Bucket) {
        let records = bucket.iter();
        let mut bytes =
            Vec::from_iter(records.flat_map(|&(name, id)| records::encode_name(name, id)));
        bytes.resize(BUCKET_LEN, 0);
        guard.write(self.0.layout.bucket_at(name), &bytes);
    }
}
