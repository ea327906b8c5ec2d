//! A set of blocks that knows how many it holds.

use std::ops::Range;

use rangemap::RangeSet;

use crate::layout::block::{BlockNo, Run};

#[derive(Default)]
pub struct RunSet {
    runs: RangeSet<u64>,
    blocks: u64,
}

impl RunSet {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn runs(&self) -> usize {
        self.runs.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.runs.iter().map(run_of)
    }

    /// The run that holds `at`, or else the next one.
    pub fn at_or_after(&self, at: BlockNo) -> Option<Run> {
        self.runs.overlapping(at.0..u64::MAX).next().map(run_of)
    }

    /// The parts of `run` that are in the set.
    pub fn within(&self, run: Run) -> impl Iterator<Item = Run> {
        let Range { start, end } = run.numbers();
        let held = self.runs.overlapping(start..end);
        held.map(move |held| run_of(&(held.start.max(start)..held.end.min(end))))
    }

    pub fn insert(&mut self, run: Run) {
        if run.len > 0 {
            self.blocks += run.len - self.count(run);
            self.runs.insert(run.numbers());
        }
    }

    pub fn remove(&mut self, run: Run) {
        if run.len > 0 {
            self.blocks -= self.count(run);
            self.runs.remove(run.numbers());
        }
    }

    fn count(&self, run: Run) -> u64 {
        self.within(run).map(|part| part.len).sum()
    }
}

fn run_of(numbers: &Range<u64>) -> Run {
    Run::new(BlockNo(numbers.start), numbers.end - numbers.start)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_holds_the_blocks_of_a_plain_set_in_the_fewest_runs() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut set, mut plain) = (RunSet::default(), [false; 80]);
        for _ in 0..2000 {
            let (start, len, add) = (random.usize(..64), random.usize(1..16), random.bool());
            let run = Run::new(BlockNo(start as u64), len as u64);
            if add {
                set.insert(run);
            } else {
                set.remove(run);
            }
            plain[start..start + len].fill(add);
            let held: Vec<_> = set.iter().flat_map(|r| r.start.0..r.end().0).collect();
            let expected: Vec<_> = (0..80).filter(|&at| plain[at as usize]).collect();
            assert_eq!(held, expected);
            assert_eq!(set.blocks(), expected.len() as u64);
            assert_eq!(set.runs(), expected.chunk_by(|a, b| a + 1 == *b).count());
        }
    }
}
