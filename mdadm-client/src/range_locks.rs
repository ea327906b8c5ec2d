//! Locks on ranges of bytes. Overlapping requests are served in the order in which they came.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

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
    ticket: u64,
    range: Range<u64>,
    /// Made only once somebody waits.
    released: Option<CancellationToken>,
}

pub struct RangeGuard {
    queue: Arc<Mutex<Queue>>,
    ticket: u64,
}

impl Queue {
    fn in_the_way(&mut self, range: &Range<u64>) -> Vec<CancellationToken> {
        (self.requests.iter_mut())
            .filter(|other| other.range.start < range.end && range.start < other.range.end)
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
        self.request(range, true)
    }

    /// Keeps everybody out of a range, for a holder that changes nothing in it.
    pub async fn exclude(&self, range: Range<u64>) -> RangeGuard {
        self.request(range, false).await
    }

    fn request(
        &self,
        range: Range<u64>,
        changes: bool,
    ) -> impl Future<Output = RangeGuard> + use<> {
        let mut queue = self.queue.lock();
        let earlier = queue.in_the_way(&range);
        let ticket = queue.next_ticket;
        queue.next_ticket += 1;
        queue.requests.push(Request {
            changes,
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
        let earlier = self.queue.lock().in_the_way(range);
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
