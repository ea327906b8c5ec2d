//! A mirror: one writer keeps full copies on several members. See docs/formats/array.md.
//!
//! The mirror drops members and takes them back by itself. When it has lost the last one that is
//! sure to hold all flushed data, it fails as a lost connection does, and can be connected to again
//! once such a member is back. So the layer that waits out the restart of a plain server, and
//! writes unflushed data again, does the same for a mirror.
//!
//! - [`state`] and [`roster`]: all that is known, and how members come and go. No I/O.
//! - [`record`]: writes the labels.
//! - [`io`]: reads, writes and flushes.
//! - [`reconcile`]: makes one chunk equal on all members.
//! - [`settle`]: removes the differences that a crash may have left.
//! - [`recover`]: the background work after a crash or a member's return.
//! - [`trim`]: gives a returning member room before it gets data.
//! - [`sweep`]: withdraws the intent where writing has ended.
//! - [`keeper`]: watches one member, and reconnects it.
//! - [`scrub`] and [`members`]: what an operator asks for.

mod io;
mod keeper;
mod members;
mod reconcile;
mod record;
mod recover;
mod roster;
mod scrub;
mod settle;
mod state;
mod sweep;
mod trim;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::state::{Life, State};
use super::label::{ArrayId, Label, Layout};
use super::{Kind, MemberState, MemberStatus, Plan, Status, Survey};
use crate::range_locks::RangeLocks;
use crate::{Connector, Device, Error, Result};

/// How often someone who waits for the mirror looks at it.
const POLL: Duration = Duration::from_millis(50);

pub(crate) struct Mirror {
    plan: Plan,
    layout: Layout,
    /// Whether this is the writer. An observer changes nothing on any member.
    writer: bool,
    state: Mutex<State>,
    /// Whoever changes data holds its range here, so all members see changes in one order.
    locks: RangeLocks,
    /// Held while labels are written. Taken after `flusher` and ranges, never before.
    scribe: tokio::sync::Mutex<()>,
    flusher: tokio::sync::Mutex<()>,
    /// Held while a member is taken in or removed.
    operator: tokio::sync::Mutex<()>,
    /// Tells the background task that there may be something to copy.
    work: Notify,
    stopped: CancellationToken,
}

impl Mirror {
    /// Starts from the label that the survey's verdict gave.
    pub(super) fn start(survey: Survey, truth: Label) -> Arc<Self> {
        let stopped = CancellationToken::new();
        let mirror = Arc::new(Self {
            layout: truth.layout,
            writer: survey.writer,
            state: Mutex::new(State::new(&survey, truth, stopped.clone())),
            plan: survey.plan,
            locks: RangeLocks::default(),
            scribe: Default::default(),
            flusher: Default::default(),
            operator: Default::default(),
            work: Notify::new(),
            stopped,
        });
        for finding in survey.findings {
            let held = finding.contact.map(|contact| {
                let link = mirror.state.lock().link(&*finding.place, &contact);
                (contact.connector, link)
            });
            let trouble = held.as_ref().err().cloned();
            mirror.keep(finding.place, held.ok(), trouble);
        }
        if mirror.writer {
            mirror.spawn(mirror.clone().recover());
            mirror.spawn(mirror.clone().sweep());
        }
        mirror
    }

    /// The way in. Dropping it stops the mirror, as a crash would.
    pub(super) fn entrance(self: &Arc<Self>) -> Arc<dyn Connector> {
        Arc::new(Entrance(self.clone()))
    }

    pub fn id(&self) -> ArrayId {
        self.layout.id
    }

    /// The name that leads to the members it has now.
    pub fn array_name(&self) -> String {
        self.state.lock().array_name()
    }

    /// The bytes that a member needs.
    pub fn member_size(&self) -> u64 {
        self.layout.origin() + self.layout.size
    }

    /// Runs a task for as long as the mirror runs.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Runs a call to its end even if the caller goes away, so that no member is left half way.
    async fn uninterrupted<T: Send + 'static>(
        &self,
        call: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        match tokio::spawn(call).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            Err(_) => Err(self.closed()),
        }
    }

    fn closed(&self) -> Error {
        let device = self.to_string();
        Error::Closed { device }
    }

    /// Waits for the data to be within reach.
    async fn revived(&self, patience: Duration) -> Result<Life> {
        let start = Instant::now();
        loop {
            let life = self.state.lock().life();
            match life {
                Err(Error::Disconnected { .. }) if start.elapsed() < patience => sleep(POLL).await,
                other => return other,
            }
        }
    }

    pub fn status(&self) -> Status {
        let state = self.state.lock();
        let seats = || state.seats.iter().filter(|seat| !seat.retired);
        let mut members = Vec::new();
        for seat in seats() {
            let (name, behind) = (seat.entry.name.clone(), seat.behind.bytes());
            members.push(match &seat.link {
                None => MemberStatus::out(name, behind, state.troubles.get(&seat.entry.name)),
                Some(_) if seat.synced => MemberStatus::new(name, MemberState::Current, 0),
                Some(_) if !self.writer || seat.stuck => MemberStatus {
                    problem: seat.stuck.then(|| state.source_damaged(&name).to_string()),
                    ..MemberStatus::new(name, MemberState::Stale, behind)
                },
                Some(_) => MemberStatus::new(name, MemberState::Resyncing, behind),
            });
        }
        let given: Vec<_> = self.plan.places.iter().map(|p| p.stored_name()).collect();
        let is_as_given = given.len() == members.len()
            && members.iter().all(|member| given.contains(&member.name));
        let name = match is_as_given {
            true => self.to_string(),
            false => state.array_name(),
        };
        let status = Status {
            kind: Some(Kind::Mirror),
            id: Some(self.layout.id.to_string()),
            resync: state.resync,
            copied_bytes: state.copied,
            repaired_bytes: state.repaired,
            ..Status::plain(name, self.layout.size)
        };
        let mut status = status.with_members(members, state.life().err().as_ref());
        // A name that leads to no member is worth showing, but no copy is the worse for it.
        for (name, trouble) in &state.troubles {
            if seats().all(|seat| seat.entry.name != *name) {
                let stray = MemberStatus::out(name.clone(), 0, Some(trouble));
                status.members.push(stray);
            }
        }
        status
    }
}

impl fmt::Display for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.plan.fmt(f)
    }
}

struct Entrance(Arc<Mirror>);

impl fmt::Display for Entrance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl Connector for Entrance {
    async fn connect(&self) -> Result<Device> {
        let mirror = self.0.clone();
        match mirror.revived(10 * POLL).await {
            Ok(life) => Ok(Arc::new(io::Session { mirror, life })),
            Err(Error::Disconnected { device, cause }) => Err(Error::Unreachable {
                device,
                cause,
                advice: "bring that member back".into(),
            }),
            Err(error) => Err(error),
        }
    }
}

impl Drop for Entrance {
    fn drop(&mut self) {
        self.0.state.lock().stop(self.0.closed());
    }
}
