//! All that a running mirror knows. No I/O happens here, and every change is one atomic step.
//!
//! The invariant: wherever a member differs from a synced one, or could after losing what it has
//! not flushed, that region is in its `behind`, in `in_doubt`, `unflushed` or `flushing`, or under
//! a range lock.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use jbod_device::{Device, Error, Result};
use tokio_util::sync::CancellationToken;

use crate::label::{Entry, Epoch, Label, Layout, Lineage, MemberId};
use crate::regions::Regions;
use crate::{Progress, Survey};

/// Counts the times that the mirror has lost its last authoritative member. A call made in one
/// session must not go on in the next: its caller has been told that unflushed writes may be gone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct SessionId(pub u64);

/// One connection to one member.
pub(super) struct Connection {
    pub member: MemberId,
    pub name: String,
    pub device: Device,
    pub has_checksums: bool,
    /// The copy of the label to write first.
    pub spare: AtomicUsize,
    pub reads_in_flight: AtomicUsize,
    /// Cancelled when the mirror has let go of this connection.
    pub detached: CancellationToken,
}

/// A member, whether it is there or not.
pub(super) struct Replica {
    /// What labels say of it, but for `behind`.
    pub entry: Entry,
    pub connection: Option<Arc<Connection>>,
    /// The regions in which its copy is not to be believed.
    pub behind: Regions,
    /// It is attached and nowhere behind.
    pub synced: bool,
    /// The last label sent calls it current.
    pub listed: bool,
    /// Every label that may still be some member's newest calls it current. So it has missed no
    /// acknowledged write, and no other member can start unasked without it: the mirror may go on
    /// with this member alone.
    pub authoritative: bool,
    /// It is attached, but gets no data until what was freed has been discarded on it.
    pub trimming: bool,
    /// It was last dropped because its disk was full.
    pub was_full: bool,
    /// Its resync has met data that is damaged on every source.
    pub stuck: bool,
    /// It has been replaced, and stays only while it is listed.
    pub retired: bool,
}

impl Replica {
    pub fn new(entry: Entry, behind: Regions) -> Self {
        Self {
            listed: entry.is_current(),
            entry: Entry {
                behind: None,
                ..entry
            },
            connection: None,
            behind,
            synced: false,
            authoritative: false,
            trimming: false,
            was_full: false,
            stuck: false,
            retired: false,
        }
    }

    pub fn holds(&self, connection: &Arc<Connection>) -> bool {
        self.connection
            .as_ref()
            .is_some_and(|own| Arc::ptr_eq(own, connection))
    }

    /// Whether the mirror could run on this member alone.
    pub fn can_run_alone(&self) -> bool {
        self.synced && self.authoritative
    }
}

/// How far the attached members are from having an epoch of their own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Due,
    /// All of them know that the others may come to carry it.
    Offered(Epoch),
    /// All of them carry it, under a label that calls only synced members current. Only now may
    /// data be changed, or a change be acknowledged.
    Adopted(Epoch),
}

pub(super) struct State {
    pub volume: String,
    pub layout: Layout,
    pub writer: bool,
    /// The content stays as it is, and so do the epochs in this lineage. It is set for a reader.
    pub lineage: Option<Lineage>,
    /// Nothing is written unasked. A reader that has the leases is so until it has seen every
    /// current member: labels that it wrote without one might diverge from that one's.
    pub passive: bool,
    pub replicas: Vec<Replica>,
    pub session: SessionId,
    /// Counts the changes to the set of attached members.
    pub topology: u64,
    pub stage: Stage,
    pub events: u64,

    /// The regions that the next label will announce as being written.
    pub intent: Regions,
    /// The part of `intent` that is durable on every attached member.
    pub announced: Regions,
    /// Written or announced since the last sweep.
    pub recent: Regions,
    /// Written since the last flush began.
    pub unflushed: Regions,
    /// Covered by flushes that have not succeeded.
    pub flushing: Regions,
    /// Where a crash or a failed write may have left synced members different.
    pub in_doubt: Regions,
    /// An observer cannot resolve anything, so it reads regions in doubt from this member only.
    pub pinned: Option<MemberId>,

    /// Why each name that leads to no attached member does not.
    pub faults: BTreeMap<String, Error>,
    /// Stops the task that watches each name.
    pub supervisors: BTreeMap<String, CancellationToken>,
    /// Why the mirror has stopped for good.
    pub end: Option<Error>,
    pub stopped: CancellationToken,

    pub resync: Option<Progress>,
    pub copied: u64,
    pub repaired: u64,
}

impl State {
    /// The state that `truth` describes, with no member attached yet.
    pub fn new(survey: &Survey, truth: Label, stopped: CancellationToken) -> Self {
        let none = truth.layout.no_regions();
        let own = |id| survey.labels().map(|(_, l)| l).find(|l| l.owner == id);
        let mut replicas = Vec::new();
        for entry in &truth.entries {
            let mut behind = entry.behind.clone().unwrap_or_else(|| none.clone());
            if !entry.is_current() || (survey.writer && own(entry.id).is_none()) {
                behind.add(&truth.intent);
            }
            replicas.push(Replica::new(entry.clone(), behind));
        }
        let is_here = |replica: &Replica| replica.listed && own(replica.entry.id).is_some();
        let present: Vec<_> = replicas.iter().filter(|replica| is_here(replica)).collect();
        let present: Vec<_> = present.iter().filter_map(|s| own(s.entry.id)).collect();
        for replica in &mut replicas {
            let lists =
                |label: &&Label| label.entry(replica.entry.id).is_some_and(Entry::is_current);
            replica.authoritative = replica.listed && present.iter().all(lists);
        }
        if !replicas
            .iter()
            .any(|replica| replica.authoritative && is_here(replica))
        {
            replicas
                .iter_mut()
                .for_each(|replica| replica.authoritative = replica.listed);
        }
        let events = survey.labels().map(|(_, label)| label.events).max();
        Self {
            volume: survey.plan.to_string(),
            layout: truth.layout,
            writer: survey.writer,
            lineage: survey.lineages(&truth).pop().filter(|_| survey.reader),
            passive: survey.reader || !survey.writer,
            pinned: replicas.iter().find(|s| is_here(s)).map(|s| s.entry.id),
            replicas,
            session: SessionId(0),
            topology: 0,
            stage: Stage::Due,
            events: events.unwrap_or(truth.events),
            intent: truth.intent.clone(),
            announced: none.clone(),
            recent: none.clone(),
            unflushed: none.clone(),
            flushing: none,
            in_doubt: truth.intent,
            faults: BTreeMap::new(),
            supervisors: BTreeMap::new(),
            end: None,
            stopped,
            resync: None,
            copied: 0,
            repaired: 0,
        }
    }

    pub fn is_available(&self) -> bool {
        self.replicas.iter().any(Replica::can_run_alone)
    }

    /// The present session, or why there is none.
    pub fn session(&self) -> Result<SessionId> {
        self.check(self.session).map(|()| self.session)
    }

    /// Fails unless a call that began in `session` may go on.
    pub fn check(&self, session: SessionId) -> Result<()> {
        if let Some(end) = &self.end {
            return Err(end.clone());
        }
        if session == self.session && self.is_available() {
            return Ok(());
        }
        let needed = self.replicas.iter().filter(|replica| replica.authoritative);
        let names: Vec<_> = needed.map(|replica| replica.entry.name.as_str()).collect();
        let cause = format!(
            "no current member is left (it needs {})",
            names.join(" or ")
        );
        Err(Error::Disconnected {
            device: self.volume.clone(),
            cause: Arc::new(io::Error::other(cause)),
        })
    }

    pub fn replica(&self, id: MemberId) -> Option<&Replica> {
        self.replicas.iter().find(|replica| replica.entry.id == id)
    }

    pub fn replica_mut(&mut self, id: MemberId) -> Option<&mut Replica> {
        self.replicas
            .iter_mut()
            .find(|replica| replica.entry.id == id)
    }

    pub fn connections(&self) -> Vec<Arc<Connection>> {
        self.replicas
            .iter()
            .filter_map(|s| s.connection.clone())
            .collect()
    }

    pub fn is_adopted(&self) -> bool {
        matches!(self.stage, Stage::Adopted(_))
    }

    /// The regions that a member could lack, or hold differently, if it were lost now.
    pub fn at_risk(&self, locked: &[Range<u64>]) -> Regions {
        let mut regions = self.unflushed.clone();
        regions.add(&self.flushing);
        regions.add(&self.in_doubt);
        locked
            .iter()
            .for_each(|range| regions.insert(range.clone()));
        regions
    }

    /// Returns the members that get a change, and notes that the rest are about to miss it.
    pub fn recipients(&mut self, range: &Range<u64>) -> Vec<Arc<Connection>> {
        let mut connections = Vec::new();
        for replica in &mut self.replicas {
            match &replica.connection {
                Some(connection) if !replica.trimming => connections.push(connection.clone()),
                _ => replica.behind.insert(range.clone()),
            }
        }
        connections
    }

    /// Lets go of every member for good, and returns their connections.
    pub fn stop(&mut self, reason: Error) -> Vec<Arc<Connection>> {
        let connections = self.connections();
        for replica in &mut self.replicas {
            (replica.connection, replica.synced) = (None, false);
        }
        // A reader may only have lost its leases to another.
        let is_news = self.end.is_none() && self.lineage.is_none();
        if is_news && matches!(reason, Error::Fenced { .. }) {
            tracing::error!("{reason}");
        }
        self.end.get_or_insert(reason);
        // What was last seen of each member is no longer known to hold.
        self.faults.clear();
        self.stopped.cancel();
        connections
    }
}
