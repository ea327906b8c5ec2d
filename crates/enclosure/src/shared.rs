//! What all handles on one set of disks share.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use crate::blocking::{OneAtATime, unblock};
use crate::directory::{self, Lock};
use crate::error::{Error, Result};
use crate::file::{File, MemoryFile, SEGMENT};
use crate::latency::Heads;
use crate::lease::{Lease, Ticket};
use crate::store::Store;

pub(crate) struct Shared {
    pub(crate) store: Store,
    pub(crate) lease: Lease,
    /// The changes that wait; `None` while no thread is at work on them.
    pub(crate) queue: Mutex<Option<Vec<Entry>>>,
    /// Held from the check of a ticket until its change is made.
    pub(crate) working: Mutex<()>,
    pub(crate) flushing: OneAtATime,
    pub(crate) measuring: OneAtATime,
    /// Disks in memory have none.
    pub(crate) directory: Option<PathBuf>,
    /// Lets one long read at a time run beside the caller, who can meanwhile send the last one or
    /// make the next. More threads only contend.
    pub(crate) helper: Arc<Semaphore>,
    pub(crate) heads: OnceLock<Heads>,
    /// Held while the files are tidied, which must not go on once another process has them.
    pub(crate) lock: Mutex<Option<Lock>>,
}

pub(crate) enum Job {
    Write(u64, Bytes),
    Discard(Range<u64>),
    /// To at least so many bytes.
    Grow(u64),
    /// Stores the ticket's generation.
    Grant,
}

pub(crate) struct Entry {
    pub(crate) ticket: Ticket,
    pub(crate) job: Job,
    pub(crate) done: oneshot::Sender<Result<()>>,
}

impl Shared {
    /// Runs `work` where it may block, which for disks in memory is here.
    pub(crate) async fn unblock<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if self.directory.is_none() {
            return work(self);
        }
        let shared = self.clone();
        unblock(move || work(&shared)).await
    }

    pub(crate) fn grow(&self, size: u64) -> Result<()> {
        let label = self.store.label();
        let geometry = label.geometry.grown_to(size)?;
        if geometry == label.geometry {
            return Ok(());
        }
        self.store.grow(geometry, |first| match &self.directory {
            Some(path) => directory::extend(path, label.identity, geometry, first),
            None => {
                let file = |_| Box::new(MemoryFile::default()) as Box<dyn File>;
                Ok((first..geometry.size().div_ceil(SEGMENT))
                    .map(file)
                    .collect())
            }
        })
    }

    /// Cools what has not been written since `time`, unless the directory has been closed.
    pub(crate) fn cool(&self, time: u64) -> Result<()> {
        self.lock
            .lock()
            .as_ref()
            .map_or(Ok(()), |_locked| self.tidy(time))
    }

    pub(crate) fn tidy(&self, time: u64) -> Result<()> {
        match self.store.cool(time) {
            // Regions that stay hot lose nothing.
            Err(Error::NoSpace) => Ok(()),
            outcome => outcome,
        }
    }
}
