//! Gets space back: frees deleted inodes and finishes sweeps, in steps that each leave a whole
//! file system. An `UNFINISHED` item lets the next mount go on where a crash broke off.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use crate::engine::{Engine, Need, Step, Txn};
use crate::layout::item::{Key, tag};
use crate::{Error, Ino, Result};

/// How often an operation that finds no space waits for pending frees, which others may take.
const RECLAIMS: usize = 3;

const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Deleting helps with the freeing once this many inodes wait for it.
const MAX_WAITING: usize = 1024;

impl Engine {
    /// Runs an operation that may change blocks. Before it fails for lack of space, all that has
    /// been deleted is freed.
    pub async fn change<T>(
        self: &Arc<Self>,
        need: Need,
        mut op: impl FnMut(&mut Txn) -> Step<T>,
    ) -> Result<T> {
        for round in 0..RECLAIMS {
            // What has been discarded there already may still wait for a flush.
            let may_gain = || self.has_pending_space() || (self.is_copy_on_write && round == 0);
            match self.apply(need, &mut op).await {
                Err(error) if self.freeing_helps(&error) && may_gain() => {
                    self.free_pending().await?
                }
                Err(error) if self.freeing_helps(&error) => break,
                outcome => return outcome,
            }
        }
        self.apply(need, op).await
    }

    /// Whether `error` may pass once what has been deleted is freed.
    pub fn freeing_helps(&self, error: &Error) -> bool {
        match error {
            Error::Device(jbod_device::Error::NoSpace { .. }) => self.is_copy_on_write,
            error => matches!(error, Error::NoSpace),
        }
    }

    /// Makes the room of all that has been deleted usable.
    pub async fn free_pending(self: &Arc<Self>) -> Result<()> {
        self.reap().await?;
        self.sync().await?;
        self.discard_freed().await;
        if self.is_copy_on_write {
            // The device needs the old content until the discards are durable.
            self.flush().await?;
        }
        Ok(())
    }

    /// The reclaimer's task.
    pub async fn reclaim_for_ever(self: Arc<Self>) {
        loop {
            self.wake_reclaimer.notified().await;
            // What fails stays in its queue.
            while let Err(error) = self.try_discard_freed().await.and(self.reap().await) {
                tracing::debug!("deleted files are not yet freed: {error}");
                if matches!(error, Error::Stopped(_) | Error::Closed) {
                    return;
                }
                _ = timeout(RETRY_AFTER, self.wake_reclaimer.notified()).await;
            }
        }
    }

    /// Frees the inodes that are waiting for it now.
    pub async fn reap(self: &Arc<Self>) -> Result<()> {
        let _alone = self.reaping.lock().await;
        for _ in 0..self.next_to_reap().map_or(0, |(_, waiting)| waiting) {
            if let Some((ino, _)) = self.next_to_reap() {
                self.finish(ino).await?;
                self.reaped();
            }
        }
        Ok(())
    }

    /// Keeps deleting from running ahead of freeing.
    pub async fn keep_up_with_deletions(self: &Arc<Self>) -> Result<()> {
        match self.next_to_reap() {
            Some((_, MAX_WAITING..)) => self.reap().await,
            _ => Ok(()),
        }
    }

    /// Finishes all that the last mount left unfinished. Nothing else may be running.
    pub async fn finish_interrupted(self: &Arc<Self>) -> Result<()> {
        let (mut first, last) = (Some(0), Key::unfinished(Ino(u64::MAX)));
        while let Some(from) = first {
            let next = |txn: &mut Txn| Ok(txn.seek(last.at(from), last)?.map(|item| item.key()));
            match self.view(next).await {
                Ok(None) => break,
                Ok(Some(key)) => {
                    self.finish(Ino(key.offset)).await?;
                    first = key.offset.checked_add(1);
                }
                Err(error) => return leave_to_fsck(error),
            }
        }
        Ok(())
    }

    async fn finish(self: &Arc<Self>, ino: Ino) -> Result<()> {
        let step = |txn: &mut Txn| match txn.stored_inode(ino)? {
            Some(mut inode) if inode.links > 0 => txn.continue_sweep(&mut inode),
            Some(_) => txn.free_inode(ino),
            None => txn.remove(Key::unfinished(ino)).map(|()| true),
        };
        self.in_steps(step).await.or_else(leave_to_fsck)
    }

    /// Finishes the sweep of a file, all of which the caller has locked.
    pub async fn finish_sweep(self: &Arc<Self>, ino: Ino) -> Result<()> {
        self.in_steps(|txn| match txn.file(ino)? {
            mut inode if inode.sweep.is_some() => txn.continue_sweep(&mut inode),
            _ => Ok(true),
        })
        .await
    }

    /// The same after the operation has taken effect, when it is too late to fail.
    pub async fn sweep_up(self: &Arc<Self>, ino: Ino) {
        if let Err(error) = self.finish_sweep(ino).await {
            tracing::warn!("some blocks of inode {ino} will be freed later: {error}");
        }
    }

    async fn in_steps(
        self: &Arc<Self>,
        mut step: impl FnMut(&mut Txn) -> Step<bool>,
    ) -> Result<()> {
        while !self.apply(Need::Shrink, &mut step).await? {
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Damage does not pass, and must not keep the rest of the file system from being used.
fn leave_to_fsck(error: Error) -> Result<()> {
    match error {
        Error::Corrupt(_) | Error::Device(jbod_device::Error::Damaged { .. }) => {
            tracing::warn!("a deleted file cannot be freed: {error}");
            Ok(())
        }
        error => Err(error),
    }
}

impl Txn<'_> {
    /// Frees some of an inode that nothing refers to, and says whether it is all gone.
    fn free_inode(&mut self, ino: Ino) -> Step<bool> {
        let inode = Key::inode(ino);
        while let Some(item) = self.seek(inode.at(1), Key::new(ino, u8::MAX, u64::MAX))? {
            if self.has_done_enough() {
                return Ok(false);
            }
            if item.key().tag == tag::EXTENT
                && let Some(run) = self.decode_extent(&item)?.run()
            {
                self.free(run)?;
            }
            self.remove(item.key())?;
        }
        self.remove(inode)?;
        self.remove(Key::unfinished(ino))?;
        self.totals.inodes = self.totals.inodes.saturating_sub(1);
        Ok(true)
    }
}
