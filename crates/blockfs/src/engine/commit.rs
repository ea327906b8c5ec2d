//! Group commit. Operations join the running transaction while one task makes the one before it
//! durable, trying again for as long as the device vouches that nothing was lost.

use std::sync::Arc;
use std::time::Duration;

use rustc_hash::FxHashSet;
use tokio::time::{Instant, timeout, timeout_at};

use super::journal::{self, Failure, Journal, Transaction};
use super::{Engine, io};
use crate::layout::block::{BlockNo, Run};
use crate::layout::superblock::{Condition, Totals};
use crate::{Error, Ino, Result};

/// How long a change waits for its commit to begin; the rest of five seconds is for the device.
const COMMIT_AFTER: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The most inodes that one transaction creates.
pub const MAX_CREATED: u64 = 1 << 16;

/// About the most runs that one transaction frees.
const MAX_FREED: usize = 1 << 16;

/// Whose content can be found after a crash only if a change is committed.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum NeededBy {
    /// Any file's, for all that is known.
    All,
    File(Ino),
    /// It changes only times and versions.
    Nobody,
}

/// The transaction that operations join.
pub struct Running {
    pub sequence: u64,
    pub blocks: FxHashSet<BlockNo>,
    /// The metadata blocks among `freed`.
    pub dropped: Vec<BlockNo>,
    pub freed: Vec<Run>,
    pub new_nodes: u64,
    pub after_content: bool,
    begun: Option<Instant>,
    first_inode: u64,
}

impl Running {
    pub fn new(sequence: u64, totals: &Totals) -> Self {
        Self {
            sequence,
            blocks: FxHashSet::default(),
            dropped: Vec::new(),
            freed: Vec::new(),
            new_nodes: 0,
            after_content: false,
            begun: None,
            first_inode: totals.next_inode,
        }
    }

    /// Starts its clock, and says whether this is its first change.
    pub fn begin(&mut self) -> bool {
        let first = self.begun.is_none();
        self.begun.get_or_insert_with(Instant::now);
        first
    }

    /// How full it would be with `blocks` changed blocks and one more inode; 1 is full.
    pub fn load(&self, blocks: usize, capacity: usize, totals: &Totals) -> f64 {
        let created = totals.next_inode.saturating_sub(self.first_inode) + 1;
        (blocks as f64 / capacity as f64)
            .max(self.freed.len() as f64 / MAX_FREED as f64)
            .max(created as f64 / MAX_CREATED as f64)
    }
}

/// How far commits have got.
pub struct Progress {
    frozen: u64,
    durable: u64,
    /// The failed attempts so far, and the last one's error.
    failures: u64,
    error: Error,
    stopped: bool,
}

impl Progress {
    pub fn at(durable: u64) -> Self {
        Self {
            frozen: durable,
            durable,
            failures: 0,
            error: Error::Closed,
            stopped: false,
        }
    }

    pub fn stop(&mut self, error: Error) {
        self.error = error;
        self.stopped = true;
    }
}

impl Engine {
    /// Makes every operation that has ended durable.
    pub async fn sync(&self) -> Result<()> {
        if let Some(error) = &self.state.lock().stopped {
            return Err(error.clone());
        }
        self.commit_all().await
    }

    /// Makes durable the content of a file, with no commit if it has only been overwritten.
    pub async fn sync_data(&self, ino: Ino) -> Result<()> {
        let needs_only_flush = {
            let state = self.state.lock();
            let is_needed = |by| state.uncommitted.contains_key(&by);
            let is_working = state.stopped.is_none() && !state.stalled;
            let needs_commit = is_needed(NeededBy::All) || is_needed(NeededBy::File(ino));
            is_working && !needs_commit && is_needed(NeededBy::Nobody)
        };
        if !needs_only_flush {
            return self.sync().await;
        }
        self.flush().await
    }

    /// Flushes the device, and stops the file system if writes were lost.
    pub async fn flush(&self) -> Result<()> {
        self.stop_if_lost(journal::flush(&self.content).await)
    }

    pub(super) fn stop_if_lost(&self, outcome: Result<(), Failure>) -> Result<()> {
        match outcome {
            Ok(()) => self.state.lock().stopped.clone().map_or(Ok(()), Err),
            Err(Failure::Passing(error)) => Err(error),
            Err(Failure::Lost(error)) => {
                self.report(Failure::Lost(error.clone()), true);
                Err(error)
            }
        }
    }

    async fn commit_all(&self) -> Result<()> {
        let sequence = {
            let running = &self.state.lock().running;
            running.sequence - u64::from(running.begun.is_none())
        };
        self.commit_and_wait(sequence, |progress| progress.durable)
            .await
    }

    pub(super) async fn wait_until_frozen(&self, sequence: u64) -> Result<()> {
        self.commit_and_wait(sequence, |progress| progress.frozen)
            .await
    }

    /// Waits until `stage` reaches `sequence`, or an attempt to commit fails.
    async fn commit_and_wait(&self, sequence: u64, stage: fn(&Progress) -> u64) -> Result<()> {
        let mut watcher = self.progress.subscribe();
        let failures = match &*watcher.borrow() {
            progress if stage(progress) >= sequence => return Ok(()),
            progress => progress.failures,
        };
        {
            let mut state = self.state.lock();
            state.wanted = state.wanted.max(sequence);
        }
        self.wake_committer.notify_one();
        let ended = |p: &Progress| stage(p) >= sequence || p.failures > failures || p.stopped;
        match watcher.wait_for(ended).await.as_deref() {
            Ok(progress) if stage(progress) >= sequence => Ok(()),
            Ok(progress) => Err(progress.error.clone()),
            Err(_) => Err(Error::Closed),
        }
    }

    /// The committer's task.
    pub async fn commit_for_ever(self: Arc<Self>) {
        loop {
            self.wait_until_due().await;
            let (transaction, freed) = self.freeze();
            let mut is_first = true;
            while let Err(failure) = self.commit(&transaction).await {
                if !self.report(failure, std::mem::take(&mut is_first)) {
                    return;
                }
                _ = timeout(RETRY_AFTER, self.wake_committer.notified()).await;
            }
            self.state.lock().stalled = false;
            self.give_back(freed);
            self.progress
                .send_modify(|progress| progress.durable = transaction.sequence);
            self.write_ahead().await;
        }
    }

    async fn write_ahead(&self) {
        let mut journal = self.journal.lock().await;
        if self.state.lock().stopped.is_none() {
            journal.write_ahead().await;
            self.state.lock().headroom = journal.headroom();
        }
    }

    /// Commits what has used up the headroom, and gets more if the disk has it.
    pub(super) async fn renew_headroom(self: &Arc<Self>) -> Result<()> {
        self.sync().await?;
        let engine = self.clone();
        io::to_completion(async move { engine.write_ahead().await }).await;
        Ok(())
    }

    async fn wait_until_due(&self) {
        loop {
            let (begun, wanted) = {
                let state = self.state.lock();
                (state.running.begun, state.wanted >= state.running.sequence)
            };
            let woken = self.wake_committer.notified();
            match begun {
                None => {
                    woken.await;
                    // The disk may have filled while nothing changed.
                    self.write_ahead().await;
                }
                Some(_) if wanted => return,
                Some(begun) if timeout_at(begun + COMMIT_AFTER, woken).await.is_err() => return,
                Some(_) => {}
            }
        }
    }

    fn freeze(&self) -> (Transaction, Vec<Run>) {
        let mut state = self.state.lock();
        let next = Running::new(state.running.sequence + 1, &state.totals);
        let running = std::mem::replace(&mut state.running, next);
        let image = |at: &BlockNo| Some((*at, state.cache.changed(*at)?.clone()));
        let transaction = Transaction {
            sequence: running.sequence,
            totals: state.totals,
            usable: state.identity.geometry.usable(),
            images: running.blocks.iter().filter_map(image).collect(),
            dropped: running.dropped,
            new_nodes: running.new_nodes,
            after_content: running.after_content,
        };
        state.frozen_footprint = transaction.footprint();
        drop(state);
        self.progress
            .send_modify(|progress| progress.frozen = running.sequence);
        (transaction, running.freed)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<(), Failure> {
        let mut journal = self.journal.lock().await;
        if !journal.make_room(transaction).await {
            // No file's content may take the space that is released.
            let stall = || self.state.lock().stalled = true;
            journal.checkpoint_with(Condition::InUse, stall).await?;
            self.state.lock().cache.checkpointed(transaction.sequence);
        }
        journal.append(transaction).await?;
        let state = &mut *self.state.lock();
        (state.headroom, state.frozen_footprint) = (journal.headroom(), 0);
        (state.uncommitted).retain(|_, sequence| *sequence > transaction.sequence);
        Ok(())
    }

    /// Fails those who wait for a commit, and says whether it may be tried again.
    fn report(&self, failure: Failure, is_first: bool) -> bool {
        match failure {
            Failure::Passing(error) => {
                self.state.lock().stalled = true;
                if is_first {
                    tracing::warn!("cannot commit; changes fail until it works again: {error}");
                }
                self.progress.send_if_modified(|progress| {
                    if !progress.stopped {
                        progress.failures += 1;
                        progress.error = error;
                    }
                    !progress.stopped
                });
                true
            }
            Failure::Lost(error) => {
                tracing::error!("{error}");
                self.stop(error);
                false
            }
        }
    }

    /// Has busy blocks, which nothing durable refers to, discarded and then used again.
    pub fn give_back(&self, runs: Vec<Run>) {
        if !runs.is_empty() {
            let mut state = self.state.lock();
            runs.into_iter()
                .for_each(|run| state.to_discard.insert(run));
            self.wake_reclaimer.notify_one();
        }
    }

    /// Makes all that has been given back usable, whether or not the device discards it.
    pub async fn discard_freed(self: &Arc<Self>) {
        if let Err(error) = self.discard(false).await {
            tracing::warn!("freed blocks were not discarded: {error}");
        }
    }

    /// The same, but after a failure the blocks wait for another attempt.
    pub async fn try_discard_freed(self: &Arc<Self>) -> Result<()> {
        self.discard(true).await
    }

    async fn discard(self: &Arc<Self>, keeps_on_failure: bool) -> Result<()> {
        let engine = self.clone();
        io::to_completion(async move {
            let _alone = engine.discarding.lock().await;
            let runs = std::mem::take(&mut engine.state.lock().to_discard);
            let mut each = runs.iter();
            let calls = std::iter::from_fn(|| {
                let run = each
                    .next()
                    .filter(|_| engine.state.lock().stopped.is_none())?;
                Some(engine.content.discard(run.extent()))
            });
            let outcome = io::overlap(calls).await;
            let mut state = engine.state.lock();
            match outcome {
                Err(_) if keeps_on_failure => {
                    runs.iter().for_each(|run| state.to_discard.insert(run))
                }
                _ => runs.iter().for_each(|run| state.busy.remove(run)),
            }
            outcome
        })
        .await
    }

    /// Commits, and then leaves as little as it can in free blocks and in the journal.
    pub async fn checkpoint(self: &Arc<Self>) -> Result<()> {
        self.sync().await?;
        self.discard_freed().await;
        let engine = self.clone();
        io::to_completion(async move {
            let mut journal = engine.journal.lock().await;
            if journal.is_empty() {
                return Ok(());
            }
            match engine.empty(&mut journal).await {
                // All is durable in the journal.
                Err(Failure::Passing(_)) => Ok(()),
                outcome => engine.stop_if_lost(outcome),
            }
        })
        .await
    }

    /// Makes a checkpoint between two commits.
    pub(super) async fn empty(&self, journal: &mut Journal) -> Result<(), Failure> {
        if let Some(error) = &self.state.lock().stopped {
            return Err(Failure::Passing(error.clone()));
        }
        let outcome = journal.checkpoint(Condition::InUse).await;
        let state = &mut *self.state.lock();
        state.headroom = journal.headroom();
        outcome.map(|()| state.cache.checkpointed(journal.next_sequence()))
    }

    /// Commits what is left, empties the journal and marks the volume as `condition`.
    pub async fn shut_down(self: &Arc<Self>, condition: Condition) -> Result<()> {
        self.sync().await?;
        self.discard_freed().await;
        // Operations end here, but those who wait for a commit still get theirs.
        if let Some(error) = self.state.lock().stopped.replace(Error::Closed) {
            return Err(error);
        }
        self.commit_all().await?;
        Ok(self.journal.lock().await.checkpoint(condition).await?)
    }
}
