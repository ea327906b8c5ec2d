//! One connection from its first byte to its last, and the reasons for which the server ends it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use jbod_protocol::WireError;
use jbod_protocol::listen::Seat;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::listener::Server;
use crate::{classic, extended};

/// Frees the mount of a classic client whose machine has gone: it sends no heartbeats.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5));

pub(crate) const ALLOWANCE: usize = 64 << 10;

/// Why a connection did not end in peace.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("it did not finish the TLS handshake in time")]
    SlowHandshake,
    #[error("it did not finish a packet in time")]
    SlowSender,
    #[error("it does not read its replies")]
    SlowReader,
    #[error("its place is needed for a newer connection")]
    Evicted,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Wire(error.into())
    }
}

/// The two directions of a connection.
pub(crate) struct Transport {
    pub(crate) source: Box<dyn AsyncRead + Send + Unpin>,
    pub(crate) sink: Box<dyn AsyncWrite + Send + Unpin>,
    /// What has been read from `source` and not yet decoded.
    pub(crate) unread: BytesMut,
}

impl Transport {
    fn new<R, W>((source, sink): (R, W)) -> Self
    where
        R: AsyncRead + Send + Unpin + 'static,
        W: AsyncWrite + Send + Unpin + 'static,
    {
        Self {
            source: Box::new(source),
            sink: Box::new(sink),
            unread: BytesMut::new(),
        }
    }
}

/// Who is served, and by what.
pub(crate) struct Client {
    pub(crate) server: Arc<Server>,
    pub(crate) peer: SocketAddr,
    pub(crate) seat: Seat,
    /// Bytes for small reads without a grant, which so never wait for another connection.
    pub(crate) allowance: Arc<Semaphore>,
}

pub(crate) async fn serve(server: Arc<Server>, stream: TcpStream, peer: SocketAddr, seat: Seat) {
    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
    tracing::info!(
        "new client connection from {} port {}",
        peer.ip(),
        peer.port()
    );
    server.counters.accepted.add(1);
    let allowance = Arc::new(Semaphore::new(ALLOWANCE));
    let client = Client {
        server,
        peer,
        seat,
        allowance,
    };
    let outcome = client
        .seat
        .evicted()
        .run_until_cancelled(run_protocols(&client, stream))
        .await;
    match outcome.unwrap_or(Err(Fault::Evicted)) {
        Err(fault) if !is_hang_up(&fault) => {
            client.server.counters.dropped.add(1);
            tracing::warn!(
                "closing the connection from {} port {}: {fault}",
                peer.ip(),
                peer.port()
            );
        }
        _ => tracing::info!(
            "client closed connection\nclosing connection to {} port {}",
            peer.ip(),
            peer.port()
        ),
    }
}

async fn run_protocols(client: &Client, stream: TcpStream) -> Result<(), Fault> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&KEEPALIVE)?;
    let mut transport = match &client.server.key {
        None => Transport::new(stream.into_split()),
        Some(key) => {
            let secured = timeout(client.server.deadline, key.accept(stream)).await;
            Transport::new(tokio::io::split(
                secured.map_err(|_| Fault::SlowHandshake)??,
            ))
        }
    };
    match classic::serve(client, &mut transport).await? {
        classic::Outcome::Closed => Ok(()),
        classic::Outcome::Extended => extended::serve(client, transport).await,
    }
}

fn is_hang_up(fault: &Fault) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(fault, Fault::Wire(WireError::Io(error))
        if matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof))
}
