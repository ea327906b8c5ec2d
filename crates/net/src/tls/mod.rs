//! The TLS handshake, in which each side proves that it has the [`Key`]: its public half is
//! presented as a raw public key (RFC 7250), and its private half signs.

mod buffered;
mod key;
mod same_key;

use std::io;

pub use jbod_device::KeyError;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{self, AlertDescription};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

pub use self::buffered::Buffered;
pub use self::key::Key;
use crate::WireError;

const HANDSHAKE_RECORD: u8 = 0x16;
/// A fatal `certificate_required` alert: all that a client without TLS is told.
const KEY_REQUIRED: [u8; 7] = [0x15, 3, 3, 0, 2, 2, 116];

/// An encrypted connection whose other side has proved that it has the key.
pub type Stream = TlsStream<Buffered<TcpStream>>;

/// The server's side of the handshake. The caller sets the deadline.
pub async fn accept(key: &Key, mut stream: TcpStream) -> Result<Stream, WireError> {
    let mut start = [0; 512];
    if stream.peek(&mut start[..1]).await? == 1 && start[0] != HANDSHAKE_RECORD {
        // Closing with bytes unread resets the connection, and the alert could be lost.
        let _unread = stream.read(&mut start).await?;
        stream.write_all(&KEY_REQUIRED).await?;
        return Err(WireError::PeerHasNoKey);
    }
    let accepted = TlsAcceptor::from(key.server.clone())
        .accept(Buffered::new(stream))
        .await;
    Ok(accepted.map_err(explain)?.into())
}

/// The client's side of the handshake. The caller sets the deadline.
pub async fn connect(key: &Key, stream: TcpStream) -> Result<Stream, WireError> {
    let name = ServerName::from(stream.peer_addr()?.ip());
    let connected = TlsConnector::from(key.client.clone())
        .connect(name, Buffered::new(stream))
        .await;
    Ok(connected.map_err(explain)?.into())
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
