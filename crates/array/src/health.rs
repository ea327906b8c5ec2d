//! Learns how an open volume is from the outcomes of its calls, and from those of the probes that
//! keep its connections alive. A status taken here costs no I/O.

use std::sync::{Arc, Weak};
use std::time::{Duration, SystemTime};
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::{Address, BlockDevice, Connector, Device, Error, Extent, Result, Space};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Health, MemberStatus, Status};

/// For this long after an answer, the lease is taken to hold without asking.
const ANSWER_VALID: Duration = Duration::from_secs(1);
/// An answer dates from at most this long after its call began: the rest of the time may have been
/// a pause of this process, with the answer waiting in a socket.
const LONGEST_CALL: Duration = Duration::from_secs(2);
/// Disks that finish no write or flush for this long are reported, well before the call times out.
const STALL: Duration = Duration::from_secs(10);
/// A full or failing disk takes some calls and fails others, so a failure is shown for this long.
const DISK_FAULT_SHOWN: Duration = Duration::from_secs(10);

/// What the calls on one member, or on a whole mirror, have shown.
pub struct Tracker {
    /// The name that a status lists it by.
    name: String,
    /// An address of the volume that it holds.
    address: Address,
    state: Mutex<State>,
    /// Makes one probe serve all who wait for it.
    probing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    /// Counts connections, so that a late failure of an earlier one is ignored.
    connection: u64,
    /// The last failure of each sort of call, until one of that sort succeeds.
    read_fault: Option<Error>,
    write_fault: Option<Error>,
    last_disk_fault: Option<(Instant, Error)>,
    /// On the clock that runs on while the machine sleeps.
    answered: Option<SystemTime>,
    /// The writes and flushes in flight, and since when none of them has ended.
    writing: Option<(usize, Instant)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Call {
    /// It may succeed without reaching the disks, so only its failure says anything.
    Query,
    Read,
    Write,
    Flush,
}

/// Whether the disks are within reach, and only failed a call.
fn is_disk_fault(error: &Error) -> bool {
    matches!(error, Error::NoSpace { .. } | Error::Io { .. })
}

/// Whether the error is about the request or a few bytes, and not about the device.
fn is_about_the_call(error: &Error) -> bool {
    matches!(
        error,
        Error::OutOfRange { .. } | Error::Damaged { .. } | Error::ReadOnly { .. }
    )
}

fn is_final(error: &Error) -> bool {
    matches!(error, Error::Fenced { .. } | Error::WritesLost { .. })
}

impl State {
    /// The worst fault that stands.
    fn fault(&self) -> Option<&Error> {
        let faults = self.read_fault.iter().chain(&self.write_fault);
        faults.max_by_key(|error| (is_final(error), !is_disk_fault(error)))
    }

    /// That, or else what has just been wrong or is about to be.
    fn problem(&self, device: &str) -> Option<Error> {
        let recent = (self.last_disk_fault.as_ref())
            .and_then(|(when, error)| (when.elapsed() < DISK_FAULT_SHOWN).then_some(error));
        (self.fault().or(recent).cloned()).or_else(|| self.stall(device))
    }

    fn stall(&self, device: &str) -> Option<Error> {
        let waited = Some(self.writing?.1.elapsed()).filter(|&waited| waited >= STALL)?;
        let cause = format!("a write has waited {} s; check the disk", waited.as_secs());
        Some(Error::Io {
            device: device.into(),
            cause: Arc::new(io::Error::other(cause)),
        })
    }

    fn note(&mut self, call: Call, began: SystemTime, error: Option<&Error>) {
        if self.fault().is_some_and(is_final) {
            return;
        }
        if let Some(error) = error.filter(|error| is_disk_fault(error)) {
            self.last_disk_fault = Some((Instant::now(), error.clone()));
        }
        match (error, call) {
            (Some(error), _) if is_about_the_call(error) => {}
            (Some(error), Call::Query | Call::Read) => {
                // Why it cannot be reached now says more than how a write lost it.
                if matches!(error, Error::Unreachable { .. }) {
                    (self.write_fault).take_if(|older| !is_disk_fault(older));
                }
                self.read_fault = Some(error.clone());
            }
            (Some(error), Call::Write | Call::Flush) => self.write_fault = Some(error.clone()),
            (None, Call::Query) => {}
            (None, Call::Flush) => {
                (self.write_fault).take_if(|error| !matches!(error, Error::NoSpace { .. }));
            }
            (None, Call::Read | Call::Write) => {
                self.read_fault = None;
                self.write_fault.take_if(|_| call == Call::Write);
                let answered = SystemTime::now().min(began + LONGEST_CALL);
                self.answered = Some(answered);
            }
        }
    }
}

impl Tracker {
    /// A tracker, and a connector whose every call it sees.
    pub fn attach(
        inner: Arc<dyn Connector>,
        name: String,
        address: Address,
    ) -> (Arc<Self>, Arc<dyn Connector>) {
        let tracker = Arc::new(Self {
            name,
            address,
            state: Mutex::default(),
            probing: Default::default(),
        });
        (
            tracker.clone(),
            Arc::new(TrackedConnector { inner, tracker }),
        )
    }

    /// Whether it has answered of late, and not been lost since. Fails if it is lost for good.
    fn is_confirmed(&self) -> Result<bool> {
        let state = self.state.lock();
        let is_recent = |time: SystemTime| time.elapsed().is_ok_and(|age| age < ANSWER_VALID);
        match state.fault() {
            Some(error) if is_final(error) => Err(error.clone()),
            Some(error) if !is_disk_fault(error) => Ok(false),
            _ => Ok(state.answered.is_some_and(is_recent)),
        }
    }

    async fn confirm(&self, volume: &Device) -> Result<()> {
        if self.is_confirmed()? {
            return Ok(());
        }
        let _in_turn = self.probing.lock().await;
        if self.is_confirmed()? {
            return Ok(());
        }
        match volume.read(self.address, 1).await {
            Err(error) if !is_disk_fault(&error) && !is_about_the_call(&error) => Err(error),
            _ => Ok(()),
        }
    }
}

/// The trackers of one open volume. They do not keep it open.
pub struct Trackers {
    volume: Weak<dyn BlockDevice>,
    first_size: u64,
    all: Vec<Arc<Tracker>>,
}

impl Trackers {
    pub fn new(volume: &Device, all: Vec<Arc<Tracker>>) -> Self {
        let (first_size, volume) = (volume.size(), Arc::downgrade(volume));
        Self {
            volume,
            first_size,
            all,
        }
    }

    /// Adds to a status the faults that stand now, and what the volume has grown by.
    pub fn apply_to(&self, status: &mut Status) {
        if let Some(volume) = self
            .volume
            .upgrade()
            .filter(|_| status.size == self.first_size)
        {
            status.size = volume.size();
        }
        for tracker in &self.all {
            let Some(fault) = tracker.state.lock().problem(&tracker.name) else {
                continue;
            };
            let mut members = status.members.iter_mut();
            if let Some(member) = members.find(|member| member.name == tracker.name) {
                *member = MemberStatus::out(tracker.name.clone(), 0, Some(&fault));
            }
            if status.health != Health::Unavailable {
                status.problem = Some(fault.to_string());
                status.health = match is_disk_fault(&fault) {
                    true => Health::Degraded,
                    false => Health::Unavailable,
                };
            }
        }
    }

    /// Succeeds once every part of the volume has answered within the last second.
    pub async fn confirm(&self) -> Result<()> {
        for tracker in &self.all {
            if !tracker.is_confirmed()? {
                let device = tracker.name.clone();
                let volume = self.volume.upgrade().ok_or(Error::Closed { device })?;
                try_join_all(self.all.iter().map(|tracker| tracker.confirm(&volume))).await?;
                break;
            }
        }
        Ok(())
    }
}

struct TrackedConnector {
    inner: Arc<dyn Connector>,
    tracker: Arc<Tracker>,
}

#[async_trait]
impl Connector for TrackedConnector {
    async fn connect(&self) -> Result<Device> {
        let connected = self.inner.connect().await;
        let state = &mut *self.tracker.state.lock();
        let inner = connected.inspect_err(|error| {
            state.note(Call::Query, SystemTime::now(), Some(error));
        })?;
        for fault in [&mut state.read_fault, &mut state.write_fault] {
            fault.take_if(|error| !is_disk_fault(error));
        }
        state.connection += 1;
        Ok(Arc::new(TrackedDevice {
            inner,
            tracker: self.tracker.clone(),
            connection: state.connection,
        }))
    }
}

struct TrackedDevice {
    inner: Device,
    tracker: Arc<Tracker>,
    connection: u64,
}

/// Counts a write or a flush as in flight for as long as it lives.
struct Writing<'a>(&'a Tracker);

impl<'a> Writing<'a> {
    fn begin(tracker: &'a Tracker) -> Self {
        let writing = &mut tracker.state.lock().writing;
        writing.get_or_insert_with(|| (0, Instant::now())).0 += 1;
        Self(tracker)
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        let writing = &mut self.0.state.lock().writing;
        let others = writing.map_or(0, |(count, _)| count - 1);
        *writing = (others > 0).then(|| (others, Instant::now()));
    }
}

impl TrackedDevice {
    async fn run<T>(&self, call: Call, work: impl Future<Output = Result<T>>) -> Result<T> {
        let began = SystemTime::now();
        let _writing =
            matches!(call, Call::Write | Call::Flush).then(|| Writing::begin(&self.tracker));
        let outcome = work.await;
        let mut state = self.tracker.state.lock();
        if state.connection == self.connection {
            state.note(call, began, outcome.as_ref().err());
        }
        outcome
    }
}

impl Call {
    fn of_length(self, len: u64) -> Self {
        if len == 0 { Self::Query } else { self }
    }
}

#[async_trait]
impl BlockDevice for TrackedDevice {
    fn size(&self) -> u64 {
        self.inner.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let call = Call::Read.of_length(len as u64);
        self.run(call, self.inner.read(at, len)).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let call = Call::Write.of_length(data.len() as u64);
        self.run(call, self.inner.write(at, data)).await
    }

    fn is_copy_on_write(&self) -> bool {
        self.inner.is_copy_on_write()
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        let call = Call::Write.of_length(data.len() as u64);
        self.run(call, self.inner.write_from_reserve(at, data))
            .await
    }

    /// A refusal says nothing of the member's health.
    async fn grow(&self, size: u64) -> Result<()> {
        self.inner.grow(size).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let call = Call::Write.of_length(extent.len);
        self.run(call, self.inner.discard(extent)).await
    }

    async fn flush(&self) -> Result<()> {
        self.run(Call::Flush, self.inner.flush()).await
    }

    async fn write_in_stages(&self, stages: &[jbod_device::Stage]) -> Result<bool> {
        let (began, _writing) = (SystemTime::now(), Writing::begin(&self.tracker));
        let outcome = self.inner.write_in_stages(stages).await;
        let mut state = self.tracker.state.lock();
        // After `false`, the calls that follow tell how the member is.
        if state.connection == self.connection && !matches!(outcome, Ok(false)) {
            if stages.iter().any(|stage| !stage.is_empty()) {
                state.note(Call::Write, began, outcome.as_ref().err());
            }
            state.note(Call::Flush, began, outcome.as_ref().err());
        }
        outcome
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.run(Call::Query, self.inner.next_data(within)).await
    }

    async fn space(&self) -> Option<Space> {
        self.inner.space().await
    }

    async fn close(&self) -> Result<()> {
        self.inner.close().await
    }
}

impl fmt::Display for TrackedConnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

impl fmt::Display for TrackedDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_that_died_under_a_write_is_shown_as_unreachable_afterwards() {
        let (device, cause) = (String::from("a"), Arc::new(io::Error::other("gone")));
        let lost = Error::Disconnected {
            device: device.clone(),
            cause: cause.clone(),
        };
        let refused = Error::Unreachable {
            device,
            cause,
            advice: String::new(),
        };
        let mut state = State::default();
        state.note(Call::Write, SystemTime::now(), Some(&lost));
        state.note(Call::Query, SystemTime::now(), Some(&refused));
        assert!(matches!(state.fault(), Some(Error::Unreachable { .. })));
    }
}
