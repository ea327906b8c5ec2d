//! What all handles on one set of disks share.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};

use crate::blocking::{OneAtATime, unblock};
use crate::directory::Lock;
use crate::error::{Error, Result};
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
    pub(crate) persistent: bool,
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
        if !self.persistent {
            return work(self);
        }
        let shared = self.clone();
        unblock(move || work(&shared)).await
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
