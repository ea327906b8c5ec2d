//! Segments on members. The store appends records, makes them durable, reads items back through
//! any M losses, and writes the labels. It does not know what an item means.
//!
//! All of its state is under one lock, which is never held across I/O. One task flushes and writes
//! labels, and one for each member keeps that connected.

mod append;
mod enlist;
mod flush;
mod lifecycle;
mod members;
mod publish;
mod read;
mod room;
mod survey;
mod walk;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use self::append::{Sealed, Writer};
pub use self::enlist::claim_member;
pub use self::members::{Member, Reached};
pub use self::read::Failure;
pub use self::room::{Capacity, Room};
pub use self::survey::{Arrivals, Survey};
pub use self::walk::{Record, Walk};
use crate::codec::Codec;
use crate::ids::{MemberId, SegmentId};
use crate::label::{Log, Root, Stamp, Summary};
use crate::segment::{Lanes, Standing, Stream};
use crate::{Counters, Options, PoolError, PoolId, Settings, Witness};

/// How often anything is looked at that no event tells of.
pub const TICK: Duration = Duration::from_secs(1);
/// How long a call waits for a flush or a checkpoint that has found no room to be tried again.
const NO_SPACE_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Store {
    pub name: String,
    pub id: PoolId,
    pub codec: Codec,
    pub options: Options,
    pub state: Mutex<State>,
    /// Told of whatever a caller may be waiting for.
    pub progress: Notify,
    flusher: Notify,
    /// Ends every task of the pool, wherever it is.
    pub stop: CancellationToken,
}

pub struct State {
    pub settings: Settings,
    pub wrapped_key: Option<Vec<u8>>,
    pub members: BTreeMap<MemberId, Member>,
    next_member: MemberId,
    /// Rises whenever a member comes or goes.
    pub membership: u64,
    pub segments: BTreeMap<SegmentId, Standing>,
    next_segment: SegmentId,
    /// What the next label will say.
    pub root: Root,
    pub summary: Summary,
    pub room: Room,
    index_bytes: u64,
    /// The most members that a new segment is spread over, until members next come or go.
    spread: usize,
    pub counters: Counters,
    /// The bytes of members that the mover and checkpoints have used up.
    pub upkeep_bytes: u64,

    /// The open segment of each stream.
    writers: [Option<Writer>; 3],
    unflushed: VecDeque<Sealed>,
    unflushed_bytes: u64,
    records: Tickets,
    /// The sequence number of the last record.
    pub sealed: u64,

    stamp: Stamp,
    promised: u32,
    labels: Tickets,
    /// The attached members that this machine's witness knows of.
    witnessed: BTreeSet<MemberId>,
    /// What it has yet to be told of the last round, and when it was last told anything.
    unwitnessed: Option<Witness>,
    last_witness: Instant,
    /// Why the flusher cannot go on for now.
    trouble: Option<Error>,
}

/// Requests to a task, of which one piece of work can serve many.
#[derive(Default)]
pub struct Tickets {
    pub asked: u64,
    pub served: u64,
}

impl Tickets {
    pub fn take(&mut self) -> u64 {
        self.asked += 1;
        self.asked
    }

    pub fn is_due(&self) -> bool {
        self.asked > self.served
    }
}

/// What a waiting caller finds each time that it looks.
pub enum Step<T> {
    Done(Result<T>),
    /// Work that will end the wait is going on.
    Wait,
    /// It is not, for this reason.
    Stalled(Error),
}

impl Store {
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(work));
    }

    /// Looks again and again until `step` is done, or has been stalled for the timeout.
    pub async fn wait<T>(&self, mut step: impl FnMut() -> Step<T>) -> Result<T> {
        let mut stalled_since = None;
        loop {
            let progress = self.progress.notified();
            let mut pause = TICK;
            match step() {
                Step::Done(outcome) => return outcome,
                _ if self.stop.is_cancelled() => return Err(self.closed()),
                Step::Wait => stalled_since = None,
                Step::Stalled(why @ Error::Fenced { .. }) => return Err(why),
                Step::Stalled(why) => {
                    let waited = stalled_since.get_or_insert_with(Instant::now).elapsed();
                    pause = pause.min(self.options.timeout.saturating_sub(waited));
                    // While the members are here, the lack may have passed, as the next try will show.
                    let is_full = matches!(why, Error::NoSpace { .. })
                        && (waited >= NO_SPACE_TIMEOUT || !self.state.lock().has_quorum());
                    if pause.is_zero() || is_full {
                        return Err(why);
                    }
                }
            }
            let _ = timeout(pause, progress).await;
        }
    }

    pub fn closed(&self) -> Error {
        let device = format!("pool:{}", self.name);
        Error::Closed { device }
    }

    pub fn no_space(&self) -> Error {
        let device = format!("pool:{}", self.name);
        Error::NoSpace { device }
    }

    /// The error for a call that needs members which are away.
    pub fn unavailable(&self, state: &State) -> Error {
        let mut problems = state.members.values().filter_map(Member::problem);
        let is_final = |it: &&Error| matches!(it, Error::Fenced { .. } | Error::NoSpace { .. });
        let full = state
            .trouble
            .iter()
            .filter(|it| matches!(it, Error::NoSpace { .. }));
        problems
            .find(is_final)
            .into_iter()
            .chain(full)
            .next()
            .cloned()
            .unwrap_or_else(|| {
                let (pool, members) = (self.name.clone(), state.name_the_absent());
                PoolError::Unavailable { pool, members }.into()
            })
    }

    /// Why the pool cannot take changes now.
    pub fn trouble(&self, state: &State) -> Option<Error> {
        match state.has_quorum() {
            true => state.trouble.clone(),
            false => Some(self.unavailable(state)),
        }
    }
}

impl State {
    pub fn has_quorum(&self) -> bool {
        self.away() <= self.settings.redundancy.parity()
            && self.members.values().any(Member::is_attached)
    }

    pub fn away(&self) -> usize {
        self.members
            .values()
            .filter(|it| !it.is_attached() && !it.excused)
            .count()
    }

    /// Each member that is away, and why.
    pub fn name_the_absent(&self) -> String {
        let problems = self.members.values().filter_map(Member::problem);
        problems
            .map(Error::to_string)
            .collect::<Vec<_>>()
            .join(" | ")
    }

    pub fn is_attached(&self, member: MemberId) -> bool {
        self.members.get(&member).is_some_and(Member::is_attached)
    }

    pub fn absent_lanes(&self, standing: &Standing) -> Lanes {
        Lanes::of(&standing.segment, |lane| !self.is_attached(lane.member))
    }

    /// Whether a segment is open, or part of the log. The tree does not know all that is in it.
    pub fn is_unmerged(&self, standing: &Standing) -> bool {
        let segment = &standing.segment;
        let is_after = |log: &Log| log.segment.id <= segment.id;
        self.open_segment(segment.stream) == Some(segment.id)
            || segment.stream == Stream::Log && self.root.log.as_ref().is_some_and(is_after)
    }

    pub fn is_needed(&self, standing: &Standing) -> bool {
        let is_it = |other: &Standing| other.segment.id == standing.segment.id;
        standing.live > 0 || self.is_unmerged(standing) || self.root.segments.iter().any(is_it)
    }
}

/// Runs what may block off the runtime's threads, unless the runtime has only the one.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    use tokio::runtime::{Handle, RuntimeFlavor};
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return work();
    }
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(|it| it.try_into_panic())
    {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is ending.
        Err(Err(_)) => std::future::pending().await,
    }
}

pub type Shared = Arc<Store>;
