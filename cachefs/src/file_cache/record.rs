//! What the cache believes of one file, and how answers and changes revise that.
//!
//! Answers about a file arrive out of order. One that was asked for before our own last change
//! ended, or before the last change of version was seen, is older than what is known.

use std::ops::Range;

use parking_lot::Mutex;

use super::{FileCache, Moment};
use crate::source::{Changed, Content, Version};

pub(super) struct Record {
    /// The file's number in the pool.
    pub object: u64,
    state: Mutex<State>,
}

struct State {
    /// `None` after a change that failed, and so may or may not have happened.
    version: Option<Version>,
    /// Never less than the file's size in that version.
    size: u64,
    known_since: Moment,
    changes_running: u32,
    /// How often all the blocks have been dropped.
    resets: u64,
    /// The value of `resets` at the last open.
    resets_when_opened: Option<u64>,
}

/// What a read works from. Blocks gathered under one `resets` are of one version.
#[derive(Debug, Clone, Copy)]
pub(super) struct View {
    pub size: u64,
    pub resets: u64,
}

impl State {
    fn is(&self, content: Content) -> bool {
        self.version == Some(content.version) && self.size == content.size
    }
}

impl Record {
    pub fn new(object: u64, content: Content, asked: Moment) -> Self {
        let state = State {
            version: Some(content.version),
            size: content.size,
            known_since: asked,
            changes_running: 0,
            resets: 0,
            resets_when_opened: None,
        };
        Self {
            object,
            state: Mutex::new(state),
        }
    }

    pub fn view(&self) -> View {
        let state = self.state.lock();
        View {
            size: state.size,
            resets: state.resets,
        }
    }

    /// Tells whether only we have changed the file since it was last opened.
    pub fn opened(&self) -> bool {
        let state = &mut *self.state.lock();
        state.resets_when_opened.replace(state.resets) == Some(state.resets)
    }

    /// Tells whether `content` is the state that the cached blocks belong to.
    pub fn observe(&self, cache: &FileCache, content: Content, asked: Moment) -> bool {
        let mut state = self.state.lock();
        if state.is(content) {
            return true;
        }
        if state.changes_running == 0 && asked > state.known_since {
            self.reset(cache, &mut state);
            (state.version, state.size, state.known_since) =
                (Some(content.version), content.size, asked);
        }
        false
    }

    /// Begins a change of ours to `bytes`, which leaves the file no longer than it was or `end`.
    pub fn change<'a>(&'a self, cache: &'a FileCache, bytes: Range<u64>, end: u64) -> Change<'a> {
        self.state.lock().changes_running += 1;
        Change {
            record: self,
            cache,
            bytes,
            end,
            outcome: None,
        }
    }

    fn reset(&self, cache: &FileCache, state: &mut State) {
        cache.buffers.remove_blocks(self.object, ..);
        state.resets += 1;
    }
}

/// A change under way. If it is dropped before it is done, nothing cached of the file is trusted.
pub(super) struct Change<'a> {
    record: &'a Record,
    cache: &'a FileCache,
    bytes: Range<u64>,
    end: u64,
    outcome: Option<Changed>,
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
        state.known_since = cache.now();
        let Some(Changed { before, after }) = self.outcome else {
            record.reset(cache, &mut state);
            (state.version, state.size) = (None, state.size.max(self.end));
            return;
        };
        if before.is_some_and(|before| !state.is(before)) {
            record.reset(cache, &mut state);
        } else {
            let blocks =
                self.bytes.start / cache.block_size..self.bytes.end.div_ceil(cache.block_size);
            cache.buffers.remove_blocks(record.object, blocks);
        }
        state.version = Some(after.version);
        // Writes may finish in any order, but the kernel lets a truncation run only alone.
        let truncation = self.bytes.end == u64::MAX;
        state.size = if truncation {
            after.size
        } else {
            state.size.max(after.size)
        };
    }
}
