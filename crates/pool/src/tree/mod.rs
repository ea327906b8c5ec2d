//! The one B+tree of all entries. No node ever changes, so a reader needs only a root, and the
//! buffer cache never holds anything dirty. [`merge`] makes the next tree.

pub mod merge;
mod node;

use std::ops::Range;

use buffer_cache::{Buffers, Class, Key};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::node::{Child, ENTRY_LEN, Node};
use crate::entry::{Chunk, Entry};
use crate::ids::Generation;
use crate::record::open_index;
use crate::segment::Pointer;
use crate::store::{Failure, Shared};

const LEAVES_AT_ONCE: usize = 32;

/// One version of the tree.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Index {
    pub root: Option<Child>,
    /// The weight of all its nodes.
    pub bytes: u64,
    pub lost_pages: u64,
}

pub struct Tree {
    store: Shared,
    cache: Buffers,
}

/// The first entries of a range. No chunk is split.
#[derive(Default)]
pub struct Scan {
    pub entries: Vec<Entry>,
    /// Where the others begin.
    pub rest: Option<Chunk>,
}

fn cache_key(pointer: &Pointer) -> Key {
    Key::new(pointer.segment.0, pointer.offset.into())
}

impl Tree {
    pub fn new(store: Shared) -> Self {
        let cache = store.options.buffer_cache.attach(Class::Metadata);
        Self { store, cache }
    }

    async fn fetch(&self, children: &[Child]) -> Result<Vec<Node>, Failure> {
        let pointers: Vec<_> = children.iter().map(|child| child.pointer).collect();
        let check = |at: usize, bytes: Bytes| {
            Node::checked(
                open_index(
                    &self.store.codec,
                    Some(children[at].first),
                    &pointers[at],
                    bytes,
                )?,
                children[at].level,
            )
        };
        self.store
            .read_items(&pointers, check)
            .await
            .into_iter()
            .collect()
    }

    /// One node, which stays in the cache.
    async fn load(&self, child: &Child) -> Result<Node, Failure> {
        let fetch = async { Ok(self.fetch(&[*child]).await?.remove(0).0) };
        self.cache
            .get_or_load(cache_key(&child.pointer), fetch)
            .await
            .map(Node)
    }

    /// Many at once, which do not push others out of the cache.
    async fn load_all(&self, children: &[Child]) -> Result<Vec<Node>, Failure> {
        tokio::task::coop::consume_budget().await;
        let cached: Vec<_> = children
            .iter()
            .map(|it| self.cache.peek(cache_key(&it.pointer)))
            .collect();
        let missing: Vec<_> = (children.iter().zip(&cached))
            .filter(|(_, it)| it.is_none())
            .map(|(it, _)| *it)
            .collect();
        let mut fetched = self.fetch(&missing).await?.into_iter();
        Ok(cached
            .into_iter()
            .filter_map(|it| it.map(Node).or_else(|| fetched.next()))
            .collect())
    }

    /// The entries of `keys`, until there are about `limit`. Those of generations before `oldest`
    /// may be left out.
    pub async fn scan(
        &self,
        index: &Index,
        keys: Range<Chunk>,
        oldest: Generation,
        limit: usize,
    ) -> Result<Scan, Failure> {
        let is_wanted =
            |it: &Child| it.newest >= oldest && it.first < keys.end && keys.start <= it.last;
        let mut due: Vec<_> = index.root.into_iter().filter(is_wanted).collect();
        let mut entries = Vec::<Entry>::new();
        while let Some(child) = due.pop() {
            if entries.len() >= limit && entries.last().is_some_and(|it| it.chunk < child.first) {
                let rest = Some(child.first);
                return Ok(Scan { entries, rest });
            }
            if child.level > 0 {
                due.extend(
                    self.load(&child)
                        .await?
                        .children(&keys)
                        .rev()
                        .filter(is_wanted),
                );
                continue;
            }
            let (mut leaves, mut count) = (vec![child], entries.len() + usize::from(child.rows));
            while leaves.len() < LEAVES_AT_ONCE
                && count < limit
                && let Some(next) = due.pop_if(|it| it.level == 0)
            {
                count += usize::from(next.rows);
                leaves.push(next);
            }
            // A read of a volume needs one leaf or two, and is likely to need them again.
            let nodes = match leaves[..] {
                [only] => vec![self.load(&only).await?],
                [first, second] => vec![self.load(&first).await?, self.load(&second).await?],
                _ => self.load_all(&leaves).await?,
            };
            nodes
                .iter()
                .for_each(|node| entries.extend(node.entries(&keys)));
        }
        Ok(Scan {
            entries,
            rest: None,
        })
    }

    pub async fn entries(&self, index: &Index, keys: Range<Chunk>) -> Result<Vec<Entry>, Failure> {
        Ok(self
            .scan(index, keys, Generation(0), usize::MAX)
            .await?
            .entries)
    }

    /// Shows `visit` every node that may have any of `keys`. It reads no leaf.
    pub async fn nodes(
        &self,
        index: &Index,
        keys: Range<Chunk>,
        mut visit: impl FnMut(&Child),
    ) -> Result<(), Failure> {
        let mut due: Vec<_> = index.root.into_iter().collect();
        while let Some(child) = due.pop() {
            visit(&child);
            if child.level > 0 {
                due.extend(self.load(&child).await?.children(&keys));
            }
        }
        Ok(())
    }
}
