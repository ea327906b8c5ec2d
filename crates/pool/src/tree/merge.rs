//! Makes the next tree in one pass over the last, in the order of keys.
//!
//! A subtree that nothing touches is taken over as it is. A node that is under half full is joined
//! with the one after it. Only the nodes on the way down, and their children, are in memory.

use std::collections::BTreeMap;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use rangemap::RangeSet;

use super::{Child, Index, Node, Tree, cache_key};
use crate::entry::{Chunk, Content, Entry, Item};
use crate::ids::{Generation, SegmentId};
use crate::record::{Op, index_context};
use crate::segment::{Pointer, Stream};
use crate::store::Failure;

/// What is to change.
pub struct Edits<F> {
    /// Chunks that are edited even if they have no entry yet: in order, and none twice.
    pub points: Vec<Chunk>,
    /// Chunks that are edited if they have one.
    pub ranges: RangeSet<Chunk>,
    /// Turns all of a chunk's entries into its new ones.
    pub edit: F,
}

/// How the live bytes of segments have changed.
pub type Gains = BTreeMap<SegmentId, i64>;

struct Merge<'a, F> {
    tree: &'a Tree,
    edits: Edits<F>,
    next_point: usize,
    capacity: usize,
    /// The old entries of the chunk that the pass has come to.
    chunk: Vec<Entry>,
    /// The rows that wait for a leaf, and for a branch over each level.
    entries: Vec<Entry>,
    children: Vec<Vec<Child>>,
    index: Index,
    gains: Gains,
}

impl Tree {
    pub async fn merge<F>(&self, old: Index, edits: Edits<F>) -> Result<(Index, Gains), Failure>
    where
        F: FnMut(Chunk, &mut Vec<Entry>) + Send,
    {
        if edits.points.is_empty() && edits.ranges.is_empty() {
            return Ok((old, Gains::new()));
        }
        let mut merge = Merge {
            tree: self,
            edits,
            next_point: 0,
            capacity: self.store.options.tuning.node_entries,
            chunk: Vec::new(),
            entries: Vec::new(),
            children: Vec::new(),
            index: old,
            gains: Gains::new(),
        };
        if let Some(root) = old.root {
            merge.pass(root, None).await?;
        }
        merge.advance_to(Chunk::END).await?;
        merge.index.root = merge.finish().await?;
        Ok((merge.index, merge.gains))
    }
}

impl<F: FnMut(Chunk, &mut Vec<Entry>) + Send> Merge<'_, F> {
    fn must_open(&self, child: &Child) -> bool {
        let points = &self.edits.points;
        let next = points.get(points.partition_point(|point| *point < child.first));
        usize::from(child.rows) < self.capacity / 2
            || next.is_some_and(|point| *point <= child.last)
            || self.edits.ranges.overlaps(&child.keys())
    }

    fn pass(&mut self, child: Child, node: Option<Node>) -> BoxFuture<'_, Result<(), Failure>> {
        async move {
            if !self.must_open(&child) && self.make_way_for(&child).await? {
                return self.push_child(child).await;
            }
            let node = match node {
                Some(node) => node,
                None => self.tree.load_all(&[child]).await?.remove(0),
            };
            self.count_node(&child.pointer, -1);
            if child.level == 0 {
                let entries: Vec<_> = node.entries(&Chunk::ALL).collect();
                for entry in entries {
                    if self
                        .chunk
                        .last()
                        .is_none_or(|last| last.chunk != entry.chunk)
                    {
                        self.advance_to(entry.chunk).await?;
                    }
                    self.chunk.push(entry);
                }
                // It will not be asked for again, unless the merge fails.
                self.tree.cache.do_not_keep(cache_key(&child.pointer));
                return Ok(());
            }
            let children: Vec<_> = node
                .children(&Chunk::ALL)
                .map(|it| (it, self.must_open(&it)))
                .collect();
            let wanted: Vec<_> = children.iter().filter(|it| it.1).map(|it| it.0).collect();
            let mut nodes = self.tree.load_all(&wanted).await?.into_iter();
            for (child, is_loaded) in children {
                self.pass(child, is_loaded.then(|| nodes.next()).flatten())
                    .await?;
            }
            Ok(())
        }
        .boxed()
    }

    /// Writes what comes before an untouched node, unless that is too little to stand alone.
    async fn make_way_for(&mut self, child: &Child) -> Result<bool, Failure> {
        self.advance_to(child.first).await?;
        for level in 0..=child.level {
            if (1..self.capacity / 2).contains(&self.waiting(level)) {
                return Ok(false);
            }
            self.write_all(level).await?;
        }
        Ok(true)
    }

    /// Ends the present chunk, and those before `key` that had no entries.
    async fn advance_to(&mut self, key: Chunk) -> Result<(), Failure> {
        loop {
            let point = self.edits.points.get(self.next_point).copied();
            let Some(chunk) = self
                .chunk
                .first()
                .map(|it| it.chunk)
                .or(point.filter(|it| *it < key))
            else {
                return Ok(());
            };
            self.next_point += usize::from(point == Some(chunk));
            if point == Some(chunk) || self.edits.ranges.contains(&chunk) {
                self.count_chunk(-1);
                (self.edits.edit)(chunk, &mut self.chunk);
                self.count_chunk(1);
            }
            self.entries.append(&mut self.chunk);
            while self.entries.len() >= 2 * self.capacity {
                self.write(0, self.capacity).await?;
            }
        }
    }

    fn count_chunk(&mut self, sign: i64) {
        for entry in &self.chunk {
            match entry.content {
                Content::Stored(it) => {
                    *self.gains.entry(it.pointer.segment).or_default() +=
                        sign * entry.weight() as i64
                }
                Content::Lost => {
                    let pages = sign * entry.live.count() as i64;
                    self.index.lost_pages = self.index.lost_pages.saturating_add_signed(pages);
                }
                Content::Hole => {}
            }
        }
    }

    fn count_node(&mut self, pointer: &Pointer, sign: i64) {
        let weight = sign * pointer.weight() as i64;
        *self.gains.entry(pointer.segment).or_default() += weight;
        self.index.bytes = self.index.bytes.saturating_add_signed(weight);
    }

    /// The rows that wait for a node of this level.
    fn waiting(&self, level: u8) -> usize {
        match level.checked_sub(1) {
            None => self.entries.len(),
            Some(below) => self.children.get(usize::from(below)).map_or(0, Vec::len),
        }
    }

    fn push_child(&mut self, child: Child) -> BoxFuture<'_, Result<(), Failure>> {
        async move {
            let level = usize::from(child.level);
            self.children
                .resize_with(self.children.len().max(level + 1), Vec::new);
            self.children[level].push(child);
            match self.children[level].len() >= 2 * self.capacity {
                true => self.write(child.level + 1, self.capacity).await,
                false => Ok(()),
            }
        }
        .boxed()
    }

    async fn write_all(&mut self, level: u8) -> Result<(), Failure> {
        for nodes in (1..=self.waiting(level).div_ceil(self.capacity)).rev() {
            self.write(level, self.waiting(level) / nodes).await?;
        }
        Ok(())
    }

    /// Makes a node of the first `rows` that wait for this level.
    async fn write(&mut self, level: u8, rows: usize) -> Result<(), Failure> {
        let (node, first, last, newest) = match level.checked_sub(1) {
            None => {
                let all: Vec<_> = self.entries.drain(..rows).collect();
                let newest = all.iter().map(|it| it.generation).max();
                (Node::leaf(&all), all[0].chunk, all[rows - 1].chunk, newest)
            }
            Some(below) => {
                let all: Vec<_> = self.children[usize::from(below)].drain(..rows).collect();
                let newest = all.iter().map(|it| it.newest).max();
                (
                    Node::branch(level, &all),
                    all[0].first,
                    all[rows - 1].last,
                    newest,
                )
            }
        };
        let store = &self.tree.store;
        let item = Item::new(
            store
                .codec
                .seal(&index_context(Some(first)), node.0.clone()),
        );
        let written =
            store.append_upkeep(Stream::Index, &item, |pointer| Op::Node { first, pointer });
        let pointer = written.await.map_err(Failure::Failed)?;
        self.tree
            .cache
            .insert(cache_key(&pointer), buffer_cache::Buffer::shared(node.0));
        self.count_node(&pointer, 1);
        let (newest, rows) = (newest.unwrap_or(Generation(0)), rows as u16);
        self.push_child(Child {
            first,
            last,
            newest,
            rows,
            level,
            pointer,
        })
        .await
    }

    async fn finish(&mut self) -> Result<Option<Child>, Failure> {
        let mut level = 0;
        loop {
            self.write_all(level).await?;
            let mut left = self.children.iter().flatten();
            if let (only, None) = (left.next(), left.next()) {
                return Ok(only.copied());
            }
            level += 1;
        }
    }
}
