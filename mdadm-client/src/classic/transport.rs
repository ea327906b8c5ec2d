//! The streams that classic commands travel on: TCP, or a pipe to an embedded device.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use jbod_enclosure::{ClassicSession, Enclosure, Geometry};
use jbod_protocol::classic::Codec;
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
    let attempt = async {
        let stream = TcpStream::connect(with_port(server)).await?;
        stream.set_nodelay(true).map(|()| stream)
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

fn with_port(server: &str) -> String {
    let server = server.strip_prefix("jbod://").unwrap_or(server);
    let server = server.trim_end_matches('/');
    match server.trim_matches(['[', ']']).parse::<Ipv6Addr>() {
        Ok(host) => SocketAddr::from((host, DEFAULT_PORT)).to_string(),
        Err(_) if server.contains(':') => server.to_owned(),
        Err(_) => format!("{server}:{DEFAULT_PORT}"),
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_port_may_be_left_out_of_any_kind_of_address() {
        for (typed, meant) in [
            ("localhost", "localhost:3333"),
            ("127.0.0.1:9", "127.0.0.1:9"),
            ("jbod://localhost:9/", "localhost:9"),
            ("::1", "[::1]:3333"),
            ("[::1]", "[::1]:3333"),
            ("[::1]:9", "[::1]:9"),
        ] {
            assert_eq!(with_port(typed), meant);
        }
    }
}
