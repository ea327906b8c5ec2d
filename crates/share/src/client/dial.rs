//! The way to the owner, and why there is none.

use std::io::{self, ErrorKind};

use async_trait::async_trait;
use jbod_net::WireError;
use jbod_net::listen::resolve;
use jbod_net::tls::{self, Key};
use jbod_source::CloseError;
use tokio::net::TcpStream;

use crate::DEFAULT_PORT;
use crate::stream::Connection;
use crate::wire::{Mismatch, VERSION};

#[async_trait]
pub trait Dial: Send + Sync + 'static {
    /// The caller sets the deadline.
    async fn dial(&self) -> Result<Connection, DialError>;

    /// The client has closed.
    async fn close(&self) -> Result<(), CloseError> {
        Ok(())
    }
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("{0}; write it like share://HOST or share://HOST:PORT")]
    Address(&'static str),
    #[error("{0}; check that `cachefs mount --share` runs there, on this port")]
    Unreachable(io::Error),
    #[error("what answers there is not a share; give the address of a `cachefs mount --share`")]
    NotShare,
    #[error("it requires a key; give --key with the file that the sharing process has")]
    WantsKey,
    #[error("it uses no key, or is not a share; give --key to both sides or to neither")]
    HasNoKey,
    #[error("it has another key; give both sides the same --key file")]
    OtherKey,
    #[error(
        "it speaks version {0} of the protocol, and this program version {VERSION}; \
         run the same release on both machines"
    )]
    Version(u16),
    #[error("it has as many clients as it takes; unmount one")]
    Full,
    #[error("it shares another source now; mount it again")]
    OtherSource,
    #[error("it has ended this client's session; try again")]
    Expired,
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        Self::Unreachable(error)
    }
}

impl From<Mismatch> for DialError {
    fn from(mismatch: Mismatch) -> Self {
        match mismatch {
            Mismatch::Stranger => Self::NotShare,
            Mismatch::WantsKey => Self::WantsKey,
            Mismatch::Version(version) => Self::Version(version),
            Mismatch::Io(error) if is_hang_up(&error) => Self::NotShare,
            Mismatch::Io(error) => error.into(),
        }
    }
}

fn is_hang_up(error: &io::Error) -> bool {
    use ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    matches!(error.kind(), BrokenPipe | ConnectionReset | UnexpectedEof)
}

/// Why a share cannot be mounted.
#[derive(Debug, thiserror::Error)]
#[error("cannot mount share://{address}: {cause}")]
pub struct ConnectError {
    address: String,
    cause: DialError,
}

impl ConnectError {
    pub(super) fn new(address: &str, cause: DialError) -> Self {
        let address = address.into();
        Self { address, cause }
    }

    /// Whether a later attempt may succeed as it is.
    pub fn is_unreachable(&self) -> bool {
        matches!(self.cause, DialError::Unreachable(_))
    }
}

pub struct Tcp {
    address: String,
    key: Option<Key>,
}

impl Tcp {
    pub fn new(address: &str, key: Option<Key>) -> Self {
        let address = address.into();
        Self { address, key }
    }
}

#[async_trait]
impl Dial for Tcp {
    async fn dial(&self) -> Result<Connection, DialError> {
        // A container that starts again may have another address.
        let name = self.address.clone();
        let resolving = tokio::task::spawn_blocking(move || resolve(&name, DEFAULT_PORT));
        let resolved = resolving.await.map_err(io::Error::from)?;
        let address =
            resolved.map_err(|_| DialError::Address("that is no address or known host"))?;
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        let Some(key) = &self.key else {
            return Ok(Connection::new(socket.into_split()));
        };
        match tls::connect(key, socket).await {
            Ok(secured) => Ok(Connection::new(tokio::io::split(secured))),
            Err(WireError::PeerHasOtherKey) => Err(DialError::OtherKey),
            Err(WireError::Io(error)) if !is_hang_up(&error) => Err(error.into()),
            Err(_) => Err(DialError::HasNoKey),
        }
    }
}
