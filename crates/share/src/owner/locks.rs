//! Decides on `flock` and `fcntl` locks for every machine.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jbod_source::{Errno, Result};
use tokio::time::timeout;

use super::server::{Server, State};
use super::session::Session;
use crate::wire::{Lock, Node};

/// The ranges that one client may have locked.
const MOST_LOCKS: usize = 1 << 14;
/// A client that waits asks again after so long, so it needs no way to cancel a call.
const WAIT: Duration = Duration::from_millis(150);

impl State {
    /// A lock that is in the way. `None` while only those of sessions that are being ended are.
    fn conflict(&self, session: &Session, node: Node, lock: Lock) -> Option<Option<Lock>> {
        let locks = self.locks.get(&node).into_iter();
        let mut verdict = Some(None);
        for (holder, held) in locks.flat_map(|it| it.conflicts(session.id, lock)) {
            let is_ending = self.sessions.get(&holder).is_some_and(|it| it.contest());
            let pid = if holder == session.id { held.pid } else { 0 };
            verdict = match is_ending {
                true => verdict.filter(Option::is_some),
                false => Some(Some(Lock { pid, ..held })),
            };
        }
        verdict
    }

    fn set_lock(&mut self, session: &Session, node: Node, lock: Lock) -> Result<()> {
        let count = session.counts.locks.load(Relaxed);
        // Unlocking can split a range, so it has a limit too.
        let is_whole = lock.start == 0 && lock.end > crate::wire::LARGEST_FILE;
        let most = MOST_LOCKS * if lock.mode.is_some() { 1 } else { 2 };
        if session.ended.is_cancelled() || (count >= most && !(is_whole && lock.mode.is_none())) {
            return Err(Errno::NOLCK);
        }
        let locks = self.locks.entry(node).or_default();
        let count = count.saturating_add_signed(locks.set(session.id, lock));
        session.counts.locks.store(count, Relaxed);
        if locks.is_empty() {
            self.locks.remove(&node);
        }
        Ok(())
    }
}

impl Server {
    async fn admit_lock(&self, session: &Session, node: Node, lock: Lock) -> Result<()> {
        lock.check()?;
        self.state.lock().table.check(session, node, None)?;
        self.wait_out_grace(session).await;
        Ok(())
    }

    pub async fn lock(&self, session: &Session, node: Node, lock: Lock, waits: bool) -> Result<()> {
        self.admit_lock(session, node, lock).await?;
        let attempt = self.wait(|state| match state.conflict(session, node, lock)? {
            Some(_) => (!waits).then_some(Err(Errno::AGAIN)),
            None => Some(state.set_lock(session, node, lock)),
        });
        match waits {
            true => timeout(WAIT, attempt).await.unwrap_or(Err(Errno::AGAIN)),
            false => attempt.await,
        }?;
        self.released.notify_waiters();
        Ok(())
    }

    pub async fn test_lock(
        &self,
        session: &Session,
        node: Node,
        lock: Lock,
    ) -> Result<Option<Lock>> {
        self.admit_lock(session, node, lock).await?;
        Ok(self.wait(|state| state.conflict(session, node, lock)).await)
    }
}
