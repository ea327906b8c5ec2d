//! The classic client's block cache.
//!
//! A block takes its place when its read is queued, before its bytes arrive. Hits and victims are
//! therefore the same however many commands are in flight.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::ops::RangeBounds;

use buffer_cache::{Policy, Replacement};
use jbod_protocol::classic::Block;
use rustc_hash::FxHashMap;

use super::block::BlockNumber;
use super::connection::{Connection, ReplyIndex};

#[derive(Clone, Copy)]
#[expect(clippy::large_enum_variant, reason = "nearly every one holds a block")]
pub enum Content {
    Here(Block),
    Coming(ReplyIndex),
}

impl Content {
    /// The bytes, given the blocks of the drain that followed.
    pub fn resolve(self, replies: &[Block]) -> Block {
        match self {
            Self::Here(data) => data,
            Self::Coming(index) => replies[index],
        }
    }
}

pub struct Cache {
    order: Replacement<BlockNumber>,
    contents: FxHashMap<BlockNumber, Content>,
    coming: Vec<BlockNumber>,
    dirty: BTreeSet<BlockNumber>,
    policy: Policy,
    entries: NonZeroUsize,
}

impl Cache {
    pub fn new(policy: Policy, entries: NonZeroUsize) -> Self {
        Self {
            order: Replacement::new(policy, entries),
            contents: FxHashMap::default(),
            coming: Vec::new(),
            dirty: BTreeSet::new(),
            policy,
            entries,
        }
    }

    pub fn clear(&mut self) {
        *self = Self::new(self.policy, self.entries);
    }

    pub fn contains(&self, block: BlockNumber) -> bool {
        self.order.contains(&block)
    }

    pub fn look_up(&mut self, block: BlockNumber) -> Option<Content> {
        self.order.touch(&block).then(|| self.contents[&block])
    }

    /// Sets a block that has just been looked up. A dirty victim's write is queued on `connection`.
    pub fn store(&mut self, block: BlockNumber, content: Content, connection: &mut Connection) {
        if let Content::Coming(_) = content {
            self.coming.push(block);
        }
        if self.contents.insert(block, content).is_none()
            && let Some(victim) = self.order.insert(block)
        {
            if self.dirty.contains(&victim) {
                // A seek to its disk costs more than two writes, so all that is dirty there goes.
                self.write_dirty(victim.whole_disk(), connection);
            }
            self.contents.remove(&victim);
        }
    }

    pub fn mark_dirty(&mut self, block: BlockNumber) {
        self.dirty.insert(block);
    }

    /// Takes in the blocks of a drain.
    pub fn receive(&mut self, replies: &[Block]) {
        for block in self.coming.drain(..) {
            if let Some(content) = self.contents.get_mut(&block) {
                *content = Content::Here(content.resolve(replies));
            }
        }
    }

    /// Queues the writes of the dirty blocks in a range, in the order of their addresses.
    pub fn write_dirty(
        &mut self,
        range: impl RangeBounds<BlockNumber>,
        connection: &mut Connection,
    ) {
        for block in self.dirty.extract_if(range, |_| true) {
            let Content::Here(data) = self.contents[&block] else {
                unreachable!("a dirty block is never read from the server");
            };
            connection.write(block, data);
        }
    }
}
