//! How well the cache's disk has worked of late, and when to try it again.

use std::time::{Duration, Instant};

/// How long after a failure the disk is next tried for its own sake.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const LONGEST_RETRY_DELAY: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Health {
    /// When a write to the image last failed, and the bytes stored since.
    last_failure: Option<(Instant, u64)>,
    /// When the cache was last started over, and how long after that it may be again.
    last_restart: Option<(Instant, Duration)>,
}

impl Health {
    pub fn stored(&mut self, bytes: u64) {
        if let Some((_, since)) = &mut self.last_failure {
            *since = since.saturating_add(bytes);
        }
    }

    pub fn failed(&mut self) {
        self.last_failure = Some((Instant::now(), 0));
    }

    /// Whether it is worth fetching a block only to store it.
    pub fn is_storing(&self) -> bool {
        let last = self.last_failure;
        last.is_none_or(|(at, since)| since > 0 || at.elapsed() >= FIRST_RETRY_DELAY)
    }

    /// The bytes stored since the last failure.
    pub fn proven_bytes(&self) -> u64 {
        self.last_failure.map_or(u64::MAX, |(_, since)| since)
    }

    /// Tells whether a cache that is off may be started over now. The delay doubles while it fails.
    pub fn begin_restart(&mut self) -> bool {
        let delay = match self.last_restart {
            Some((at, delay)) if at.elapsed() < delay => return false,
            Some((at, delay)) if at.elapsed() < 2 * LONGEST_RETRY_DELAY => 2 * delay,
            _ => FIRST_RETRY_DELAY,
        };
        self.last_restart = Some((Instant::now(), delay.min(LONGEST_RETRY_DELAY)));
        true
    }
}
