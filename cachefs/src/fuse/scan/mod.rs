//! Reads a tree ahead of a program that lists directories and reads their files, as `grep -r`,
//! `tar` and `cp -r` do. Names, inodes and small files come in batches, so the round trips follow
//! the depth of the tree and not the number of its files.
//!
//! It only fills the caches, through the calls that a reader would make, and holds no node.

mod plan;

use std::sync::Arc;

use futures_util::future::{join, join_all};
use jbod_block_cache::merging_reads;
use jbod_source::{Caller, Kind, NodeId, OFlags, Result};
use parking_lot::Mutex;

use self::plan::{Batch, Found, Page, Plan};
use super::tree::Tree;

/// A larger file is a stream, which has its own read-ahead.
const LARGEST_FILE: u64 = 1 << 20;

pub(super) struct Scan {
    tree: Arc<Tree>,
    plan: Mutex<Plan>,
}

impl Scan {
    pub fn new(tree: Arc<Tree>) -> Arc<Self> {
        let plan = Mutex::default();
        Arc::new(Self { tree, plan })
    }

    /// Takes note that a program has begun to list `directory`.
    pub fn listed(&self, directory: NodeId) {
        self.plan.lock().listed(directory);
    }

    /// Takes note that a program has begun to read a file that it was shown in `directory`.
    pub fn read(self: &Arc<Self>, caller: Caller, directory: NodeId, file: NodeId, size: u64) {
        let window = self.tree.cache.window();
        if size <= LARGEST_FILE && self.plan.lock().read(directory, file, window) {
            self.tree.cache.in_background(self.clone().run(caller));
        }
    }

    async fn run(self: Arc<Self>, caller: Caller) {
        let next = || {
            let is_wanted = |file| !self.tree.inodes.has_pages(file);
            self.plan.lock().next(self.tree.cache.window(), is_wanted)
        };
        while let Some(Batch { pages, files }) = next() {
            let listing = join_all(pages.iter().map(|&page| self.survey(caller, page)));
            let loading = join_all(files.iter().map(|&file| self.preload(caller, file)));
            // The call that needs any of this will meet the error itself.
            let (found, _) = merging_reads(join(listing, loading)).await;
            let found = found.into_iter().map(Result::unwrap_or_default);
            self.plan.lock().found(pages.into_iter().zip(found));
        }
    }

    async fn survey(&self, caller: Caller, page: Page) -> Result<Vec<Found>> {
        let directory = self
            .tree
            .source
            .open_directory(caller, page.directory)
            .await?;
        let entries = directory.read(page.cookie, page.limit).await?;
        let rest = entries.last().filter(|_| entries.len() >= page.limit);
        let rest = rest.map(|last| Found::Rest(last.next));
        let named = entries.iter().filter(|entry| !entry.is_dot());
        let described =
            join_all(named.map(|entry| self.tree.source.attributes(caller, entry.node)));
        let found =
            described
                .await
                .into_iter()
                .flatten()
                .map(|it| match (it.kind, it.content.size) {
                    (Kind::Directory, _) => Found::Directory(it.node),
                    (Kind::RegularFile, size @ 1..=LARGEST_FILE) => Found::File(it.node, size),
                    _ => Found::Other,
                });
        Ok(found.chain(rest).collect())
    }

    async fn preload(&self, caller: Caller, file: NodeId) -> Result<()> {
        let asked = self.tree.cache.now();
        let opened = self.tree.source.open(caller, file, OFlags::RDONLY).await?;
        let content = opened.attributes.content;
        let (file, _) = self.tree.cache.open(opened.file, content, asked);
        file.preload(content.size.min(LARGEST_FILE)).await
    }
}
