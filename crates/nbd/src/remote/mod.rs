//! Any NBD export as a member: `nbd://HOST[:PORT][/EXPORT]`.

mod connection;
mod disk;
mod driver;
mod handshake;
pub(super) mod lease;
mod leased;
mod pause;
mod replies;
mod target;

use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use jbod_device::{BlockDevice, Connector, Device, Error, Result};
use jbod_member::endpoint::Endpoint;
use jbod_member::{Options, Role};
use socket2::{SockRef, TcpKeepalive};
use tokio::time::timeout;

use self::connection::Connection;
pub(super) use self::connection::Stream;
use self::disk::Disk;
use self::driver::Lifecycle;
use self::handshake::{ExportInfo, Failure, negotiate, ping};
use self::lease::Lease;
use self::leased::LeasedDisk;
use self::target::Target;
use super::claim::Locator;
use super::wire::{answer, disconnected, feature, timed_out};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(4);
/// How soon a host that has restarted is made to reset a connection that it has forgotten.
const KEEPALIVE: Duration = Duration::from_secs(5);

/// Opens a connection to the server.
pub(super) type Dial =
    Arc<dyn Fn() -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

/// The way to an NBD export.
///
/// NBD has no lease. A writer therefore keeps a claim in the export, in a page that its caller
/// names. It refuses a second writer, and a later one takes it over in five seconds after a crash.
/// Content for which the caller names no page is left exactly as it is, and is not guarded.
///
/// An export that is read-only can be opened, and fails writes with [`Error::ReadOnly`].
pub struct Remote {
    target: Target,
    dial: Dial,
    options: Options,
    /// An observer never takes it.
    lease: Arc<Lease>,
    history: tokio::sync::Mutex<History>,
}

/// What a writer remembers of its connections.
#[derive(Default)]
struct History {
    size: Option<u64>,
    previous: Option<Arc<Lifecycle>>,
}

impl Remote {
    /// Takes `HOST[:PORT][/EXPORT]`, the text after `nbd://`, and does not connect yet. Of
    /// `options`, the role and the timeout count.
    pub fn new(name: &str, options: &Options, claim_page: Locator) -> Result<Self> {
        let target = Target::parse(name).map_err(|flaw| Error::Io {
            device: format!("nbd://{}", jbod_net::printable(name.as_bytes())),
            cause: Arc::new(io::Error::new(
                io::ErrorKind::InvalidInput,
                format!("{flaw}; write it like nbd://HOST[:PORT][/EXPORT]"),
            )),
        })?;
        let (address, writes) = (target.endpoint.clone(), options.role == Role::Writer);
        Ok(Self {
            target,
            dial: Arc::new(move || Box::pin(dial(address.clone(), writes))),
            options: options.clone(),
            lease: Arc::new(Lease::new(&options.holder(), claim_page)),
            history: tokio::sync::Mutex::default(),
        })
    }

    /// The program that writes the export now, if its claim shows one. This can take three seconds.
    pub async fn writer(&self) -> Option<String> {
        let disk = self.observe().await.ok()?;
        let holder = self.lease.holder(&disk).await;
        let _ = disk.close().await;
        holder
    }

    async fn observe(&self) -> Result<Disk> {
        let connection = self.connection().await?;
        let size = connection.export.size;
        Ok(Disk::new(connection, size, false))
    }

    #[cfg(test)]
    pub(super) fn through(self, dial: Dial) -> Self {
        Self { dial, ..self }
    }

    async fn connection(&self) -> Result<Connection> {
        let steps = async {
            let mut stream = (self.dial)().await?;
            let export = negotiate(&mut stream, &self.target.export).await?;
            Ok((stream, export))
        };
        let limit = (self.options.timeout).clamp(CONNECT_TIMEOUT / 2, CONNECT_TIMEOUT);
        let late =
            |_| Err(timed_out(format!("no NBD server answered in {} s", limit.as_secs())).into());
        let outcome = timeout(limit, steps).await.unwrap_or_else(late);
        let (stream, export) = outcome.map_err(|failure| self.explain(failure))?;
        let dial = self.dial.clone();
        let ping = Box::new(move || -> BoxFuture<'static, bool> {
            let dialled = dial();
            Box::pin(async { async { ping(dialled.await?).await }.await.is_ok() })
        });
        let name = self.to_string();
        Ok(Connection::start(
            stream,
            name,
            export,
            self.options.clone(),
            ping,
            (self.options.role == Role::Writer).then(|| self.lease.clone()),
        ))
    }

    fn explain(&self, failure: Failure) -> Error {
        let (cause, advice) = match failure {
            Failure::Io(cause) => match cause.kind() {
                io::ErrorKind::InvalidData => {
                    let (device, violation) = (self.to_string(), cause.to_string());
                    return Error::Protocol { device, violation };
                }
                io::ErrorKind::TimedOut => (
                    cause,
                    "check the port and the server; qemu-nbd needs --shared=0",
                ),
                _ => (
                    cause,
                    "start an NBD server there, such as `nbdkit file IMAGE`",
                ),
            },
            Failure::Denied(kind, message) => {
                let (what, advice) = match kind {
                    answer::UNKNOWN => {
                        ("it has no such export", "`nbdinfo --list` shows its names")
                    }
                    answer::TLS_REQUIRED => (
                        "it requires TLS, which nbd:// members lack",
                        "reach it through `nbdkit nbd nbds://...` on loopback",
                    ),
                    _ => ("it refused", "see its log"),
                };
                let cause = match message.is_empty() {
                    true => io::Error::other(what),
                    false => io::Error::other(format!("{what} ({message})")),
                };
                (cause, advice)
            }
        };
        self.unreachable(cause, advice)
    }

    fn unreachable(&self, cause: io::Error, advice: &str) -> Error {
        Error::Unreachable {
            device: self.to_string(),
            cause: Arc::new(cause),
            advice: advice.to_owned(),
        }
    }

    /// Waits for the server to close the connection before, after which none of its changes can
    /// overtake ours. A server that has lost that connection resets it, which does as well.
    async fn drain(&self, previous: &Lifecycle) -> Result<()> {
        let closed = timeout(CONNECT_TIMEOUT / 2, previous.gone.cancelled()).await;
        closed.map_err(|_| {
            let cause = timed_out("it is still busy with writes of an earlier connection");
            self.unreachable(cause, "check its disk, or restart it")
        })
    }

    fn warn_of(&self, export: &ExportInfo) {
        if !export.has(feature::FLUSH | feature::FUA | feature::READ_ONLY) {
            tracing::warn!("{self} cannot flush: a power cut loses whatever its server caches");
        }
    }
}

async fn dial(address: Endpoint, writes: bool) -> io::Result<Box<dyn Stream>> {
    let stream = address.dial().await?;
    let keepalive = TcpKeepalive::new()
        .with_time(KEEPALIVE)
        .with_interval(KEEPALIVE);
    SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    if writes {
        // A connection that is given up must not go on delivering its writes.
        stream.set_zero_linger()?;
    }
    Ok(Box::new(stream))
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.target.fmt(f)
    }
}

#[async_trait]
impl Connector for Remote {
    async fn connect(&self) -> Result<Device> {
        if self.options.role == Role::Observer {
            return Ok(Arc::new(self.observe().await?));
        }
        let lease = &self.lease;
        let mut history = self.history.lock().await;
        if let Some(previous) = &history.previous {
            let cause = io::Error::other("a newer one has replaced it");
            previous.end(disconnected(&self.to_string(), cause));
        }
        let connection = self.connection().await?;
        if let Some(previous) = &history.previous {
            self.drain(previous).await?;
        }
        history.previous = Some(connection.lifecycle.clone());
        let export = connection.export;
        let (resuming, size) = (history.size.is_some(), history.size.unwrap_or(export.size));
        let writable = !export.has(feature::READ_ONLY);
        let disk = Disk::new(connection, size, writable);
        // Only a claim can tell an export that has grown from another export.
        let claimed = lease.resume(&disk)?;
        if export.size < size || (export.size > size && !claimed) {
            let device = self.to_string();
            return Err(Error::Swapped { device });
        }
        let device: Device = match writable || claimed {
            true => Arc::new(LeasedDisk::open(disk, lease.clone(), resuming).await?),
            false => Arc::new(disk),
        };
        if history.size.replace(size).is_none() {
            self.warn_of(&export);
        }
        Ok(device)
    }
}
