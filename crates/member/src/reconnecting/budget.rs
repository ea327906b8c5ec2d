//! One limit on the memory of many replay logs, such as those of an array's members.
//!
//! A log must shrink when all together are over a threshold and it holds at least its even share
//! of that. So a busy log can have the whole budget, and one whose server is away holds up no
//! other. The price is that the logs can then take up to twice the limit.

use std::sync::Arc;

use buffer_cache::{Budget, Buffers, Class, Pool, Reservation};
use parking_lot::Mutex;
use tokio::sync::Notify;

const LARGEST: usize = 48 << 20;
/// With less, a writer would spend its time waiting for flushes.
const SMALLEST: usize = 8 << 20;
/// The buffer cache is charged this much at a time.
const CHARGE: usize = 512 << 10;

/// The memory that replay logs share. Clones are the same budget.
#[derive(Clone)]
pub struct ReplayBudget(Arc<Shared>);

struct Shared {
    limit: usize,
    /// The buffer cache, and the most that it gives up.
    cache: Option<(Buffers, usize)>,
    usage: Mutex<Usage>,
}

#[derive(Default)]
struct Usage {
    bytes: usize,
    /// For each log, what wakes its flusher.
    flushers: Vec<Arc<Notify>>,
    charges: Vec<Reservation>,
}

/// How much of the budget is taken.
#[derive(Clone, Copy)]
pub(super) enum Threshold {
    /// A third: logs are flushed in the background.
    Background,
    /// All: writers wait for a flush.
    Full,
}

/// One log's part of the budget, given back when this is dropped.
pub(super) struct Account {
    budget: Arc<Shared>,
    bytes: usize,
    flusher: Arc<Notify>,
}

impl ReplayBudget {
    /// Half of a buffer cache, within 8 to 48 MiB. Clean buffers make way for the logs.
    pub fn within(buffer_cache: &Pool) -> Self {
        let Budget::Bytes(bytes) = buffer_cache.budget() else {
            return Self::default();
        };
        let half = usize::try_from(bytes / 2).unwrap_or(usize::MAX);
        let cache = (buffer_cache.attach(Class::Content), half);
        Self::new(half.clamp(SMALLEST, LARGEST), Some(cache))
    }

    fn new(limit: usize, cache: Option<(Buffers, usize)>) -> Self {
        Self(Arc::new(Shared {
            limit,
            cache,
            usage: Mutex::default(),
        }))
    }

    /// Adds an empty log. `flusher` is notified when it may have passed [`Threshold::Background`].
    pub(super) fn account(&self, flusher: Arc<Notify>) -> Account {
        self.0.usage.lock().flushers.push(flusher.clone());
        Account {
            budget: self.0.clone(),
            bytes: 0,
            flusher,
        }
    }
}

impl Default for ReplayBudget {
    fn default() -> Self {
        Self::new(LARGEST, None)
    }
}

impl std::fmt::Debug for ReplayBudget {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ReplayBudget({})", self.0.limit)
    }
}

impl Shared {
    fn bytes_at(&self, threshold: Threshold) -> usize {
        match threshold {
            Threshold::Background => self.limit / 3,
            Threshold::Full => self.limit,
        }
    }

    /// A cache that is full of dirty data refuses. Those writes must still go out, so they do.
    fn charge(&self, usage: &mut Usage) {
        let Some((buffers, most)) = &self.cache else {
            return;
        };
        let wanted = usage.bytes.min(*most) / CHARGE;
        usage.charges.truncate(wanted);
        let missing = usage.charges.len()..wanted;
        (usage.charges).extend(missing.map_while(|_| buffers.reserve(CHARGE).ok()));
    }
}

impl Account {
    /// Records that the log now holds `bytes`.
    pub(super) fn set(&mut self, bytes: usize) {
        let mut usage = self.budget.usage.lock();
        let before = usage.bytes;
        usage.bytes = before - std::mem::replace(&mut self.bytes, bytes) + bytes;
        self.budget.charge(&mut usage);
        let threshold = self.budget.bytes_at(Threshold::Background);
        if before < threshold && usage.bytes >= threshold {
            usage.flushers.iter().for_each(|it| it.notify_one());
        } else if usage.is_over(bytes, threshold) {
            self.flusher.notify_one();
        }
    }

    /// Whether this log must shrink.
    pub(super) fn is_over(&self, threshold: Threshold) -> bool {
        let threshold = self.budget.bytes_at(threshold);
        self.budget.usage.lock().is_over(self.bytes, threshold)
    }
}

impl Usage {
    fn is_over(&self, own: usize, threshold: usize) -> bool {
        self.bytes >= threshold && own >= threshold / self.flushers.len()
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.set(0);
        let flushers = &mut self.budget.usage.lock().flushers;
        flushers.retain(|flusher| !Arc::ptr_eq(flusher, &self.flusher));
    }
}

#[cfg(test)]
mod tests {
    use buffer_cache::Policy;

    use super::*;

    #[test]
    fn logs_take_their_memory_from_the_cache_and_a_stuck_one_leaves_others_their_share() {
        let buffer_cache = Pool::new(Budget::Bytes(32 << 20), Policy::Lru);
        let budget = ReplayBudget::within(&buffer_cache);
        let [mut stuck, mut busy] = [(); 2].map(|()| budget.account(Arc::default()));
        stuck.set(15 << 20);
        assert!(stuck.is_over(Threshold::Background) && !stuck.is_over(Threshold::Full));
        assert_eq!(buffer_cache.used() >> 20, 15);
        busy.set(7 << 20);
        assert!(stuck.is_over(Threshold::Full) && !busy.is_over(Threshold::Full));
        busy.set(8 << 20);
        assert!(busy.is_over(Threshold::Full));
        drop((stuck, busy));
        assert_eq!(buffer_cache.used(), 0);
    }
}
