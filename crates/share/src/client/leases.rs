//! Getting leases, keeping them for the length of a call, and giving them back.
//!
//! A call that pins a lease waits only for the owner's source, never for another client. To get a
//! further lease it first lets go of those that it has.

use std::sync::Arc;

use bytes::Bytes;
use jbod_source::{Errno, Kind, NodeId, Result, Stale};

use super::shared::{Era, Shared, State, retrying};
use crate::wire::{self, Mode, Recall, Reply, Request, ToOwner};

/// Keeps nodes bound and, if it pins them, their leases. Never drop one under the lock.
pub struct Use {
    shared: Option<Arc<Shared>>,
    nodes: Vec<NodeId>,
    pins: bool,
}

impl Use {
    pub fn node(&self) -> NodeId {
        self.nodes[0]
    }
}

impl Drop for Use {
    fn drop(&mut self) {
        let Some(shared) = &self.shared else { return };
        shared.update(|state| {
            for &id in &self.nodes {
                if let Ok(node) = state.nodes.get(id) {
                    node.uses -= 1;
                    node.pins -= u32::from(self.pins);
                }
                state.tidy(id);
            }
        });
    }
}

/// Leases that stand for as long as this does, unless their era ends.
#[derive(Clone)]
pub struct Held {
    pub era: Era,
    /// The owner's number for the first node.
    pub remote: wire::Node,
    _pinned: Arc<Use>,
}

impl State {
    /// Those of the nodes that are in the table.
    pub fn use_nodes(&mut self, nodes: impl IntoIterator<Item = NodeId>, pins: bool) -> Use {
        let mut nodes = Vec::from_iter(nodes);
        nodes.retain(|&id| {
            let count = |node: &mut super::nodes::Node| {
                node.uses += 1;
                node.pins += u32::from(pins);
            };
            self.nodes.touch(id).map(count).is_ok()
        });
        let shared = self.shared.upgrade();
        Use {
            shared,
            nodes,
            pins,
        }
    }

    fn pin(&mut self, nodes: &[NodeId]) -> Result<Held> {
        Ok(Held {
            era: self.era,
            remote: self.nodes.get(nodes[0])?.remote,
            _pinned: Arc::new(self.use_nodes(nodes.iter().copied(), true)),
        })
    }

    pub fn take_recall(&mut self, remote: wire::Node, recall: Recall) {
        self.counts.recalls += 1;
        let id = self.nodes.local(remote);
        match id.and_then(|id| Some((id, self.nodes.get(id).ok()?))) {
            Some((id, node)) => {
                if node.recall.replace(recall).is_none() {
                    self.recalled.push(id);
                }
            }
            None => self.stream.push(&ToOwner::Release {
                node: remote,
                recall: recall.id,
                is_open: false,
            }),
        }
    }

    /// Answers a recall if no call has the lease pinned, and no crash can lose our changes under it.
    pub fn try_release(&mut self, id: NodeId) -> bool {
        let Ok(node) = self.nodes.get(id) else {
            return true;
        };
        let last_change = node.last_change;
        if node.pins > 0 || !self.commit_through(last_change) {
            return false;
        }
        let Ok(node) = self.nodes.get(id) else {
            return true;
        };
        let Some(recall) = node.recall.take() else {
            return true;
        };
        let is_open = node.opens > 0 && self.kind != wire::SourceKind::Volume;
        node.is_kept_open |= is_open;
        let release = ToOwner::Release {
            node: node.remote,
            recall: recall.id,
            is_open,
        };
        if recall.keep.is_some() {
            (node.lease, node.is_new) = (node.lease.min(recall.keep), false);
            self.stream.push(&release);
        } else {
            node.drop_lease();
            self.outdate(id);
            self.later.messages.push(release);
        }
        self.tidy(id);
        true
    }

    /// Has the layers above drop all that they keep of a node.
    pub fn outdate(&mut self, id: NodeId) {
        let stale = self.nodes.get(id).map(|node| match node.kind {
            Kind::Directory => Stale::Names(id),
            Kind::RegularFile => Stale::Content(id),
            _ => Stale::Attributes(id),
        });
        self.later.stale.extend(stale);
    }
}

impl Shared {
    /// Gets leases on all of `nodes` at once, of which there is at least one.
    pub async fn hold(&self, nodes: &[NodeId], mode: Mode) -> Result<Held> {
        let try_to_pin = |state: &mut State| {
            let mut is_leased = true;
            for &id in nodes {
                let node = state.nodes.get(id)?;
                is_leased &= node.is_leased(mode) && node.recall.is_none();
            }
            Ok(match is_leased {
                true => Ok(state.pin(nodes)?),
                false => Err((state.era, state.use_nodes(nodes.iter().copied(), false))),
            })
        };
        match self.when_usable(|state| Some(try_to_pin(state))).await? {
            Ok(held) => Ok(held),
            Err((era, used)) => self.acquire(era, used, mode).await,
        }
    }

    async fn acquire(&self, era: Era, used: Use, mode: Mode) -> Result<Held> {
        let (nodes, mut wanted) = (used.nodes.clone(), Vec::new());
        for &id in &nodes {
            wanted.push((self.bind(era, id).await?, id));
        }
        wanted.sort_unstable();
        wanted.dedup();
        let request = Request::Acquire(Vec::from_iter(wanted.iter().map(|it| (it.0, mode))));
        let then = move |state: &mut State, reply: Result<(Reply, Bytes)>| match reply?.0 {
            Reply::Granted(grants) if grants.len() == wanted.len() => {
                for (grant, (_, id)) in grants.iter().zip(wanted) {
                    state.nodes.get(id)?.take_grant(id, grant);
                }
                // Pinned here, before the next recall is read, so each grant serves one call at least.
                state.pin(&nodes)
            }
            _ => Err(Errno::PROTO),
        };
        self.call(era, used, request, then).await
    }

    /// Runs `look` at a moment when the node is leased. It must drop no guard.
    pub async fn with<T>(&self, id: NodeId, look: impl Fn(&mut State) -> Result<T>) -> Result<T> {
        let if_leased = |state: &mut State| match state.nodes.touch(id)?.is_leased(Mode::Shared) {
            true => look(state).map(Some),
            false => Ok(None),
        };
        if let Some(seen) = self.when_usable(|state| Some(if_leased(state))).await? {
            return Ok(seen);
        }
        retrying(|| async {
            let held = self.hold(&[id], Mode::Shared).await?;
            self.update(|state| state.check_era(held.era).and_then(|()| look(state)))
        })
        .await
    }

    /// Waits for the answers to our changes to a node so far, and returns the number of the last.
    pub async fn drain(&self, era: Era, id: NodeId) -> Result<u64> {
        let last = self.state.lock().nodes.get(id)?.last_change;
        let is_answered = |state: &mut State| state.log.answered() >= last;
        self.within(era, is_answered).await.map(|()| last)
    }

    /// Asks about a node that is held. `then` is told whether the answer may be cached.
    pub async fn ask<T: Send + 'static>(
        &self,
        (held, id): (&Held, NodeId),
        request: Request,
        then: impl FnOnce(&mut State, Result<(Reply, Bytes)>, bool) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let last = self.drain(held.era, id).await?;
        let then = move |state: &mut State, reply| {
            let is_current = state.nodes.get(id).is_ok_and(|it| it.last_change == last);
            then(state, reply, is_current)
        };
        self.call(held.era, held.clone(), request, then).await
    }
}
