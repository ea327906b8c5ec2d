//! Listings that carry attributes, and that the kernel keeps until we tell it otherwise.
//!
//! The kernel checks a kept listing only when a reader starts at its beginning, and never checks
//! `..`. So each change of a directory drops its listing.

use std::sync::Arc;

use fuser::INodeNo;
use futures_util::future::join_all;
use jbod_block_cache::merging_reads;
use jbod_source::{Caller, Entry, Kind, NodeId, Place, Result};

use super::replies::Listed;
use super::server::Server;
use super::tree::{Target, Tree};

/// What an entry takes in a reply besides its name, which is padded to a multiple of 8.
const ENTRY_HEADER: usize = 152;

impl Tree {
    /// As many entries from `cookie` on as fit in a reply of `room` bytes.
    pub(super) async fn list(
        &self,
        caller: Caller,
        target: Target,
        cookie: u64,
        mut room: usize,
    ) -> Result<Vec<Listed>> {
        let (directory, opened) = (target.node, self.directory(caller, target).await?);
        let entries = opened.read(cookie, room.div_ceil(ENTRY_HEADER)).await?;
        let fitting = entries.into_iter().take_while(|entry| {
            let left = room.checked_sub(ENTRY_HEADER + entry.name.len().next_multiple_of(8));
            left.inspect(|&left| room = left).is_some()
        });
        let describe = |mut entry: Entry| async move {
            let mut attributes = None;
            if !entry.is_dot() {
                // A damaged file still has its name listed, and the call that needs more fails.
                let (parent, name) = (directory, &*entry.name);
                let found = match self.is_shared {
                    // The name may be another node's by now.
                    true => self.source.lookup(caller, Place { parent, name }),
                    false => self.source.hold(entry.node),
                };
                attributes = self.observed(found).await.ok();
                match attributes {
                    Some(found) => (entry.node, entry.kind) = (found.node, found.kind),
                    None => self.inodes.add_reference(entry.node),
                }
            }
            Listed { entry, attributes }
        };
        let described = join_all(fitting.map(describe));
        let listed = merging_reads(described).await;
        self.inodes
            .listed(directory, cookie, listed.iter().map(|it| &it.entry));
        Ok(listed)
    }
}

impl Server {
    /// Call it once the names in `directory` have changed. The caller of that change has the
    /// directory locked, so no reader holds a page that this would wait for.
    pub(super) fn drop_listing(&self, directory: NodeId) {
        if !self.tree.is_shared
            && self.tree.inodes.take_listing(directory)
            && let Some(kernel) = self.kernel.get()
        {
            let _ = kernel.inval_inode(INodeNo(directory.0), 0, 0);
        }
    }

    /// Call it for a name whose node has come from another directory, and so has a new `..`.
    pub(super) async fn drop_listing_at(&self, caller: Caller, at: Place<'_>) {
        if self.tree.terms().keeps_listings
            && let Ok(moved) = self.tree.source.lookup(caller, at).await
        {
            self.tree.source.forget(moved.node, 1);
            if moved.kind == Kind::Directory {
                self.drop_listing(moved.node);
            }
        }
    }

    /// Call it when the kernel first reads a file that it was shown in `directory`. It then
    /// distrusts the file's attributes, and one new listing renews them all in a single request.
    pub(super) fn outdate_listing(self: &Arc<Self>, directory: NodeId) {
        if !self.tree.is_shared && self.tree.inodes.count_outdated(directory) {
            // This read may be the page fault of a program that has a page of the listing locked.
            let this = self.clone();
            tokio::task::spawn_blocking(move || {
                let kernel = this.kernel.get();
                kernel.map(|kernel| kernel.inval_inode(INodeNo(directory.0), 0, 0))
            });
        }
    }
}
