//! Sorts every access, sampled or not, by how lately its block was used, and keeps the totals.
//!
//! A sample has more or fewer blocks than its share, and one hot block can have most of the accesses.
//! Knowing the true totals of each class takes most of that error out of an estimate.

use super::sample::Sampled;

const WARM_PLACES: usize = 8192;
const MOST_HOT_PLACES: u64 = 256;

/// An access to a block that is not hot.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    /// The block is not among the last few thousand.
    Cold,
    Warm,
}

/// A number of accesses, and the weight of their blocks, which wraps.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub accesses: u64,
    pub weight: u64,
}

/// Marks of the blocks that were used last, each in the place that its hash gives it.
struct Marks(Box<[u32]>);

impl Marks {
    fn place(&mut self, block: Sampled) -> &mut u32 {
        &mut self.0[(block.hash() >> 32) as usize & (self.0.len() - 1)]
    }

    /// Tells whether it was there already.
    fn add(&mut self, block: Sampled) -> bool {
        let mark = block.hash() as u32 | 1;
        std::mem::replace(self.place(block), mark) == mark
    }
}

pub struct Recency {
    hot: Marks,
    warm: Marks,
    /// By class.
    totals: [Tally; 2],
}

impl Recency {
    /// A hot block is one that even a cache of a quarter of `blocks` nearly always has.
    pub fn new(blocks: u64) -> Self {
        let hot_places = 1 << (blocks / 8).clamp(1, MOST_HOT_PLACES).ilog2();
        Self {
            hot: Marks(vec![0; hot_places].into()),
            warm: Marks(vec![0; WARM_PLACES].into()),
            totals: Default::default(),
        }
    }

    /// The class of an access and its new total, or `None` if the block is hot.
    pub fn access(&mut self, block: Sampled, weight: u64) -> Option<(Class, Tally)> {
        let class = match (self.warm.add(block), self.hot.add(block)) {
            (false, _) => Class::Cold,
            (true, false) => Class::Warm,
            (true, true) => return None,
        };
        let total = &mut self.totals[class as usize];
        total.accesses += 1;
        total.weight = total.weight.wrapping_add(weight);
        Some((class, *total))
    }

    /// Its next access is cold.
    pub fn forget(&mut self, block: Sampled) {
        *self.warm.place(block) = 0;
    }

    pub fn cold_accesses(&self) -> u64 {
        self.totals[Class::Cold as usize].accesses
    }
}
