//! A client's stack of layers, from the open mirror up to the file system.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use blockfs::{Access, FileSystem};
use buffer_cache::{Budget, Policy, Pool};
use bytes::Bytes;
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_device::{Address, BlockDevice, Device, Extent, Result};

use crate::arrays::{KIB, MIB, Open};

/// The size of the volume, and where a file system of that size has its journal and its files.
pub const SIZE: u64 = MIB;
const JOURNAL: Range<u64> = 8 * KIB..136 * KIB;
const DATA: Range<u64> = 144 * KIB..SIZE - 4 * KIB;

#[derive(Debug, Clone, Copy)]
pub struct Settings {
    pub write_back: bool,
    pub write_window: bool,
    pub flushes: Flushes,
}

/// Which of the file system's flushes reach the mirror.
#[derive(Debug, Clone, Copy)]
pub enum Flushes {
    All,
    NotAfterData,
    NotAfterRecords,
}

pub struct Mount {
    pub files: FileSystem,
    pub cache: CachedDevice,
    pub open: Open,
}

/// Builds the stack as `cachefs mount` does. No other place knows the layers.
pub async fn mount(open: Open, settings: Settings) -> blockfs::Result<Mount> {
    let volume = match settings.flushes {
        Flushes::All => open.device.clone(),
        Flushes::NotAfterData => Forgetful::over(&open.device, DATA),
        Flushes::NotAfterRecords => Forgetful::over(&open.device, JOURNAL),
    };
    let buffer_cache = Pool::new(Budget::Bytes(512 * KIB), Policy::default());
    let mut caching = CacheOptions::default().with_write_back(settings.write_back);
    (caching.needs_reserve, caching.write_window) = (true, settings.write_window);
    let cache = CachedDevice::new(volume, &buffer_cache, caching);
    let (metadata, content) = (cache.metadata(), cache.content());
    let files = if settings.write_back {
        let (files, scratch) = FileSystem::open_with_scratch(metadata, content).await?;
        cache.reserve_in(scratch).await;
        files
    } else {
        FileSystem::open(metadata, content, Access::ReadWrite).await?
    };
    Ok(Mount { files, cache, open })
}

impl Mount {
    pub async fn unmount(&self) {
        self.files.close().await.unwrap();
        self.cache.content().close().await.unwrap();
    }
}

/// Leaves out each flush that follows a write to one area.
struct Forgetful {
    device: Device,
    area: Range<u64>,
    last_write: AtomicU64,
}

impl Forgetful {
    fn over(device: &Device, area: Range<u64>) -> Device {
        Arc::new(Self {
            device: device.clone(),
            area,
            last_write: 0.into(),
        })
    }
}

impl fmt::Display for Forgetful {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.device.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for Forgetful {
    fn size(&self) -> u64 {
        self.device.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.device.read(at, len).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.last_write.store(at.0, Relaxed);
        self.device.write(at, data).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.device.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        match self.area.contains(&self.last_write.load(Relaxed)) {
            true => Ok(()),
            false => self.device.flush().await,
        }
    }

    async fn close(&self) -> Result<()> {
        self.device.close().await
    }
}
