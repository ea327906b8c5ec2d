//! How a device is exported, and why it may not be.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::Certificates;
use crate::nbd::wire::MAX_STRING;

/// How a device is exported.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// The export's name. The empty name leads to it as well.
    pub name: String,
    /// Whether writes are refused.
    pub read_only: bool,
    /// With these, a client must start TLS and prove itself before it learns anything.
    pub tls: Option<Certificates>,
    /// Whether an address other than loopback may be served without TLS.
    pub insecure: bool,
}

impl Options {
    /// Fails if [`run`](super::run) would refuse these options on a listener at `address`.
    pub fn check(&self, address: SocketAddr) -> Result<(), ExportError> {
        if self.name.len() > MAX_STRING || self.name.contains('\0') {
            return Err(ExportError::Name);
        }
        let private = address.ip().to_canonical().is_loopback();
        if private || self.tls.is_some() || self.insecure {
            return Ok(());
        }
        Err(ExportError::Exposed { address })
    }
}

/// Why an export cannot start, or did not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum ExportError {
    /// The address is not loopback, and nothing protects it.
    #[error(
        "{address} would open the volume to anyone who can reach it; \
         add --tls-certificates DIR, or --insecure on a network that you trust"
    )]
    #[non_exhaustive]
    Exposed { address: SocketAddr },

    /// The protocol cannot carry the export's name.
    #[error("the export's name is over {MAX_STRING} bytes or holds a NUL; choose another")]
    Name,

    /// A file of the certificate directory is missing or unfit.
    #[error(
        "{}: {cause}; the directory needs ca-cert.pem, server-cert.pem and server-key.pem",
        file.display()
    )]
    #[non_exhaustive]
    Certificate { file: PathBuf, cause: String },

    /// The listener is unusable.
    #[error("cannot listen: {0}")]
    Listener(io::Error),

    /// The last flush failed.
    #[error(transparent)]
    Flush(crate::Error),
}
