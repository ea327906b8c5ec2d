//! Open files and directories under `.snapshots`. None keeps its snapshot open between calls.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{
    Caller, Changed, Directory, Entry, Errno, FallocateFlags, Fetched, File, Kind, NodeId, OFlags,
    Result, Seek, Written,
};

use super::catalog::TOP;
use super::past::{Past, Visit};

/// A file or a directory of a snapshot, or `.snapshots` itself.
pub(super) struct Handle {
    pub past: Arc<Past>,
    pub caller: Caller,
    pub node: NodeId,
}

impl Handle {
    async fn file(&self, at: &Visit) -> Result<Arc<dyn File>> {
        let opened = at.source.open(self.caller, at.node, OFlags::RDONLY);
        Ok(opened.await?.file)
    }

    async fn list_snapshots(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        self.past.refresh().await?;
        let catalog = self.past.catalog.lock();
        let dots = [(".", TOP, 1), ("..", NodeId::ROOT, 2)].into_iter();
        let snapshots = catalog.after(cookie);
        let snapshots = snapshots.map(|it| (&*it.snapshot.name, it.root(), it.cookie()));
        let entries = dots.filter(|dot| dot.2 > cookie).chain(snapshots);
        let entries = entries.map(|(name, node, next)| Entry {
            name: name.into(),
            node,
            kind: Kind::Directory,
            next,
        });
        Ok(entries.take(limit.max(1)).collect())
    }
}

#[async_trait]
impl File for Handle {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        let read = async |at| self.file(&at).await?.read(offset, len).await;
        let Fetched { bytes, .. } = self.past.visit(self.node, read).await?;
        let content = None;
        Ok(Fetched { bytes, content })
    }

    async fn write(&self, _: u64, _: Bytes) -> Result<Written> {
        Err(Errno::ROFS)
    }

    async fn allocate(&self, _: Range<u64>, _: FallocateFlags) -> Result<Changed> {
        Err(Errno::ROFS)
    }

    async fn seek(&self, offset: u64, to: Seek) -> Result<u64> {
        let seek = async |at| self.file(&at).await?.seek(offset, to).await;
        self.past.visit(self.node, seek).await
    }

    async fn sync(&self, _: bool) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Directory for Handle {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        if self.node == TOP {
            return self.list_snapshots(cookie, limit).await;
        }
        let list = async |at: Visit| {
            let directory = at.source.open_directory(self.caller, at.node).await?;
            let mut entries = directory.read(cookie, limit).await?;
            let mut catalog = self.past.catalog.lock();
            for entry in &mut entries {
                entry.node = match at.node == NodeId::ROOT && entry.name == ".." {
                    true => TOP,
                    false => catalog.number(&at.member, entry.node)?,
                };
            }
            Ok(entries)
        };
        self.past.visit(self.node, list).await
    }

    async fn sync(&self) -> Result<()> {
        Ok(())
    }
}
