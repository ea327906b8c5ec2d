//! An open file. Changes are uploaded by `fsync` and by each `close` of a writer; those that come
//! later, from a mapping, are uploaded when the last writer is gone.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::file::{FileNode, NameState};
use super::{Bucket, errno};
use crate::{Changed, Errno, FallocateFlags, Fetched, File, OFlags, Opened, Result, Seek, Written};

pub(super) struct Handle {
    bucket: Arc<Bucket>,
    node: Arc<FileNode>,
    pub writable: bool,
}

impl Bucket {
    /// `ESTALE` makes the kernel look the name up again, and open what is there now.
    pub(super) async fn open_file(
        self: &Arc<Self>,
        node: Arc<FileNode>,
        flags: OFlags,
    ) -> Result<Opened> {
        let is_saved = || {
            let state = node.state.lock();
            state.name_state == NameState::Named && !state.unsaved
        };
        let unchanging = match is_saved() {
            true => Some(node.draft.read().await),
            false => None,
        };
        if unchanging.is_some() && is_saved() {
            let found = self.store.head(&self.base(&node).path).await;
            self.confirm(&node, found.map_err(errno)?.as_ref());
        }
        let writable = flags.intersects(OFlags::WRONLY | OFlags::RDWR);
        let mut state = node.state.lock();
        if state.name_state == NameState::Replaced {
            return Err(Errno::STALE);
        }
        state.handles += 1;
        state.writers += usize::from(writable);
        drop(state);
        Ok(Opened {
            attributes: node.attributes(),
            file: Arc::new(Handle {
                bucket: self.clone(),
                node: node.clone(),
                writable,
            }),
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let mut state = self.node.state.lock();
        state.handles -= 1;
        state.writers -= usize::from(self.writable);
        drop(state);
        self.bucket.upload_in_background(&self.node);
    }
}

#[async_trait]
impl File for Handle {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        self.bucket.read(&self.node, offset, len).await
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        let len = data.len();
        let changed = self.bucket.write(&self.node, offset, data).await?;
        Ok(Written { len, changed })
    }

    /// The kernel stops asking, and answers `EOPNOTSUPP`.
    async fn allocate(&self, _: Range<u64>, _: FallocateFlags) -> Result<Changed> {
        Err(Errno::NOSYS)
    }

    /// The kernel stops asking, and takes every file to have no holes.
    async fn seek(&self, _: u64, _: Seek) -> Result<u64> {
        Err(Errno::NOSYS)
    }

    async fn flush(&self) -> Result<()> {
        match self.writable {
            true => self.sync(false).await,
            false => Ok(()),
        }
    }

    async fn sync(&self, _data_only: bool) -> Result<()> {
        self.bucket.save(&self.node).await.map_err(errno)
    }
}
