//! Serves a device over NBD: the listener, its limits, and a clean stop.

mod commands;
mod handshake;
mod intake;
mod replies;
mod room;
mod tls;
mod transmit;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use jbod_protocol::listen::{Roster, Seat, room_for_connections};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use self::handshake::{Handshake, Outcome};
pub use self::tls::Certificates;
use self::transmit::transmit;
use super::wire::{MAX_STRING, overdue};
use crate::Device;

const MAX_CONNECTIONS: usize = 2048;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);
/// How long a stop waits for the requests in flight and for their replies.
const PARTING_TIME: Duration = Duration::from_secs(5);

/// How a device is exported.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The export's name. The empty name leads to it as well.
    pub name: String,
    /// Whether writes are refused.
    pub read_only: bool,
    /// With these, a client must start TLS and prove itself before it learns anything.
    pub tls: Option<Certificates>,
    /// Whether an address other than loopback may be served without TLS.
    pub insecure: bool,
}

impl Options {
    /// Fails if [`run`] would refuse these options on a listener at `address`.
    pub fn check(&self, address: SocketAddr) -> Result<(), ExportError> {
        if self.name.len() > MAX_STRING || self.name.contains('\0') {
            return Err(ExportError::Name);
        }
        let private = address.ip().to_canonical().is_loopback();
        if private || self.tls.is_some() || self.insecure {
            return Ok(());
        }
        Err(ExportError::Exposed { address })
    }
}

/// Why an export cannot start, or did not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum ExportError {
    /// The address is not loopback, and nothing protects it.
    #[error(
        "{address} would open the volume to anyone who can reach it; \
         add --tls-certificates DIR, or --insecure on a network that you trust"
    )]
    Exposed { address: SocketAddr },

    /// The protocol cannot carry the export's name.
    #[error("the export's name is over {MAX_STRING} bytes or holds a NUL; choose another")]
    Name,

    /// A file of the certificate directory is missing or unfit.
    #[error(
        "{}: {cause}; the directory needs ca-cert.pem, server-cert.pem and server-key.pem",
        file.display()
    )]
    Certificate { file: PathBuf, cause: String },

    /// The listener is unusable.
    #[error("cannot listen: {0}")]
    Listener(io::Error),

    /// The last flush failed.
    #[error(transparent)]
    Flush(crate::Error),
}

/// What all connections share.
pub(super) struct Export {
    device: Device,
    options: Options,
    shared_room: Arc<Semaphore>,
    stop: CancellationToken,
}

/// A connection that has finished its handshake. It ends when the connection does.
type Session = BoxFuture<'static, io::Result<()>>;

impl Export {
    pub fn new(device: Device, options: Options) -> Arc<Self> {
        Arc::new(Self {
            device,
            options,
            shared_room: room::shared(),
            stop: CancellationToken::new(),
        })
    }

    /// Shakes hands within the deadline. `None` if the client only wanted to look.
    pub async fn admit<S>(self: Arc<Self>, mut stream: S) -> io::Result<Option<Session>>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let steps = async {
            let mut handshake = Handshake::greet(&self, &mut stream).await?;
            let tls = match handshake.haggle(&mut stream).await? {
                Outcome::Transmit(terms) => return Ok(Some(transmit(&self, stream, terms))),
                Outcome::StartTls(tls) => tls,
                Outcome::Left => return Ok(None),
            };
            let mut stream = Box::pin(tls.accept(stream)).await?;
            Ok(match handshake.haggle(&mut stream).await? {
                Outcome::Transmit(terms) => Some(transmit(&self, stream, terms)),
                Outcome::StartTls(_) | Outcome::Left => None,
            })
        };
        let outcome = timeout(HANDSHAKE_TIME, steps).await;
        outcome.unwrap_or_else(|_| Err(overdue("it did not finish its handshake in time")))
    }
}

/// Serves `device` until `shutdown` completes, then finishes what is in flight and flushes.
///
/// The process's limit on open files is raised to fit 2,048 connections, where it can be.
/// The device stays open. See the [module](super) for an example.
pub async fn run(
    listener: TcpListener,
    device: Device,
    options: Options,
    shutdown: impl Future<Output = ()>,
) -> Result<(), ExportError> {
    options.check(listener.local_addr().map_err(ExportError::Listener)?)?;
    let export = Export::new(device, options);
    let most = room_for_connections(MAX_CONNECTIONS);
    let roster = Roster::new(most, usize::MAX);
    let mut clients = JoinSet::new();
    let mut shutdown = pin!(shutdown);
    loop {
        let accepted = tokio::select! {
            biased;
            () = &mut shutdown => break,
            Some(_) = clients.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        match accepted {
            Ok((stream, peer)) => {
                let seat = roster.admit();
                if roster.occupied() > most {
                    tracing::warn!("NBD client {peer} refused: {most} are at work already");
                    continue;
                }
                let served = serve(export.clone(), stream, seat);
                clients.spawn(async move { served.await.map_err(|error| report(peer, &error)) });
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept an NBD client: {error}");
                roster.make_room();
                sleep(Duration::from_millis(50)).await;
            }
        }
    }
    drop(listener);
    export.stop.cancel();
    let parted = async { while clients.join_next().await.is_some() {} };
    let _ = timeout(PARTING_TIME, parted).await;
    clients.shutdown().await;
    if export.options.read_only {
        return Ok(());
    }
    export.device.flush().await.map_err(ExportError::Flush)
}

/// A connection can be evicted for a newer one until it has finished its handshake.
async fn serve(export: Arc<Export>, stream: TcpStream, seat: Seat) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(60));
    SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
    let session = tokio::select! {
        biased;
        () = export.stop.cancelled() => None,
        () = seat.evicted().cancelled() => None,
        session = export.clone().admit(stream) => session?,
    };
    let Some(session) = session else {
        return Ok(());
    };
    seat.protect(true);
    session.await
}

fn report(peer: SocketAddr, error: &io::Error) {
    let cause = jbod_protocol::printable(error.to_string().as_bytes());
    match error.kind() {
        io::ErrorKind::InvalidData | io::ErrorKind::TimedOut => {
            tracing::warn!("NBD client {peer} dropped: {cause}");
        }
        _ => tracing::debug!("NBD client {peer} left: {cause}"),
    }
}
