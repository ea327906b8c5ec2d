//! Finds the leaves that intact branches lead to, in the order of their keys.

use futures_util::{Stream, StreamExt, stream};

use super::space::Usage;
use super::{Faults, Finding};
use crate::engine::io;
use crate::engine::journal::Journal;
use crate::layout::block::{BlockNo, Run};
use crate::layout::item::Key;
use crate::layout::node::{Bounds, Node};
use crate::{Error, Part, Result};

pub struct Tree {
    /// Each with its first key. No two overlap.
    pub leaves: Vec<(Key, BlockNo)>,
    pub branches: Vec<BlockNo>,
    /// Whether the branches must be built again.
    pub damaged: bool,
    /// The keys of each leaf that is damaged.
    pub lost_leaves: Vec<Bounds>,
    /// The keys under each damaged node.
    pub cut_off: Vec<Bounds>,
}

/// A node as its parent describes it; the root has no parent's level.
#[derive(Clone, Copy)]
struct Expected {
    at: BlockNo,
    bounds: Bounds,
    under: Option<u8>,
}

impl Tree {
    /// Walks the tree level by level, and marks its blocks in `usage`.
    pub async fn walk(journal: &Journal, usage: &mut Usage, faults: &mut Faults) -> Result<Self> {
        let mut tree = Self {
            leaves: Vec::new(),
            branches: Vec::new(),
            damaged: false,
            lost_leaves: Vec::new(),
            cut_off: Vec::new(),
        };
        let mut level = vec![Expected {
            at: journal.totals().root,
            bounds: Bounds::ALL,
            under: None,
        }];
        while !level.is_empty() {
            let mut below = Vec::new();
            let mut nodes = read_each(journal, level.iter().map(|node| node.at).collect());
            for Expected { at, bounds, under } in level {
                let node = nodes.next().await.transpose()?.and_then(|(_, node)| node);
                let fits = |node: &Node| under.is_none_or(|level| node.fits_under(level, bounds));
                match node.filter(|node| fits(node) && usage.mark_used(Run::new(at, 1))) {
                    Some(leaf) if leaf.is_leaf() => {
                        let first = leaf.items().next().map_or(Key::MIN, |(key, _)| key);
                        tree.leaves.push((first, at));
                    }
                    Some(branch) => {
                        tree.branches.push(at);
                        below.extend((0..branch.len()).map(|index| Expected {
                            at: branch.child(index),
                            bounds: branch.child_bounds(index, bounds),
                            under: Some(branch.level()),
                        }));
                    }
                    None => {
                        faults.note(Finding::Node { block: at.0 });
                        tree.damaged = true;
                        tree.cut_off.push(bounds);
                        tree.lost_leaves
                            .extend((under == Some(1)).then_some(bounds));
                    }
                }
            }
            level = below;
        }
        Ok(tree)
    }

    pub fn leaf_blocks(&self) -> Vec<BlockNo> {
        self.leaves.iter().map(|(_, at)| *at).collect()
    }
}

/// The nodes at `blocks`, in that order, with `None` for each that is damaged.
fn read_each(
    journal: &Journal,
    blocks: Vec<BlockNo>,
) -> impl Stream<Item = Result<(BlockNo, Option<Node>)>> + Send + Unpin {
    let read = move |at| async move { Ok((at, journal.read(at).await?.map(Node))) };
    stream::iter(blocks).map(read).buffered(io::DEPTH)
}

/// Reads again leaves that were found intact, and shows each to `visit`, in order.
pub async fn visit_leaves(
    journal: &Journal,
    blocks: Vec<BlockNo>,
    mut visit: impl FnMut(BlockNo, &Node),
) -> Result<()> {
    let mut leaves = read_each(journal, blocks);
    while let Some((at, leaf)) = leaves.next().await.transpose()? {
        visit(at, &leaf.ok_or(Error::Corrupt(Part::Block(at.0)))?);
    }
    Ok(())
}
