//! How old the answers are that were not asked for just now, so that the kernel keeps them for no
//! more than the rest of their time to live.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Far longer than an answer takes from here to the kernel.
const MEMORY: Duration = Duration::from_secs(1);

/// When the last such answer was given, and the greatest age since there was a pause.
#[derive(Default)]
pub struct Ages(Mutex<Option<(Instant, Duration)>>);

impl Ages {
    /// Takes note that an answer is given which the source was `asked` for earlier.
    pub fn giving(&self, asked: Instant) {
        let mut last = self.0.lock();
        *last = Some((Instant::now(), recent(*last).max(asked.elapsed())));
    }

    /// No answer on its way to the kernel is older.
    pub fn greatest(&self) -> Duration {
        recent(*self.0.lock())
    }
}

fn recent(last: Option<(Instant, Duration)>) -> Duration {
    let last = last.filter(|(given, _)| given.elapsed() < MEMORY);
    last.map_or(Duration::ZERO, |(_, age)| age)
}
