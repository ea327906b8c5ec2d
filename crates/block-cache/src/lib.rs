//! A cache of blocks over any device, write-through or write-back: see [`CachedDevice`].

mod backlog;
mod blocks;
mod dirty;
mod merging;
mod reserve;
#[cfg(test)]
mod tests;
mod view;
mod window;
mod write_back;

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use buffer_cache::{Budget, Buffers, Class, Counters, Pool};
use jbod_device::{Device, Extent};

use self::blocks::Blocks;
pub use self::merging::merging_reads;
use self::view::View;
use self::window::Window;
use self::write_back::WriteBack;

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
    /// The most dirty data: 64 MiB unless set, and never over a quarter of the buffer cache. A slow
    /// device gets less: about what it takes in half a second.
    pub max_dirty_bytes: u64,
    /// Whether data may be dirty only as far as space is held for it on the device, so that it can
    /// be written even if the disk under a sparse device fills. See [`CachedDevice::reserve_in`].
    pub needs_reserve: bool,
    /// Whether a [write behind](jbod_device::BlockDevice::write_behind) returns once it is on its
    /// way. About 12 MiB can be in flight then, or a quarter of a smaller buffer_cache. While
    /// [`space`](jbod_device::BlockDevice::space) says that the disk is nearly full, each one waits.
    pub write_window: bool,
}

impl Default for CacheOptions {
    fn default() -> Self {
        Self {
            block_size: const { NonZeroU32::new(4096).unwrap() },
            write_back: false,
            max_dirty_age: Duration::from_secs(2),
            max_dirty_bytes: 64 << 20,
            needs_reserve: false,
            write_window: false,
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
    write_back: Option<Arc<WriteBack>>,
}

impl CachedDevice {
    /// Puts a cache over `device`. One that is copy-on-write gets neither write-back nor a window,
    /// since no room can be held there for a write that has returned.
    ///
    /// # Panics
    ///
    /// In write-back mode or with a write window, if called outside a tokio runtime.
    pub fn new(mut device: Device, buffer_cache: &Pool, mut options: CacheOptions) -> Self {
        if device.is_copy_on_write() {
            (options.write_back, options.write_window) = (false, false);
        }
        let (base, buffers) = (device.clone(), buffer_cache.attach(Class::Metadata));
        let quarter = match buffer_cache.budget() {
            Budget::Bytes(bytes) => bytes / 4,
            Budget::Entries(blocks) => blocks.saturating_mul(options.block_size.get().into()) / 4,
        };
        let limit = options.max_dirty_bytes.min(quarter);
        let write_back = (options.write_back && limit > 0).then(|| {
            Arc::new(WriteBack::start(
                device.clone(),
                buffers.clone(),
                limit,
                &options,
            ))
        });
        if let Some(write_back) = &write_back {
            device = write_back.clone();
        }
        if options.write_window && quarter > 0 {
            device = Arc::new(Window::new(
                device,
                buffer_cache.attach(Class::Content),
                quarter,
            ));
        }
        let blocks = Blocks::new(device, buffers.clone(), options.block_size);
        let [metadata, content] = View::pair(blocks, base).map(|view| Arc::new(view) as Device);
        Self {
            metadata,
            content,
            buffers,
            write_back,
        }
    }

    /// Gives a cache that [needs a reserve](CacheOptions::needs_reserve) the place for it: an extent
    /// that nothing else reads or writes from now on. Only the first call counts.
    ///
    /// The cache keeps it filled, and discards it when the device is full. Until this is called,
    /// and while there is no room to fill it, writes go straight to the device.
    pub async fn reserve_in(&self, scratch: Extent) {
        if let Some(write_back) = &self.write_back {
            write_back.reserve_in(scratch).await;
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
