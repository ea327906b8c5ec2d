//! S3-FIFO (Yang and others, 2023): a small queue on probation, a main queue, and a ghost queue
//! that remembers the hashes of what left the small one.

use rustc_hash::FxHashMap;

use super::queues::{Item, Queue, Queues};
use crate::list::Slot;

const SMALL: Queue = Queue::First;
pub const MAIN: Queue = Queue::Second;
const GHOSTS: Queue = Queue::First;

/// A count is 1 on entry, so this is two hits while in the small queue.
const COUNT_TO_STAY: u32 = 3;
pub const MAX_COUNT: u32 = 4;

#[derive(Default)]
pub struct S3Fifo {
    small_limit: u64,
    main_limit: u64,
    has_evicted: bool,
    ghosts: Queues<()>,
    ghost_by_hash: FxHashMap<u64, Slot>,
}

impl S3Fifo {
    pub fn set_capacity(&mut self, capacity: u64) {
        self.small_limit = capacity / 10;
        self.main_limit = capacity - self.small_limit;
    }

    /// The queue that a new entry joins.
    pub fn admit<T>(&mut self, queues: &Queues<T>, hash: u64) -> Queue {
        let filling = !self.has_evicted && queues.weight(SMALL) >= self.small_limit;
        if self.forget(hash) || filling {
            MAIN
        } else {
            SMALL
        }
    }

    /// Each turn of the loop that finds no victim uses up an earlier hit.
    pub fn victim<T>(&mut self, queues: &mut Queues<T>) -> Option<Slot> {
        self.has_evicted = true;
        loop {
            let main_is_over = queues.weight(MAIN) > self.main_limit;
            let small = queues.list(SMALL).oldest.filter(|_| !main_is_over);
            let slot = small.or(queues.list(MAIN).oldest)?;
            let residents = queues.items.len();
            let item = &mut queues.items[slot];
            match (item.queue, item.count) {
                (MAIN, ..=1) => return Some(slot),
                (MAIN, _) => item.count -= 1,
                (_, COUNT_TO_STAY..) => item.count = 1,
                _ => {
                    self.remember(item, residents);
                    return Some(slot);
                }
            }
            queues.make_newest(slot, MAIN);
        }
    }

    /// Ghosts never outnumber `residents`, whose charge covers their memory.
    fn remember<T>(&mut self, item: &Item<T>, residents: usize) {
        self.forget(item.mark);
        let slot = self.ghosts.push(Item {
            value: (),
            weight: item.weight,
            count: 0,
            queue: GHOSTS,
            mark: item.mark,
        });
        self.ghost_by_hash.insert(item.mark, slot);
        while (self.ghosts.weight(GHOSTS) > self.main_limit || self.ghosts.items.len() > residents)
            && let Some(oldest) = self.ghosts.list(GHOSTS).oldest
        {
            self.forget(self.ghosts.items[oldest].mark);
        }
    }

    fn forget(&mut self, hash: u64) -> bool {
        let slot = self.ghost_by_hash.remove(&hash);
        slot.map(|slot| self.ghosts.remove(slot)).is_some()
    }
}
