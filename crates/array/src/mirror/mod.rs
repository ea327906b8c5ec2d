//! A mirror: one writer keeps full copies on several members. See docs/formats/array.md.
//!
//! The mirror drops members and takes them back by itself. When it has lost the last one that is
//! sure to hold all flushed data, it fails as a lost connection does, and can be connected to again
//! once such a member is back. So the layer that waits out the restart of a plain server, and
//! writes unflushed data again, does the same for a mirror.
//!
//! - [`state`] and [`attach`]: all that is known, and how members come and go. No I/O.
//! - [`record`]: writes the labels.
//! - [`io`]: reads, writes and flushes.
//! - [`reconcile`]: makes one chunk equal on all members.
//! - [`resolve`]: removes the differences that a crash may have left.
//! - [`recover`]: the background work after a crash or a member's return.
//! - [`trim`]: gives a returning member room before it gets data.
//! - [`sweep`]: withdraws the intent where writing has ended.
//! - [`supervisor`]: watches one member, and reconnects it.
//! - [`scrub`], [`members`] and [`grow`]: what a user asks for.

mod attach;
mod fan_out;
mod grow;
mod io;
mod members;
mod reconcile;
mod record;
mod recover;
mod resolve;
mod scrub;
mod state;
mod supervisor;
mod sweep;
mod trim;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use jbod_device::range_locks::RangeLocks;
use jbod_device::{Connector, Device, Error, Result};
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use self::state::{SessionId, State};
use super::label::{ArrayId, Label, Layout};
use super::{Kind, MemberState, MemberStatus, Plan, Status, Survey};

/// How often someone who waits for the mirror looks at it.
const POLL: Duration = Duration::from_millis(50);

pub struct Mirror {
    plan: Plan,
    /// A copy of the state's, which can be read with or without its lock.
    layout: RwLock<Layout>,
    /// Whether this is the writer. An observer changes nothing on any member.
    writer: bool,
    state: Mutex<State>,
    /// Whoever changes data holds its range here, so all members see changes in one order.
    locks: RangeLocks,
    /// Held while labels are written. Taken after `flush_lock` and ranges, never before.
    label_lock: tokio::sync::Mutex<()>,
    flush_lock: tokio::sync::Mutex<()>,
    /// Held while a member is taken in or removed, and while the mirror grows.
    members_lock: tokio::sync::Mutex<()>,
    /// Tells the background task that there may be something to copy.
    work: Notify,
    stopped: CancellationToken,
}

impl Mirror {
    /// Starts from the label that the survey's verdict gave.
    pub(super) fn start(survey: Survey, truth: Label) -> Arc<Self> {
        let stopped = CancellationToken::new();
        let mirror = Arc::new(Self {
            layout: truth.layout.into(),
            writer: survey.writer,
            state: Mutex::new(State::new(&survey, truth, stopped.clone())),
            plan: survey.plan,
            locks: RangeLocks::default(),
            label_lock: Default::default(),
            flush_lock: Default::default(),
            members_lock: Default::default(),
            work: Notify::new(),
            stopped,
        });
        for finding in survey.findings {
            let held = finding.contact.map(|contact| {
                let connection = mirror.state.lock().attach(&*finding.place, &contact);
                (contact.connector, connection)
            });
            let fault = held.as_ref().err().cloned();
            mirror.start_supervisor(finding.place, held.ok(), fault);
        }
        if mirror.writer {
            mirror.spawn(mirror.clone().recover());
            mirror.spawn(mirror.clone().sweep());
        }
        mirror
    }

    /// The way in. Dropping it stops the mirror, as a crash would.
    pub(super) fn connector(self: &Arc<Self>) -> Arc<dyn Connector> {
        Arc::new(MirrorConnector(self.clone()))
    }

    fn layout(&self) -> Layout {
        *self.layout.read()
    }

    pub fn id(&self) -> ArrayId {
        self.layout().id
    }

    /// The name that leads to the members it has now.
    pub fn array_name(&self) -> String {
        self.state.lock().array_name()
    }

    /// The bytes that a member needs.
    pub fn member_size(&self) -> u64 {
        self.layout().origin() + self.layout().size
    }

    /// Runs a task for as long as the mirror runs.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    /// Whether it has been closed or taken over.
    pub fn has_stopped(&self) -> bool {
        self.stopped.is_cancelled()
    }

    pub async fn stopped(&self) {
        self.stopped.cancelled().await
    }

    /// Fails unless this is the writer, which a user has now asked to write.
    fn begin_command(&self) -> Result<()> {
        if !self.writer {
            return Err(self.read_only());
        }
        if std::mem::take(&mut self.state.lock().passive) {
            self.work.notify_one();
        }
        Ok(())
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
    async fn wait_available(&self, longest_wait: Duration) -> Result<SessionId> {
        let start = Instant::now();
        loop {
            let session = self.state.lock().session();
            match session {
                Err(Error::Disconnected { .. }) if start.elapsed() < longest_wait => {
                    sleep(POLL).await
                }
                other => return other,
            }
        }
    }

    pub fn status(&self) -> Status {
        let state = self.state.lock();
        let replicas = || state.replicas.iter().filter(|replica| !replica.retired);
        let mut members = Vec::new();
        for replica in replicas() {
            let (name, behind) = (replica.entry.name.clone(), replica.behind.bytes());
            members.push(match &replica.connection {
                None => MemberStatus::out(name, behind, state.faults.get(&replica.entry.name)),
                Some(_) if replica.synced => MemberStatus::new(name, MemberState::Current, 0),
                Some(_) if state.passive || replica.stuck => MemberStatus {
                    problem: replica
                        .stuck
                        .then(|| state.source_damaged(&name).to_string()),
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
            id: Some(self.layout().id.to_string()),
            resync: state.resync,
            copied_bytes: state.copied,
            repaired_bytes: state.repaired,
            ..Status::plain(name, self.layout().size)
        };
        let mut status = status.with_members(members, state.session().err().as_ref());
        // A name that leads to no member is worth showing, but no copy is the worse for it.
        for (name, fault) in &state.faults {
            if replicas().all(|replica| replica.entry.name != *name) {
                let stray = MemberStatus::out(name.clone(), 0, Some(fault));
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

struct MirrorConnector(Arc<Mirror>);

impl fmt::Display for MirrorConnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[async_trait]
impl Connector for MirrorConnector {
    async fn connect(&self) -> Result<Device> {
        let mirror = self.0.clone();
        match mirror.wait_available(10 * POLL).await {
            Ok(session) => Ok(Arc::new(io::Session { mirror, session })),
            Err(Error::Disconnected { device, cause }) => Err(Error::Unreachable {
                device,
                cause,
                advice: "bring that member back".into(),
            }),
            Err(error) => Err(error),
        }
    }
}

impl Drop for MirrorConnector {
    fn drop(&mut self) {
        self.0.state.lock().stop(self.0.closed());
    }
}
