//! What `df` shows of a volume. It never waits long for a server, since `df` asks every mount.

use std::time::Duration;

use blockfs::{FileSystem, Usage};
use jbod_device::Device;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::translate::{self, OrErrno};
use crate::{Result, Space};

/// The file system first frees what has been deleted, which needs its volume.
const USAGE_TIMEOUT: Duration = Duration::from_secs(1);

/// The file system's figures, as it last gave them.
pub struct LastUsage(Mutex<Usage>);

impl LastUsage {
    pub async fn of(files: &FileSystem) -> blockfs::Result<Self> {
        Ok(Self(Mutex::new(files.statfs().await?)))
    }

    /// The figures now, with no more available than the storage under `device` has room for.
    pub async fn refresh(&self, files: &FileSystem, device: &Device) -> Result<Space> {
        let (usage, beneath) = tokio::join!(timeout(USAGE_TIMEOUT, files.statfs()), device.space());
        let mut last = self.0.lock();
        if let Ok(usage) = usage {
            *last = usage.or_errno()?;
        }
        let mut space = translate::space(*last);
        if let Some(limit) = beneath.and_then(|beneath| beneath.limit()) {
            let blocks = limit / u64::from(space.block_size);
            if device.is_copy_on_write() && blocks < space.available_blocks {
                // A thin volume's own size says nothing, so it is as large as it can get.
                let inodes_per_block = space.free_files / space.available_blocks;
                space.blocks = space.blocks - space.free_blocks + blocks;
                space.free_blocks = blocks;
                space.files = space.files - space.free_files + blocks * inodes_per_block;
                space.free_files = blocks * inodes_per_block;
            }
            space.available_blocks = space.available_blocks.min(blocks);
        }
        Ok(space)
    }
}
