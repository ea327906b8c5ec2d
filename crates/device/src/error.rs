//! What can go wrong with a volume. Each message names the thing, the cause and the way out.

use std::io;
use std::sync::Arc;

use crate::{ArrayError, Extent, KeyError};

/// The result of a call on a volume.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure of a volume or of one of its members.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum Error {
    /// The range is not wholly inside the device.
    #[error("{} bytes at address {} reach outside the volume's {size} bytes", extent.len, extent.start)]
    OutOfRange { extent: Extent, size: u64 },

    /// Stored bytes fail their checksum. Writing the whole of `extent` again heals it.
    #[error(
        "{device}: {} bytes at address {} fail their checksum; restore them from a mirror or a backup",
        extent.len, extent.start
    )]
    Damaged { device: String, extent: Extent },

    /// The disk or the pool under the device is full.
    #[error(
        "{device}: {}",
        match device.starts_with("pool:") {
            true => "the pool is full; delete files, `jbodadm destroy` a snapshot, or `jbodadm pool add` a member",
            false => "the disk that holds it is full; free some space there",
        }
    )]
    NoSpace { device: String },

    /// No connection could be made.
    #[error("{device}: cannot connect: {cause}; {advice}")]
    Unreachable {
        device: String,
        cause: Arc<io::Error>,
        advice: String,
    },

    /// The connection broke, or the peer went silent past the deadline.
    #[error(
        "{device}: connection lost: {cause}; check {}",
        match device.split(':').next() {
            Some("local") => "its disk",
            Some("pool") => "`jbodadm status`",
            _ => "the server and the network",
        }
    )]
    Disconnected {
        device: String,
        cause: Arc<io::Error>,
    },

    /// Another writer holds the device.
    #[error("{device} already has a writer ({holder}); stop or unmount that one first")]
    Busy { device: String, holder: String },

    /// Another writer has been granted the device since this one was.
    #[error("{device}: another writer has taken over, so this one may not go on; open it again")]
    Fenced { device: String },

    /// The address now leads to other disks than those first opened.
    #[error("{device} now serves other disks than before; start it on its own data directory")]
    Swapped { device: String },

    /// Writes that had completed may be lost.
    #[error("{device}: writes that were not yet flushed may be lost; open it again")]
    WritesLost { device: String },

    /// A cache could not write data that it had taken. It still has the data, and tries again.
    #[error("{device}: cannot write cached data: {cause}; it is kept in memory and tried again")]
    Unwritten {
        device: String,
        cause: Arc<io::Error>,
    },

    /// The device was opened for reading alone.
    #[error("{device} is open for reading only")]
    ReadOnly { device: String },

    /// The device cannot take the size that was asked for.
    #[error("{device} cannot grow: {reason}")]
    CannotGrow { device: String, reason: String },

    /// The device has been closed.
    #[error("{device} is closed")]
    Closed { device: String },

    /// The text is not `HOST[:PORT]`.
    #[error("{device}: {fault}; write it like jbod://HOST, jbod://HOST:3333 or jbod://[::1]:3333")]
    BadAddress { device: String, fault: &'static str },

    /// The server has only the classic protocol, and this needs the extension.
    #[error(
        "{device} speaks only the classic protocol, where even reading needs a MOUNT that erases it; use our jbod_server"
    )]
    ClassicOnly { device: String },

    /// The server speaks an edition of the classic protocol other than A. Nothing on it was changed.
    #[error(
        "{device} speaks edition {edition} of the classic protocol, which serves no volumes; use our jbod_server without --edition"
    )]
    OtherEdition { device: String, edition: String },

    /// The server needs a key, and none was given.
    #[error("{device} requires a key; add --key FILE, with the file that the server was given")]
    KeyRequired { device: String },

    /// The server could not prove that it has the key.
    #[error("{device} has another key; use the --key file that the server was given")]
    WrongKey { device: String },

    /// A key file could not be made or read.
    #[error(transparent)]
    Key(Arc<KeyError>),

    /// The peer broke the protocol, or does not speak it.
    #[error("{device}: {violation}; check the address and the port")]
    Protocol { device: String, violation: String },

    /// The disk under the device failed.
    #[error("{device}: {cause}")]
    Io {
        device: String,
        cause: Arc<io::Error>,
    },

    /// The members do not form the array that was asked for.
    #[error(transparent)]
    Array(#[from] ArrayError),

    /// A pool refuses what was asked of it.
    #[error(transparent)]
    Pool(Arc<dyn std::error::Error + Send + Sync>),
}

impl From<KeyError> for Error {
    fn from(error: KeyError) -> Self {
        Self::Key(Arc::new(error))
    }
}
