//! TLS 1.3 under either protocol, with one [`Key`] that a server and its clients share.
//!
//! Each side presents the key's public half as a raw public key (RFC 7250) and signs the handshake
//! with the private half. There are no certificates, names or dates, and nothing expires.
//!
//! ```
//! use jbod_protocol::tls::{Key, KeyError};
//!
//! # let scratch = tempfile::tempdir()?;
//! let path = scratch.path().join("site.key");
//! Key::generate(&path)?;
//! let key = Key::load(&path)?;
//! assert!(matches!(Key::generate(&path), Err(KeyError::Exists(_))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod buffered;
mod key;
mod same_key;

use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, AlertDescription};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

#[doc(hidden)]
pub use self::buffered::Buffered;
pub use self::key::{Key, KeyError};
use crate::WireError;

const HANDSHAKE_RECORD: u8 = 0x16;
/// A fatal `certificate_required` alert: all that a client without TLS is told.
const KEY_REQUIRED: [u8; 7] = [0x15, 3, 3, 0, 2, 2, 116];

/// An encrypted connection whose other side has proved that it has the key.
#[doc(hidden)]
pub type Stream = TlsStream<Buffered<TcpStream>>;

#[doc(hidden)]
impl Key {
    /// The server's side of the handshake. The caller sets the deadline.
    pub async fn accept(&self, mut stream: TcpStream) -> Result<Stream, WireError> {
        let mut start = [0; 512];
        if stream.peek(&mut start[..1]).await? == 1 && start[0] != HANDSHAKE_RECORD {
            // Closing with bytes unread resets the connection, and the alert could be lost.
            let _unread = stream.read(&mut start).await?;
            stream.write_all(&KEY_REQUIRED).await?;
            return Err(WireError::PeerHasNoKey);
        }
        let accepted = TlsAcceptor::from(self.server.clone())
            .accept(Buffered::new(stream))
            .await;
        Ok(accepted.map_err(explain)?.into())
    }

    /// The client's side of the handshake. The caller sets the deadline.
    pub async fn connect(&self, stream: TcpStream) -> Result<Stream, WireError> {
        let name = ServerName::from(stream.peer_addr()?.ip());
        let connected = TlsConnector::from(self.client.clone())
            .connect(name, Buffered::new(stream))
            .await;
        Ok(connected.map_err(explain)?.into())
    }
}

fn explain(error: io::Error) -> WireError {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(_) | AlertReceived(AlertDescription::AccessDenied)) => {
            WireError::PeerHasOtherKey
        }
        Some(other) => WireError::Handshake(other.to_string()),
        None => error.into(),
    }
}
