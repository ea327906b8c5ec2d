//! Waiting for a condition, never for a fixed time.

use std::thread;
use std::time::{Duration, Instant};

/// Long enough for a loaded machine: only a hang should reach it.
const WAIT_TIMEOUT: Duration = Duration::from_secs(120);

/// Returns once `condition` holds. `what` completes the sentence "waiting until ...".
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(
            start.elapsed() < WAIT_TIMEOUT,
            "gave up waiting until {what}"
        );
        thread::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(2), Duration::from_millis(200)),
        );
    }
}
