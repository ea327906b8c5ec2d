//! The metadata blocks in memory: all that differ from their homes, which the journal's size
//! bounds, and a few recent ones that do not, to spare checking them again.

use rustc_hash::FxHashMap;

use super::io::Image;
use crate::layout::block::{Block, BlockNo};

/// Half of the most clean blocks that are kept.
const GENERATION: usize = 256;

#[derive(Default)]
pub struct BlockCache {
    /// Each with the transaction that last changed it.
    changed: FxHashMap<BlockNo, (u64, Block)>,
    young: FxHashMap<BlockNo, Block>,
    old: FxHashMap<BlockNo, Block>,
    /// A block that was read from its home before this last went up may be out of date.
    checkpoints: u64,
}

/// The blocks read for one operation, which it keeps so that it is sure to get further each time.
#[derive(Default)]
pub struct Loaded {
    checkpoints: u64,
    /// `None` for one that is damaged, or is no longer metadata and so will not be asked for.
    blocks: FxHashMap<BlockNo, Option<Block>>,
    latest: Option<BlockNo>,
}

impl Loaded {
    pub fn add(&mut self, at: BlockNo, block: Option<Block>) {
        self.blocks.insert(at, block);
        self.latest = Some(at);
    }

    pub fn get(&self, at: BlockNo) -> Option<Option<Block>> {
        self.blocks.get(&at).cloned()
    }
}

impl BlockCache {
    pub fn new(changed: Vec<Image>) -> Self {
        let mut cache = Self::default();
        for image in changed {
            cache.put(image.home, image.sequence, image.block);
        }
        cache
    }

    pub fn get(&mut self, at: BlockNo) -> Option<Block> {
        if let Some(block) = self.changed(at).or_else(|| self.young.get(&at)) {
            return Some(block.clone());
        }
        let block = self.old.remove(&at)?;
        self.keep_clean(at, block.clone());
        Some(block)
    }

    pub fn changed(&self, at: BlockNo) -> Option<&Block> {
        self.changed.get(&at).map(|(_, block)| block)
    }

    pub fn put(&mut self, at: BlockNo, sequence: u64, block: Block) {
        self.changed.insert(at, (sequence, block));
    }

    pub fn forget(&mut self, at: BlockNo) {
        self.changed.remove(&at);
        self.young.remove(&at);
        self.old.remove(&at);
    }

    /// Shares what an operation has just read, or drops all that it has read if that may be stale.
    pub fn adopt(&mut self, loaded: &mut Loaded) {
        if loaded.checkpoints != self.checkpoints {
            loaded.checkpoints = self.checkpoints;
            loaded.blocks.clear();
        }
        if let Some(at) = loaded.latest.take()
            && let Some(Some(block)) = loaded.get(at)
        {
            self.keep_clean(at, block);
        }
    }

    /// Notes that every transaction before `sequence` is in its home blocks.
    pub fn checkpointed(&mut self, sequence: u64) {
        self.checkpoints += 1;
        let home = self.changed.extract_if(|_, (last, _)| *last < sequence);
        for (at, (_, block)) in home.collect::<Vec<_>>() {
            self.keep_clean(at, block);
        }
    }

    fn keep_clean(&mut self, at: BlockNo, block: Block) {
        if self.young.len() >= GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        self.old.remove(&at);
        self.young.insert(at, block);
    }
}
