//! Blocks that were read ahead together stay together, in the buffer that they arrived in. A
//! stream is then served with no copy. Any other read cuts its run into blocks first, so that a hot
//! block keeps no cold neighbours in memory.

use std::ops::Range;

use buffer_cache::{Admission, Claim, Key};
use bytes::Bytes;

use super::shared::Shared;

/// Marks the key of a run. No block has so high a number.
const RUN: u64 = 1 << 63;

/// The runs of one file. Each is one whole fetch, and starts at a multiple of that.
pub(super) struct Runs<'a> {
    cache: &'a Shared,
    object: u64,
}

impl Shared {
    /// `None` where others may change a file, or blocks are also kept on disk.
    pub(super) fn runs(&self, object: u64) -> Option<Runs<'_>> {
        let keeps_runs = self.exclusive && self.disk.is_none() && self.blocks_per_fetch > 1;
        keeps_runs.then_some(Runs {
            cache: self,
            object,
        })
    }

    /// Drops `blocks` from memory, and the runs that have any of them.
    pub(super) fn remove_blocks(&self, object: u64, blocks: Range<u64>) {
        // The runs go first, or a `cut` in between could bring the blocks back.
        if let Some(runs) = self.runs(object).filter(|_| !blocks.is_empty()) {
            let keys = runs.key(blocks.start).block..=runs.key(blocks.end - 1).block;
            self.buffers.remove_blocks(object, keys);
        }
        self.buffers.remove_blocks(object, blocks);
    }
}

impl Runs<'_> {
    fn key(&self, block: u64) -> Key {
        Key::new(self.object, RUN | (block / self.cache.blocks_per_fetch))
    }

    fn first_block(&self, block: u64) -> u64 {
        block - block % self.cache.blocks_per_fetch
    }

    pub fn holds(&self, block: u64) -> bool {
        self.cache.buffers.contains(self.key(block))
    }

    /// Claims the run that `blocks` make up, if they are a whole one.
    pub fn claim(&self, blocks: &[Claim]) -> Option<Claim> {
        let first = blocks.first()?.key().block;
        let is_whole =
            first == self.first_block(first) && blocks.len() as u64 == self.cache.blocks_per_fetch;
        is_whole.then(|| self.cache.buffers.claim(self.key(first)))?
    }

    /// Refers to the run that has `block`, and gives its offset in the file and its bytes.
    pub fn get(&self, block: u64) -> Option<(u64, Bytes)> {
        let run = self.cache.buffers.get(self.key(block))?;
        Some((self.first_block(block) * self.cache.block_size, run))
    }

    /// Drops the runs whose last byte is among `bytes`. Blocks with buffers of their own stay.
    pub fn drop_ending_in(&self, bytes: Range<u64>) {
        let key = |offset: u64| self.key(offset / self.cache.block_size).block;
        let keys = key(bytes.start)..key(bytes.end);
        if !keys.is_empty() {
            self.cache.buffers.remove_blocks(self.object, keys);
        }
    }

    /// Replaces the run that has `block`, if there is one, with its blocks.
    pub fn cut(&self, block: u64) {
        if !self.holds(block) {
            return;
        }
        let (buffers, first) = (&self.cache.buffers, self.first_block(block));
        let numbers = first..first + self.cache.blocks_per_fetch;
        // The claims come first, so that a change from here on ends them.
        let claims = Vec::from_iter(numbers.map(|it| buffers.claim(Key::new(self.object, it))));
        let Some(run) = buffers.peek(self.key(block)) else {
            return;
        };
        buffers.remove(self.key(block));
        let blocks = run.chunks(self.cache.block_size as usize);
        for (claim, bytes) in claims.into_iter().zip(blocks) {
            if let Some(claim) = claim {
                claim.fill_as(bytes.to_vec(), Admission::ReadAhead);
            }
        }
    }
}
