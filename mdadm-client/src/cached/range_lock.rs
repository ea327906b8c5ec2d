//! Exclusive locks on ranges of bytes, granted in the order asked for.

use std::ops::Range;

use parking_lot::Mutex;
use tokio::sync::Notify;

#[derive(Default)]
pub struct RangeLock {
    queue: Mutex<Queue>,
    released: Notify,
}

#[derive(Default)]
struct Queue {
    /// Holders and waiters alike, earliest first.
    requests: Vec<(u64, Range<u64>)>,
    serial: u64,
}

pub struct RangeGuard<'a> {
    lock: &'a RangeLock,
    id: u64,
}

impl RangeLock {
    /// Waits until every earlier request that overlaps `range` has ended.
    pub async fn lock(&self, range: Range<u64>) -> RangeGuard<'_> {
        let guard = {
            let queue = &mut *self.queue.lock();
            queue.serial += 1;
            let id = queue.serial;
            queue.requests.push((id, range.clone()));
            RangeGuard { lock: self, id }
        };
        loop {
            let released = self.released.notified();
            if !self.is_blocked(guard.id, &range) {
                return guard;
            }
            released.await;
        }
    }

    fn is_blocked(&self, id: u64, range: &Range<u64>) -> bool {
        let queue = self.queue.lock();
        let mut earlier = queue.requests.iter().take_while(|request| request.0 < id);
        earlier.any(|(_, other)| other.start < range.end && range.start < other.end)
    }
}

impl Drop for RangeGuard<'_> {
    fn drop(&mut self) {
        let others = |request: &(u64, Range<u64>)| request.0 != self.id;
        self.lock.queue.lock().requests.retain(others);
        self.lock.released.notify_waiters();
    }
}
