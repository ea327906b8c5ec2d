//! The errors of an export.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::wire::MAX_STRING;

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
    Flush(jbod_device::Error),
}
