//! The disk cache as the file cache uses it. No call here blocks its thread unless it says so.
//!
//! A change of ours goes: [`withdraw`](StoredFile::withdraw) the bytes, change the source,
//! [`relabel`](StoredFile::relabel). A crash between any two leaves nothing wrong under any label.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

use super::layout::{self, PAGE, SUM_LEN};
use super::queue::Fill;
use super::reader::{Patience, Plan, WouldBlock};
use super::{DiskCache, Names, QUEUED_BYTES, Shared, State};
use crate::source::{Content, FileId, Version, fingerprint};
use crate::stats::{Meter, OperationStats, TierStats};

/// What a fill is charged at least, so that the queue stays short enough to search.
const LEAST_CHARGE: usize = 64 << 10;
const NO_EXTENT: u64 = u64::MAX;

/// The state of a file that stored bytes belong to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Label {
    pub version: Version,
    pub size: u64,
}

impl From<Content> for Label {
    fn from(Content { version, size, .. }: Content) -> Self {
        Self { version, size }
    }
}

/// One source's part of a disk cache. All shelves share the cache's room.
#[derive(Clone)]
pub(crate) struct Shelf {
    cache: DiskCache,
    id: u128,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Tally {
    hits: Meter,
    misses: AtomicU64,
}

/// What the cache has, or may get, of one file.
pub(crate) struct StoredFile {
    shared: Arc<Shared>,
    tally: Arc<Tally>,
    key: u128,
    /// Reads that go on in this extent are one reference to it.
    last_read: AtomicU64,
}

/// The right to queue one fill.
pub(crate) struct Room(OwnedSemaphorePermit);

impl Shelf {
    pub(super) fn new(cache: DiskCache, id: &[u8]) -> Self {
        let id = fingerprint(&[id]);
        let tally = Arc::default();
        Self { cache, id, tally }
    }

    pub fn file(&self, file: FileId) -> StoredFile {
        let hash = fingerprint(&[&self.id.to_le_bytes(), &file.0.to_le_bytes()]);
        StoredFile {
            shared: self.cache.shared().clone(),
            tally: self.tally.clone(),
            key: self.id >> 96 << 96 | hash >> 32,
            last_read: AtomicU64::new(NO_EXTENT),
        }
    }

    pub fn names(&self) -> Names {
        Names::new(self.cache.shared().clone())
    }

    pub fn tier(&self) -> TierStats {
        let shared = self.cache.shared();
        let usage = *shared.state.lock().map.usage(self.id);
        TierStats {
            tier: "disk".into(),
            hits: self.reads().calls,
            misses: self.tally.misses.load(Ordering::Relaxed),
            loads: usage.given,
            write_backs: 0,
            evictions: usage.evicted,
            held_bytes: usage.held * shared.layout.slot_size,
            dirty_bytes: 0,
        }
    }

    pub fn reads(&self) -> OperationStats {
        self.tally.hits.stats("disk_read")
    }

    /// Whether a block that is stored now is likely to be kept.
    pub fn is_storing(&self) -> bool {
        let shared = self.cache.shared();
        !shared.index.is_off() && shared.state.lock().health.is_storing()
    }

    /// The bytes of content that the whole cache can be counted on to keep.
    pub fn reliable_capacity(&self) -> u64 {
        let shared = self.cache.shared();
        if shared.index.is_off() {
            return 0;
        }
        let proven = shared.state.lock().health.proven_bytes();
        shared.layout.image_len().min(proven)
    }
}

impl StoredFile {
    /// The next read is a new reference, wherever it is.
    pub fn opened(&self) {
        self.last_read.store(NO_EXTENT, Ordering::Relaxed);
    }

    pub fn exists(&self) -> bool {
        let state = self.shared.state.lock();
        state.map.file(self.key).is_some() || state.queue.has(self.key)
    }

    /// The start of `wanted`, which lies within the label's size, as far as it is here; never empty.
    pub async fn read(&self, label: Label, wanted: Range<u64>) -> Option<Bytes> {
        let start = Instant::now();
        let found = self.find(label, wanted).await;
        match &found {
            Some(bytes) => self.tally.hits.record(start.elapsed(), Some(bytes.len())),
            None => _ = self.tally.misses.fetch_add(1, Ordering::Relaxed),
        }
        found
    }

    async fn find(&self, label: Label, wanted: Range<u64>) -> Option<Bytes> {
        let plan = {
            let state = self.shared.state.lock();
            if let Some(queued) = state.queue.find(self.key, label, &wanted) {
                return Some(queued);
            }
            self.plan(&state, label, &wanted)?
        };
        let (data, plan) = match plan.read(&self.shared, Patience::None) {
            Ok(data) => (data, plan),
            Err(WouldBlock) => {
                let shared = self.shared.clone();
                let read = move || (plan.read(&shared, Patience::Wait).unwrap_or_default(), plan);
                spawn_blocking(read).await.ok()?
            }
        };
        if data.is_empty() {
            return None;
        }
        let mut state = self.shared.state.lock();
        let pages = plan.pages.start..plan.pages.start + data.len() as u64 / PAGE;
        for extent in self.shared.layout.extents(&pages) {
            if self.last_read.swap(extent, Ordering::Relaxed) != extent {
                state.map.touch(plan.row, extent);
            }
        }
        let within = |offset: u64| (offset - pages.start * PAGE).min(data.len() as u64) as usize;
        let part = within(wanted.start)..within(wanted.end);
        Some(Bytes::from(data).slice(part))
    }

    /// A guess at whether [`read`](Self::read) would return all of `wanted`.
    pub fn seems_to_hold(&self, label: Label, wanted: Range<u64>) -> bool {
        let state = self.shared.state.lock();
        if state.queue.find(self.key, label, &wanted).is_some() {
            return true;
        }
        let plan = self.plan(&state, label, &wanted);
        drop(state);
        plan.is_some_and(|plan| plan.seems_whole(&self.shared))
    }

    fn plan(&self, state: &State, label: Label, wanted: &Range<u64>) -> Option<Plan> {
        let (row, file) = state.map.file(self.key)?;
        if file.label != label || self.shared.index.is_off() {
            return None;
        }
        let pages = layout::pages(wanted);
        let extents = self.shared.layout.extents(&pages);
        let slots = extents.map_while(|extent| Some((extent, state.map.slot(row, extent)?)));
        let plan = Plan {
            row,
            serial: file.serial,
            slots: slots.collect(),
            pages,
        };
        (!plan.slots.is_empty()).then_some(plan)
    }

    /// Waits while the disk is further behind than the queue may be long.
    pub async fn room(&self, len: usize) -> Option<Room> {
        let charge = len.clamp(LEAST_CHARGE, QUEUED_BYTES) as u32;
        let room = self.shared.queue_room.clone().acquire_many_owned(charge);
        room.await.ok().map(Room)
    }

    /// Stores the whole pages of `bytes`, and the file's last. They can be read at once.
    pub fn store(&self, room: Room, label: Label, offset: u64, bytes: Bytes) {
        let end = offset + bytes.len() as u64;
        let ends_well = end == label.size || (end < label.size && end.is_multiple_of(PAGE));
        let mut state = self.shared.state.lock();
        if offset.is_multiple_of(PAGE) && ends_well && !state.closing {
            state.queue.push(Fill {
                key: self.key,
                label,
                offset,
                bytes,
                _room: Arc::new(room.0),
            });
            drop(state);
            self.shared.work.notify_one();
        }
    }

    /// Once this returns, the pages that `bytes` touch are gone, also for a later mount.
    pub async fn withdraw(&self, bytes: Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        let pages = layout::pages(&bytes);
        if !self.withdraw_without_writing(&pages) {
            let (shared, key) = (self.shared.clone(), self.key);
            // It fails only while the runtime stops, and then the change does not follow.
            let _ = spawn_blocking(move || withdraw(&shared, key, &pages)).await;
        }
    }

    /// Tells whether that was enough, because the index on disk has none of the pages.
    fn withdraw_without_writing(&self, pages: &Range<u64>) -> bool {
        let pen = self.shared.index.pen_if_unsettled();
        let State { map, queue, .. } = &mut *self.shared.state.lock();
        queue.withdraw(self.key, pages);
        let extents = self.shared.layout.extents(pages);
        let file = map.file(self.key);
        let held = file.is_some_and(|(row, _)| map.extents(row, extents).next().is_some());
        pen.is_some() && !held && map.is_written()
    }

    /// What is left under `from` is also the content under `to`.
    pub fn relabel(&self, from: Label, to: Label) {
        let mut state = self.shared.state.lock();
        state.queue.relabel(self.key, from, to);
        state.map.relabel(self.key, from, to);
    }

    /// Frees the source's other files that have `label`. They, and all that were discarded before,
    /// are then gone for a later mount too. This blocks.
    pub fn remove_others_with(&self, label: Label) {
        let mut pen = self.shared.index.pen();
        let mut state = self.shared.state.lock();
        let State { map, queue, .. } = &mut *state;
        let alike = map.labelled(label).chain(queue.labelled(label));
        let is_other = |&key: &u128| key != self.key && key >> 96 == self.key >> 96;
        for key in Vec::from_iter(alike.filter(is_other)) {
            queue.withdraw(key, &(0..u64::MAX));
            map.remove_file(key);
        }
        if !map.is_written() {
            drop(state);
            pen.unsettle();
            pen.write_files(self.shared.state.lock());
        }
    }

    /// Frees all that is held of the file.
    pub fn discard(&self) {
        let mut state = self.shared.state.lock();
        state.queue.withdraw(self.key, &(0..u64::MAX));
        state.map.remove_file(self.key);
    }
}

fn withdraw(shared: &Shared, key: u128, pages: &Range<u64>) {
    let layout = shared.layout;
    let mut pen = shared.index.pen();
    pen.unsettle();
    let mut state = shared.state.lock();
    let (mut freed, mut partly) = (Vec::new(), Vec::new());
    if let Some((row, _)) = state.map.file(key) {
        for (extent, slot) in Vec::from_iter(state.map.extents(row, layout.extents(pages))) {
            let within = layout.pages_within(extent, pages);
            if within.end - within.start == layout.pages_in_slot() {
                freed.extend(state.map.remove(row, extent));
            } else {
                partly.push((slot, within));
            }
        }
    }
    // Slots mean nothing without the row of their file.
    if state.map.file(key).is_none() {
        freed.clear();
    }
    pen.write_files(state);
    for slot in freed {
        pen.write_slot(slot, None);
    }
    for (slot, within) in partly {
        let offset = layout.sum_at(slot, within.start);
        pen.write(offset, &vec![0; within.count() * SUM_LEN]);
    }
}
