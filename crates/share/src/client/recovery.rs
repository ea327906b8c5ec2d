//! A new era: after a restart of the owner, with the same session, or else with a new one.

use std::sync::Arc;

use bytes::Bytes;
use jbod_source::{Errno, NodeId, Result, Stale};

use super::shared::{Era, Phase, RETRY, Shared, State, new_session};
use crate::locks::FileLocks;
use crate::wire::{self, Change, Incarnation, Name, Reply, Request, SourceKind, ToOwner};

/// Names that have gone out of date can form a ring.
const MOST_DEPTH: usize = 4096;

/// The next step towards a node that is bound.
enum Binding {
    Bound(wire::Node),
    ParentFirst(NodeId),
    Ask(Request, Option<Name<NodeId>>),
}

impl State {
    /// Lets go of all that only one incarnation of the owner knew.
    pub fn begin_era(&mut self, phase: Phase) {
        if self.phase != Phase::Closed {
            self.phase = phase;
        }
        self.era.0 += 1;
        (self.stream, self.lease_ends) = (Arc::default(), None);
        self.later.messages.clear();
        self.recalled.clear();
        self.log.rewind();
        self.cancel_calls();
        let all = self.nodes.select(|_| true);
        all.iter().for_each(|&id| _ = self.nodes.unbind(id));
        all.iter().for_each(|&id| self.nodes.remove_if_unused(id));
    }

    /// Ends the session. Its locks are lost, and so is what may not have been committed.
    pub fn abandon(&mut self, phase: Phase) {
        self.begin_era(phase);
        (self.session, self.incarnation) = (new_session(), None);
        for number in self.log.committed() + 1..=self.log.last() {
            self.give_up(number);
        }
        self.drop_through(self.log.last());
        for id in self.nodes.select(|it| !it.locks.is_empty()) {
            self.lose_locks(id);
        }
        self.later.stale.push(Stale::Everything);
    }

    fn give_up(&mut self, number: u64) {
        let Some(record) = self.log.get(number).filter(|it| !it.is_void) else {
            return;
        };
        if matches!(record.change, Change::Close(_)) {
            record.is_void = true;
            return;
        }
        let content = record.change.content().filter(|_| record.waiter.is_none());
        self.refuse(number, Errno::IO);
        content.into_iter().for_each(|id| self.revoke(id));
    }

    /// Every use of the files that are open on this node fails from now on.
    fn revoke(&mut self, id: NodeId) {
        _ = self.nodes.get(id).map(|it| it.revocations += 1);
    }

    fn lose_locks(&mut self, id: NodeId) {
        _ = self.nodes.get(id).map(|it| it.locks = FileLocks::default());
        self.lock_losses += 1;
        self.revoke(id);
        tracing::error!(
            "the locks on inode {} are lost; its open files fail with EIO",
            id.0
        );
    }

    /// Takes note of which process answers, in which boot of its machine. A bucket's owner loses
    /// what it has not uploaded, and a directory's machine what it has not synced.
    pub fn meet(&mut self, incarnation: Incarnation, boot: u64) {
        let Some(earlier) = self.last_met.replace((incarnation, boot)) else {
            return;
        };
        let lost = match self.kind {
            SourceKind::Bucket if earlier.0 != incarnation => {
                self.nodes.select(|it| it.is_unsynced)
            }
            SourceKind::Directory if earlier.1 != boot => self.nodes.select(|it| it.is_unsynced),
            _ => return,
        };
        for number in self.log.committed() + 1..=self.log.last() {
            let content = self.log.get(number).and_then(|it| it.change.content());
            if content.is_some_and(|id| self.nodes.get(id).is_ok_and(|it| it.is_unsynced)) {
                self.give_up(number);
            }
        }
        for id in lost {
            _ = self.nodes.get(id).map(|it| it.is_unsynced = false);
            self.note_loss(id, Errno::IO);
            self.revoke(id);
        }
    }

    /// Where a rename of ours has put a node, if it was made although we had no answer.
    fn other_place(&self, id: NodeId) -> Option<Name<NodeId>> {
        let mut unanswered = self.log.records().filter(|it| !it.is_made && !it.is_void);
        unanswered.find_map(|record| match &record.change {
            Change::Rename { node, to, .. } if *node == id => Some(to.clone()),
            change @ Change::Rename { from, victim, .. } if change.is_exchange() => {
                victim.filter(|it| it.node == id).map(|_| from.clone())
            }
            _ => None,
        })
    }

    /// A node is looked for in two places at most, of which `tried` have failed.
    fn binding(&mut self, id: NodeId, tried: usize) -> Result<Binding> {
        if let Some(remote) = self.nodes.remote(id) {
            return Ok(Binding::Bound(remote));
        }
        let node = self.nodes.get(id)?;
        let (remote, file, kind) = (node.remote, node.remote_file, wire::Kind(node.kind));
        let is_open = node.opens > 0 && self.kind != SourceKind::Volume;
        let place = match (tried, self.kind.finds_by_number(remote)) {
            (0, true) => None,
            (0, false) if !node.is_removed => Some(node.place.clone().ok_or(Errno::STALE)?),
            (1, false) => Some(self.other_place(id).ok_or(Errno::STALE)?),
            _ => return Err(Errno::STALE),
        };
        let at = match &place {
            None => None,
            Some(place) => match self.nodes.remote(place.parent) {
                Some(parent) => Some(place.under(parent)),
                None => return Ok(Binding::ParentFirst(place.parent)),
            },
        };
        let request = Request::Reclaim {
            node: remote,
            file,
            kind,
            at,
            is_open,
        };
        Ok(Binding::Ask(request, place))
    }
}

impl Shared {
    /// Finds a node again, and the directories above it if need be. The caller has it in use.
    pub async fn bind(&self, era: Era, id: NodeId) -> Result<wire::Node> {
        let (mut path, mut used) = (vec![(id, 0)], Vec::new());
        while let Some(&(id, tried)) = path.last().filter(|_| path.len() < MOST_DEPTH) {
            let (binding, in_use) = self.update(|state| {
                state.check_era(era)?;
                let binding = state.binding(id, tried)?;
                let parent = match &binding {
                    Binding::Ask(_, Some(place)) => Some(place.parent),
                    _ => None,
                };
                Result::Ok((
                    binding,
                    state.use_nodes(parent.into_iter().chain([id]), false),
                ))
            })?;
            used.push(in_use);
            match binding {
                Binding::Bound(remote) if path.len() == 1 => return Ok(remote),
                Binding::Bound(_) => _ = path.pop(),
                Binding::ParentFirst(parent) => path.push((parent, 0)),
                Binding::Ask(request, place) => match self.reclaim(era, id, request, place).await {
                    Err(Errno::STALE) => path.last_mut().into_iter().for_each(|it| it.1 += 1),
                    outcome => outcome?,
                },
            }
        }
        Err(Errno::STALE)
    }

    async fn reclaim(
        &self,
        era: Era,
        id: NodeId,
        request: Request,
        place: Option<Name<NodeId>>,
    ) -> Result<()> {
        let is_open = matches!(request, Request::Reclaim { is_open: true, .. });
        let then = move |state: &mut State, reply: Result<(Reply, Bytes)>| {
            let Reply::Found(found) = reply?.0 else {
                return Err(Errno::PROTO);
            };
            if !state.nodes.bind(id, &found) {
                state.stream.push(&ToOwner::Forget(found.node, 1));
                return Err(Errno::STALE);
            }
            place.inspect(|place| state.nodes.set_place(id, place));
            state.nodes.get(id)?.is_kept_open |= is_open;
            Ok(())
        };
        self.call(era, (), request, then).await
    }

    /// With a `mark`, the owner waits for this before it lets anybody go on.
    pub async fn recover(self: Arc<Self>, era: Era, mark: Option<u64>) {
        // It fails only if the era ends, and the next one starts over.
        _ = self.try_to_recover(era, mark).await;
    }

    async fn try_to_recover(&self, era: Era, mark: Option<u64>) -> Result<()> {
        if let Some(recall) = self.recall.get() {
            recall.recall(vec![Stale::Everything]).await;
        }
        let numbers = self.update(|state| {
            state.check_era(era)?;
            Result::Ok(state.log.committed() + 1..=state.log.last())
        })?;
        for number in numbers.clone() {
            self.repeat(era, number, mark.unwrap_or(0)).await?;
        }
        self.within(era, |state| state.commit_through(*numbers.end()))
            .await?;
        let in_use = (self.state.lock().nodes).select(|it| it.opens > 0 || !it.locks.is_empty());
        let restored = futures_util::future::join_all(
            in_use
                .into_iter()
                .map(|id| self.restore(era, id, mark.is_some())),
        );
        restored.await.into_iter().collect::<Result<()>>()?;
        if mark.is_some() {
            self.request(era, Request::Recovered).await?;
        }
        self.update(|state| {
            state.check_era(era)?;
            if state.phase == Phase::Recovering {
                (state.phase, state.log.held_back_after) = (Phase::Ready, None);
            }
            Ok(())
        })
    }

    /// Changes of content and attributes are all made again, which is harmless in their order. One
    /// of names is left out if it is below the `mark`, and else answered before the next is sent, so
    /// that after another crash at most one is in doubt.
    async fn repeat(&self, era: Era, number: u64, mark: u64) -> Result<()> {
        let to_repeat = self.update(|state| {
            state.check_era(era)?;
            let Some(record) = state.log.get(number) else {
                return Ok(None);
            };
            let change = &record.change;
            let has_survived = change.is_of_names() && record.is_made && number < mark;
            record.is_void |= has_survived || matches!(change, Change::Close(_));
            Result::Ok((!record.is_void).then(|| (change.nodes(), change.is_of_names())))
        })?;
        let (nodes, is_of_names) = to_repeat.unwrap_or_default();
        let mut failure = None;
        for id in nodes {
            match self.bind(era, id).await {
                Err(RETRY) => return Err(RETRY),
                // A victim that is gone is no failure, and the log tells of any other node.
                Ok(_) | Err(Errno::STALE) => {}
                Err(errno) => failure = Some(errno),
            }
        }
        self.update(|state| {
            state.check_era(era)?;
            failure.inspect(|&errno| state.refuse(number, errno));
            state.log.held_back_after = Some(number);
            Result::Ok(())
        })?;
        self.within(era, |state| !is_of_names || state.log.answered() >= number)
            .await
    }

    /// Finds an open file again before anybody can rename it, and takes its locks again.
    async fn restore(&self, era: Era, id: NodeId, is_same_session: bool) -> Result<()> {
        let (_used, locks) = self.update(|state| {
            let locks = state
                .nodes
                .get(id)
                .map(|it| Vec::from_iter(it.locks.held_by(())));
            (state.use_nodes([id], false), locks.unwrap_or_default())
        });
        let file = || self.state.lock().nodes.get(id).map(|it| it.remote_file);
        let restoring = async {
            let (earlier, node) = (file(), self.bind(era, id).await?);
            // Where files go by their names alone, we may have missed that it was replaced.
            if !is_same_session && file() != earlier {
                return Err(Errno::STALE);
            }
            for &lock in &locks {
                let waits = false;
                self.request(era, Request::Lock { node, lock, waits })
                    .await?;
            }
            Ok(())
        };
        let restored: Result<()> = restoring.await;
        self.update(|state| {
            state.check_era(era)?;
            match restored {
                Ok(()) => {}
                Err(_) if locks.is_empty() => state.revoke(id),
                Err(_) => state.lose_locks(id),
            }
            Ok(())
        })
    }
}
