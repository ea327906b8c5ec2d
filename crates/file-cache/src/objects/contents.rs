//! What an add and a write upload. Each part passes through the buffer cache on its way.

use std::ops::Range;

use jbod_s3::payload::{Content, buffer};
use jbod_s3::store::Store;
use jbod_s3::stored::Stored;
use jbod_s3::{ObjectError, Result};
use object_store::path::Path;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::blocks::{Blocks, padded};

const KEPT_BY_ADD: Range<u64> = 0..4;

/// The content of an add.
pub(super) struct Added<'a, R> {
    pub name: &'a str,
    pub size: u64,
    pub content: R,
    pub blocks: &'a Blocks,
}

impl<R: AsyncRead + Send + Unpin> Content for Added<'_, R> {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let mut bytes = buffer((range.end - range.start) as usize);
        if let Err(cause) = self.content.read_exact(&mut bytes).await {
            let name = self.name.to_owned();
            return Err(ObjectError::Content { name, cause });
        }
        self.blocks.pass(range.start, &bytes, &KEPT_BY_ADD);
        Ok(bytes)
    }
}

/// An object with `data` in one region.
pub(super) struct Patched<'a> {
    pub store: &'a Store,
    pub path: &'a Path,
    pub version: &'a Stored,
    pub blocks: &'a Blocks,
    pub region: Range<u64>,
    pub data: &'a [u8],
}

impl Content for Patched<'_> {
    fn size(&self) -> u64 {
        self.version.size.max(self.region.end)
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        let (version, blocks, region) = (self.version, self.blocks, &self.region);
        let within = |at: u64| (at.clamp(range.start, range.end) - range.start) as usize;
        let mut bytes = buffer(within(range.end));
        let new = within(region.start)..within(region.end);
        let old = &mut bytes[..within(version.size)];
        let covered = new.start == 0 && new.end >= old.len();
        if !covered && !blocks.peek(range.start, old) {
            self.store
                .read(self.path, version, range.start, old)
                .await?;
        }
        if !new.is_empty() {
            let skipped = range.start.saturating_sub(region.start) as usize;
            bytes[new.clone()].copy_from_slice(&self.data[skipped..][..new.len()]);
        }
        blocks.pass(range.start, &bytes, &padded(region));
        Ok(bytes)
    }
}
