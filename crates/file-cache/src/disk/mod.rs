//! The tier under the memory cache: file content on a local disk, kept across mounts.
//!
//! It returns bytes only for the version of a file that they were stored under, and only if their
//! checksums hold. Whatever goes wrong with its disk is a miss. `docs/formats/disk-cache.md` gives
//! the layout, and the order of writes that makes a crash harmless.

mod error;
mod files;
mod health;
mod index;
mod layout;
mod map;
mod names;
mod namespace;
mod queue;
mod reader;
mod shared;
mod state;
#[cfg(test)]
mod tests;
mod writer;

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use buffer_cache::Policy;
pub use error::DiskCacheError;
use files::{IMAGE_FILE, INDEX_FILE, lock, open_private};
use index::Index;
pub(crate) use layout::Label;
use layout::Layout;
pub(crate) use namespace::{Namespace, StoredFile};
use shared::Shared;
use writer::Writer;

/// The settings of a disk cache.
#[derive(Debug, Clone, Copy)]
pub struct DiskCacheOptions {
    /// The most that its two files may take together.
    pub size: u64,
    /// The unit of replacement, unless the cache is so large that it needs a larger one.
    pub block_size: usize,
    pub policy: Policy,
}

/// A cache directory, locked for this process. Clones are the same cache.
#[derive(Clone)]
pub struct DiskCache(Arc<Writer>);

/// Returns `size` if blocks may have it.
pub fn check_block_size(size: u64) -> Result<usize, DiskCacheError> {
    let allowed = size.is_power_of_two() && (layout::PAGE..=4 << 20).contains(&size);
    allowed
        .then_some(size as usize)
        .ok_or(DiskCacheError::BlockSize { size })
}

impl DiskCache {
    /// Opens the cache in `path`, or creates it. This blocks, and starts a thread.
    pub fn open(path: &Path, options: DiskCacheOptions) -> Result<Self, DiskCacheError> {
        let block_size = check_block_size(options.block_size as u64)? as u64;
        let layout = Layout::fit(options.size, block_size).ok_or(DiskCacheError::TooSmall {
            size: options.size,
            least: Layout::least_size(block_size),
        })?;
        let unusable = |cause| DiskCacheError::Unusable {
            path: path.to_owned(),
            cause,
        };
        let mut directory = fs::DirBuilder::new();
        directory.recursive(true).mode(0o700);
        directory.create(path).map_err(unusable)?;
        let index_path = std::path::absolute(path.join(INDEX_FILE)).map_err(unusable)?;
        let image_path = path.join(IMAGE_FILE);
        // An image of ours is made after its index.
        let has_content = fs::metadata(&image_path).is_ok_and(|found| found.len() > 0);
        if has_content && !index_path.try_exists().map_err(unusable)? {
            return Err(DiskCacheError::Foreign { path: image_path });
        }
        let index = open_private(&index_path).map_err(unusable)?;
        if !lock(&index).map_err(unusable)? {
            let path = path.to_owned();
            return Err(DiskCacheError::InUse { path });
        }
        let image = open_private(&image_path).map_err(unusable)?;
        let index = Index::new(index, index_path, layout);
        let map = index.load(&image, options.policy)?;
        let shared = Shared::new(path, layout, image, index, map);
        Ok(Self(Arc::new(Writer::start(shared).map_err(unusable)?)))
    }

    /// The part of the cache for the storage that `id` names, now and in later mounts.
    pub fn namespace(&self, id: &[u8]) -> Namespace {
        Namespace::new(self.0.clone(), id)
    }

    /// Writes what is queued and saves the order of replacement. This blocks.
    pub fn close(&self) {
        self.0.close();
    }
}
