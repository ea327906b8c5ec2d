//! A `local:` member: the enclosure that a server would serve, embedded in this process.
//!
//! A call that the disk does not answer in time ends its device, as a lost connection would. The
//! next connection resumes the grant on the same open enclosure, and so queues behind the change
//! that hangs: nothing is read or written until that one is over.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Device, Error, Extent, Result, Space};
use jbod_enclosure::{self as enclosure, Enclosure, Geometry, Observer, OpenOptions, Writer};
use parking_lot::Mutex;

use super::{History, Member, Options, Role, Status, timed_out};

/// The enclosure that a member's connections share.
#[derive(Default)]
pub(super) struct Opened {
    /// It stays open for as long as one of its devices lives.
    enclosure: Mutex<Weak<Enclosure>>,
    /// Keeps it open, and its directory locked, from a stall until its disk answers again.
    stalled: Mutex<Option<Arc<Enclosure>>>,
}

pub(super) async fn status(member: &Member, directory: &Path) -> Result<Status> {
    let calls = Calls::new(member);
    let observer = calls.run(false, Observer::open(directory)).await?;
    let (status, geometry) = (
        calls.run(false, observer.status()).await?,
        observer.geometry(),
    );
    Ok(Status {
        size: geometry.size(),
        disks: geometry.disks(),
        disk_size: geometry.disk_size(),
        identity: observer.identity(),
        persistent: true,
        classic_only: false,
        generation: status.generation,
        writer: status.writer,
    })
}

pub(super) async fn connect(
    member: &Member,
    directory: &Path,
    history: &mut History,
) -> Result<Device> {
    let mut calls = Calls::new(member);
    if member.options.role == Role::Observer {
        let observer = calls.run(false, Observer::open(directory)).await?;
        member.check_identity(history, observer.identity(), observer.geometry().size())?;
        return Ok(Arc::new(LocalObserver { calls, observer }));
    }
    let earlier = history.local.enclosure.lock().upgrade();
    let enclosure = match earlier {
        Some(earlier) => earlier,
        None => {
            let mut options = OpenOptions::default();
            options.holder = Some(member.options.holder());
            let size = member.options.create.filter(|_| history.disks.is_none());
            let geometry = size.map(|size| Geometry::new(16, size.div_ceil(4096) * 256));
            options.create = geometry
                .transpose()
                .map_err(|error| calls.translate(error))?;
            // No deadline: recovery after a power cut may rightly read for minutes.
            let opened = Enclosure::open(directory, &options).await;
            Arc::new(opened.map_err(|error| calls.translate(error))?)
        }
    };
    member.check_identity(history, enclosure.identity(), enclosure.geometry().size())?;
    *history.local.enclosure.lock() = Arc::downgrade(&enclosure);
    *history.local.stalled.lock() = None;
    calls.opened = Arc::downgrade(&history.local);
    let holder = member.options.holder();
    let writer = calls
        .run(true, enclosure.acquire(&holder, history.generation))
        .await?;
    history.generation = Some(writer.generation());
    Ok(Arc::new(LocalWriter {
        calls,
        enclosure,
        writer,
    }))
}

/// Gives calls on an enclosure their deadline, and their errors the member's name.
struct Calls {
    name: String,
    options: Options,
    ended: OnceLock<Error>,
    /// Leads nowhere for an observer, or once the member is gone.
    opened: Weak<Opened>,
}

impl Calls {
    fn new(member: &Member) -> Self {
        Self {
            name: member.name.clone(),
            options: member.options.clone(),
            ended: OnceLock::new(),
            opened: Weak::new(),
        }
    }

    fn check(&self) -> Result<()> {
        self.ended.get().cloned().map_or(Ok(()), Err)
    }

    fn close(&self) {
        if let Some(opened) = self.opened.upgrade() {
            (*opened.enclosure.lock(), *opened.stalled.lock()) = (Weak::new(), None);
        }
        let _ = self.ended.set(Error::Closed {
            device: self.name.clone(),
        });
    }

    async fn run<T>(
        &self,
        syncs: bool,
        call: impl Future<Output = Result<T, enclosure::Error>>,
    ) -> Result<T> {
        self.check()?;
        let timeout = self.options.request_timeout(syncs);
        match tokio::time::timeout(timeout, call).await {
            Ok(outcome) => outcome.map_err(|error| self.translate(error)),
            Err(_) => Err(self.ended.get_or_init(|| self.stall(timeout)).clone()),
        }
    }

    fn stall(&self, timeout: Duration) -> Error {
        if let Some(opened) = self.opened.upgrade() {
            let enclosure = opened.enclosure.lock().upgrade();
            *opened.stalled.lock() = enclosure;
        }
        let what = format!("the disk did not answer in {} s", timeout.as_secs());
        timed_out(&self.name, what)
    }

    async fn space(
        &self,
        call: impl Future<Output = Result<Option<enclosure::Space>, enclosure::Error>>,
    ) -> Option<Space> {
        let space = self.run(false, call).await.ok()??;
        Some(Space::new(space.holes, space.free, space.file_system))
    }

    fn translate(&self, error: enclosure::Error) -> Error {
        let device = self.name.clone();
        match error {
            enclosure::Error::Damaged(bytes) => Error::Damaged {
                device,
                extent: to_extent(bytes),
            },
            enclosure::Error::NoSpace => Error::NoSpace { device },
            enclosure::Error::InUse(holder) | enclosure::Error::Busy(holder) => {
                Error::Busy { device, holder }
            }
            enclosure::Error::Fenced => Error::Fenced { device },
            enclosure::Error::Ended => {
                let cause = Arc::new(io::Error::other("the disks have been opened again"));
                self.ended
                    .get_or_init(|| Error::Disconnected { device, cause })
                    .clone()
            }
            enclosure::Error::Missing => Error::Unreachable {
                cause: Arc::new(io::Error::new(
                    io::ErrorKind::NotFound,
                    "there are no disks there",
                )),
                advice: format!("check the path, or make them with `jbodadm create {device}`"),
                device,
            },
            enclosure::Error::Io(cause) => Error::Io { device, cause },
            other => Error::Io {
                device,
                cause: Arc::new(io::Error::other(other)),
            },
        }
    }
}

fn to_extent(bytes: Range<u64>) -> Extent {
    Extent::new(Address(bytes.start), bytes.end - bytes.start)
}

struct LocalWriter {
    calls: Calls,
    enclosure: Arc<Enclosure>,
    writer: Writer,
}

#[async_trait]
impl BlockDevice for LocalWriter {
    fn size(&self) -> u64 {
        self.enclosure.geometry().size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        self.calls.run(false, self.writer.read(at.0, len)).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        Extent::new(at, data.len() as u64).check_within(self.size())?;
        self.calls.run(false, self.writer.write(at.0, data)).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        extent.check_within(self.size())?;
        super::discard_in_steps(self, extent, |step| {
            self.calls
                .run(true, self.writer.discard(step.start.0, step.len))
        })
        .await
    }

    async fn flush(&self) -> Result<()> {
        self.calls.run(true, self.writer.flush()).await
    }

    async fn grow(&self, size: u64) -> Result<()> {
        self.calls.run(true, self.writer.grow(size)).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        let run = self.enclosure.next_data(within.start.0, within.len);
        Ok(self.calls.run(false, run).await?.map(to_extent))
    }

    async fn space(&self) -> Option<Space> {
        self.calls.space(self.enclosure.space()).await
    }

    async fn close(&self) -> Result<()> {
        // A device that a later one has replaced must not close the disks under that one.
        self.calls.run(false, async { self.writer.renew() }).await?;
        let outcome = self.calls.run(true, self.enclosure.close()).await;
        self.calls.close();
        outcome
    }
}

struct LocalObserver {
    calls: Calls,
    observer: Observer,
}

#[async_trait]
impl BlockDevice for LocalObserver {
    fn size(&self) -> u64 {
        self.observer.geometry().size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        self.calls.run(false, self.observer.read(at.0, len)).await
    }

    async fn write(&self, _: Address, _: Bytes) -> Result<()> {
        Err(Error::ReadOnly {
            device: self.to_string(),
        })
    }

    async fn discard(&self, _: Extent) -> Result<()> {
        Err(Error::ReadOnly {
            device: self.to_string(),
        })
    }

    async fn flush(&self) -> Result<()> {
        self.calls.check()
    }

    async fn grow(&self, _: u64) -> Result<()> {
        Err(Error::ReadOnly {
            device: self.to_string(),
        })
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        let run = self.observer.next_data(within.start.0, within.len);
        Ok(self.calls.run(false, run).await?.map(to_extent))
    }

    async fn space(&self) -> Option<Space> {
        self.calls.space(self.observer.space()).await
    }

    async fn close(&self) -> Result<()> {
        self.calls.close();
        Ok(())
    }
}

impl fmt::Display for LocalWriter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.calls.name)
    }
}

impl fmt::Display for LocalObserver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.calls.name)
    }
}
