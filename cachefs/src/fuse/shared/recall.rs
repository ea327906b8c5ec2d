//! Takes back from the kernel what another machine is about to change.
//!
//! Expiring a name waits for its directory's lock, and dropping a page for that page's. A program
//! may hold either while its request waits for this very recall. So a name that cannot be reached
//! is left to expire by itself, and pages go in the background while readers wait for attributes.
//!
//! The kernel's epoch would expire every name without a lock. But it also detaches them, which
//! empties the page cache, unmounts what is mounted inside, and makes `getcwd` fail.

use std::os::fd::BorrowedFd;
use std::sync::Weak;
use std::thread;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use fuser::INodeNo;
use futures_util::future::join_all;
use jbod_source::{Errno, NodeId, Recall, RenameFlags, Result, Stale};
use rustc_hash::FxHashMap;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, sleep_until, timeout_at};

use super::trusted::OutdatedName;
use crate::fuse::Server;
use crate::fuse::effect::Name;

/// The kernel rounds times up to its tick, and starts them a little after we do.
const EXPIRY_MARGIN: Duration = Duration::from_millis(100);
/// The kernel renews a name without a lock, once the caller runs again. That may undo an expiry
/// which comes this soon after the answer.
const RENEWAL_DELAY: Duration = Duration::from_millis(25);
const RETRY_INTERVAL: Duration = Duration::from_millis(1);
const FUSE_NOTIFY_INVAL_INODE: u32 = 2;

pub(in crate::fuse) struct Recaller(pub Weak<Server>);

#[async_trait]
impl Recall for Recaller {
    async fn recall(&self, stale: Vec<Stale>) {
        let Some(server) = self.0.upgrade() else {
            return;
        };
        let outdated = server.tree.trusted.recall(&stale);
        let files = stale.iter().flat_map(|stale| match *stale {
            Stale::Content(file) => vec![file],
            // The next open of any other file compares versions.
            Stale::Everything => server.tree.open_nodes(),
            _ => Vec::new(),
        });
        let files = Vec::from_iter(files);
        for (node, until) in outdated.nodes {
            server.recall_attributes(node, until).await;
        }
        let mut by_directory = FxHashMap::<_, Vec<_>>::default();
        for name in outdated.names {
            by_directory.entry(name.parent).or_default().push(name);
        }
        join_all(files.into_iter().map(|it| server.recall_pages(it))).await;
        join_all(by_directory.into_values().map(|it| server.recall_names(it))).await;
    }
}

/// Unlike `fuser`, this tells with `ENOENT` that the kernel does not have the node.
fn drop_attributes(connection: BorrowedFd, node: NodeId) -> Result<()> {
    let header = [40, FUSE_NOTIFY_INVAL_INODE, 0, 0].map(u32::to_ne_bytes);
    let (no_offset, len) = (u64::MAX, 0);
    let body = [node.0, no_offset, len].map(u64::to_ne_bytes);
    let message = [header.as_flattened(), body.as_flattened()].concat();
    rustix::io::write(connection, &message).map(drop)
}

impl Server {
    async fn recall_attributes(&self, node: NodeId, until: Instant) {
        // An answer that brings the kernel a new node takes effect only once its caller runs.
        while let Some(connection) = self.connection()
            && drop_attributes(connection, node) == Err(Errno::NOENT)
            && self.tree.inodes.is_referenced(node)
            && Instant::now() < until + EXPIRY_MARGIN
        {
            sleep(RETRY_INTERVAL).await;
        }
        self.tree.trusted.dropped_attributes(node, until);
    }

    async fn recall_names(&self, mut names: Vec<OutdatedName>) {
        let until = names.iter().map(|it| it.until).max();
        let Some((until, kernel)) = until.zip(self.kernel.get().cloned()) else {
            return;
        };
        let (expired, tree) = ((until + EXPIRY_MARGIN).into(), self.tree.clone());
        names.sort_unstable_by_key(|it| it.given);
        let expiring = spawn_blocking(move || {
            names.iter().try_for_each(|it| {
                thread::sleep(RENEWAL_DELAY.saturating_sub(it.given.elapsed()));
                let expired = kernel.expire_entry(INodeNo(it.parent.0), &it.name);
                expired.map(|()| tree.trusted.dropped_name(it))
            })
        });
        if !matches!(timeout_at(expired, expiring).await, Ok(Ok(Ok(())))) {
            sleep_until(expired).await;
        }
    }

    /// Runs `rename`. The kernel then moves the node that it believes to have the old name, so it
    /// must no longer trust in that name if another machine has changed it.
    pub(in crate::fuse) async fn renaming(
        &self,
        from: &Name,
        to: &Name,
        flags: RenameFlags,
        rename: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        if !self.tree.is_shared {
            return rename.await;
        }
        let both_ways = [(from, to), (to, from)];
        let moves = &both_ways[..1 + usize::from(flags.contains(RenameFlags::EXCHANGE))];
        let trusted = &self.tree.trusted;
        let recalled_until = || {
            let old_names = moves.iter().map(|(old, _)| old);
            let times = old_names.filter_map(|old| trusted.recalled_until(old.0, &old.1));
            times.max()
        };
        let before = recalled_until();
        for (old, new) in moves {
            trusted.carry((old.0, &old.1), (new.0, &new.1));
        }
        rename.await?;
        if let Some(until) = before.max(recalled_until()) {
            sleep_until((until + EXPIRY_MARGIN).into()).await;
        }
        Ok(())
    }
}
