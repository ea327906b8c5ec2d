//! Shares the device between a stream of large writes and a run of flushes, such as a database's.
//!
//! A flush waits for all that was written before it, so under a stream every one is slow. The two
//! therefore take turns of about equal length, for as long as each flush follows the last at once.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// A write of this size counts as part of a stream.
pub const LARGE_WRITE: usize = 32 << 10;
/// A run of flushes ends with a longer pause than this, or than half of the last one's time.
const SHORT_PAUSE: Duration = Duration::from_millis(4);
/// A stream's turn lasts as long as this many undisturbed flushes, within these bounds.
const FLUSHES_PER_TURN: u32 = 8;
const SHORTEST_TURN: Duration = Duration::from_millis(25);
const LONGEST_TURN: Duration = Duration::from_secs(1);

pub struct Turns {
    state: Mutex<State>,
    /// A flush has ended, or the stream's turn has begun.
    changed: Notify,
}

struct State {
    flushing: usize,
    flushed: u64,
    last_end: Option<Instant>,
    last_duration: Duration,
    is_run: bool,
    stream_until: Instant,
    stream_turn: Duration,
}

/// A flush, for as long as it lives.
pub struct Flushing<'a> {
    turns: &'a Turns,
    began: Instant,
}

impl State {
    /// When the run ends, unless a flush begins before.
    fn run_end(&self) -> Option<Instant> {
        let pause = SHORT_PAUSE.max(self.last_duration / 2);
        Some(self.last_end.filter(|_| self.flushing == 0)? + pause)
    }
}

impl Turns {
    pub fn new() -> Self {
        Self {
            state: Mutex::new(State {
                flushing: 0,
                flushed: 0,
                last_end: None,
                last_duration: Duration::ZERO,
                is_run: false,
                stream_until: Instant::now(),
                stream_turn: SHORTEST_TURN,
            }),
            changed: Notify::new(),
        }
    }

    pub fn begin_flush(&self) -> Flushing<'_> {
        let (mut state, began) = (self.state.lock(), Instant::now());
        if let Some(end) = state.run_end() {
            state.is_run = began <= end;
        }
        state.flushing += 1;
        Flushing { turns: self, began }
    }

    /// Whether a run of flushes is under way, and between two of them.
    pub fn expects_flush(&self) -> bool {
        let state = self.state.lock();
        state.is_run && state.run_end().is_some_and(|end| Instant::now() <= end)
    }

    /// Waits until a write of `len` bytes may go. A writer that flushes for itself never waits.
    pub async fn wait_to_write(&self, len: usize) {
        let (began, flushed) = match &*self.state.lock() {
            state if len < LARGE_WRITE || state.flushing == 0 || !state.is_run => return,
            state => (Instant::now(), state.flushed),
        };
        let mut deadline = began + LONGEST_TURN;
        loop {
            let changed = self.changed.notified();
            let wake_at = {
                let (mut state, now) = (self.state.lock(), Instant::now());
                if now < state.stream_until {
                    return;
                }
                // The flush under way and the next still had the stream's writes before them.
                if state.flushed >= flushed + 2 {
                    deadline = deadline.min(now + state.stream_turn + (now - began));
                }
                let wake_at = state.run_end().map_or(deadline, |end| deadline.min(end));
                if now >= wake_at {
                    let turn = state.last_duration * FLUSHES_PER_TURN;
                    state.stream_turn = turn.clamp(SHORTEST_TURN, LONGEST_TURN);
                    state.stream_until = now + state.stream_turn;
                    return self.changed.notify_waiters();
                }
                wake_at
            };
            _ = timeout_at(wake_at, changed).await;
        }
    }
}

impl Drop for Flushing<'_> {
    fn drop(&mut self) {
        let mut state = self.turns.state.lock();
        state.flushing -= 1;
        state.flushed += 1;
        (state.last_end, state.last_duration) = (Some(Instant::now()), self.began.elapsed());
        self.turns.changed.notify_waiters();
    }
}
