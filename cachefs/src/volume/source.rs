//! An open file system as a source.

use std::sync::Arc;

use blockfs::FileSystem;
use jbod_block_cache::CachedDevice;
use jbod_source::Source;
use jbod_source::volume::{LastUsage, VolumeSource};
use jbod_volume::Monitor;

/// `cache` is what `files` was opened on.
pub(super) async fn source_of(
    files: Arc<FileSystem>,
    cache: &CachedDevice,
    block_size: usize,
    monitor: Monitor,
) -> blockfs::Result<Arc<dyn Source>> {
    Ok(Arc::new(VolumeSource {
        usage: LastUsage::of(&files).await?,
        files,
        device: cache.content(),
        block_size,
        monitor,
    }))
}
