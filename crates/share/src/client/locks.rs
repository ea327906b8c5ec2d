//! `flock` and `fcntl` locks, on which the owner decides. The client keeps a copy that never holds
//! more than the owner's, so two clients cannot both take one lock back after a restart.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{
    CancellationToken, Errno, Lock, LockFamily, LockKind, NodeId, Recall, Result, Sharing,
};

use super::leases::Use;
use super::shared::{Era, RETRY, Shared, State, retrying};
use crate::wire::{self, LockOwner, Mode, Reply, Request, SourceKind};

fn to_wire(lock: Lock) -> Result<wire::Lock> {
    let lock = wire::Lock {
        owner: LockOwner {
            is_flock: lock.family == LockFamily::Flock,
            number: lock.owner,
        },
        mode: match lock.kind {
            LockKind::Read => Some(Mode::Shared),
            LockKind::Write => Some(Mode::Exclusive),
            LockKind::Unlock => None,
        },
        start: lock.first,
        end: lock.last.min(Lock::END) + 1,
        pid: lock.pid,
    };
    lock.check().map(|()| lock)
}

impl Shared {
    /// Keeps a node from being given back, without a lease.
    pub async fn in_use(&self, id: NodeId) -> Result<(Era, Use)> {
        let used = |state: &mut State| Some(Ok((state.era, state.use_nodes([id], false))));
        self.when_usable(used).await
    }

    fn locks_of(&self, id: NodeId, owner: LockOwner) -> Vec<wire::Lock> {
        let nodes = &mut self.state.lock().nodes;
        let held = nodes
            .get(id)
            .into_iter()
            .flat_map(|it| it.locks.held_by(()));
        held.filter(|it| it.owner == owner).collect()
    }

    async fn try_lock(&self, id: NodeId, lock: wire::Lock, waits: bool) -> Result<()> {
        let before = self.locks_of(id, lock.owner);
        if before.is_empty() && lock.mode.is_none() {
            return Ok(());
        }
        let (era, used) = self.in_use(id).await?;
        let node = self.bind(era, id).await?;
        let before = self.locks_of(id, lock.owner);
        if !before.is_empty() && lock.mode != Some(Mode::Exclusive) {
            // What was written under the lock reaches the owner before the next holder can.
            self.drain(era, id).await?;
            self.state.lock().nodes.get(id)?.locks.weaken((), lock);
        }
        let then = move |state: &mut State, reply: Result<(Reply, Bytes)>| {
            let locks = &mut state.nodes.get(id)?.locks;
            match reply {
                Ok(_) => _ = locks.set((), lock),
                Err(RETRY) => {}
                Err(_) => before.into_iter().for_each(|it| _ = locks.set((), it)),
            }
            reply.map(drop)
        };
        self.call(era, used, Request::Lock { node, lock, waits }, then)
            .await
    }
}

#[async_trait]
impl Sharing for Shared {
    fn lease_left(&self) -> Duration {
        self.state.lock().lease_left()
    }

    fn recall_with(&self, recall: Arc<dyn Recall>) {
        _ = self.recall.set(recall);
    }

    fn lists_attributes(&self) -> bool {
        self.terms.kind != SourceKind::Bucket
    }

    async fn lock(&self, id: NodeId, lock: Lock, wait: Option<CancellationToken>) -> Result<()> {
        let lock = to_wire(lock)?;
        let attempt = |lock, waits| retrying(move || self.try_lock(id, lock, waits));
        let mut outcome = attempt(lock, false).await;
        let Some(wait) = wait.filter(|_| outcome == Err(Errno::AGAIN)) else {
            return outcome;
        };
        if lock.owner.is_flock {
            // As in Linux, or two that both want to upgrade would wait for ever.
            attempt(wire::Lock { mode: None, ..lock }, false).await?;
        }
        while outcome == Err(Errno::AGAIN) {
            let is_usable = self.when_usable(|_| Some(Ok(())));
            wait.run_until_cancelled(is_usable)
                .await
                .ok_or(Errno::INTR)??;
            outcome = attempt(lock, true).await;
        }
        outcome
    }

    async fn test_lock(&self, id: NodeId, lock: Lock) -> Result<Option<Lock>> {
        let wanted = to_wire(lock)?;
        let tested = retrying(|| async {
            let (era, _used) = self.in_use(id).await?;
            let node = self.bind(era, id).await?;
            self.request(era, Request::TestLock(node, wanted)).await
        });
        let Reply::Conflict(held) = tested.await? else {
            return Err(Errno::PROTO);
        };
        Ok(held.map(|held| Lock {
            family: lock.family,
            owner: held.owner.number,
            kind: match held.mode {
                Some(Mode::Shared) => LockKind::Read,
                _ => LockKind::Write,
            },
            first: held.start,
            last: held.end.saturating_sub(1),
            pid: held.pid,
        }))
    }
}
