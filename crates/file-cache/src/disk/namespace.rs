//! The disk cache as the file cache uses it. No call here blocks its thread unless it says so.
//!
//! A change of ours goes: [`invalidate`](StoredFile::invalidate) the bytes, change the source,
//! [`relabel`](StoredFile::relabel). A crash between any two leaves nothing wrong under any label.

use std::mem::replace;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use bytes::Bytes;
use jbod_source::{FileId, Identities, fingerprint};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

use super::layout::{self, PAGE};
use super::names::Names;
use super::queue::Fill;
use super::reader::{Plan, ReadMode, WouldBlock};
use super::records::Label;
use super::seal::{Seal, SealedNames, stored_label};
use super::shared::{QUEUED_BYTES, Shared};
use super::state::State;
use super::writer::Writer;
use crate::{Meter, OperationStats, TierStats};

/// What a fill is charged at least, so that the queue stays short enough to search.
const LEAST_CHARGE: usize = 64 << 10;
const NO_SLOT: u64 = u64::MAX;

/// One source's part of a disk cache. All of them share the cache's room.
#[derive(Clone)]
pub struct Namespace {
    writer: Arc<Writer>,
    id: u128,
    seal: Option<Arc<Seal>>,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct Counters {
    hits: Meter,
    misses: AtomicU64,
}

/// What the cache has, or may get, of one file.
pub struct StoredFile {
    shared: Arc<Shared>,
    counters: Arc<Counters>,
    key: u128,
    seal: Option<Arc<Seal>>,
    /// The first page of the slot last read. Reads that go on in it are one reference.
    last_read: AtomicU64,
}

/// The right to queue one fill.
pub struct QueuePermit(OwnedSemaphorePermit);

impl Namespace {
    pub(super) fn new(writer: Arc<Writer>, id: &[u8], key: Option<&[u8; 32]>) -> Self {
        let seal = key.map(|key| Arc::new(Seal::new(id, key)));
        Self {
            writer,
            id: seal.as_ref().map_or(fingerprint(&[id]), |it| it.source()),
            seal,
            counters: Arc::default(),
        }
    }

    pub fn file(&self, file: FileId) -> StoredFile {
        let hash = match &self.seal {
            Some(seal) => seal.file(file),
            None => fingerprint(&[&self.id.to_le_bytes(), &file.0.to_le_bytes()]),
        };
        StoredFile {
            shared: self.writer.shared.clone(),
            counters: self.counters.clone(),
            key: self.id >> 96 << 96 | hash >> 32,
            seal: self.seal.clone(),
            last_read: AtomicU64::new(NO_SLOT),
        }
    }

    pub fn names(&self) -> Box<dyn Identities> {
        let names = Names::new(self.writer.shared.clone());
        match self.seal.clone() {
            Some(seal) => Box::new(SealedNames { seal, names }),
            None => Box::new(names),
        }
    }

    pub fn tier(&self) -> TierStats {
        let shared = &self.writer.shared;
        let usage = *shared.state.lock().map.usage(self.id);
        TierStats {
            tier: "disk".into(),
            hits: self.reads().calls,
            misses: self.counters.misses.load(Ordering::Relaxed),
            loads: usage.given,
            write_backs: 0,
            evictions: usage.evicted,
            held_bytes: usage.held_pages * PAGE,
            dirty_bytes: 0,
        }
    }

    pub fn reads(&self) -> OperationStats {
        self.counters.hits.stats("disk_read")
    }

    /// Whether a block that is stored now is likely to be kept.
    pub fn is_storing(&self) -> bool {
        let shared = &self.writer.shared;
        !shared.index.is_off() && shared.state.lock().health.is_storing()
    }

    /// The bytes of content that the whole cache can be counted on to keep.
    pub fn reliable_capacity(&self) -> u64 {
        let shared = &self.writer.shared;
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
        self.last_read.store(NO_SLOT, Ordering::Relaxed);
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
            Some(bytes) => self
                .counters
                .hits
                .record(start.elapsed(), Some(bytes.len())),
            None => _ = self.counters.misses.fetch_add(1, Ordering::Relaxed),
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
        let (data, plan) = match plan.read(&self.shared, ReadMode::NoWait) {
            Ok(data) => (data, plan),
            Err(WouldBlock) => {
                let shared = self.shared.clone();
                let read = move || (plan.read(&shared, ReadMode::Wait).unwrap_or_default(), plan);
                spawn_blocking(read).await.ok()?
            }
        };
        if data.is_empty() {
            return None;
        }
        let mut state = self.shared.state.lock();
        let pages = plan.pages.start..plan.pages.start + data.len() as u64 / PAGE;
        for span in plan.spans.iter().take_while(|it| it.first < pages.end) {
            if self.last_read.swap(span.first, Ordering::Relaxed) != span.first {
                state.map.touch(plan.row, span.first);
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
        if file.label != self.stored(label) || self.shared.index.is_off() {
            return None;
        }
        let pages = layout::pages(wanted);
        let mut next = pages.start;
        let spans = state.map.slots(row, &pages).map(|held| held.span);
        let spans = spans.take_while(|it| it.first <= replace(&mut next, it.pages().end));
        let plan = Plan {
            row,
            key: self.key,
            seal: self.seal.clone().map(|seal| (seal, label)),
            spans: spans.collect(),
            pages,
        };
        (!plan.spans.is_empty()).then_some(plan)
    }

    fn stored(&self, label: Label) -> Label {
        stored_label(self.seal.as_deref(), label)
    }

    /// Waits while the disk is further behind than the queue may be long.
    pub async fn reserve(&self, len: usize) -> Option<QueuePermit> {
        let charge = len.clamp(LEAST_CHARGE, QUEUED_BYTES) as u32;
        let room = self.shared.queue_room.clone().acquire_many_owned(charge);
        room.await.ok().map(QueuePermit)
    }

    /// Stores the whole pages of `bytes`, and the file's last. They can be read at once.
    pub fn store(&self, room: QueuePermit, label: Label, offset: u64, bytes: Bytes) {
        let end = offset + bytes.len() as u64;
        let ends_well = end == label.size || (end < label.size && end.is_multiple_of(PAGE));
        let mut state = self.shared.state.lock();
        if offset.is_multiple_of(PAGE) && ends_well && !state.closing {
            state.queue.push(Fill {
                key: self.key,
                label,
                offset,
                bytes,
                seal: self.seal.clone(),
                _room: Arc::new(room.0),
            });
            drop(state);
            self.shared.work.notify_one();
        }
    }

    /// Once this returns, the pages that `bytes` touch are gone, also for a later mount.
    pub async fn invalidate(&self, bytes: Range<u64>) {
        if bytes.is_empty() {
            return;
        }
        let pages = layout::pages(&bytes);
        if !self.invalidate_without_writing(&pages) {
            let (shared, key) = (self.shared.clone(), self.key);
            // It fails only while the runtime stops, and then the change does not follow.
            let _ = spawn_blocking(move || invalidate(&shared, key, &pages)).await;
        }
    }

    /// Tells whether that was enough, because the index on disk has none of the pages.
    fn invalidate_without_writing(&self, pages: &Range<u64>) -> bool {
        let guard = self.shared.index.try_lock_if_dirty();
        let State { map, queue, .. } = &mut *self.shared.state.lock();
        queue.invalidate(self.key, pages);
        let file = map.file(self.key);
        let held = file.is_some_and(|(row, _)| map.slots(row, pages).next().is_some());
        guard.is_some() && !held && map.is_written()
    }

    /// What is left under `from` is also the content under `to`.
    pub fn relabel(&self, from: Label, to: Label) {
        // A sealed page holds under one label only, or an old one could be put back unnoticed.
        if self.seal.is_some() && from != to {
            return self.discard();
        }
        let mut state = self.shared.state.lock();
        state.queue.relabel(self.key, from, to);
        state
            .map
            .relabel(self.key, self.stored(from), self.stored(to));
    }

    /// Frees the source's other files that have `label`. They, and all that were discarded before,
    /// are then gone for a later mount too. This blocks.
    pub fn remove_others_with(&self, label: Label) {
        let mut guard = self.shared.index.lock();
        let mut state = self.shared.state.lock();
        let State { map, queue, .. } = &mut *state;
        let alike = map
            .labelled(self.stored(label))
            .chain(queue.labelled(label));
        let is_other = |&key: &u128| key != self.key && key >> 96 == self.key >> 96;
        for key in Vec::from_iter(alike.filter(is_other)) {
            queue.invalidate(key, &(0..u64::MAX));
            map.remove_file(key);
        }
        if !map.is_written() {
            drop(state);
            guard.mark_dirty();
            guard.write_rows(self.shared.state.lock());
        }
    }

    /// Frees all that is held of the file.
    pub fn discard(&self) {
        let mut state = self.shared.state.lock();
        state.queue.invalidate(self.key, &(0..u64::MAX));
        state.map.remove_file(self.key);
    }
}

fn invalidate(shared: &Shared, key: u128, pages: &Range<u64>) {
    let mut guard = shared.index.lock();
    guard.mark_dirty();
    let mut state = shared.state.lock();
    let mut partly = Vec::new();
    if let Some((row, _)) = state.map.file(key) {
        for span in Vec::from_iter(state.map.slots(row, pages).map(|held| held.span)) {
            match span.within(pages) {
                within if within == span.pages() => state.map.remove(row, span.first),
                within => partly.push((span.frame(within.start), within.end - within.start)),
            }
        }
    }
    guard.write_rows(state);
    for (first, count) in partly {
        guard.clear_sums(first, count);
    }
}
