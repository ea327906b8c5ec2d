//! Makes every change durable. `syncfs` does that for the directory's own file system, unless that
//! is one of FUSE, such as sshfs. So files there, and in mounts below, are noted as they are written.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::shared::Shared;
use super::walk::Walk;
use crate::{Errno, NodeId, OFlags, Result};

/// Beyond this many, a writer syncs another file for each one that it adds.
const MOST_FILES: usize = 1 << 16;
const FILES_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Unsynced(Mutex<State>);

#[derive(Default)]
struct State {
    /// Each with the path that it had, in case the kernel forgets it.
    files: FxHashMap<NodeId, PathBuf>,
    /// Of a sync that nobody waited for.
    failure: Option<Errno>,
}

impl Unsynced {
    /// Call it after a change to the file's content. This blocks.
    pub fn note(&self, shared: &Arc<Shared>, node: NodeId) {
        if self.0.lock().files.contains_key(&node) {
            return;
        }
        let Some(route) = shared.nodes().route(node, 0) else {
            return;
        };
        let mut state = self.0.lock();
        let is_full = state.files.len() >= MOST_FILES;
        let other = is_full.then(|| state.files.extract_if(|_, _| true).next());
        state.files.insert(node, route.path);
        drop(state);
        if let Some((node, path)) = other.flatten()
            && let Err(errno) = sync_file(&Walk::begin(shared.clone()), node, &path)
        {
            self.0.lock().failure = Some(errno);
        }
    }
}

/// Its calls run one at a time, so that none returns while another still has files in hand.
pub async fn sync_all(shared: &Arc<Shared>) -> Result<()> {
    let _alone = shared.syncing.lock().await;
    let nodes = Vec::from_iter(shared.unsynced.0.lock().files.keys().copied());
    let syncing = stream::iter(nodes).map(|node| {
        let source = shared.clone();
        shared.workers.run(move || {
            let Some(path) = source.unsynced.0.lock().files.remove(&node) else {
                return Ok(());
            };
            sync_file(&Walk::begin(source.clone()), node, &path)
                .inspect_err(|_| _ = source.unsynced.0.lock().files.insert(node, path))
        })
    });
    let outcomes: Vec<_> = syncing.buffer_unordered(FILES_AT_ONCE).collect().await;
    outcomes.into_iter().collect::<Result<()>>()?;
    let source = shared.clone();
    let sync_top = move || {
        let top = Walk::begin(source).follow("".as_ref(), OFlags::RDONLY | OFlags::DIRECTORY)?;
        rustix::fs::syncfs(&top)?;
        rustix::fs::fsync(&top).or_else(unless_unsupported)
    };
    shared.workers.run(sync_top).await?;
    shared.unsynced.0.lock().failure.take().map_or(Ok(()), Err)
}

fn sync_file(walk: &Walk, node: NodeId, noted: &Path) -> Result<()> {
    let route = walk.nodes().route(node, 0);
    let path = route.as_ref().map_or(noted, |route| &route.path);
    let opened = match walk.follow(path, OFlags::RDONLY) {
        Err(Errno::ACCESS) => walk.follow(path, OFlags::WRONLY),
        opened => opened,
    };
    match opened {
        Ok(file) => rustix::fs::fsync(file).or_else(unless_unsupported),
        // It is gone, or out of this user's reach for good.
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::ACCESS | Errno::ISDIR) => Ok(()),
        Err(errno) => Err(errno),
    }
}

fn unless_unsupported(errno: Errno) -> Result<()> {
    match errno {
        Errno::INVAL | Errno::NOSYS | Errno::NOTSUP => Ok(()),
        errno => Err(errno),
    }
}
