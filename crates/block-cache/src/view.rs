//! The two views of a cached device. Once a change has ended, however it ended, no cached block
//! differs from the device.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::range_locks::{RangeGuard, RangeLocks};
use jbod_device::{Address, BlockDevice, Device, Error, Extent, OnRefusal, Result, Stage};
use tokio::sync::OnceCell;

use super::blocks::Blocks;

pub struct View {
    shared: Arc<Shared>,
    keeps: bool,
}

struct Shared {
    blocks: Blocks,
    /// The device under any window and write-back, which take their size from it.
    base: Device,
    /// Makes overlapping changes reach the cache in the order in which they reached the device.
    changes: RangeLocks,
    closing: AtomicBool,
    closed: OnceCell<Result<()>>,
}

/// A change under way. When dropped, it forgets the blocks that are still in doubt.
struct Change<'a> {
    blocks: &'a Blocks,
    in_doubt: Option<Extent>,
    _range: RangeGuard,
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        if let Some(extent) = self.in_doubt {
            self.blocks.forget(extent);
        }
    }
}

impl View {
    /// The view that keeps blocks, and the one that does not.
    pub fn pair(blocks: Blocks, base: Device) -> [Self; 2] {
        let shared = Arc::new(Shared {
            blocks,
            base,
            changes: RangeLocks::default(),
            closing: AtomicBool::new(false),
            closed: OnceCell::new(),
        });
        [true, false].map(|keeps| Self {
            shared: Arc::clone(&shared),
            keeps,
        })
    }

    /// The device underneath, unless it is closed.
    fn open(&self) -> Result<&dyn BlockDevice> {
        if self.shared.closing.load(Ordering::Acquire) {
            let device = self.to_string();
            return Err(Error::Closed { device });
        }
        Ok(&*self.shared.blocks.device)
    }

    async fn write_through(&self, at: Address, data: Bytes, from_reserve: bool) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        let mut change = self.begin_change(extent).await?;
        let kept = self.keeps.then(|| data.clone());
        match from_reserve {
            true => self.open()?.write_from_reserve(at, data).await?,
            false => self.open()?.write(at, data).await?,
        }
        if let Some(data) = kept {
            change.blocks.absorb(at, &data);
            change.in_doubt = None;
        }
        Ok(())
    }

    async fn begin_change(&self, extent: Extent) -> Result<Change<'_>> {
        extent.check_within(self.size())?;
        Ok(Change {
            _range: self
                .shared
                .changes
                .lock(extent.start.0..extent.end().0)
                .await,
            blocks: &self.shared.blocks,
            in_doubt: Some(extent),
        })
    }
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.blocks.device.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for View {
    fn size(&self) -> u64 {
        self.shared.blocks.device.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        self.open()?;
        if !self.keeps || len == 0 {
            return crate::merging::read(&self.shared.blocks.device, at, len).await;
        }
        let extent = Extent::new(at, len as u64);
        extent.check_within(self.size())?;
        self.shared.blocks.read(extent).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.write_through(at, data, false).await
    }

    fn is_copy_on_write(&self) -> bool {
        self.shared.blocks.device.is_copy_on_write()
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.write_through(at, data, true).await
    }

    async fn write_behind(&self, at: Address, data: Bytes, on_refusal: OnRefusal) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        let _change = self.begin_change(extent).await?;
        self.open()?.write_behind(at, data, on_refusal).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let _change = self.begin_change(extent).await?;
        self.open()?.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        self.open()?.flush().await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        let extent = |(at, data): &(Address, Bytes)| Extent::new(*at, data.len() as u64);
        let mut extents: Vec<_> = stages.iter().flatten().map(extent).collect();
        // In one order for all callers, and never twice, so that none waits for ever.
        extents.sort_by_key(|extent| extent.start);
        if extents.windows(2).any(|two| two[0].end() > two[1].start) {
            return Ok(false);
        }
        let mut changes = Vec::new();
        for extent in extents {
            changes.push(self.begin_change(extent).await?);
        }
        self.open()?.write_in_stages(stages).await
    }

    async fn grow(&self, size: u64) -> Result<()> {
        self.flush().await?;
        // The last block may be held short.
        let end = self.size();
        let _change =
            (self.begin_change(Extent::new(Address(end.saturating_sub(1)), end.min(1)))).await?;
        self.shared.base.grow(size).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.open()?.next_data(within).await
    }

    async fn space(&self) -> Option<jbod_device::Space> {
        self.open().ok()?.space().await
    }

    async fn close(&self) -> Result<()> {
        let shared = &self.shared;
        shared.closing.store(true, Ordering::Release);
        let close = || async {
            let _quiet = shared.changes.lock(0..u64::MAX).await;
            shared.blocks.buffers.invalidate();
            shared.blocks.device.close().await
        };
        shared.closed.get_or_init(close).await.clone()
    }
}
