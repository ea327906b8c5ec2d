//! Accepts connections until told to stop. No failure of one of them stops the others.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use jbod_enclosure::Enclosure;
use jbod_net::listen::ConnectionTable;
use jbod_net::metrics;
use jbod_net::tls::Key;
use jbod_protocol::classic::Edition;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;

use crate::client::Server;
use crate::connection;
use crate::counters::Counters;

/// What the replies to all who do not hold the grant may take together.
const OBSERVER_BYTES: usize = 32 << 20;

/// The present writer, and the one before it, which may yet ask and be told that it was replaced.
/// Only these can hold a writer's share of memory.
const WRITERS_KEPT: usize = 2;

/// How to serve.
#[derive(Debug)]
#[non_exhaustive]
pub struct Options {
    /// Past this many connections, the oldest that is not the writer's is closed. Default: 2,048.
    pub max_connections: usize,
    /// The time to finish a handshake or a packet, or to take some of a reply. Default: 30 s.
    pub deadline: Duration,
    /// With a key, nothing is answered except over TLS to a client that has it too.
    pub key: Option<Key>,
    /// Where Prometheus can scrape the server's counters.
    pub metrics: Option<TcpListener>,
    /// The edition of the classic protocol. Only A, the default, has the extension.
    pub edition: Edition,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            max_connections: 2048,
            deadline: Duration::from_secs(30),
            key: None,
            metrics: None,
            edition: Edition::A,
        }
    }
}

/// Serves `enclosure` until `shutdown` completes, and returns once every connection is closed.
///
/// The enclosure stays open: [`Enclosure::close`] then makes all that was written durable.
pub async fn run(
    listener: TcpListener,
    enclosure: Enclosure,
    options: Options,
    shutdown: impl Future,
) {
    let server = Arc::new(Server {
        enclosure,
        edition: options.edition,
        deadline: options.deadline,
        key: options.key,
        counters: Counters::default(),
        connections: ConnectionTable::new(options.max_connections, WRITERS_KEPT),
        observer_bytes: Arc::new(Semaphore::new(OBSERVER_BYTES)),
    });
    let mut tasks = JoinSet::new();
    if let Some(listener) = options.metrics {
        let server = server.clone();
        let page = move || {
            server
                .counters
                .page(&server.enclosure, server.connections.occupied())
        };
        tasks.spawn(async { match metrics::serve(listener, page).await {} });
    }
    let mut shutdown = pin!(async { drop(shutdown.await) });
    loop {
        let (stream, peer) = tokio::select! {
            biased;
            () = &mut shutdown => break,
            Some(_) = tasks.join_next() => continue,
            accepted = server.connections.accept(&listener) => accepted,
        };
        let slot = server.connections.admit();
        tasks.spawn(connection::serve(server.clone(), stream, peer, slot));
    }
    drop(listener);
    tasks.shutdown().await;
}
