//! How the owner and its sessions begin and end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use jbod_source::{CloseError, Source, random_id};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout};

use super::ledger::Ledger;
use super::server::{Server, State};
use super::session::Session;
use super::table::Table;
use crate::tasks::Tasks;
use crate::wire::{Hello, Incarnation, Refusal, SessionId, Survival, Terms, ToClient};

pub const MOST_SESSIONS: usize = 256;
const EXPIRY_INTERVAL: Duration = Duration::from_millis(200);
/// An owner that stops waits so long for the calls that the source is working on.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// And so long for its clients to learn that their changes are durable.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl Server {
    pub fn start(
        source: Arc<dyn Source>,
        terms: Terms,
        ledger: Ledger,
        earlier: Vec<(SessionId, Survival)>,
    ) -> Arc<Self> {
        let incarnation = Incarnation(random_id() as u64);
        let state = State {
            table: Table::new(source.clone(), incarnation),
            files: Default::default(),
            locks: FxHashMap::default(),
            sessions: BTreeMap::new(),
            awaited: earlier.len(),
            recalls: 0,
            evictions: 0,
            is_closing: false,
        };
        let server = Arc::new(Self {
            source,
            terms,
            incarnation,
            ledger,
            commits: Default::default(),
            turns: Default::default(),
            state: Mutex::new(state),
            released: Notify::new(),
            tasks: Tasks::new(),
        });
        if !earlier.is_empty() {
            tracing::info!("waiting for {} clients to come back", earlier.len());
        }
        for (id, survival) in earlier {
            server.begin(&mut server.state.lock(), id, false, Some(survival));
        }
        server.tasks.spawn(server.clone().expire_for_ever());
        server
    }

    fn begin(
        self: &Arc<Self>,
        state: &mut State,
        id: SessionId,
        is_local: bool,
        recovery: Option<Survival>,
    ) -> Arc<Session> {
        let (sender, changes) = mpsc::unbounded_channel();
        let session = Arc::new(Session::new(id, is_local, recovery, sender));
        state.table.give_root(&session);
        state.sessions.insert(id, session.clone());
        let (server, begun) = (self.clone(), session.clone());
        self.tasks.spawn(async move {
            server.make_changes(&session, changes).await;
            server.clean_up(&session).await;
        });
        begun
    }

    /// The session that `hello` names, which is in the ledger before it is granted anything.
    pub async fn admit(
        self: &Arc<Self>,
        hello: &Hello,
        is_local: bool,
    ) -> Result<Arc<Session>, Refusal> {
        let session = {
            let state = &mut *self.state.lock();
            match state.sessions.get(&hello.session) {
                Some(it) if !it.ended.is_cancelled() && it.is_local == is_local => it.clone(),
                Some(_) => return Err(Refusal::Expired),
                None if hello.known.is_some() => return Err(Refusal::Expired),
                None if state.sessions.len() > MOST_SESSIONS && !is_local => {
                    state.sessions.values().for_each(|it| _ = it.contest());
                    return Err(Refusal::Full);
                }
                None => self.begin(state, hello.session, is_local, None),
            }
        };
        let record = || self.record(&session, true);
        session.is_recorded.get_or_init(record).await;
        Ok(session)
    }

    /// A source that is full must still be reachable, to delete from. So this does not fail.
    async fn record(&self, session: &Session, is_live: bool) {
        if session.is_local {
            return;
        }
        let recorded = match self.ledger.record(session.id, is_live).await {
            Ok(()) => self.commit().await.map_err(Into::into),
            failed => failed,
        };
        if let Err(error) = recorded {
            tracing::warn!(
                "cannot store the list of clients, so they may not outlast a restart: {error}"
            );
        }
    }

    pub async fn recovered(&self, session: &Session) {
        if session.survival.has_rebooted && session.is_recovering() {
            self.record(session, true).await;
        }
        self.state.lock().awaited -= usize::from(session.end_recovery());
        self.released.notify_waiters();
    }

    /// Nothing that the client sends from now on is heard.
    pub fn evict(&self, state: &mut State, session: &Session, reason: &dyn std::fmt::Display) {
        if !session.ended.is_cancelled() {
            let address = session.peer.lock().address;
            let who = address.map_or("a client".into(), |it| format!("client {it}"));
            tracing::warn!("{who} loses its leases and locks: {reason}");
            state.evictions += 1;
            session.ended.cancel();
        }
    }

    /// What it held is free only once no restart can bring the session back to repeat its changes.
    async fn clean_up(&self, session: &Session) {
        self.record(session, false).await;
        let state = &mut *self.state.lock();
        for node in state.table.nodes_of(session) {
            self.forget(state, session, node, u64::MAX);
        }
        state.locks.retain(|_, locks| {
            locks.release_all(session.id);
            !locks.is_empty()
        });
        state.awaited -= usize::from(session.end_recovery());
        state.sessions.remove(&session.id);
        session.readers.lock().clear();
        self.released.notify_waiters();
    }

    async fn expire_for_ever(self: Arc<Self>) {
        loop {
            let due = Instant::now() + EXPIRY_INTERVAL;
            sleep(EXPIRY_INTERVAL).await;
            let (late, state) = (due.elapsed(), &mut *self.state.lock());
            for session in Vec::from_iter(state.sessions.values().cloned()) {
                if late > EXPIRY_INTERVAL {
                    session.excuse(late);
                }
                if session.is_overdue() {
                    self.evict(state, &session, &"it did not answer in time");
                }
            }
            state.files.close_idle(&state.table);
        }
    }

    /// Clients stay in the ledger, and so go on if the source is shared again in time.
    pub async fn close(&self) -> Result<(), CloseError> {
        self.state.lock().is_closing = true;
        let is_drained = self.until_all(DRAIN_TIMEOUT, |it| !it.is_working()).await;
        if is_drained && self.commit().await.is_ok() {
            for session in self.state.lock().sessions.values() {
                if self.has_lost_nothing(session) {
                    session.stream.push(&ToClient::Committed);
                }
            }
            let has_left = |it: &Session| it.is_local || it.peer.lock().connected_at.is_none();
            self.until_all(FAREWELL_TIMEOUT, has_left).await;
        }
        self.tasks.join().await;
        self.state.lock().files = Default::default();
        self.source.close().await
    }

    async fn until_all(&self, limit: Duration, holds: impl Fn(&Session) -> bool) -> bool {
        let waiting = async {
            while !self.state.lock().sessions.values().all(|it| holds(it)) {
                sleep(POLL_INTERVAL).await;
            }
        };
        timeout(limit, waiting).await.is_ok()
    }
}
