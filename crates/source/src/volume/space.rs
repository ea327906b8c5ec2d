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
            space.limit_to(limit, device.is_copy_on_write());
        }
        Ok(space)
    }
}

impl Space {
    /// A thin volume's own size says nothing, so it is shown as large as it can get.
    fn limit_to(&mut self, bytes: u64, is_thin: bool) {
        let blocks = bytes / u64::from(self.block_size);
        if is_thin && blocks < self.available_blocks {
            let free_files = blocks * (self.free_files / self.available_blocks);
            self.blocks = self.blocks - self.free_blocks + blocks;
            self.files = self.files - self.free_files + free_files;
            (self.free_blocks, self.free_files) = (blocks, free_files);
        }
        self.available_blocks = self.available_blocks.min(blocks);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thin_volume_is_as_large_as_what_it_holds_and_the_room_that_is_left() {
        let shown = |room: u64, is_thin| {
            let mut space = Space {
                block_size: 4096,
                blocks: 1000,
                free_blocks: 900,
                available_blocks: 890,
                files: 7 + 890 * 16,
                free_files: 890 * 16,
                longest_name: 255,
            };
            space.limit_to(room * 4096, is_thin);
            let used_files = space.files - space.free_files;
            (
                space.blocks,
                space.free_blocks,
                space.available_blocks,
                used_files,
            )
        };
        assert_eq!(shown(50, true), (150, 50, 50, 7));
        assert_eq!(shown(0, true), (100, 0, 0, 7));
        assert_eq!(shown(5000, true), (1000, 900, 890, 7));
        assert_eq!(shown(50, false), (1000, 900, 50, 7));
    }
}
