//! What can go wrong with a file system. An error that has an `errno` says which.

use crate::Ino;

/// The result of a call on a file system.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal or a failure of the file system.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum Error {
    /// `ENOENT`
    #[error("no such file or directory")]
    NotFound,

    /// `EEXIST`
    #[error("the name is taken")]
    Exists,

    /// `ENOTDIR`
    #[error("not a directory")]
    NotDirectory,

    /// `EISDIR`
    #[error("is a directory")]
    IsDirectory,

    /// `ENOTEMPTY`
    #[error("the directory is not empty")]
    NotEmpty,

    /// `ENAMETOOLONG`
    #[error("a name has at most 255 bytes, and a symbolic link's target 4,095")]
    NameTooLong,

    /// `EINVAL`
    #[error("{0}")]
    Invalid(&'static str),

    /// `EPERM`
    #[error("a directory cannot have a second name")]
    DirectoryLink,

    /// `EMLINK`
    #[error("too many links")]
    TooManyLinks,

    /// `EFBIG`
    #[error("a file has at most 2^63 - 1 bytes")]
    FileTooLarge,

    /// `ENOSPC`
    #[error("the file system is full; delete something")]
    NoSpace,

    /// `ENODATA`
    #[error("no such extended attribute")]
    NoAttribute,

    /// `E2BIG`
    #[error("an extended attribute's value has at most 64 KiB")]
    AttributeTooLarge,

    /// `EROFS`
    #[error("the file system is open for reading only")]
    ReadOnly,

    /// The file system has been closed.
    #[error("the file system is closed")]
    Closed,

    /// Metadata fails its checksum or makes no sense.
    #[error("{0} is damaged; unmount, and run `cachefs fsck --repair` on the volume")]
    Corrupt(Part),

    /// The device failed this call. A later one may succeed.
    #[error(transparent)]
    Device(#[from] jbod_device::Error),

    /// Writes may have been lost, so every later call is refused.
    #[error("the file system has stopped until it is mounted again: {0}")]
    Stopped(jbod_device::Error),

    /// The device is blank, or holds something else.
    #[error("{device} holds no file system; check the name, or make one with `cachefs mkfs`")]
    #[non_exhaustive]
    NotFormatted { device: String },

    /// The device holds a later version of the format.
    #[error(
        "{device} holds a file system of version {version}, newer than this program; upgrade it"
    )]
    #[non_exhaustive]
    Newer { device: String, version: u32 },

    /// The file system cannot be opened as it is.
    #[error("{device}: {reason}; run `cachefs fsck --repair` on it")]
    #[non_exhaustive]
    NeedsRepair {
        device: String,
        reason: &'static str,
    },

    /// Neither copy of the superblock can be read.
    #[error("{device}: both copies of the superblock are damaged; restore it from a backup")]
    #[non_exhaustive]
    NoSuperblock { device: String },

    /// Something else lies where a file system began, so a repair would destroy that.
    #[error(
        "{device} has something else where a file system began; if that is only damage, clear it with `head -c {bytes} /dev/zero | jbodadm import {device} - --force`, and repair again"
    )]
    #[non_exhaustive]
    Overwritten { device: String, bytes: u64 },

    /// A mount changes the file system faster than it can be read from outside.
    #[error("{device} kept changing while it was read; try again when it is quieter, or unmounted")]
    #[non_exhaustive]
    Unsteady { device: String },

    /// The device cannot hold a file system, or has shrunk under the one that it holds.
    #[error(
        "{device} has {size} bytes, but the file system needs {needed}; use a larger volume, such as one of `jbod_server --disk-size 1G`"
    )]
    #[non_exhaustive]
    TooSmall {
        device: String,
        size: u64,
        needed: u64,
    },

    /// The operating system gave no random numbers.
    #[error("no random numbers from the operating system: {0}")]
    NoRandomness(String),
}

/// The piece of metadata that is damaged.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Part {
    /// A 4 KiB block, by its number.
    #[error("metadata block {0}")]
    Block(u64),
    /// Something that belongs to an inode.
    #[error("inode {0}")]
    Inode(Ino),
    /// The record of which blocks are free.
    #[error("the map of free space")]
    SpaceMap,
}
