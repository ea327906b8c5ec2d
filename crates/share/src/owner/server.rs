//! What all of the owner's tasks share.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;

use jbod_source::{Caller, Source};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::Notify;

use super::commits::Commits;
use super::files::Files;
use super::leases::Turns;
use super::ledger::Ledger;
use super::room::Room;
use super::session::Session;
use super::table::Table;
use crate::locks::FileLocks;
use crate::tasks::Tasks;
use crate::wire::{Incarnation, Node, SessionId, Terms};

/// The owner's own rights. A client's kernel has checked its caller's, with groups that we cannot see.
pub const OURSELVES: Caller = Caller {
    uid: 0,
    gid: 0,
    pid: 0,
    umasked: 0,
};

pub struct Server {
    pub source: Arc<dyn Source>,
    pub terms: Terms,
    pub incarnation: Incarnation,
    pub boot: u64,
    pub ledger: Ledger,
    pub commits: Commits,
    pub room: Room,
    pub turns: Turns,
    pub state: Mutex<State>,
    /// A lease, a lock or a session has ended.
    pub released: Notify,
    pub tasks: Tasks,
}

pub struct State {
    pub table: Table,
    pub files: Files,
    pub locks: FxHashMap<Node, FileLocks<SessionId>>,
    /// One that has ended stays until its leases and locks are free.
    pub sessions: BTreeMap<SessionId, Arc<Session>>,
    /// How many sessions from before a restart may still come back. Until none may, it is the
    /// grace period, in which no lease or new lock is granted.
    pub awaited: usize,
    pub recalls: u64,
    pub evictions: u64,
    pub is_closing: bool,
}

impl Server {
    /// Tries `step` again after each release, until it gives something.
    pub async fn wait<T>(&self, mut step: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let released = pin!(self.released.notified());
            if let Some(outcome) = step(&mut self.state.lock()) {
                return outcome;
            }
            released.await;
        }
    }

    /// A session that is recovering need not wait.
    pub async fn wait_out_grace(&self, session: &Session) {
        let may_go_on = |state: &mut State| state.awaited == 0 || session.is_recovering();
        self.wait(|state| may_go_on(state).then_some(())).await;
    }
}
