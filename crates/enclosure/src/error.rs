//! What can go wrong with an enclosure. The caller puts the enclosure's name before a message.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use crate::Geometry;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure to open or use an enclosure.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No disks can have this shape.
    #[error("{0}")]
    InvalidGeometry(&'static str),

    /// The directory holds no enclosure, and none was to be made.
    #[error("there are no disks in this directory; check the path, or create them first")]
    Missing,

    /// The directory holds other files.
    #[error("the directory holds something else ({0:?}); name a new or empty directory")]
    Foreign(String),

    /// Another process, named here, has the directory open.
    #[error("the directory is in use by {0}; stop that one first")]
    InUse(String),

    /// The directory was made by a later release, with this format version.
    #[error("the disks have format version {0}, newer than this program reads; upgrade it")]
    NewerVersion(u32),

    /// The directory has this geometry, not the one asked for.
    #[error("the directory holds {0}, not the geometry given; leave out --disks and --disk-size")]
    OtherGeometry(Geometry),

    /// A file that describes the disks is missing or damaged.
    #[error(
        "the file {0:?} is missing or damaged; restore the directory from a backup or a mirror"
    )]
    Corrupt(String),

    /// The range is not wholly inside the disks.
    #[error("the range reaches outside the disks")]
    OutOfRange,

    /// These bytes fail their checksum. Writing all of them again heals them.
    #[error("bytes {} to {} fail their checksum; restore them from a mirror or a backup", .0.start, .0.end)]
    Damaged(Range<u64>),

    /// The file system under the directory is full.
    #[error("the file system that holds the disks is full; free some space there")]
    NoSpace,

    /// Another writer, named here, holds the disks.
    #[error("the disks already have a writer ({0}); stop or unmount that one first")]
    Busy(String),

    /// A later generation has been granted.
    #[error("another writer has taken over the disks")]
    Fenced,

    /// The grant was released or resumed elsewhere, or the enclosure was closed.
    #[error("this grant to write has ended")]
    Ended,

    /// The disk failed in a way that may have lost writes. Every call fails until it is reopened.
    #[error("the disk failed and may have lost unflushed writes: {0}; check it, then restart")]
    Failed(Arc<io::Error>),

    /// One call to the operating system failed.
    #[error("{0}")]
    Io(Arc<io::Error>),
}

impl Error {
    /// Adds the way out to the system's refusal of a directory.
    pub(crate) fn at_opening(self) -> Self {
        use io::ErrorKind::{NotADirectory, PermissionDenied, ReadOnlyFilesystem};
        let Self::Io(cause) = &self else { return self };
        let way_out = match cause.kind() {
            PermissionDenied => "name a directory that you may write to, or run as its owner",
            ReadOnlyFilesystem => "name a directory that you may write to",
            NotADirectory => "name a directory, not a file",
            _ => return self,
        };
        io::Error::new(cause.kind(), format!("{cause}; {way_out}")).into()
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ => Self::Io(Arc::new(error)),
        }
    }
}
