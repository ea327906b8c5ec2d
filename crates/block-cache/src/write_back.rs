//! A device whose small writes wait in memory, and reach the device below in runs.
//!
//! Dirty data is whole sectors, so that a power cut finds each sector with a value it once had.
//! Whatever changes a range, in memory or below, holds its lock, and a piece stays dirty until the
//! device has taken it or something newer.
//!
//! When the device is full the [`Reserve`] is released, and dirty data gets that space before any
//! other write does.

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use buffer_cache::Buffers;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{join, try_join_all};
use jbod_device::range_locks::RangeLocks;
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result, parts};
use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock};
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::CacheOptions;
use super::backlog::Backlog;
use super::dirty::DirtyMap;
use super::reserve::Reserve;

/// The unit of a member's checksums. It refuses part of a damaged one, so dirty data is whole ones.
const SECTOR: u64 = 4096;
/// A write of this size is a run already, and goes straight to the device.
const LARGE_WRITE: usize = 256 << 10;
const LONGEST_RUN: u64 = 1 << 20;
const RUNS_AT_ONCE: usize = 16;

pub struct WriteBack {
    shared: Arc<Shared>,
    writer: AbortOnDropHandle<()>,
}

struct Shared {
    device: Device,
    buffers: Buffers,
    ranges: RangeLocks,
    state: Mutex<State>,
    dirtied: Notify,
    crowded: Notify,
    /// Shared by whatever takes new space, but for dirty data; exclusive to release the reserve.
    allocating: RwLock<()>,
    reserve_short: Notify,
    /// Shared by writes that have released the reserve and try again: that space is theirs.
    retrying: RwLock<()>,
}

struct State {
    dirty: DirtyMap,
    backlog: Backlog,
    /// A failure in the background, for the next flush to report.
    failure: Option<Error>,
    /// `None` if dirty data needs none.
    reserve: Option<Reserve>,
    /// A panic has abandoned writes, which may yet land on top of later ones.
    panicked: bool,
}

impl WriteBack {
    pub fn start(device: Device, buffers: Buffers, limit: u64, options: &CacheOptions) -> Self {
        let shared = Arc::new(Shared {
            device,
            buffers,
            ranges: RangeLocks::default(),
            state: Mutex::new(State {
                dirty: DirtyMap::default(),
                backlog: Backlog::new(limit),
                failure: None,
                reserve: options.needs_reserve.then(Reserve::default),
                panicked: false,
            }),
            dirtied: Notify::new(),
            crowded: Notify::new(),
            allocating: RwLock::default(),
            reserve_short: Notify::new(),
            retrying: RwLock::default(),
        });
        let (max_age, background) = (options.max_dirty_age, Arc::clone(&shared));
        let writer = AbortOnDropHandle::new(tokio::spawn(async move {
            let tasks = join(
                background.write_in_background(max_age),
                background.fill_reserve_in_background(max_age),
            );
            if let Err(error) = background.catch_panic(tasks).await {
                tracing::error!("{error}");
            }
        }));
        Self { shared, writer }
    }

    pub async fn reserve_in(&self, scratch: Extent) {
        if let Some(reserve) = &mut self.shared.state.lock().reserve {
            reserve.place_in(scratch);
        }
        // Without it writes are only slower, and the background tries again.
        _ = self.shared.fill_reserve().await;
    }

    /// The sectors that an extent touches.
    fn sectors(&self, extent: Extent) -> Result<Range<u64>> {
        extent.check_within(self.size())?;
        let end = extent.end().0.checked_next_multiple_of(SECTOR);
        Ok(extent.start.0 / SECTOR * SECTOR..end.unwrap_or(u64::MAX).min(self.size()))
    }

    /// Writes all dirty data, and reports this attempt's failure or an earlier one.
    async fn drain(&self) -> Result<()> {
        let written = self.write_dirty().await;
        self.shared.check_no_panic()?;
        match self.shared.state.lock().failure.take().map_or(written, Err) {
            // From a flush that would mean that writes are lost, and these are still here.
            Err(Error::Io { device, cause }) => Err(Error::Unwritten { device, cause }),
            outcome => outcome,
        }
    }

    async fn write_dirty(&self) -> Result<()> {
        self.shared.check_no_panic()?;
        if self.shared.state.lock().dirty.is_empty() {
            return Ok(());
        }
        // In a task of its own, so that dropping a flush abandons no write. An abandoned one
        // would free its range's lock, and could then land on top of a newer write.
        let shared = Arc::clone(&self.shared);
        let task = tokio::spawn(async move { shared.catch_panic(shared.write_all()).await? });
        task.await.unwrap_or_else(|_| {
            let device = self.to_string();
            Err(Error::Closed { device })
        })
    }

    /// Holds or writes `data`, which lies in `sectors`.
    async fn put(&self, at: Address, mut data: Bytes, sectors: Range<u64>) -> Result<()> {
        let (shared, end) = (&self.shared, at.0 + data.len() as u64);
        let _allocating = shared.allocating.read().await;
        if shared.state.lock().is_dirty_without_reserve() {
            let device = self.to_string();
            return Err(Error::NoSpace { device });
        }
        let _range = shared.ranges.lock(sectors.clone()).await;
        shared.check_no_panic()?;
        if sectors != (at.0..end) {
            let before = shared.read(sectors.start..at.0);
            let after = shared.read(end..sectors.end);
            let (before, after) = tokio::try_join!(before, after)?;
            data = [before, data, after].concat().into();
        }
        if data.len() < LARGE_WRITE && shared.hold(sectors.start, &data) {
            return Ok(());
        }
        shared.write_through(sectors.start, data).await
    }
}

impl State {
    /// The most data that may be dirty now.
    fn limit(&self) -> u64 {
        let covered = self.reserve.as_ref().map_or(u64::MAX, Reserve::covers);
        self.backlog.limit().min(covered)
    }

    fn is_dirty_without_reserve(&self) -> bool {
        self.limit() == 0 && !self.dirty.is_empty()
    }

    /// What to fill, for the reserve to cover all that may be dirty.
    fn reserve_shortfall(&self) -> Option<Extent> {
        self.reserve.as_ref()?.shortfall(self.backlog.limit())
    }
}

impl Shared {
    async fn catch_panic<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        AssertUnwindSafe(work).catch_unwind().await.map_err(|_| {
            self.state.lock().panicked = true;
            self.panic_error()
        })
    }

    fn check_no_panic(&self) -> Result<()> {
        let panicked = self.state.lock().panicked;
        if panicked {
            Err(self.panic_error())
        } else {
            Ok(())
        }
    }

    fn panic_error(&self) -> Error {
        let cause = "writing cached data panicked, which is a bug; open the volume again";
        Error::Io {
            device: self.device.to_string(),
            cause: Arc::new(io::Error::other(cause)),
        }
    }

    async fn fill_reserve_in_background(&self, pause: Duration) {
        loop {
            self.reserve_short.notified().await;
            if let Err(error) = self.fill_reserve().await {
                tracing::debug!("less data may be dirty for now: {error}");
                tokio::time::sleep(pause).await;
            }
        }
    }

    async fn fill_reserve(&self) -> Result<()> {
        let allocating = self.allocating.read().await;
        let part = {
            let state = &mut *self.state.lock();
            let part = state.reserve_shortfall();
            let is_wanted = state.is_dirty_without_reserve() || self.retrying.try_write().is_err();
            let part = part.filter(|_| !is_wanted);
            let Some((part, reserve)) = part.zip(state.reserve.as_mut()) else {
                return Ok(());
            };
            reserve.begin_filling();
            part
        };
        let outcome = Reserve::fill(&self.device, part).await;
        if let (Ok(()), Some(reserve)) = (&outcome, &mut self.state.lock().reserve) {
            reserve.filled(part);
        }
        drop(allocating);
        if let Err(Error::NoSpace { .. }) = outcome {
            self.release_reserve().await?;
        }
        outcome
    }

    /// Gives the reserve's space back to the device.
    async fn release_reserve(&self) -> Result<()> {
        let _alone = self.allocating.write().await;
        let held = self
            .state
            .lock()
            .reserve
            .as_mut()
            .and_then(Reserve::begin_release);
        if let Some(extent) = held {
            self.device.discard(extent).await?;
            self.state
                .lock()
                .reserve
                .iter_mut()
                .for_each(Reserve::released);
        }
        Ok(())
    }

    fn has_reserve(&self) -> bool {
        self.state.lock().reserve.is_some()
    }

    async fn write_in_background(&self, max_age: Duration) {
        loop {
            while self.state.lock().dirty.is_empty() {
                self.dirtied.notified().await;
            }
            // Running out of time is one of the two reasons to go on.
            let _ = tokio::time::timeout(max_age, self.crowded.notified()).await;
            if let Err(error) = self.write_all().await {
                if self.state.lock().failure.is_none() {
                    tracing::warn!("cannot write cached data, so it stays in memory: {error}");
                }
                self.state.lock().failure = Some(error);
                tokio::time::sleep(max_age).await;
            }
        }
    }

    /// Writes all that is dirty now, into the reserve's space if there is no other.
    async fn write_all(&self) -> Result<()> {
        match self.write_runs().await {
            Err(Error::NoSpace { .. }) if self.has_reserve() => {
                self.release_reserve().await?;
                self.write_runs().await
            }
            outcome => outcome,
        }
    }

    /// After a failure it starts no further run.
    async fn write_runs(&self) -> Result<()> {
        let runs = self.state.lock().dirty.runs(0..u64::MAX, LONGEST_RUN);
        let (started, written) = (Instant::now(), AtomicU64::new(0));
        let writes = runs.into_iter().map(|run| self.write_range(run, &written));
        parts::run(writes, RUNS_AT_ONCE).await?;
        // What another pass had under way took longer than this one saw, so it does not count.
        if let bytes @ 1.. = written.into_inner() {
            self.state.lock().backlog.drained(bytes, started.elapsed());
        }
        Ok(())
    }

    /// Writes what is still dirty in `range` once its lock is free, and adds that to `written`.
    async fn write_range(&self, range: Range<u64>, written: &AtomicU64) -> Result<()> {
        let _range = self.ranges.lock(range.clone()).await;
        let runs = self.state.lock().dirty.runs(range, LONGEST_RUN);
        for run in runs {
            let data = self.read(run.clone()).await?;
            self.write_through(run.start, data).await?;
            written.fetch_add(run.end - run.start, Ordering::Relaxed);
            self.buffers.count_write_back();
        }
        Ok(())
    }

    /// The caller holds the range's lock.
    async fn write_through(&self, at: u64, data: Bytes) -> Result<()> {
        let range = at..at + data.len() as u64;
        self.device.write(Address(at), data).await?;
        self.state.lock().dirty.remove(range);
        Ok(())
    }

    /// Holds `data` as dirty, unless there is no room.
    fn hold(&self, at: u64, data: &[u8]) -> bool {
        let mut state = self.state.lock();
        let limit = state.limit();
        let amount = self.buffers.counters().bytes_dirty + data.len() as u64;
        if amount > limit / 2 && state.reserve_shortfall().is_some() {
            self.reserve_short.notify_one();
        }
        let charge = (amount <= limit).then(|| self.buffers.reserve(data.len()));
        let Some(Ok(charge)) = charge else {
            self.crowded.notify_one();
            return false;
        };
        if state.dirty.is_empty() {
            self.dirtied.notify_one();
        }
        if amount > limit / 2 {
            self.crowded.notify_one();
        }
        // A copy, since `data` may be a slice of far more memory than is charged.
        state.dirty.insert(at, Bytes::copy_from_slice(data), charge);
        true
    }

    /// Takes the dirty pieces first: one that is written meanwhile is then not missed.
    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let mut pieces: Vec<_> = self.state.lock().dirty.within(range.clone()).collect();
        let starts = pieces.iter().map(|(at, data)| at + data.len() as u64);
        let ends = pieces.iter().map(|&(at, _)| at).chain([range.end]);
        let gaps = [range.start].into_iter().chain(starts).zip(ends);
        let gaps: Vec<_> = gaps.filter(|(start, end)| start < end).collect();
        let reads = gaps.into_iter().map(|(start, end)| async move {
            let data = self.device.read(Address(start), (end - start) as usize);
            data.await.map(|data| (start, data))
        });
        pieces.extend(try_join_all(reads).await?);
        if pieces.len() == 1 {
            return Ok(pieces.swap_remove(0).1);
        }
        pieces.sort_unstable_by_key(|piece| piece.0);
        let pieces: Vec<&[u8]> = pieces.iter().map(|piece| &piece.1[..]).collect();
        Ok(pieces.concat().into())
    }
}

impl fmt::Display for WriteBack {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shared.device.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for WriteBack {
    fn size(&self) -> u64 {
        self.shared.device.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let extent = Extent::new(at, len as u64);
        extent.check_within(self.size())?;
        self.shared.read(at.0..extent.end().0).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let sectors = self.sectors(Extent::new(at, data.len() as u64))?;
        if data.is_empty() {
            return Ok(());
        }
        match self.put(at, data.clone(), sectors.clone()).await {
            Err(Error::NoSpace { .. }) if self.shared.has_reserve() => {
                let _retrying = self.shared.retrying.read().await;
                self.shared.release_reserve().await?;
                self.write_dirty().await?;
                self.put(at, data, sectors).await
            }
            outcome => outcome,
        }
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        extent.check_within(self.size())?;
        let (start, end) = (extent.start.0, extent.end().0);
        let first = start.checked_next_multiple_of(SECTOR).unwrap_or(end);
        let whole = first.min(end)..(end / SECTOR * SECTOR).max(first.min(end));
        for edge in [start..whole.start, whole.end..end] {
            let zeros = vec![0; (edge.end - edge.start) as usize];
            self.write(Address(edge.start), zeros.into()).await?;
        }
        if !whole.is_empty() {
            let _range = self.shared.ranges.lock(whole.clone()).await;
            let extent = Extent::new(Address(whole.start), whole.end - whole.start);
            self.shared.device.discard(extent).await?;
            self.shared.state.lock().dirty.remove(whole);
        }
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        self.drain().await?;
        self.shared.device.flush().await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        let range = within.start.0..within.end().0;
        let dirty = self.shared.state.lock().dirty.within(range).next();
        let dirty = dirty.map(|(at, data)| Extent::new(Address(at), data.len() as u64));
        let stored = self.shared.device.next_data(within).await?;
        Ok(stored.into_iter().chain(dirty).min_by_key(|run| run.start))
    }

    async fn space(&self) -> Option<jbod_device::Space> {
        self.shared.device.space().await
    }

    async fn close(&self) -> Result<()> {
        let drained = self.drain().await;
        if drained.is_ok() {
            // It would only take up space. Nothing depends on this.
            _ = self.shared.release_reserve().await;
        }
        self.writer.abort();
        drained.and(self.shared.device.close().await)
    }
}
