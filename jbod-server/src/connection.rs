//! One connection from its first byte to its last: TLS, the classic protocol, the extension.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use jbod_net::WireError;
use jbod_net::listen::Slot;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::client::{ALLOWANCE, Client, Fault, Server, Transport};
use crate::{classic, extended};

/// Frees the mount of a classic client whose machine has gone: it sends no heartbeats.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(15))
    .with_interval(Duration::from_secs(5));

pub(crate) async fn serve(server: Arc<Server>, stream: TcpStream, peer: SocketAddr, slot: Slot) {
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
        slot,
        allowance,
    };
    let outcome = client
        .slot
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
            let secured = timeout(client.server.deadline, jbod_net::tls::accept(key, stream)).await;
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
