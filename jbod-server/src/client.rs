//! What either protocol needs to serve one client, and the reasons for which it may give up.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use jbod_enclosure::Enclosure;
use jbod_net::WireError;
use jbod_net::listen::{ConnectionTable, Slot};
use jbod_net::tls::Key;
use jbod_protocol::classic::Edition;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;

use crate::counters::Counters;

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
    pub(crate) fn new<R, W>((source, sink): (R, W)) -> Self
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
    pub(crate) slot: Slot,
    /// Bytes for small reads without a grant, which so never wait for another connection.
    pub(crate) allowance: Arc<Semaphore>,
}

/// What all connections share.
pub(crate) struct Server {
    pub(crate) enclosure: Enclosure,
    pub(crate) edition: Edition,
    pub(crate) deadline: Duration,
    pub(crate) key: Option<Key>,
    pub(crate) counters: Counters,
    pub(crate) connections: Arc<ConnectionTable>,
    pub(crate) observer_bytes: Arc<Semaphore>,
}
