//! What a client does unasked: it renews its lease, has its changes committed, and lets go of nodes.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use jbod_source::NodeId;
use tokio::time::{Instant, sleep};

use super::shared::{Phase, Shared, State};
use crate::wire::{Change, LEASE, MOST_NODES, Reply, Request, ToOwner};

const RENEWAL_INTERVAL: Duration = Duration::from_secs(1);
/// For clocks that run at different speeds.
const LEASE_MARGIN: Duration = Duration::from_millis(250);
/// A file that has lost its name can be opened for so long, by whoever had just looked it up.
const REMOVAL_DELAY: Duration = Duration::from_secs(1);
/// Beyond so many, those that were used longest ago are given back.
const MOST_BOUND: usize = MOST_NODES / 4 * 3;

impl State {
    /// Follows every change of the state.
    pub fn advance(&mut self) {
        self.pump();
        if !self.recalled.is_empty() {
            let mut recalled = std::mem::take(&mut self.recalled);
            recalled.retain(|&id| !self.try_release(id));
            self.recalled = recalled;
            self.pump();
        }
    }

    pub fn renew(&mut self) {
        if self.is_renewing || !self.is_connected {
            return;
        }
        self.is_renewing = true;
        let (steady, wall) = (Instant::now(), SystemTime::now());
        self.send(Request::Renew, move |state, reply| {
            state.is_renewing = false;
            if let Ok((Reply::Renewed(milliseconds), _)) = reply {
                let left = Duration::from_millis(milliseconds.into());
                let left = left.min(LEASE).saturating_sub(LEASE_MARGIN);
                state.lease_ends = Some((steady + left, wall + left));
                if steady.elapsed() > RENEWAL_INTERVAL {
                    state.renew();
                }
            }
        });
    }

    /// Call it when a use of the node has ended.
    pub fn tidy(&mut self, id: NodeId) {
        let Ok(node) = self.nodes.get(id) else { return };
        if node.uses > 0 && !node.is_kept_open {
            return;
        }
        if node.is_kept_open && node.opens + node.uses == 0 {
            node.is_kept_open = false;
            self.submit_behind(Change::Close(id), Bytes::new());
        } else if node.references == 0 && (node.is_removed || node.lease.is_none()) {
            self.give_back(id);
        }
    }

    /// Unbinds a node unless it is in use, and tells whether it has.
    fn give_back(&mut self, id: NodeId) -> bool {
        let Ok(node) = self.nodes.get(id) else {
            return true;
        };
        if node.uses + node.opens > 0 || node.recall.is_some() || !node.locks.is_empty() {
            return false;
        }
        let (remote, is_shown) = (node.remote, node.references > 0);
        if let held @ 1.. = self.nodes.unbind(id) {
            if is_shown {
                self.outdate(id);
            }
            self.later.messages.push(ToOwner::Forget(remote, held));
        }
        self.nodes.remove_if_unused(id);
        true
    }

    /// Frees the space of files that were removed `delay` ago, which the kernel may never forget.
    pub fn give_back_removed(&mut self, delay: Duration) {
        let (mut removed, now) = (std::mem::take(&mut self.removed), Instant::now());
        removed.retain(|&(id, since)| {
            let is_removed = self.nodes.get(id).is_ok_and(|it| it.is_removed);
            is_removed && (now - since < delay || !self.give_back(id))
        });
        self.removed = removed;
    }

    /// Call it when nodes have been bound.
    pub fn limit_nodes(&mut self) {
        if self.nodes.bound <= MOST_BOUND {
            return;
        }
        let idle = self
            .nodes
            .all()
            .filter(|(_, it)| it.held > 0 && it.uses + it.opens == 0);
        let mut idle = Vec::from_iter(idle.map(|(id, node)| (node.used, id)));
        idle.sort_unstable();
        for (_, id) in idle.into_iter().take(MOST_BOUND / 8) {
            self.give_back(id);
        }
    }
}

impl Shared {
    pub async fn keep_up(self: Arc<Self>) {
        // A volume commits every two seconds by itself.
        for commits in [false, true].into_iter().cycle() {
            sleep(RENEWAL_INTERVAL).await;
            self.update(|state| {
                state.renew();
                if state.phase == Phase::Ready {
                    if commits || !state.removed.is_empty() {
                        state.commit_through(state.log.answered());
                    }
                    state.give_back_removed(REMOVAL_DELAY);
                }
            });
        }
    }
}
