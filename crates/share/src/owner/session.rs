//! One client as the owner knows it: its limits, and for how long its leases stand.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use jbod_source::{Directory, Result};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use crate::stream::Stream;
use crate::wire::{
    CHANGE_WINDOW, CallId, Change, LEASE, MOST_CALLS, Node, RecallId, Reply, SessionId, ToClient,
};

/// The bytes of replies that wait for one client.
const REPLY_WINDOW: usize = 8 << 20;
/// However busy a client is, it has no longer than this to answer a recall, or to recover.
const RECALL_TIMEOUT: Duration = Duration::from_secs(120);
/// A silent client that is in nobody's way keeps its session for so long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// Recovery has the deadline of a recall. Real ones count from 1.
const RECOVERY: RecallId = RecallId(0);

pub struct Session {
    pub id: SessionId,
    /// The owner's own mount, which lives and dies with it.
    pub is_local: bool,
    /// What the ledger had for it at the start.
    pub mark: u64,
    pub is_read_only: AtomicBool,
    pub stream: Stream,
    /// Held by the connection that runs the stream.
    pub running: tokio::sync::Mutex<()>,
    pub is_recorded: tokio::sync::OnceCell<()>,
    /// Held while its entry in the ledger changes, and says whether that has ever failed.
    pub recording: tokio::sync::Mutex<bool>,
    pub ended: CancellationToken,
    pub calls: Arc<Semaphore>,
    pub reply_room: Arc<Semaphore>,
    pub change_room: Arc<Semaphore>,
    /// Changes are made one at a time, in order.
    pub changes: mpsc::UnboundedSender<QueuedChange>,
    /// The number of failed commits before its oldest change that is not committed.
    pub dirty_since: Mutex<Option<u64>>,
    /// The latest last.
    pub readers: Mutex<VecDeque<Reader>>,
    pub peer: Mutex<Peer>,
    pub counts: Counts,
    clock: Mutex<Clock>,
}

/// An open directory, under the number that the client gave it.
type Reader = (u64, Node, Arc<dyn Directory>);

#[derive(Default)]
pub struct Peer {
    pub address: Option<SocketAddr>,
    pub connected_at: Option<Instant>,
    /// The latest connection, and what ends it.
    pub attempt: u64,
    pub replaced: CancellationToken,
}

#[derive(Default)]
pub struct Counts {
    pub requests: AtomicU64,
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub nodes: AtomicUsize,
    pub open_files: AtomicUsize,
    pub locks: AtomicUsize,
}

struct Clock {
    expires: Instant,
    /// Since when each is owed an answer.
    recalls: BTreeMap<RecallId, Instant>,
    /// Its calls that the source is working on, and when one last ended.
    working: usize,
    worked_at: Instant,
    /// Since it was last heard, another client has asked for what it holds.
    is_in_the_way: bool,
}

/// A call that is owed a reply.
pub struct Call {
    pub session: Arc<Session>,
    pub id: CallId,
    pub slot: OwnedSemaphorePermit,
}

pub struct QueuedChange {
    pub call: Call,
    pub number: u64,
    pub is_repeat: bool,
    pub change: Change<Node>,
    pub data: Bytes,
    pub room: OwnedSemaphorePermit,
}

/// While one lives, the client waits for us, and that is not held against it.
pub struct Working(Arc<Session>);

impl Session {
    pub fn new(
        id: SessionId,
        is_local: bool,
        recovery: Option<u64>,
        changes: mpsc::UnboundedSender<QueuedChange>,
    ) -> Self {
        let now = Instant::now();
        Self {
            id,
            is_local,
            mark: recovery.unwrap_or_default(),
            is_read_only: false.into(),
            stream: Stream::default(),
            running: Default::default(),
            recording: Default::default(),
            is_recorded: tokio::sync::OnceCell::new_with(recovery.map(drop)),
            ended: CancellationToken::new(),
            calls: Arc::new(Semaphore::new(MOST_CALLS)),
            reply_room: Arc::new(Semaphore::new(REPLY_WINDOW)),
            change_room: Arc::new(Semaphore::new(CHANGE_WINDOW)),
            changes,
            dirty_since: Mutex::default(),
            readers: Mutex::default(),
            peer: Mutex::default(),
            counts: Counts::default(),
            clock: Mutex::new(Clock {
                expires: now + LEASE,
                recalls: BTreeMap::from_iter(recovery.map(|_| (RECOVERY, now))),
                working: 0,
                worked_at: now,
                is_in_the_way: false,
            }),
        }
    }

    /// Extends the lease, unless the client sits on a recall. Returns what is left of it.
    pub fn heard(&self) -> Duration {
        let (mut clock, now) = (self.clock.lock(), Instant::now());
        let worked_at = [clock.worked_at, now][usize::from(clock.working > 0)];
        let oldest = clock.recalls.values().next().filter(|_| !self.is_local);
        let from = oldest.map_or(now, |&since| worked_at.clamp(since, since + RECALL_TIMEOUT));
        clock.expires = clock.expires.max(from + LEASE);
        clock.is_in_the_way = false;
        clock.expires.saturating_duration_since(now)
    }

    /// Makes up for time in which the owner itself stood still.
    pub fn excuse(&self, time: Duration) {
        let mut clock = self.clock.lock();
        clock.expires = (clock.expires + time).min(Instant::now() + LEASE);
    }

    /// Takes note that another client wants one of its locks, and tells whether it will have it.
    pub fn contest(&self) -> bool {
        self.clock.lock().is_in_the_way = true;
        self.is_overdue() || self.ended.is_cancelled()
    }

    pub fn is_overdue(&self) -> bool {
        let (clock, now) = (self.clock.lock(), Instant::now());
        let is_wanted = clock.is_in_the_way || !clock.recalls.is_empty();
        let deadline = clock.expires + IDLE_TIMEOUT * u32::from(!is_wanted);
        !self.is_local && now > deadline
    }

    pub fn recalled(&self, recall: RecallId) {
        self.clock.lock().recalls.insert(recall, Instant::now());
    }

    /// Tells whether the answer was owed.
    pub fn answered(&self, recall: RecallId) -> bool {
        self.clock.lock().recalls.remove(&recall).is_some()
    }

    pub fn is_recovering(&self) -> bool {
        self.clock.lock().recalls.contains_key(&RECOVERY)
    }

    /// Tells whether it was recovering.
    pub fn end_recovery(&self) -> bool {
        self.answered(RECOVERY)
    }

    pub fn work(self: &Arc<Self>) -> Working {
        self.clock.lock().working += 1;
        Working(self.clone())
    }

    pub fn is_working(&self) -> bool {
        self.clock.lock().working > 0
    }

    /// Waits until the client has taken enough earlier replies.
    pub async fn room_for_reply(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let room = self.reply_room.clone().acquire_many_owned(bytes as u32);
        self.ended.run_until_cancelled(room).await?.ok()
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        let mut clock = self.0.clock.lock();
        clock.working -= 1;
        clock.worked_at = Instant::now();
    }
}

impl Call {
    pub fn reply(self, reply: Result<Reply>) {
        self.reply_with(reply, Bytes::new(), None);
    }

    pub fn reply_with(self, reply: Result<Reply>, data: Bytes, room: Option<OwnedSemaphorePermit>) {
        let read = &self.session.counts.bytes_read;
        read.fetch_add(data.len() as u64, Relaxed);
        let message = ToClient::Reply(self.id, reply.map_err(Into::into));
        let room = [Some(self.slot), room];
        self.session.stream.push_with(&message, data, room);
    }
}
