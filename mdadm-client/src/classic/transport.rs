//! The streams that classic commands travel on: TCP, or a pipe to an embedded device.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use jbod_enclosure::{ClassicSession, Enclosure, Geometry};
use jbod_member::endpoint::Endpoint;
pub(super) use jbod_member::wire_error;
use jbod_protocol::classic::Edition;
use jbod_protocol::{DEFAULT_PORT, WireError};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::TcpStream;
use tokio_util::codec::Framed;

use crate::{Error, Result};

pub trait Transport: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static {
    /// Acknowledges at once what has arrived.
    ///
    /// The vendor's server holds each reply back until the one before is acknowledged (Nagle's
    /// algorithm). Left to the kernel's timer, every batch of commands would take 40 ms.
    fn acknowledge(&self) {}
}

impl Transport for TcpStream {
    #[cfg(target_os = "linux")]
    fn acknowledge(&self) {
        // Without it, replies only come later.
        let _ = self.set_quickack(true);
    }
}

impl Transport for DuplexStream {}

pub async fn connect(server: &str, timeout: Duration) -> Result<TcpStream> {
    let scheme = server.split_once("://");
    let scheme = scheme.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("jbod"));
    let endpoint = Endpoint::parse(scheme.map_or(server, |(_, rest)| rest), DEFAULT_PORT);
    let connected = match &endpoint {
        Ok(endpoint) => tokio::time::timeout(timeout, endpoint.dial()).await,
        Err(flaw) => Ok(Err(io::Error::other(*flaw))),
    };
    let connected = connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    connected.map_err(|cause| Error::Unreachable {
        device: server.to_owned(),
        advice: match (cause.kind(), endpoint.map(|endpoint| endpoint.port)) {
            (io::ErrorKind::ConnectionRefused, Ok(port)) => {
                format!("start a server there with `jbod_server -p {port}`")
            }
            _ => "check the address, which is HOST or HOST:PORT".into(),
        },
        cause: Arc::new(cause),
    })
}

/// Connects again to a server that has been reached.
pub async fn reconnect(address: SocketAddr) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

pub fn silence(timeout: Duration) -> io::Error {
    let silence = format!("no answer in {}", humantime::format_duration(timeout));
    io::Error::new(io::ErrorKind::TimedOut, silence)
}

/// A pipe to scratch disks in memory, which last as long as it does.
pub fn embedded(edition: Edition) -> DuplexStream {
    let (near, far) = tokio::io::duplex(64 << 10);
    tokio::spawn(async move {
        let disks = Enclosure::scratch(Geometry::CLASSIC);
        let mut session = ClassicSession::new(disks, "embedded").with_edition(edition);
        let mut packets = Framed::new(far, edition);
        while let Some(request) = packets.next().await {
            packets.send(session.execute(&request?).await).await?;
        }
        Ok::<(), WireError>(())
    });
    near
}
