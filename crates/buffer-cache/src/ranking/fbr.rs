//! Frequency-based replacement, with no scan of the cache or of a section.
//!
//! The recency order is the old, middle and new queues end to end. Entries cross the two borders
//! one at a time, and those in the old section are also indexed by count and age.

use std::collections::BTreeSet;

use super::queues::{Item, Queue, Queues};
use crate::Fbr;
use crate::list::Slot;

const OLD: Queue = Queue::First;
const MIDDLE: Queue = Queue::Second;
const NEW: Queue = Queue::Third;

/// Aging halves every count once their mean is above this.
const MEAN_COUNT_BOUND: u64 = 16;
/// Aging visits this many slots at each hit, so that no one hit pays for the whole cache.
const AGING_STEP: usize = 4;

pub struct Sections {
    settings: Fbr,
    new_limit: u64,
    /// What the new and middle sections may weigh together. The rest is old.
    young_limit: u64,
    /// The old section, the next victim first.
    candidates: BTreeSet<(u32, u64, Slot)>,
    arrivals: u64,
    count_sum: u64,
    /// The next slot to age, while a pass is under way.
    aging_at: Option<usize>,
}

impl Sections {
    pub fn new(settings: Fbr) -> Self {
        Self {
            settings,
            new_limit: 0,
            young_limit: 0,
            candidates: BTreeSet::new(),
            arrivals: 0,
            count_sum: 0,
            aging_at: None,
        }
    }

    pub fn set_capacity<T>(&mut self, queues: &mut Queues<T>, capacity: u64) {
        self.new_limit = self.settings.new.of(capacity);
        self.young_limit = capacity - self.settings.old.of(capacity);
        self.move_borders(queues);
    }

    pub fn insert<T>(&mut self, queues: &mut Queues<T>, item: Item<T>) -> Slot {
        self.count_sum += u64::from(item.count);
        let slot = queues.push(Item { queue: NEW, ..item });
        self.move_borders(queues);
        slot
    }

    pub fn touch<T>(&mut self, queues: &mut Queues<T>, slot: Slot, counted: bool) {
        let item = &mut queues.items[slot];
        self.withdraw(item, slot);
        if counted && item.queue != NEW && item.count < u32::MAX {
            item.count += 1;
            self.count_sum += 1;
        }
        queues.make_newest(slot, NEW);
        self.move_borders(queues);
        if self.settings.aging {
            self.age(queues);
        }
    }

    pub fn remove<T>(&mut self, queues: &mut Queues<T>, slot: Slot) -> Item<T> {
        let item = queues.remove(slot);
        self.withdraw(&item, slot);
        self.count_sum -= u64::from(item.count);
        self.move_borders(queues);
        item
    }

    pub fn victim<T>(&self, queues: &Queues<T>) -> Option<Slot> {
        let candidate = self.candidates.first().map(|&(.., slot)| slot);
        candidate
            .or(queues.list(MIDDLE).oldest)
            .or(queues.list(NEW).oldest)
    }

    /// Restores the sizes of the sections after any change.
    pub fn move_borders<T>(&mut self, queues: &mut Queues<T>) {
        while queues.weight(NEW) > self.new_limit
            && let Some(slot) = queues.list(NEW).oldest
        {
            queues.make_newest(slot, MIDDLE);
        }
        while queues.weight(NEW) < self.new_limit
            && let Some(slot) = queues.list(MIDDLE).newest.or(queues.list(OLD).newest)
            && queues.weight(NEW) + queues.items[slot].weight <= self.new_limit
        {
            self.withdraw(&queues.items[slot], slot);
            queues.make_oldest(slot, NEW);
        }
        while queues.weight(NEW) + queues.weight(MIDDLE) > self.young_limit
            && let Some(slot) = queues.list(MIDDLE).oldest
        {
            queues.make_newest(slot, OLD);
            self.arrivals += 1;
            let item = &mut queues.items[slot];
            item.mark = self.arrivals;
            self.candidates.insert((item.count, item.mark, slot));
        }
    }

    /// Takes an item out of the index of the old section, and tells whether it was there.
    fn withdraw<T>(&mut self, item: &Item<T>, slot: Slot) -> bool {
        item.queue == OLD && self.candidates.remove(&(item.count, item.mark, slot))
    }

    fn age<T>(&mut self, queues: &mut Queues<T>) {
        let due = self.count_sum > MEAN_COUNT_BOUND * queues.items.len() as u64;
        let Some(start) = self.aging_at.or(due.then_some(0)) else {
            return;
        };
        let end = start + AGING_STEP;
        for index in start..end {
            let Some(slot) = queues.items.occupied(index) else {
                continue;
            };
            let item = &mut queues.items[slot];
            let was_candidate = self.withdraw(item, slot);
            self.count_sum -= u64::from(item.count / 2);
            item.count -= item.count / 2;
            if was_candidate {
                self.candidates.insert((item.count, item.mark, slot));
            }
        }
        self.aging_at = (end < queues.items.slots()).then_some(end);
    }
}
