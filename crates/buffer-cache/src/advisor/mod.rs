//! Estimates the hit ratio of each policy at other sizes, from the live accesses and in fixed memory.
//!
//! A small cache that is shown only one block in N behaves like a cache N times as large that is
//! shown them all (Waldspurger and others, 2017). `sample` picks the blocks, `miniature` has those
//! caches, and `recency` corrects for the luck of the sample.

mod miniature;
mod recency;
mod sample;

use std::ops::Range;

use parking_lot::Mutex;

use self::miniature::Miniatures;
use self::recency::{Class, Recency, Tally};
use self::sample::Sampled;
use crate::Policy;
use crate::pool::ENTRY_OVERHEAD;

/// The sizes that are tried, in quarters of the budget, and the most blocks to keep for each.
const SIZES: [(u64, usize); 6] = [
    (1, 1024),
    (2, 1024),
    (4, 2048),
    (8, 2048),
    (16, 4096),
    (32, 8192),
];
/// After so many accesses, all before them count half.
const HALF_LIFE: u64 = 1 << 22;
/// No policy takes note of more accesses in a row to one block.
const MOST_REPEATS: u32 = 4;
/// A read of so many blocks is long.
const LONG_READ: u64 = 8;
/// Once long reads have made so many accesses, and most of them, the sample is thinned.
const STREAMED: u64 = 1 << 14;
/// A longer change is a truncation or the like, whose blocks are left to age.
const MOST_FORGOTTEN: u64 = 1024;

/// What a cache of one policy and size would have done.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Estimate {
    /// Its policy.
    pub policy: Policy,
    /// Its budget.
    pub bytes: u64,
    /// The share of accesses that would have hit.
    pub hit_ratio: f64,
}

/// Watches the accesses to one budget of memory. It takes memory only from the first on.
pub struct Advisor {
    budget: u64,
    policies: Vec<Policy>,
    state: Mutex<Option<State>>,
}

struct State {
    sizes: [Miniatures; SIZES.len()],
    /// No miniature wants a block that is less deep.
    least_depth: u32,
    recency: Recency,
    /// The last block of the sample, and how often in a row it came.
    last: Option<(Sampled, u32)>,
    streamed: u64,
    total: u64,
    /// The same, halved along with the misses.
    accesses: u64,
}

impl Advisor {
    /// It tries the usual policies, and `policy`.
    pub fn new(budget: u64, policy: Policy) -> Self {
        let mut policies = vec![Policy::default(), Policy::S3Fifo, Policy::Lru, Policy::Fifo];
        policies.retain(|it| *it != policy);
        policies.insert(0, policy);
        Self {
            budget,
            policies,
            state: Mutex::default(),
        }
    }

    /// Takes note of a read of `bytes` from an object of `size`, which is cached in blocks.
    pub fn read(&self, object: u64, bytes: Range<u64>, block_size: u64, size: u64) {
        if self.budget == 0 {
            return;
        }
        let mut state = self.state.lock();
        let state = state.get_or_insert_with(|| self.start(block_size + ENTRY_OVERHEAD));
        let numbers = bytes.start / block_size..bytes.end.div_ceil(block_size);
        if let count @ LONG_READ.. = numbers.end.saturating_sub(numbers.start) {
            state.streamed += count;
            if state.streamed > STREAMED.max(state.total / 2) {
                state
                    .sizes
                    .iter_mut()
                    .for_each(Miniatures::thin_for_streams);
            }
        }
        for number in numbers {
            let len = block_size.min(size.saturating_sub(number * block_size));
            state.access(Sampled::of(object, number), len + ENTRY_OVERHEAD);
        }
    }

    /// Takes note that a change has dropped these blocks, as it would from any cache.
    pub fn forget(&self, object: u64, blocks: Range<u64>) {
        let is_short = blocks.end.saturating_sub(blocks.start) <= MOST_FORGOTTEN;
        if is_short && let Some(state) = &mut *self.state.lock() {
            blocks.for_each(|number| state.forget(Sampled::of(object, number)));
        }
    }

    /// The accesses so far, and the estimates: by size, and the present policy first at each.
    pub fn estimates(&self) -> (u64, Vec<Estimate>) {
        let Some(state) = &*self.state.lock() else {
            return (0, Vec::new());
        };
        let estimates = state.sizes.iter().flat_map(|size| {
            size.misses(state.recency.cold_accesses())
                .map(|(policy, misses)| Estimate {
                    policy,
                    bytes: size.bytes,
                    hit_ratio: (1.0 - misses as f64 / state.accesses.max(1) as f64).max(0.0),
                })
        });
        (state.total, estimates.collect())
    }

    fn start(&self, weight: u64) -> State {
        let sizes = SIZES.map(|(quarters, most_blocks)| {
            let bytes = (self.budget / 4).saturating_mul(quarters);
            Miniatures::new(&self.policies, bytes, weight, most_blocks)
        });
        State {
            least_depth: sizes[0].depth,
            sizes,
            recency: Recency::new(self.budget / weight),
            last: None,
            streamed: 0,
            total: 0,
            accesses: 0,
        }
    }
}

impl State {
    fn access(&mut self, block: Sampled, weight: u64) {
        let class = self.recency.access(block, weight);
        self.accesses += 1;
        self.total += 1;
        if block.depth() >= self.least_depth {
            self.simulate(block, weight, class);
        }
        if self.total.is_multiple_of(HALF_LIFE) {
            self.accesses /= 2;
            self.sizes.iter_mut().for_each(Miniatures::halve_misses);
        }
    }

    fn simulate(&mut self, block: Sampled, weight: u64, class: Option<(Class, Tally)>) {
        let repeats = (self.last.filter(|last| last.0 == block)).map_or(0, |last| last.1);
        if repeats >= MOST_REPEATS && class.is_none() {
            return;
        }
        self.last = Some((block, repeats.saturating_add(1)));
        self.least_depth = u32::MAX;
        for size in &mut self.sizes {
            size.access(block, weight, class);
            self.least_depth = self.least_depth.min(size.depth);
        }
    }

    fn forget(&mut self, block: Sampled) {
        self.recency.forget(block);
        if block.depth() >= self.least_depth {
            self.sizes.iter_mut().for_each(|size| size.forget(block));
        }
    }
}
