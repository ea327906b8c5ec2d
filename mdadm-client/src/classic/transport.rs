//! The streams that classic commands travel on: TCP, or a pipe to an embedded device.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use jbod_enclosure::{ClassicSession, Enclosure, Geometry};
use jbod_protocol::classic::Codec;
use jbod_protocol::{DEFAULT_PORT, WireError};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::TcpStream;
use tokio_util::codec::Framed;

use crate::member::endpoint::Endpoint;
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
    let attempt = async {
        let address = server.strip_prefix("jbod://").unwrap_or(server);
        let endpoint = Endpoint::parse(address, DEFAULT_PORT).map_err(io::Error::other)?;
        endpoint.dial().await
    };
    let connected = tokio::time::timeout(timeout, attempt).await;
    let connected = connected.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    connected.map_err(|cause| Error::Unreachable {
        device: server.to_owned(),
        advice: match cause.kind() {
            io::ErrorKind::ConnectionRefused => "start a server there with `jbod_server`",
            _ => "check the address, which is HOST or HOST:PORT",
        }
        .to_owned(),
        cause: Arc::new(cause),
    })
}

/// A pipe to scratch disks in memory, which last as long as it does.
pub fn embedded() -> DuplexStream {
    let (near, far) = tokio::io::duplex(64 << 10);
    tokio::spawn(async move {
        let mut session = ClassicSession::new(Enclosure::scratch(Geometry::CLASSIC), "embedded");
        let mut packets = Framed::new(far, Codec);
        while let Some(request) = packets.next().await {
            packets.send(session.execute(&request?).await).await?;
        }
        Ok::<(), WireError>(())
    });
    near
}
