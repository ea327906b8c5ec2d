//! Searches for the leaves that a damaged branch has cut off. They are among the blocks that the
//! bitmaps call used and nothing else accounts for, and each proves itself by its header.

use std::collections::BTreeMap;

use super::Faults;
use super::space::{Usage, read_summary};
use super::tree::{Tree, visit_leaves};
use crate::Result;
use crate::engine::io;
use crate::engine::journal::Journal;
use crate::layout::bitmap::Bitmap;
use crate::layout::block::{BLOCK, BLOCK_SIZE, Block, BlockNo, Run};
use crate::layout::item::{Key, Span, tag};
use crate::layout::node::{Bounds, Node};

/// The blocks that one call reads.
const READ_BLOCKS: u64 = 256;

/// The tree with every leaf that can be found, however damaged its branches are.
pub async fn whole_tree(journal: &Journal, usage: &mut Usage, faults: &mut Faults) -> Result<Tree> {
    let mut tree = Tree::walk(journal, usage, faults).await?;
    if tree.damaged {
        for (first, at) in find_leaves(journal, &tree, usage, tree.cut_off.clone()).await? {
            usage.mark_used(Run::new(at, 1));
            tree.leaves.push((first, at));
        }
        tree.leaves.sort_unstable();
        if tree.leaves.is_empty() {
            tree.lost_leaves.push(Bounds::ALL);
        }
    }
    Ok(tree)
}

struct Search<'a> {
    journal: &'a Journal,
    /// The keys that no intact branch leads to, in order.
    lost: Vec<Bounds>,
    accounted: Usage,
    /// Each leaf's transaction, first and last key, and place.
    found: Vec<(u64, Key, Key, BlockNo)>,
}

/// The leaves that lie within the `lost` ranges, each with its first key. Of two that overlap,
/// it gives the newer.
async fn find_leaves(
    journal: &Journal,
    tree: &Tree,
    usage: &Usage,
    mut lost: Vec<Bounds>,
) -> Result<Vec<(Key, BlockNo)>> {
    lost.sort_unstable_by_key(|bounds| bounds.low);
    let mut search = Search {
        journal,
        lost,
        accounted: usage.clone(),
        found: Vec::new(),
    };
    visit_leaves(journal, tree.leaf_blocks(), |_, leaf| search.account(leaf)).await?;
    for image in journal.images() {
        search.consider(image.home, image.sequence, image.block);
        // What is at its home is older.
        search.accounted.mark_used(Run::new(image.home, 1));
    }
    let geometry = journal.superblock().identity.geometry;
    for index in 0..journal.totals().summaries {
        let summary = read_summary(journal, index).await?;
        for group in geometry.summarised(index) {
            let used = summary.as_ref().map(|summary| summary.used(group));
            if used != Some(0) {
                let bitmap = journal.read(geometry.bitmap_home(group)).await?;
                search.group(group, bitmap.map(Bitmap)).await?;
            }
        }
    }

    let mut chosen = BTreeMap::new();
    search.found.sort_unstable();
    for (_, first, last, at) in search.found.into_iter().rev() {
        let before = chosen.range(..=last).next_back();
        if before.is_none_or(|(_, (end, _))| *end < first) {
            chosen.insert(first, (last, at));
        }
    }
    Ok(chosen.into_iter().map(|(key, (_, at))| (key, at)).collect())
}

impl Search<'_> {
    /// Spares reading the file content that a leaf points at.
    fn account(&mut self, leaf: &Node) {
        let geometry = &self.journal.superblock().identity.geometry;
        for (key, value) in leaf.items().filter(|(key, _)| key.tag == tag::EXTENT) {
            if let Some(run) = Span::decode(key.offset, value, geometry).and_then(|span| span.run())
            {
                self.accounted.mark_used(run);
            }
        }
    }

    /// Searches a group: all of it, if its bitmap is damaged too.
    async fn group(&mut self, group: u64, stored: Option<Bitmap>) -> Result<()> {
        let whole = self.journal.superblock().identity.geometry.group(group);
        let mut bit = 0;
        while bit < whole.len {
            let accounted = self.accounted.bitmap(group);
            let start = accounted.find(false, bit, whole.len);
            let limit = accounted.find(true, start, whole.len);
            let (start, end) = match &stored {
                Some(stored) => {
                    let start = stored.find(true, start, limit);
                    (start, stored.find(false, start, limit))
                }
                None => (start, limit),
            };
            bit = end;
            let suspects = Run::new(whole.start + start, end - start);
            if suspects.len > 0
                && let Some(data) = self.journal.device().next_data(suspects.extent()).await?
            {
                let first = (data.start.0 / BLOCK).saturating_sub(whole.start.0);
                let first = first.clamp(start, end - 1);
                bit = end.min(first + READ_BLOCKS);
                self.read(Run::new(whole.start + first, bit - first))
                    .await?;
            }
        }
        Ok(())
    }

    async fn read(&mut self, run: Run) -> Result<()> {
        let (device, len) = (self.journal.device(), run.len as usize * BLOCK_SIZE);
        let stored = io::read_if_intact(device, run.start.address(), len).await?;
        let identity = self.journal.superblock().identity;
        for index in 0..run.len {
            let at = run.start + index;
            let block = match &stored {
                Some(all) => identity.accept_at(at, &all[(index * BLOCK) as usize..][..BLOCK_SIZE]),
                None => self.journal.read(at).await?,
            };
            if let Some(block) = block {
                self.consider(at, block.sequence(), block);
            }
        }
        Ok(())
    }

    fn consider(&mut self, at: BlockNo, sequence: u64, block: Block) {
        let leaf = Node(block);
        let geometry = self.journal.superblock().identity.geometry;
        if !geometry.is_usable(Run::new(at, 1)) || !leaf.is_leaf() || leaf.len() == 0 {
            return;
        }
        let (first, last) = (leaf.key(0), leaf.last_key());
        let after = self.lost.partition_point(|bounds| bounds.low <= first);
        let around = self.lost[..after].last();
        if around.is_some_and(|bounds| bounds.high.is_none_or(|high| last < high)) {
            self.found.push((sequence, first, last, at));
            self.account(&leaf);
        }
    }
}
