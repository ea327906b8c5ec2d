//! Locks on ranges of bytes or blocks. Overlapping requests are served in the order in which they came.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// Whether holders of overlapping ranges can be in at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// With each other.
    Shared,
    /// With nobody.
    Exclusive,
}

/// The locks on one address space.
#[derive(Default)]
pub struct RangeLocks {
    queue: Arc<Mutex<Queue>>,
}

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    requests: Vec<Request>,
}

struct Request {
    /// Whether the holder may change the range.
    changes: bool,
    sharing: Sharing,
    ticket: u64,
    range: Range<u64>,
    /// Made only once somebody waits.
    released: Option<CancellationToken>,
}

/// Holds a range until it is dropped.
pub struct RangeGuard {
    queue: Arc<Mutex<Queue>>,
    ticket: u64,
}

impl Queue {
    fn in_the_way(&mut self, range: &Range<u64>, sharing: Sharing) -> Vec<CancellationToken> {
        (self.requests.iter_mut())
            .filter(|other| other.range.start < range.end && range.start < other.range.end)
            .filter(|other| sharing == Sharing::Exclusive || other.sharing == Sharing::Exclusive)
            .map(|other| other.released.get_or_insert_default().clone())
            .collect()
    }
}

async fn all_released(earlier: Vec<CancellationToken>) {
    for released in earlier {
        released.cancelled().await;
    }
}

impl RangeLocks {
    /// Takes its place in the queue when it is called, not when it is first polled.
    pub fn lock(&self, range: Range<u64>) -> impl Future<Output = RangeGuard> + use<> {
        self.lock_as(range, Sharing::Exclusive)
    }

    /// The same for either kind of holder. One that shares changes nothing.
    pub fn lock_as(
        &self,
        range: Range<u64>,
        sharing: Sharing,
    ) -> impl Future<Output = RangeGuard> + use<> {
        self.request(range, sharing, sharing == Sharing::Exclusive)
    }

    /// Keeps everybody out of a range, for a holder that changes nothing in it.
    pub async fn exclude(&self, range: Range<u64>) -> RangeGuard {
        self.request(range, Sharing::Exclusive, false).await
    }

    fn request(
        &self,
        range: Range<u64>,
        sharing: Sharing,
        changes: bool,
    ) -> impl Future<Output = RangeGuard> + use<> {
        let mut queue = self.queue.lock();
        let earlier = queue.in_the_way(&range, sharing);
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.requests.push(Request {
            changes,
            sharing,
            ticket,
            range,
            released: None,
        });
        let queue = self.queue.clone();
        let guard = RangeGuard { queue, ticket };
        async move {
            all_released(earlier).await;
            guard
        }
    }

    /// Waits for those who hold or await the range now, and keeps nobody out.
    pub async fn drained(&self, range: &Range<u64>) {
        let earlier = self.queue.lock().in_the_way(range, Sharing::Exclusive);
        all_released(earlier).await;
    }

    /// Every range that is held or awaited in order to change it.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        let queue = self.queue.lock();
        let changing = queue.requests.iter().filter(|r| r.changes);
        changing.map(|r| r.range.clone()).collect()
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let requests = &mut self.queue.lock().requests;
        if let Some(at) = requests.iter().position(|r| r.ticket == self.ticket)
            && let Some(released) = requests.swap_remove(at).released
        {
            released.cancel();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn readers_share_a_range_and_none_overtakes_a_waiting_writer() {
        let locks = RangeLocks::default();
        let read = |range| locks.lock_as(range, Sharing::Shared);
        let readers = [0..4, 2..6].map(|range| read(range).now_or_never().unwrap());
        let (mut writer, mut later) = (locks.lock(3..5).boxed(), read(4..9).boxed());
        assert!((&mut writer).now_or_never().is_none() && (&mut later).now_or_never().is_none());
        assert!(read(5..9).now_or_never().is_some());
        drop(readers);
        let writer = writer.now_or_never().unwrap();
        assert!((&mut later).now_or_never().is_none());
        drop(writer);
        assert!(later.now_or_never().is_some());
    }
}
