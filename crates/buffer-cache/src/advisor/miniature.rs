//! One size of cache under each policy, which is shown a sample of the blocks. Each of those stands
//! for many, both in the room that it takes and in the misses that it counts.

use std::num::NonZeroUsize;

use super::recency::{Class, Tally};
use super::sample::Sampled;
use crate::{Policy, Replacement};

/// One block in 2^this is cheap enough to simulate, and tells enough.
const USUAL_DEPTH: u32 = 3;
/// The same for long reads, which cost more to follow, and of which any sample has just its share.
const STREAM_DEPTH: u32 = 5;
/// With room for fewer blocks a miniature is too coarse, and takes a denser sample.
const FEWEST_BLOCKS: u64 = 24;
/// What the sample has had too much or too little of is made up for over about so many blocks.
const SPREAD: i64 = 8;

pub struct Miniatures {
    /// The budget that they stand for.
    pub bytes: u64,
    /// With more blocks than this in one of them, they drop half of their sample.
    most_blocks: usize,
    /// They see the blocks of this depth or more.
    pub depth: u32,
    stream_depth: u32,
    /// The accesses of each class that their sample has stood for.
    covered: [Tally; 2],
    caches: Vec<Miniature>,
}

struct Miniature {
    policy: Policy,
    blocks: Replacement<Sampled>,
    misses: u64,
}

fn empty(policy: Policy, bytes: u64) -> Replacement<Sampled> {
    let capacity = NonZeroUsize::new(usize::try_from(bytes).unwrap_or(usize::MAX));
    Replacement::new(policy, capacity.unwrap_or(NonZeroUsize::MIN))
}

impl Miniatures {
    /// `weight` is that of a whole block.
    pub fn new(policies: &[Policy], bytes: u64, weight: u64, most_blocks: usize) -> Self {
        let miniature = |&policy| Miniature {
            policy,
            blocks: empty(policy, bytes),
            misses: 0,
        };
        let deepest = (bytes / weight / FEWEST_BLOCKS).max(1).ilog2();
        Self {
            bytes,
            most_blocks,
            depth: USUAL_DEPTH.min(deepest),
            stream_depth: STREAM_DEPTH.min(deepest),
            covered: Default::default(),
            caches: policies.iter().map(miniature).collect(),
        }
    }

    /// Unless the block is hot, it stands for all accesses of its class since the last in the sample.
    pub fn access(&mut self, block: Sampled, weight: u64, class: Option<(Class, Tally)>) {
        if block.depth() < self.depth {
            return;
        }
        let (mut stands_for, mut weight) = (1 << self.depth, weight << self.depth);
        if let Some((class, total)) = class {
            let covered = &mut self.covered[class as usize];
            stands_for = total.accesses - std::mem::replace(&mut covered.accesses, total.accesses);
            let lag = total
                .weight
                .wrapping_sub(covered.weight)
                .wrapping_sub(weight) as i64;
            weight = (weight.saturating_add_signed(lag / SPREAD)).clamp(weight / 4, weight * 4);
            covered.weight = covered.weight.wrapping_add(weight);
        }
        let mut is_crowded = false;
        for Miniature { blocks, misses, .. } in &mut self.caches {
            if blocks.touch(&block) {
                continue;
            }
            *misses += stands_for;
            if weight <= self.bytes {
                while blocks.weight() + weight > self.bytes && blocks.evict().is_some() {}
                blocks.insert_weighted(block, weight, None);
                is_crowded |= blocks.len() > self.most_blocks;
            }
        }
        if is_crowded {
            self.thin();
        }
    }

    pub fn thin_for_streams(&mut self) {
        (self.depth..self.stream_depth).for_each(|_| self.thin());
    }

    /// Halves the sample. What stays keeps its standing, and takes the weight of what goes.
    fn thin(&mut self) {
        self.depth += 1;
        for Miniature { policy, blocks, .. } in &mut self.caches {
            let (old, mut weight) = (std::mem::replace(blocks, empty(*policy, self.bytes)), 0);
            for (&block, standing) in old.iter() {
                weight += old.weight_of(&block);
                if block.depth() >= self.depth {
                    blocks.insert_weighted(block, std::mem::take(&mut weight), Some(standing));
                }
            }
        }
    }

    pub fn forget(&mut self, block: Sampled) {
        if block.depth() >= self.depth {
            (self.caches.iter_mut()).for_each(|cache| _ = cache.blocks.remove(&block));
        }
    }

    pub fn halve_misses(&mut self) {
        (self.caches.iter_mut()).for_each(|cache| cache.misses /= 2);
    }

    /// The cold accesses since the last in the sample count as misses.
    pub fn misses(&self, cold_accesses: u64) -> impl Iterator<Item = (Policy, u64)> {
        let uncovered = cold_accesses - self.covered[Class::Cold as usize].accesses;
        (self.caches.iter()).map(move |cache| (cache.policy, cache.misses + uncovered))
    }
}
