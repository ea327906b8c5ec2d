//! A block cache over any device, with its memory taken from a [`Pool`].
//!
//! ```
//! use buffer_cache::{Budget, Policy, Pool};
//! use mdadm_client::Address;
//! use mdadm_client::cached::{CacheOptions, CachedDevice};
//!
//! # #[tokio::main] async fn main() -> mdadm_client::Result<()> {
//! let pool = Pool::new(Budget::Bytes(64 << 20), Policy::default());
//! # let disk = std::sync::Arc::new(mdadm_client::testing::MemoryDevice::new(1 << 30));
//! let cache = CachedDevice::new(disk, &pool, CacheOptions::default());
//! let device = cache.metadata();
//! device.write(Address(0), vec![7; 4096].into()).await?;
//! assert_eq!(device.read(Address(10), 2).await?[..], [7, 7]);
//! assert_eq!(cache.counters().hits, 1);
//! # device.close().await }
//! ```

mod backlog;
mod blocks;
mod dirty;
#[cfg(test)]
mod tests;
mod view;
mod write_back;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use buffer_cache::{Budget, Buffers, Class, Counters, Pool};

use self::blocks::Blocks;
use self::view::View;
use self::write_back::WriteBack;
use crate::Device;

/// How a [`CachedDevice`] works.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct CacheOptions {
    /// The bytes in one cached block: 4 KiB unless set.
    pub block_size: NonZeroU32,
    /// Whether a write may return before the device has it. A flush is as strong either way.
    pub write_back: bool,
    /// How long data stays dirty before it is written: 2 seconds unless set.
    pub max_dirty_age: Duration,
    /// The most dirty data: 64 MiB unless set, and never over a quarter of the pool. A slow device
    /// gets less: about what it takes in half a second.
    pub max_dirty_bytes: u64,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self {
            block_size: const { NonZeroU32::new(4096).unwrap() },
            write_back: false,
            max_dirty_age: Duration::from_secs(2),
            max_dirty_bytes: 64 << 20,
        }
    }
}

impl CacheOptions {
    /// These options, in write-back or in write-through mode.
    #[must_use]
    pub fn with_write_back(self, write_back: bool) -> Self {
        Self { write_back, ..self }
    }
}

/// An LRU cache of a device's blocks, seen through two views.
///
/// The views are one device: each sees what the other wrote, and flushing or closing either does
/// so for both. Nothing else may write to the device underneath.
#[derive(Clone)]
pub struct CachedDevice {
    metadata: Device,
    content: Device,
    buffers: Buffers,
}

impl CachedDevice {
    /// Puts a cache over `device`.
    ///
    /// # Panics
    ///
    /// In write-back mode, if called outside a tokio runtime.
    pub fn new(mut device: Device, pool: &Pool, options: CacheOptions) -> Self {
        let buffers = pool.attach(Class::Metadata);
        let limit = options.max_dirty_bytes.min(match pool.budget() {
            Budget::Bytes(bytes) => bytes / 4,
            Budget::Entries(blocks) => blocks.saturating_mul(options.block_size.get().into()) / 4,
        });
        if options.write_back && limit > 0 {
            let age = options.max_dirty_age;
            device = Arc::new(WriteBack::start(device, buffers.clone(), limit, age));
        }
        let blocks = Blocks::new(device, buffers.clone(), options.block_size);
        let [metadata, content] = View::pair(blocks).map(|view| Arc::new(view) as Device);
        Self {
            metadata,
            content,
            buffers,
        }
    }

    /// The view that keeps the blocks read or written through it. A hit inside one block copies
    /// nothing.
    pub fn metadata(&self) -> Device {
        Arc::clone(&self.metadata)
    }

    /// The view that data passes through without staying, for what is cached further up.
    pub fn content(&self) -> Device {
        Arc::clone(&self.content)
    }

    /// The look-ups and blocks of the metadata view, and the dirty data of both.
    pub fn counters(&self) -> Counters {
        self.buffers.counters()
    }
}
