//! The pauses between attempts to connect: none at first, then ever longer, up to half a second.

use std::time::Duration;

const SHORTEST: Duration = Duration::from_millis(20);
const LONGEST: Duration = Duration::from_millis(500);

/// Starts over when it is made anew.
#[derive(Debug, Default)]
pub struct Backoff(Duration);

impl Backoff {
    /// How long to wait before the next attempt.
    pub fn pause(&mut self) -> Duration {
        let longer = (self.0 * 2).clamp(SHORTEST, LONGEST);
        std::mem::replace(&mut self.0, longer)
    }
}
