//! Grants leases, first come first served, and recalls those that are in the way.

use std::sync::Arc;

use jbod_source::{Attributes, Errno, Result};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::OwnedMutexGuard;

use super::server::{OURSELVES, Server, State};
use super::session::{Call, Session};
use super::table::Tick;
use crate::wire::{Found, Grant, MOST_INVOLVED, Mode, Node, Recall, RecallId, Reply, ToClient};

/// The queue of each node that somebody is acquiring.
#[derive(Default)]
pub struct Turns(Mutex<FxHashMap<Node, Queue>>);

#[derive(Default)]
struct Queue {
    front: Arc<tokio::sync::Mutex<()>>,
    len: usize,
}

/// A place in a queue. Only its front recalls or grants the node.
struct Turn<'a> {
    turns: &'a Turns,
    node: Node,
    _front: Option<OwnedMutexGuard<()>>,
}

impl Turns {
    async fn take(&self, node: Node) -> Turn<'_> {
        let front = {
            let mut queues = self.0.lock();
            let queue = queues.entry(node).or_default();
            queue.len += 1;
            queue.front.clone()
        };
        let mut turn = Turn {
            turns: self,
            node,
            _front: None,
        };
        turn._front = Some(front.lock_owned().await);
        turn
    }

    fn is_wanted(&self, node: Node) -> bool {
        self.0.lock().contains_key(&node)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut queues = self.turns.0.lock();
        let queue = queues.entry(self.node).or_default();
        queue.len -= 1;
        if queue.len == 0 {
            queues.remove(&self.node);
        }
    }
}

impl State {
    /// Recalls what is in the way, and tells whether nothing is.
    fn clear_the_way(&mut self, session: &Session, node: Node, mode: Mode) -> Result<bool> {
        self.table.check(session, node, None)?;
        let mut is_clear = true;
        for holder in &mut self.table.get(node)?.holders {
            if holder.session.id == session.id {
                // Its release is on the way, and must not be taken for that of the new lease.
                is_clear &= holder.recall.is_none();
            } else if holder.lease.is_some_and(|it| it.conflicts_with(mode)) {
                is_clear = false;
                if holder.recall.is_none() {
                    self.recalls += 1;
                    let recall = Recall {
                        id: RecallId(self.recalls),
                        keep: Some(mode).filter(|&it| it == Mode::Shared),
                    };
                    holder.recall = Some(recall);
                    holder.session.recalled(recall.id);
                    holder.session.stream.push(&ToClient::Recall(node, recall));
                }
            }
        }
        Ok(is_clear)
    }

    fn grant(&mut self, session: &Session, found: &Attributes, mode: Mode) -> Result<Grant> {
        let stat = self.table.stat(found);
        let holder = self.table.get(Node(found.node.0))?.holder(session);
        let lease = &mut holder.ok_or(Errno::STALE)?.lease;
        let mode = *lease.insert(lease.map_or(mode, |held| held.max(mode)));
        Ok(Grant { mode, stat })
    }
}

impl Server {
    pub async fn acquire(&self, call: Call, wanted: Vec<(Node, Mode)>) {
        let session = call.session.clone();
        let cleared = self.clear_all(&session, &wanted);
        let Some(cleared) = session.ended.run_until_cancelled(cleared).await else {
            return;
        };
        // The turns end only after the reply, so no recall overtakes it.
        let (_turns, found) = match cleared {
            Ok(cleared) => cleared,
            Err(errno) => return call.reply(Err(errno)),
        };
        let mut state = self.state.lock();
        let grants = found.iter().zip(wanted);
        let grants = grants.map(|(found, (_, mode))| state.grant(&session, found, mode));
        call.reply(grants.collect::<Result<_>>().map(Reply::Granted));
    }

    async fn clear_all(
        &self,
        session: &Session,
        wanted: &[(Node, Mode)],
    ) -> Result<(Vec<Turn<'_>>, Vec<Attributes>)> {
        // Taken in one order by all, turns cannot deadlock.
        if wanted.len() > MOST_INVOLVED || !wanted.is_sorted_by(|a, b| a.0 < b.0) {
            return Err(Errno::INVAL);
        }
        self.wait(|state| (state.awaited == 0).then_some(())).await;
        let (mut turns, mut found) = (Vec::new(), Vec::new());
        for &(node, _) in wanted {
            turns.push(self.turns.take(node).await);
        }
        let clear = |state: &mut State| {
            let mut each = wanted.iter();
            let is_clear = each.try_fold(true, |is_clear, &(node, mode)| {
                Result::Ok(state.clear_the_way(session, node, mode)? && is_clear)
            });
            (is_clear != Ok(false)).then_some(is_clear)
        };
        self.wait(clear).await?;
        for &(node, _) in wanted {
            let attributes = self.source.attributes(OURSELVES, node.id()).await;
            // The kernel answers `ESTALE` by looking the name up again.
            found
                .push(attributes.map_err(|it| if it == Errno::NOENT { Errno::STALE } else { it })?);
        }
        Ok((turns, found))
    }

    /// Gives the session what the source found in `parent`, with a lease if that takes no waiting.
    /// The reply must be queued before `state` is unlocked.
    pub fn hand_out(
        &self,
        state: &mut State,
        session: &Arc<Session>,
        (parent, found): (Node, &Attributes),
        (asked, mode): (Tick, Mode),
    ) -> Result<Found> {
        let mut handed = state.table.refer(session, found, Some(parent))?;
        if state.awaited == 0 && !self.turns.is_wanted(handed.node) {
            handed.grant = state.table.offer(session, found, asked, mode);
        }
        Ok(handed)
    }

    pub fn release(
        &self,
        state: &mut State,
        session: &Session,
        node: Node,
        recall: RecallId,
        is_open: bool,
    ) {
        let table = &mut state.table;
        let holder = table.get(node).ok().and_then(|it| it.holder(session));
        if let Some(recall) = holder.and_then(|it| it.recall).filter(|it| it.id == recall) {
            table.release(session, node, recall.keep);
            if is_open {
                table.set_open(session, node, true);
            }
            self.released.notify_waiters();
        }
    }

    pub fn forget(&self, state: &mut State, session: &Session, node: Node, references: u64) {
        if state.table.forget(session, node, references) {
            state.files.close(node);
        }
        if self.turns.is_wanted(node) {
            self.released.notify_waiters();
        }
    }
}
