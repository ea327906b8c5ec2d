//! Shares the budget between content, metadata and dirty data, and says whose buffer leaves.

use super::Budget;
use crate::Policy;
use crate::list::Slot;
use crate::ranking::Ranking;

/// Charged for each buffer: its records in the tables, a ghost, and the allocator's headers.
pub const ENTRY_OVERHEAD: u64 = 448;
/// The part of that which stays allocated when the buffer has left, until another takes its slot.
const VACANT_OVERHEAD: u64 = 192;
/// Metadata is sheltered while it takes no more than one part in this many of the budget.
const SHELTERED_PART: u64 = 4;
/// Sheltered metadata gives way to content once this many budgets have entered since its last use.
const SHELTERED_TURNOVERS: u64 = 32;

/// The order that a buffer stands in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Line {
    Content,
    Metadata,
    DoNotKeep,
}

pub struct Space {
    limit: u64,
    in_bytes: bool,
    /// Each holds slots of the pool's table.
    lines: [Ranking<Slot>; 3],
    /// The weight of dirty data, which cannot be evicted.
    pub reserved: u64,
    /// The weight of all that has ever entered: the clock by which metadata grows cold.
    pub clock: u64,
}

impl Space {
    pub fn new(budget: Budget, policy: Policy) -> Self {
        let (Budget::Bytes(limit) | Budget::Entries(limit)) = budget;
        Self {
            limit,
            in_bytes: matches!(budget, Budget::Bytes(_)),
            lines: [policy, Policy::Lru, Policy::Fifo].map(Ranking::new),
            reserved: 0,
            clock: 0,
        }
    }

    pub fn line(&mut self, line: Line) -> &mut Ranking<Slot> {
        &mut self.lines[line as usize]
    }

    pub fn lines(&self) -> &[Ranking<Slot>] {
        &self.lines
    }

    pub fn weigh(&self, len: usize) -> u64 {
        if self.in_bytes {
            (len as u64).saturating_add(ENTRY_OVERHEAD)
        } else {
            1
        }
    }

    pub fn used(&self, vacant_slots: usize) -> u64 {
        let buffers: u64 = self.lines.iter().map(Ranking::weight).sum();
        buffers + self.reserved + self.idle(vacant_slots)
    }

    pub fn has_room(&self, weight: u64, vacant_slots: usize) -> bool {
        self.used(vacant_slots).saturating_add(weight) <= self.limit
    }

    /// Whether there would be room with every buffer evicted from a table of so many slots.
    pub fn could_hold(&self, weight: u64, slots: usize) -> bool {
        (self.reserved + self.idle(slots)).saturating_add(weight) <= self.limit
    }

    /// Tells the content's policy how much the others leave to it.
    pub fn share_out(&mut self, vacant_slots: usize) {
        let others = self.line(Line::Metadata).weight() + self.reserved + self.idle(vacant_slots);
        let capacity = self.limit.saturating_sub(others);
        self.line(Line::Content).set_capacity(capacity);
    }

    /// Chooses the buffer to evict. `last_use` gives the clock at a buffer's last use.
    pub fn victim(&mut self, last_use: impl Fn(Slot) -> u64) -> Option<Slot> {
        if let Some(&passing) = self.line(Line::DoNotKeep).victim() {
            return Some(passing);
        }
        let sheltered = self.line(Line::Metadata).weight() <= self.limit / SHELTERED_PART;
        let turnovers = if sheltered { SHELTERED_TURNOVERS } else { 1 };
        let max_idle = self.limit.saturating_mul(turnovers);
        let metadata = self.line(Line::Metadata).victim().copied();
        metadata
            .filter(|&slot| self.clock.wrapping_sub(last_use(slot)) > max_idle)
            .or_else(|| self.line(Line::Content).victim().copied())
            .or(metadata)
    }

    /// The charge for vacant slots. It is capped, so that a past burst never disables the pool.
    fn idle(&self, vacant_slots: usize) -> u64 {
        if self.in_bytes {
            (vacant_slots as u64 * VACANT_OVERHEAD).min(self.limit / 2)
        } else {
            0
        }
    }
}
