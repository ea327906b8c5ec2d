//! A set of blocks, kept as the fewest runs.

use std::collections::BTreeMap;

use crate::layout::block::{BlockNo, Run};

#[derive(Default)]
pub struct RunSet {
    /// Each run's start, by its end.
    starts: BTreeMap<BlockNo, BlockNo>,
    blocks: u64,
}

impl RunSet {
    pub fn blocks(&self) -> u64 {
        self.blocks
    }

    pub fn runs(&self) -> usize {
        self.starts.len()
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.starts.iter().map(run_of)
    }

    /// The run that holds `at`, or else the next one.
    pub fn at_or_after(&self, at: BlockNo) -> Option<Run> {
        self.starts.range(at + 1..).next().map(run_of)
    }

    pub fn insert(&mut self, run: Run) {
        self.remove(run);
        let start = self.starts.remove(&run.start).unwrap_or(run.start);
        let next = self.at_or_after(run.end());
        let next = next.filter(|next| next.start == run.end());
        self.starts.insert(next.unwrap_or(run).end(), start);
        self.blocks += run.len;
    }

    pub fn remove(&mut self, run: Run) {
        while let Some(held) = self.at_or_after(run.start)
            && held.start < run.end()
        {
            self.starts.remove(&held.end());
            if held.start < run.start {
                self.starts.insert(run.start, held.start);
            }
            if run.end() < held.end() {
                self.starts.insert(held.end(), run.end());
            }
            self.blocks -= held.end().min(run.end()).0 - held.start.max(run.start).0;
        }
    }
}

fn run_of((end, start): (&BlockNo, &BlockNo)) -> Run {
    Run::new(*start, end.0 - start.0)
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
