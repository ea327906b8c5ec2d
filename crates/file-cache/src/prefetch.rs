//! Decides what to fetch before it is asked for, and bounds how much of that is on its way.
//!
//! A sequential reader gets a window ahead of it. A reader who jumps about gets the rest of a
//! mebibyte that it has read in several places: a few calls then replace a wait for each block.

use std::ops::Range;
use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// The most that one call asks of a source, unless a block is larger.
pub(super) const LARGEST_FETCH: u64 = 1 << 20;
/// Bytes on their way from one source that nobody waits for yet.
pub(super) const IN_FLIGHT: usize = 24 << 20;
const LARGEST_WINDOW: u64 = 16 << 20;
/// The kernel's own read-ahead sends a few requests at once, which may overtake each other. Large
/// ones may be out of place by twice their length.
const MOST_REORDERING: u64 = 512 << 10;
/// No request of a stream comes so far behind its furthest.
const LONGEST_LAG: u64 = 3 << 20;
/// Less than this is a header, or chance.
const SHORTEST_STREAM: u64 = 192 << 10;
/// One place may be a header, and two its index too.
const FEWEST_PLACES: usize = 4;

/// Whether the rest of a mebibyte is likely to be read, given which of its blocks are `held`.
pub(super) fn is_read_all_over(held: &[bool]) -> bool {
    let places = held.split(|held| !held).filter(|place| !place.is_empty());
    places.count() >= FEWEST_PLACES
}

/// How far ahead of a reader to be at most, if the largest cache keeps `size` bytes.
///
/// It is a small part of that, so that its blocks stay until they are read. That must be well under
/// a tenth, which is all that S3-FIFO gives to new blocks.
pub(super) fn window(size: u64, block_size: u64) -> u64 {
    LARGEST_WINDOW.min(size / 16) / block_size * block_size
}

/// The ways in which one open file is being read, the most recent first.
#[derive(Debug, Default)]
pub(super) struct Streams(Vec<Stream>);

impl Streams {
    /// The stream that `read` goes on with; or else a new one, or the least recent of `most`.
    pub fn of(&mut self, read: &Range<u64>, most: usize) -> &mut Stream {
        let found = self.0.iter().position(|stream| stream.is_near(read));
        if found.is_none() && self.0.len() < most {
            self.0.push(Stream::default());
        }
        let index = found.unwrap_or(self.0.len() - 1);
        self.0[..=index].rotate_right(1);
        &mut self.0[0]
    }
}

/// The way of one reader through a file.
#[derive(Debug, Default)]
pub(super) struct Stream {
    /// The furthest end of a read.
    position: u64,
    /// Bytes read since the last jump, less the bytes skipped.
    streak: u64,
    /// The end of what has been read ahead.
    ahead: u64,
    /// The end of what has been left behind.
    behind: u64,
}

impl Stream {
    /// Takes note of a read, and returns the bytes to fetch now, at most `window` past its end.
    pub fn advance(&mut self, read: Range<u64>, window: u64) -> Range<u64> {
        let len = read.end - read.start;
        if !self.is_near(&read) {
            *self = Self {
                position: read.end,
                streak: len,
                ahead: 0,
                behind: read.start,
            };
            return 0..0;
        }
        let skipped = read.start.saturating_sub(self.position);
        self.streak = (self.streak + len).saturating_sub(skipped);
        self.position = self.position.max(read.end);
        let window = window.min(self.streak.saturating_mul(4));
        // Whole steps keep the fetches large.
        let step = (window / 2).clamp(1, LARGEST_FETCH);
        let start = self.ahead.max(self.position);
        let end = (self.position + window) / step * step;
        if !self.is_sequential() || end <= start {
            return 0..0;
        }
        self.ahead = end;
        start..end
    }

    fn is_near(&self, read: &Range<u64>) -> bool {
        read.start.abs_diff(self.position) <= MOST_REORDERING.max(2 * (read.end - read.start))
    }

    /// Takes note that what was to be fetched from `offset` on was not.
    pub fn fall_back(&mut self, offset: u64) {
        self.ahead = offset;
    }

    /// The bytes that the stream has finished with since the last call.
    pub fn leave_behind(&mut self) -> Range<u64> {
        let end = self.position.saturating_sub(LONGEST_LAG).max(self.behind);
        std::mem::replace(&mut self.behind, end)..end
    }

    pub fn is_sequential(&self) -> bool {
        self.streak >= SHORTEST_STREAM
    }
}

/// The fetches that nobody waits for yet.
pub(super) struct Background {
    room: Arc<Semaphore>,
    tasks: TaskTracker,
    stopped: CancellationToken,
}

impl Background {
    pub fn new() -> Self {
        Self {
            room: Arc::new(Semaphore::new(IN_FLIGHT)),
            tasks: TaskTracker::new(),
            stopped: CancellationToken::new(),
        }
    }

    /// The right to have `bytes` more on their way, if there is room now.
    pub fn room(&self, bytes: u64) -> Option<OwnedSemaphorePermit> {
        self.room
            .clone()
            .try_acquire_many_owned(bytes.try_into().ok()?)
            .ok()
    }

    /// `room` is held until the fetch has ended.
    pub fn spawn(
        &self,
        room: impl Send + 'static,
        fetch: impl Future<Output = ()> + Send + 'static,
    ) {
        let stopped = self.stopped.clone();
        self.tasks.spawn(async move {
            stopped.run_until_cancelled(fetch).await;
            drop(room);
        });
    }

    pub async fn stop(&self) {
        self.stopped.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const READ: u64 = 128 << 10;
    const WINDOW: u64 = 8 << 20;

    #[test]
    fn a_sequential_reader_gets_each_byte_fetched_once_and_within_the_window() {
        let mut stream = Stream::default();
        let mut fetched = 0..0;
        // Each pair of requests arrives in the wrong order.
        for number in (0..400).map(|number| number ^ 1) {
            let ahead = stream.advance(number * READ..(number + 1) * READ, WINDOW);
            if !ahead.is_empty() {
                assert!(fetched.is_empty() || ahead.start == fetched.end);
                assert!(ahead.end <= (number + 2) * READ + WINDOW);
                fetched = ahead;
            }
        }
        assert!(fetched.end >= 400 * READ + WINDOW / 2);
    }

    #[test]
    fn readers_who_share_a_file_each_get_their_window() {
        let (mut streams, mut ends) = (Streams::default(), [0; 3]);
        for number in 0..100 {
            for (reader, end) in (0..).zip(&mut ends) {
                let read = (reader << 30) + number * READ..(reader << 30) + (number + 1) * READ;
                let ahead = streams.of(&read, 4).advance(read, WINDOW);
                *end = ahead.end.saturating_sub(reader << 30).max(*end);
            }
        }
        assert!(ends.iter().all(|&end| end >= 100 * READ + WINDOW / 2));
    }

    #[test]
    fn a_random_reader_gets_nothing() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut stream = Stream::default();
        for _ in 0..10_000 {
            let offset = random.u64(..16_384) * 4096;
            assert_eq!(stream.advance(offset..offset + 4096, WINDOW), 0..0);
        }
    }
}
