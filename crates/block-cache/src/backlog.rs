//! How much data may be dirty. A flush has to write all of it, and a file system's commit waits for
//! two flushes, so the limit is what the device has been seen to take in a short time.

use std::time::Duration;

/// How long the device should need for all that is dirty.
const DRAIN_TIME: Duration = Duration::from_millis(500);
/// Before anything is known of the device.
const FIRST: u64 = 1 << 20;
const LEAST: u64 = 256 << 10;

pub struct Backlog {
    limit: u64,
    ceiling: u64,
}

impl Backlog {
    /// The limit never passes `ceiling`.
    pub fn new(ceiling: u64) -> Self {
        Self {
            limit: FIRST.min(ceiling),
            ceiling,
        }
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    pub fn ceiling(&self) -> u64 {
        self.ceiling
    }

    /// Takes note that the device took `bytes` in `time`.
    pub fn drained(&mut self, bytes: u64, time: Duration) {
        let in_time = u128::from(bytes) * DRAIN_TIME.as_nanos() / time.as_nanos().max(1);
        let in_time = in_time.max(LEAST.into()).min(self.ceiling.into()) as u64;
        // A small batch mostly waits for a round trip, so a quick one never lowers the limit.
        if time > DRAIN_TIME || in_time > self.limit {
            self.limit = in_time;
        }
    }
}
