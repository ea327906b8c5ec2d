//! The tier under the memory cache: file content on a local disk, kept across mounts.
//!
//! It returns bytes only for the version of a file that they were stored under, and only if their
//! checksums hold. Whatever goes wrong with its disk is a miss. `docs/formats/disk-cache.md` gives
//! the layout, and the order of writes that makes a crash harmless.

mod contents;
mod error;
mod files;
mod health;
mod index;
mod layout;
mod map;
mod names;
mod namespace;
mod opening;
mod queue;
mod reader;
mod rebuild;
mod records;
mod seal;
mod shared;
mod space;
mod state;
#[cfg(test)]
mod tests;
mod version1;
mod writer;

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;

use buffer_cache::Policy;
pub use error::DiskCacheError;
use files::{IMAGE_FILE, INDEX_FILE, open_locked, open_private};
use layout::Layout;
pub(crate) use namespace::{Namespace, StoredFile};
pub(crate) use records::Label;
use shared::Shared;
use writer::Writer;

/// The settings of a disk cache.
#[derive(Debug, Clone, Copy)]
pub struct DiskCacheOptions {
    /// The most that its two files may take together.
    pub size: u64,
    /// The unit of replacement in a large file, unless the cache is so large that it needs a larger one.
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
    /// Opens the cache in `path`, or creates it. One of another size or an earlier format is
    /// rebuilt. This blocks, and starts a thread.
    pub fn open(path: &Path, options: DiskCacheOptions) -> Result<Self, DiskCacheError> {
        let block_size = check_block_size(options.block_size as u64)? as u64;
        let (size, least) = (options.size, Layout::least_size(block_size));
        if size < least {
            return Err(DiskCacheError::TooSmall { size, least });
        }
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
        let Some(index) = open_locked(&index_path).map_err(unusable)? else {
            let path = path.to_owned();
            return Err(DiskCacheError::InUse { path });
        };
        let image = open_private(&image_path).map_err(unusable)?;
        let (index, map) = opening::load(index, index_path, &image, size, options.policy)?;
        let shared = Shared::new(path, block_size, image, index, map);
        Ok(Self(Arc::new(Writer::start(shared).map_err(unusable)?)))
    }

    /// Fails if another process has the cache in `path`. This blocks.
    pub fn check_unused(path: &Path) -> Result<(), DiskCacheError> {
        let (index, path) = (path.join(INDEX_FILE), path.to_owned());
        match index.exists().then(|| open_locked(&index)) {
            Some(Ok(None)) => Err(DiskCacheError::InUse { path }),
            _ => Ok(()),
        }
    }

    /// The part of the cache for the storage that `id` names, now and in later mounts.
    pub fn namespace(&self, id: &[u8]) -> Namespace {
        Namespace::new(self.0.clone(), id, None)
    }

    /// The same, but what it stores cannot be read or altered unnoticed without `key`. Under
    /// another key it is another part.
    pub fn sealed_namespace(&self, id: &[u8], key: &[u8; 32]) -> Namespace {
        Namespace::new(self.0.clone(), id, Some(key))
    }

    /// Writes what is queued and saves the order of replacement. This blocks.
    pub fn close(&self) {
        self.0.close();
    }
}
