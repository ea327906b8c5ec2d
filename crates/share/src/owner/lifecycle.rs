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
use crate::wire::{Hello, Incarnation, Refusal, SessionId, Terms, ToClient};

pub const MOST_SESSIONS: usize = 256;
const EXPIRY_INTERVAL: Duration = Duration::from_millis(200);
/// An owner that stops waits so long for the calls that the source is working on.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);
/// And so long for its clients to learn that their changes are durable.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);
const RECORD_INTERVAL: Duration = Duration::from_secs(1);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

impl Server {
    pub fn start(
        source: Arc<dyn Source>,
        terms: Terms,
        ledger: Ledger,
        earlier: Vec<(SessionId, u64)>,
        boot: u64,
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
            boot,
            ledger,
            commits: Default::default(),
            room: Default::default(),
            turns: Default::default(),
            state: Mutex::new(state),
            released: Notify::new(),
            tasks: Tasks::new(),
        });
        if !earlier.is_empty() {
            tracing::info!("waiting for {} clients to come back", earlier.len());
        }
        for (id, mark) in earlier {
            server.begin(&mut server.state.lock(), id, false, Some(mark));
        }
        server.tasks.spawn(server.clone().expire_for_ever());
        server.tasks.spawn(server.clone().watch_room());
        server
    }

    fn begin(
        self: &Arc<Self>,
        state: &mut State,
        id: SessionId,
        is_local: bool,
        recovery: Option<u64>,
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
        let entering = async || {
            // A source that is full must still be reachable, to delete from.
            if !self.record(&session).await {
                let (server, session) = (self.clone(), session.clone());
                self.tasks
                    .spawn(async move { server.keep_recording(&session).await });
            }
        };
        session.is_recorded.get_or_init(entering).await;
        Ok(session)
    }

    /// Has the ledger say whether the session lives, and tells whether that is durable.
    async fn record(&self, session: &Session) -> bool {
        if session.is_local {
            return true;
        }
        let mut has_failed = session.recording.lock().await;
        let recorded = match self
            .ledger
            .record(session.id, !session.ended.is_cancelled())
            .await
        {
            Ok(()) => self.commit().await.map_err(Into::into),
            failed => failed,
        };
        if let Err(error) = &recorded
            && !std::mem::replace(&mut *has_failed, true)
        {
            tracing::warn!(
                "cannot store the list of clients: {error}; until that works, a new \
client does not outlast a restart, and what a dead one held stays held"
            );
        }
        recorded.is_ok()
    }

    async fn keep_recording(&self, session: &Session) {
        while !self.record(session).await {
            sleep(RECORD_INTERVAL).await;
        }
    }

    pub fn recovered(&self, session: &Session) {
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
        self.keep_recording(session).await;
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
            // A lock may wait for the end of a session that has been heard after all.
            self.released.notify_waiters();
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
