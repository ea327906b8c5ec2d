//! Whether the disk under a sparse device is sure to have room for a write.
//!
//! A write that finds the disk full after it has returned fails every flush, and a file system needs
//! a flush before it can free anything. So near the end of the disk each write waits for its answer.

use std::time::Duration;

use jbod_device::Space;
use tokio::time::Instant;

/// Left for whatever else writes to the disk before the next figure comes.
const MARGIN: u64 = 256 << 20;
const ASK_AFTER: Duration = Duration::from_millis(250);
const STALE_AFTER: Duration = Duration::from_secs(1);
const PAGE: u64 = 4096;

#[derive(Default)]
pub struct Room {
    /// The most that all writes so far can have taken.
    taken: u64,
    /// How far that may go, by the last figure.
    allowed: u64,
    answered: Option<Instant>,
    /// While a figure is awaited: the part of `taken` that it is sure to include.
    asked: Option<u64>,
}

impl Room {
    /// Counts a write, and says whether there is room for it.
    pub fn take(&mut self, len: u64) -> bool {
        self.taken += len.next_multiple_of(PAGE);
        self.taken <= self.allowed && self.is_newer_than(STALE_AFTER)
    }

    /// Whether the caller must now ask for a figure. `in_flight` bytes may be missing from that.
    pub fn begin_asking(&mut self, in_flight: u64) -> bool {
        let asks = self.asked.is_none() && !self.is_newer_than(ASK_AFTER);
        if asks {
            self.asked = Some(self.taken.saturating_sub(in_flight));
        }
        asks
    }

    pub fn answer(&mut self, space: Option<Space>) {
        let free = space.and_then(Space::limit).unwrap_or(u64::MAX);
        let included = self.asked.take().unwrap_or(0);
        self.allowed = included.saturating_add(free.saturating_sub(MARGIN));
        self.answered = Some(Instant::now());
    }

    /// The disk has turned out to be full.
    pub fn forget(&mut self) {
        self.answered = None;
    }

    fn is_newer_than(&self, age: Duration) -> bool {
        self.answered.is_some_and(|when| when.elapsed() < age)
    }
}
