//! What the cache believes of one file, and how answers and changes revise that.
//!
//! Answers about a file arrive out of order. One that was asked for before our own last change
//! ended, or before the last change of version was seen, may be older than what is known. If it
//! disagrees it cannot be taken in, and the record is unverified until a later answer comes.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use buffer_cache::{Policy, Replacement};
use jbod_source::{Changed, Content, FileId, Version};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::shared::{FOREGROUND_BYTES, Moment, Shared};
use crate::disk::{Label, StoredFile};

/// How many blocks of a file are remembered to have been missed.
const MISSES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(512).unwrap();

pub(super) struct Record {
    /// The file's number in the buffer cache.
    pub object: u64,
    lasting_number: u64,
    pub stored: Option<StoredFile>,
    /// Its share of the bytes in flight, so that a file that hangs leaves room for the others.
    pub fetching: Semaphore,
    /// Held through a change, where the order of versions matters.
    write_lock: Semaphore,
    state: Mutex<State>,
    missed: Mutex<Option<Box<Replacement<u64>>>>,
}

struct State {
    file: FileId,
    /// `None` after a change that failed, and so may or may not have happened.
    version: Option<Version>,
    /// Never less than the file's size in that version.
    size: u64,
    known_since: Moment,
    confirmed_at: Instant,
    unverified_since: Option<Moment>,
    changes_running: u32,
    changes_ended: u64,
    /// How often all the blocks have been dropped.
    resets: u64,
    /// The value of `resets` at the last open.
    resets_when_opened: Option<u64>,
}

/// What a read works from. Blocks gathered under one `resets` are of one version.
#[derive(Debug, Clone, Copy)]
pub(super) struct View {
    pub label: Option<Label>,
    pub size: u64,
    pub resets: u64,
    pub unverified: bool,
    changes_ended: u64,
}

impl State {
    fn label(&self) -> Option<Label> {
        let size = self.size;
        self.version.map(|version| Label { version, size })
    }

    fn is(&self, content: Content) -> bool {
        self.label() == Some(content.into())
    }

    /// Sets the version and the size, and keeps the cache's list of labels in step.
    fn set(&mut self, cache: &Shared, version: Option<Version>, size: u64) {
        let (file, before) = (self.file, self.label());
        (self.version, self.size) = (version, size);
        if !cache.exclusive {
            let mut labels = cache.labels.lock();
            before.inspect(|&label| _ = labels.remove(&(label, file)));
            labels.extend(self.label().map(|label| (label, file)));
        }
    }

    fn mark_unverified(&mut self, cache: &Shared) {
        self.unverified_since = (!cache.exclusive).then(|| cache.now());
    }
}

impl Record {
    pub fn new(cache: &Shared, content: Content) -> Self {
        let now = cache.now();
        let mut state = State {
            file: content.file,
            version: None,
            size: 0,
            known_since: now,
            confirmed_at: Instant::now(),
            unverified_since: None,
            changes_running: 0,
            changes_ended: 0,
            resets: 0,
            resets_when_opened: None,
        };
        state.set(cache, Some(content.version), content.size);
        Self {
            lasting_number: cache.lasting_number(content.file),
            object: now.0,
            stored: cache.disk.as_ref().map(|disk| disk.file(content.file)),
            fetching: Semaphore::new(FOREGROUND_BYTES / 3),
            write_lock: Semaphore::new(1),
            state: Mutex::new(state),
            missed: Mutex::default(),
        }
    }

    /// Takes note of a miss of `block`, and tells whether it had another not long ago.
    pub fn is_missed_again(&self, block: u64) -> bool {
        let new = || Box::new(Replacement::new(Policy::Fifo, MISSES_REMEMBERED));
        let mut missed = self.missed.lock();
        let missed = missed.get_or_insert_with(new);
        let is_again = missed.remove(&block);
        if !is_again {
            missed.insert(block);
        }
        is_again
    }

    pub fn view(&self) -> View {
        let state = self.state.lock();
        View {
            label: state.label(),
            size: state.size,
            resets: state.resets,
            unverified: state.unverified_since.is_some(),
            changes_ended: state.changes_ended,
        }
    }

    /// Whether the source must be asked before the cached blocks are used again.
    pub fn is_due(&self, ttl: Duration) -> bool {
        let state = self.state.lock();
        state.unverified_since.is_some() || state.confirmed_at.elapsed() >= ttl
    }

    /// Tells whether only we have changed the file since it was last opened.
    pub fn opened(&self) -> bool {
        self.stored.iter().for_each(StoredFile::opened);
        let state = &mut *self.state.lock();
        state.resets_when_opened.replace(state.resets) == Some(state.resets)
            && state.unverified_since.is_none()
    }

    /// Tells whether `content` is the state that the cached blocks belong to.
    pub fn observe(&self, cache: &Shared, content: Content, asked: Moment) -> bool {
        let mut state = self.state.lock();
        let current = state.is(content);
        if !current {
            if state.changes_running > 0 || asked < state.known_since {
                state.mark_unverified(cache);
                return false;
            }
            self.reset(cache, &mut state);
            state.set(cache, Some(content.version), content.size);
            state.known_since = cache.now();
        }
        state.unverified_since.take_if(|since| *since < asked);
        state.confirmed_at = Instant::now();
        current
    }

    /// Runs `store` with the file's label, if nothing has changed the file since `view`.
    pub fn if_unchanged(&self, view: View, store: impl FnOnce(Label)) {
        let state = self.state.lock();
        if (state.resets, state.changes_ended) == (view.resets, view.changes_ended)
            && state.changes_running == 0
            && let Some(label) = state.label()
        {
            store(label);
        }
    }

    /// Takes note that the file has a new version for the same bytes.
    pub fn relabel(&self, cache: &Shared, before: Content, after: Content) {
        let mut state = self.state.lock();
        if state.is(before) && state.changes_running == 0 {
            state.set(cache, Some(after.version), before.size);
            state.known_since = cache.now();
            if let Some(stored) = &self.stored {
                stored.relabel(before.into(), after.into());
            }
        }
    }

    /// Begins a change of ours to `bytes`, which leaves the file no longer than it was or `end`.
    pub async fn change<'a>(
        &'a self,
        cache: &'a Shared,
        bytes: Range<u64>,
        end: u64,
    ) -> Change<'a> {
        let mut write_guard = None;
        if !cache.exclusive || self.stored.is_some() {
            write_guard = self.write_lock.acquire().await.ok();
        }
        self.state.lock().changes_running += 1;
        let change = Change {
            record: self,
            cache,
            bytes,
            end,
            outcome: None,
            write_guard,
        };
        if let Some(stored) = &self.stored {
            stored.invalidate(change.bytes.clone()).await;
        }
        change
    }

    /// Call it as the record leaves the cache.
    pub fn unlist(&self, cache: &Shared) {
        self.state.lock().set(cache, None, 0);
    }

    /// The file's number for the advisor, whose blocks also go with each reset.
    pub fn advised_as(&self, resets: u64) -> u64 {
        self.lasting_number.wrapping_add(resets)
    }

    pub fn drop_blocks(&self, cache: &Shared) {
        self.reset(cache, &mut self.state.lock());
    }

    fn reset(&self, cache: &Shared, state: &mut State) {
        cache.buffers.remove_blocks(self.object, ..);
        self.stored.iter().for_each(StoredFile::discard);
        state.resets += 1;
    }
}

/// A change under way. If it is dropped before it is done, nothing cached of the file is trusted.
pub(super) struct Change<'a> {
    record: &'a Record,
    cache: &'a Shared,
    bytes: Range<u64>,
    end: u64,
    outcome: Option<Changed>,
    write_guard: Option<SemaphorePermit<'a>>,
}

impl Change<'_> {
    pub fn done(mut self, outcome: Changed) {
        self.outcome = Some(outcome);
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        let (record, cache) = (self.record, self.cache);
        let mut state = record.state.lock();
        state.changes_running -= 1;
        state.changes_ended += 1;
        state.known_since = cache.now();
        let Some(Changed { before, after }) = self.outcome else {
            record.reset(cache, &mut state);
            let size = state.size.max(self.end);
            state.set(cache, None, size);
            return state.mark_unverified(cache);
        };
        // The kernel lets a truncation run only alone.
        let truncation = self.bytes.end == u64::MAX;
        let grew_too_much = !cache.exclusive && after.size > state.size.max(self.end);
        if grew_too_much || before.is_some_and(|before| !state.is(before)) {
            record.reset(cache, &mut state);
        } else {
            let blocks =
                self.bytes.start / cache.block_size..self.bytes.end.div_ceil(cache.block_size);
            (cache.advisor()).forget(record.advised_as(state.resets), blocks.clone());
            cache.remove_blocks(record.object, blocks);
            match (&record.stored, state.label()) {
                (Some(stored), Some(label)) => stored.relabel(label, after.into()),
                (Some(stored), None) => stored.discard(),
                (None, _) => {}
            }
        }
        // Writes that take no lock may finish in any order.
        let size = if truncation || self.write_guard.is_some() {
            after.size
        } else {
            state.size.max(after.size)
        };
        state.set(cache, Some(after.version), size);
    }
}
