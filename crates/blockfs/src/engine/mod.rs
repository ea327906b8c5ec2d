//! Runs operations atomically, and holds no lock while it waits for the device.
//!
//! An operation is a plain function of a [`Txn`]. It runs under the one lock, on private copies
//! of the blocks that it changes, which become visible together if it returns `Ok`. If it needs a
//! block that is not in memory, it is abandoned, the block is read with no lock held, and it runs
//! again. So it must have no effect except through its `Txn` and its result.

pub mod budget;
mod cache;
mod commit;
mod holds;
pub mod io;
pub mod journal;
pub mod refusals;
pub mod replay;
mod runs;
pub mod scan;
mod space;
mod tree;
mod txn;
mod upgrade;

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use futures_util::FutureExt;
use jbod_device::Device;
pub use jbod_device::range_locks::Sharing;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;

use self::cache::{BlockCache, Loaded};
pub use self::commit::NeededBy;
use self::commit::{Progress, Running};
use self::holds::Holds;
use self::journal::{Headroom, Journal};
use self::refusals::Refusals;
pub use self::runs::RunSet;
pub use self::space::Need;
pub use self::tree::Item;
use self::txn::Unpublished;
pub use self::txn::{Step, Stop, Txn};
use crate::layout::block::{BLOCK_SIZE, BlockNo};
use crate::layout::superblock::{Identity, Totals};
use crate::{Access, Error, Ino, Result};

/// Changes wait while this many separate runs are waiting to be discarded.
const MAX_UNDISCARDED: usize = 1 << 16;

pub struct Engine {
    pub epoch: u64,
    pub access: Access,
    /// For file content and the journal.
    pub content: Device,
    pub is_copy_on_write: bool,
    /// Whether both superblocks durably say that inodes may have access control lists.
    pub has_acls: AtomicBool,
    pub refusals: Refusals,
    metadata: Device,
    state: Mutex<State>,
    journal: tokio::sync::Mutex<Journal>,
    progress: watch::Sender<Progress>,
    wake_committer: Notify,
    pub wake_reclaimer: Notify,
    unlocked: Notify,
    discarding: tokio::sync::Mutex<()>,
    pub reaping: tokio::sync::Mutex<()>,
}

struct State {
    identity: Identity,
    /// The most blocks that one transaction may change.
    capacity: usize,
    cache: BlockCache,
    totals: Totals,
    /// Free in the bitmaps, but not to be handed out: set aside for a write in flight, or freed
    /// and not yet both committed and discarded.
    busy: RunSet,
    holds: Holds,
    running: Running,
    /// The last transaction with each kind of change, until it is durable.
    uncommitted: FxHashMap<NeededBy, u64>,
    /// The last transaction that somebody wants committed without delay.
    wanted: u64,
    headroom: Headroom,
    /// How much of it the transaction that is being committed takes.
    frozen_footprint: u64,
    /// Whether changes must wait for the commit: it has failed, or needs the disk's last space.
    stalled: bool,
    /// What every call now fails with.
    stopped: Option<Error>,
    to_discard: RunSet,
    /// Inodes that have neither a name nor a holder.
    to_reap: VecDeque<Ino>,
    /// Starts at random, so that two copies of a volume never give out the same versions.
    next_version: u64,
}

enum Attempt<T> {
    Done(T),
    Load(BlockNo),
    Unpublished(Unpublished),
    Stalled,
    Discard,
}

impl Engine {
    /// An engine over the state that `journal` holds. Nothing is committed unless
    /// [`commit_for_ever`](Self::commit_for_ever) runs.
    pub fn new(journal: Journal, access: Access) -> Result<Arc<Self>> {
        let (superblock, sequence) = (*journal.superblock(), journal.next_sequence());
        let totals = journal.totals();
        let state = State {
            identity: superblock.identity,
            capacity: journal.capacity(),
            cache: BlockCache::new(journal.images()),
            totals,
            busy: RunSet::default(),
            holds: Holds::default(),
            running: Running::new(sequence, &totals),
            uncommitted: FxHashMap::default(),
            wanted: 0,
            headroom: journal.headroom(),
            frozen_footprint: 0,
            stalled: false,
            stopped: None,
            to_discard: RunSet::default(),
            to_reap: VecDeque::new(),
            next_version: io::random()?,
        };
        Ok(Arc::new(Self {
            epoch: superblock.epoch,
            access,
            content: journal.content.clone(),
            is_copy_on_write: journal.content.is_copy_on_write(),
            has_acls: superblock.has_acls.into(),
            refusals: Refusals::default(),
            metadata: journal.metadata.clone(),
            state: Mutex::new(state),
            journal: journal.into(),
            progress: watch::Sender::new(Progress::at(sequence - 1)),
            wake_committer: Notify::new(),
            wake_reclaimer: Notify::new(),
            unlocked: Notify::new(),
            discarding: Default::default(),
            reaping: Default::default(),
        }))
    }

    pub fn identity(&self) -> Identity {
        self.state.lock().identity
    }

    /// Runs an operation that changes no block.
    pub async fn view<T>(self: &Arc<Self>, op: impl FnMut(&mut Txn) -> Step<T>) -> Result<T> {
        self.run(None, op).await
    }

    /// Runs an operation that may change blocks, with the space that is free at this moment.
    pub async fn apply<T>(
        self: &Arc<Self>,
        need: Need,
        op: impl FnMut(&mut Txn) -> Step<T>,
    ) -> Result<T> {
        if self.access == Access::ReadOnly {
            return Err(Error::ReadOnly);
        }
        self.run(Some(need), op).await
    }

    async fn run<T>(
        self: &Arc<Self>,
        need: Option<Need>,
        mut op: impl FnMut(&mut Txn) -> Step<T>,
    ) -> Result<T> {
        let (mut loaded, mut is_renewed) = (Loaded::default(), false);
        loop {
            match self.attempt(need, is_renewed, &mut loaded, &mut op)? {
                Attempt::Done(value) => return Ok(value),
                Attempt::Load(at) => {
                    let stored = io::read(&self.metadata, at.address(), BLOCK_SIZE).await?;
                    loaded.add(at, self.identity().accept_at(at, &stored));
                }
                Attempt::Unpublished(Unpublished::Full(sequence)) => {
                    self.wait_until_frozen(sequence).await?
                }
                Attempt::Unpublished(Unpublished::NoHeadroom) => {
                    self.renew_headroom().await?;
                    is_renewed = true;
                }
                Attempt::Stalled => self.sync().await?,
                Attempt::Discard => self.discard_freed().await,
            }
        }
    }

    fn attempt<T>(
        &self,
        need: Option<Need>,
        is_renewed: bool,
        loaded: &mut Loaded,
        op: &mut impl FnMut(&mut Txn) -> Step<T>,
    ) -> Result<Attempt<T>> {
        let state = &mut *self.state.lock();
        if let Some(error) = &state.stopped {
            return Err(error.clone());
        }
        if need.is_some() && state.stalled {
            return Ok(Attempt::Stalled);
        }
        if need.is_some() && state.to_discard.runs() > MAX_UNDISCARDED {
            return Ok(Attempt::Discard);
        }
        state.cache.adopt(loaded);
        let mut txn = Txn::new(self, state, loaded, need.unwrap_or(Need::Grow));
        let value = match op(&mut txn) {
            Ok(value) => value,
            Err(Stop::Miss(at)) => return Ok(Attempt::Load(at)),
            Err(Stop::Fail(error)) => return Err(error),
        };
        Ok(match txn.publish(is_renewed)? {
            Ok(()) => Attempt::Done(value),
            Err(why) => Attempt::Unpublished(why),
        })
    }

    /// Starts a task that calls depend on. If it panics they fail, and do not wait for it.
    pub fn spawn(
        self: &Arc<Self>,
        task: impl Future<Output = ()> + Send + 'static,
    ) -> JoinHandle<()> {
        let engine = self.clone();
        tokio::spawn(async move {
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                let cause =
                    std::io::Error::other("a task of the file system panicked, which is a bug");
                let error = Error::Stopped(jbod_device::Error::Io {
                    device: engine.content.to_string(),
                    cause: Arc::new(cause),
                });
                tracing::error!("{error}");
                engine.stop(error);
            }
        })
    }

    /// Makes every later call fail with `error`, and every waiting one.
    pub fn stop(&self, error: Error) {
        let error = self.state.lock().stopped.get_or_insert(error).clone();
        self.progress.send_modify(|progress| progress.stop(error));
    }

    /// The deleted inode that has waited longest to be freed, and how many wait.
    pub fn next_to_reap(&self) -> Option<(Ino, usize)> {
        let state = self.state.lock();
        Some((*state.to_reap.front()?, state.to_reap.len()))
    }

    /// Takes the inode that `next_to_reap` gave off the queue.
    pub fn reaped(&self) {
        self.state.lock().to_reap.pop_front();
    }

    /// Whether blocks will come free without anything more being deleted.
    pub fn has_pending_space(&self) -> bool {
        let state = self.state.lock();
        state.busy.blocks() > 0 || !state.to_reap.is_empty()
    }
}
