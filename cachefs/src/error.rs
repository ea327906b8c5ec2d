//! Why a mount cannot start or end. Each message names the thing, the cause and the way out.

use std::io;
use std::path::PathBuf;

use jbod_file_cache::disk::DiskCacheError;
use jbod_source::directory::DirectoryError;

/// The result of starting or ending a mount.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure outside the calls of applications, which get an errno instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum Error {
    /// The mount point cannot be made or used.
    #[error(
        "cannot use {path:?} as a mount point: {cause}; name a directory that you may write to"
    )]
    #[non_exhaustive]
    MountPoint { path: PathBuf, cause: io::Error },

    /// One of our mounts is alive there.
    #[error("{path:?} is already mounted; run `cachefs unmount` on it, or name another directory")]
    #[non_exhaustive]
    AlreadyMounted { path: PathBuf },

    /// None of our mounts is there.
    #[error("{path:?} is not a cachefs mount point; `findmnt -t fuse.cachefs` lists those")]
    #[non_exhaustive]
    NotMounted { path: PathBuf },

    /// The kernel refused to mount.
    #[error("cannot mount on {path:?}: {cause}; {advice}")]
    #[non_exhaustive]
    Mount {
        path: PathBuf,
        cause: io::Error,
        advice: &'static str,
    },

    /// The kernel refused to unmount.
    #[error("cannot unmount {path:?}: {cause}; {advice}")]
    #[non_exhaustive]
    Unmount {
        path: PathBuf,
        cause: io::Error,
        advice: &'static str,
    },

    /// The mount has ended, but not with everything flushed.
    #[error("{path:?} did not end cleanly, so its last changes may be lost: {cause}")]
    #[non_exhaustive]
    Unclean { path: PathBuf, cause: io::Error },

    /// Another user's mount was asked about.
    #[error("{path:?} was mounted by user {owner}; ask as that user or as root")]
    #[non_exhaustive]
    NotOwner { path: PathBuf, owner: u32 },

    /// The mount's control channel is silent.
    #[error("{path:?} does not answer: {cause}; if its program was killed, mount it again")]
    #[non_exhaustive]
    NoAnswer { path: PathBuf, cause: io::Error },

    /// The volume is neither blank nor ours.
    #[error(
        "{volume} holds something other than our file system; check the name, or erase it with `cachefs mkfs --force`"
    )]
    #[non_exhaustive]
    Foreign { volume: String },

    /// Formatting would erase a file system.
    #[error(
        "{volume} already holds a file system; mount it, or erase it with `cachefs mkfs --force`"
    )]
    #[non_exhaustive]
    Formatted { volume: String },

    /// A blank volume was opened for reading alone, or checked.
    #[error("{volume} is blank; format it with `cachefs mkfs`")]
    #[non_exhaustive]
    Blank { volume: String },

    /// There is no such `local:` volume, and none was to be created.
    #[error(
        "{volume} does not exist; mount the disk that holds it first, or make a new one with `cachefs mkfs {volume}`"
    )]
    #[non_exhaustive]
    Missing { volume: String },

    /// A schedule was given for a source of which the mount can take no snapshots.
    #[error("cannot take snapshots of {name}: {reason}; mount it without --snapshots")]
    #[non_exhaustive]
    NoSnapshots { name: String, reason: &'static str },

    /// The mount would cover what it needs.
    #[error("a mount on {point:?} would hide {hidden:?}, which it needs; keep the two apart")]
    #[non_exhaustive]
    WouldHide { point: PathBuf, hidden: PathBuf },

    /// The name of a volume is mistyped.
    #[error(transparent)]
    Name(#[from] jbod_volume::NameError),

    /// The file system on a volume failed.
    #[error(transparent)]
    FileSystem(#[from] blockfs::Error),

    /// A directory cannot be a source.
    #[error(transparent)]
    Directory(Box<dyn std::error::Error + Send + Sync>),

    /// The disk cache cannot be opened.
    #[error(transparent)]
    DiskCache(Box<dyn std::error::Error + Send + Sync>),

    /// A source cannot be shared, or a share cannot be reached.
    #[error(transparent)]
    Share(Box<dyn std::error::Error + Send + Sync>),

    /// The source cannot be used offline, or the cache directory has changes that must be sent first.
    #[error(transparent)]
    Offline(Box<dyn std::error::Error + Send + Sync>),

    /// The bucket failed.
    #[error(transparent)]
    Bucket(#[from] jbod_s3::ObjectError),

    /// The volume failed.
    #[error(transparent)]
    Volume(#[from] jbod_device::Error),
}

impl From<jbod_source::CloseError> for Error {
    fn from(error: jbod_source::CloseError) -> Self {
        use jbod_source::CloseError::{Bucket, FileSystem, Share, Store, Volume};
        match error {
            FileSystem(error) => error.into(),
            Volume(error) => error.into(),
            Bucket(error) => error.into(),
            Share(message) => Self::Share(message.into()),
            Store(error) => Self::Offline(error.into()),
        }
    }
}

impl From<DirectoryError> for Error {
    fn from(error: DirectoryError) -> Self {
        Self::Directory(error.into())
    }
}

impl From<DiskCacheError> for Error {
    fn from(error: DiskCacheError) -> Self {
        Self::DiskCache(error.into())
    }
}
