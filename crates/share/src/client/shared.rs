//! A client's state, under one lock. What must not run under it is put off until the unlock.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, SystemTime};

use jbod_source::{Errno, NodeId, Recall, Result, Stale, random_id};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::calls::{Calls, Slots};
use super::dial::Dial;
use super::log::Log;
use super::nodes::Nodes;
use crate::stream::Stream;
use crate::tasks::Tasks;
use crate::wire::{Incarnation, SessionId, SourceKind, Terms, ToOwner};

/// Not for applications: what a call relied on has changed, and it starts over.
pub const RETRY: Errno = Errno::RESTART;

pub async fn retrying<T, F: Future<Output = Result<T>>>(attempt: impl Fn() -> F) -> Result<T> {
    loop {
        match attempt().await {
            Err(RETRY) => tokio::task::yield_now().await,
            outcome => return outcome,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Remote,
    /// It dies with the owner, so it sends nothing behind and repeats nothing.
    OwnMount,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Calls wait.
    Recovering,
    Ready,
    /// The owner has been away for too long. Calls fail until it is back.
    Down,
    Closed,
}

/// One session with one incarnation of the owner. No lease, reference or call outlasts it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Era(pub u64);

pub struct Shared {
    pub dial: Arc<dyn Dial>,
    pub terms: Terms,
    pub role: Role,
    pub is_read_only: bool,
    pub timeout: Duration,
    pub state: Mutex<State>,
    pub slots: Slots,
    pub recall: OnceLock<Arc<dyn Recall>>,
    pub tasks: Tasks,
    changed: Notify,
}

pub struct State {
    pub shared: Weak<Shared>,
    pub kind: SourceKind,
    pub role: Role,
    pub is_privileged: bool,
    pub is_short_of_room: bool,
    pub phase: Phase,
    pub era: Era,
    pub session: SessionId,
    /// The one that knows this session.
    pub incarnation: Option<Incarnation>,
    /// The last that answered in any session, and its boot.
    pub last_met: Option<(Incarnation, u64)>,
    pub stream: Arc<Stream>,
    pub is_connected: bool,
    /// By both clocks, since the steady one stands still while a machine is suspended.
    pub lease_ends: Option<(Instant, SystemTime)>,
    pub is_renewing: bool,
    pub calls: Calls,
    pub nodes: Nodes,
    pub log: Log,
    /// The nodes whose recall is not yet answered.
    pub recalled: Vec<NodeId>,
    /// Those that lost their last name, and when.
    pub removed: Vec<(NodeId, Instant)>,
    /// Changes that were lost after their calls had returned, of which no `fsync` has told.
    pub unreported: BTreeMap<NodeId, Errno>,
    /// How often locks were lost. Any file that was open for writing may have relied on one.
    pub lock_losses: u32,
    pub counts: Counts,
    pub later: Later,
}

#[derive(Default)]
pub struct Counts {
    pub attempts: u64,
    pub reconnects: u64,
    pub round_trips: u64,
    pub recalls: u64,
}

/// What follows the unlock.
#[derive(Default)]
pub struct Later {
    /// These may drop guards, which take the lock.
    pub steps: Vec<Box<dyn FnOnce() + Send>>,
    pub stale: Vec<Stale>,
    /// Sent once the layers above have dropped what is stale.
    pub messages: Vec<ToOwner>,
}

pub fn new_session() -> SessionId {
    SessionId(random_id())
}

impl State {
    pub fn lease_left(&self) -> Duration {
        match (self.role, self.lease_ends) {
            _ if self.phase != Phase::Ready => Duration::ZERO,
            (Role::OwnMount, _) => Duration::MAX,
            (Role::Remote, None) => Duration::ZERO,
            (Role::Remote, Some((steady, wall))) => {
                let by_wall = wall.duration_since(SystemTime::now()).unwrap_or_default();
                by_wall.min(steady.saturating_duration_since(Instant::now()))
            }
        }
    }

    /// Whether what is leased can be relied on now.
    pub fn is_usable(&self) -> bool {
        !self.lease_left().is_zero()
    }

    pub fn check_era(&self, era: Era) -> Result<()> {
        (self.era == era).then_some(()).ok_or(RETRY)
    }

    pub fn defer(&mut self, step: impl FnOnce() + Send + 'static) {
        self.later.steps.push(Box::new(step));
    }
}

impl Shared {
    pub fn new(
        dial: Arc<dyn Dial>,
        session: SessionId,
        terms: Terms,
        (role, read_only, timeout): (Role, bool, Duration),
    ) -> Arc<Self> {
        Arc::new_cyclic(|shared| Self {
            state: Mutex::new(State {
                shared: shared.clone(),
                kind: terms.kind,
                is_privileged: terms.is_privileged,
                is_short_of_room: false,
                role,
                phase: Phase::Recovering,
                era: Era(0),
                session,
                incarnation: None,
                last_met: None,
                stream: Arc::default(),
                is_connected: false,
                lease_ends: None,
                is_renewing: false,
                calls: Calls::default(),
                nodes: Nodes::new(),
                log: Log::default(),
                recalled: Vec::new(),
                removed: Vec::new(),
                unreported: BTreeMap::new(),
                lock_losses: 0,
                counts: Counts::default(),
                later: Later::default(),
            }),
            is_read_only: read_only || terms.read_only,
            dial,
            terms,
            role,
            timeout,
            slots: Slots::default(),
            recall: OnceLock::new(),
            tasks: Tasks::new(),
            changed: Notify::new(),
        })
    }

    /// Changes the state, and does all that has become possible.
    pub fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = self.step(change);
        self.changed.notify_waiters();
        outcome
    }

    fn step<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        state.advance();
        let Later {
            steps,
            stale,
            messages,
        } = std::mem::take(&mut state.later);
        match self.recall.get().filter(|_| !stale.is_empty()) {
            None => messages.iter().for_each(|it| state.stream.push(it)),
            Some(recall) => {
                let (recall, stream) = (recall.clone(), state.stream.clone());
                self.tasks.spawn(async move {
                    recall.recall(stale).await;
                    messages.iter().for_each(|it| stream.push(it));
                });
            }
        }
        drop(state);
        steps.into_iter().for_each(|step| step());
        outcome
    }

    /// Tries `step` again after each change of the state, until it gives something.
    pub async fn until<T>(&self, mut step: impl FnMut(&mut State) -> Option<T>) -> T {
        loop {
            let changed = pin!(self.changed.notified());
            if let Some(outcome) = self.step(&mut step) {
                return outcome;
            }
            changed.await;
        }
    }

    /// The same while leases can be relied on. It fails once the owner has been away for too long.
    pub async fn when_usable<T>(
        &self,
        mut step: impl FnMut(&mut State) -> Option<Result<T>>,
    ) -> Result<T> {
        let step = |state: &mut State| match state.phase {
            Phase::Down | Phase::Closed => Some(Err(Errno::IO)),
            _ if state.is_usable() => step(state),
            _ => None,
        };
        self.until(step).await
    }

    /// Waits within one era until `holds`.
    pub async fn within(&self, era: Era, mut holds: impl FnMut(&mut State) -> bool) -> Result<()> {
        let step = |state: &mut State| match state.check_era(era) {
            Ok(()) => holds(state).then_some(Ok(())),
            ended => Some(ended),
        };
        self.until(step).await
    }
}
