//! The values that calls on a file system take and return.

use std::fmt;
use std::time::SystemTime;

/// An inode's number. A file system never gives one to two files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ino(pub u64);

impl Ino {
    /// The root directory.
    pub const ROOT: Self = Self(1);
}

impl fmt::Display for Ino {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What an inode is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    /// A regular file.
    File = 1,
    /// A directory.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// A character device.
    CharDevice,
    /// A block device.
    BlockDevice,
}

/// What to create.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum NewNode<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link to this target.
    Symlink(&'a [u8]),
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
    /// The character device of this number.
    CharDevice(u32),
    /// The block device of this number.
    BlockDevice(u32),
}

/// Who owns an inode.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Owner {
    /// The user.
    pub uid: u32,
    /// The group.
    pub gid: u32,
}

/// What `stat` shows of an inode.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// Its number.
    pub ino: Ino,
    /// What it is.
    pub kind: Kind,
    /// The permission, setuid, setgid and sticky bits.
    pub mode: u16,
    /// The owning user.
    pub uid: u32,
    /// The owning group.
    pub gid: u32,
    /// Its names; for a directory, 2 plus its subdirectories. Zero once it is deleted.
    pub links: u32,
    /// A device's number.
    pub rdev: u32,
    /// The length in bytes.
    pub size: u64,
    /// The bytes of the volume that its content takes.
    pub allocated: u64,
    /// The time of access, which only [`Changes::atime`] moves.
    pub atime: SystemTime,
    /// When its content last changed.
    pub mtime: SystemTime,
    /// When anything about it last changed.
    pub ctime: SystemTime,
    /// When it was created.
    pub btime: SystemTime,
    /// Names the content: the file system's id, `ino` and this never stand for two different
    /// contents, whatever crashes, repairs or restores come between. It survives a clean remount.
    pub version: u128,
}

/// The attributes to set; `None` leaves one as it is.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// The permission, setuid, setgid and sticky bits.
    pub mode: Option<u16>,
    /// The owning user.
    pub uid: Option<u32>,
    /// The owning group.
    pub gid: Option<u32>,
    /// The length to cut or extend a regular file to.
    pub size: Option<u64>,
    /// The time of access.
    pub atime: Option<SystemTime>,
    /// The time of modification; by default now, if `size` is given.
    pub mtime: Option<SystemTime>,
    /// The time of change; by default now.
    pub ctime: Option<SystemTime>,
}

/// One name in a directory.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name.
    pub name: Vec<u8>,
    /// The inode that it leads to.
    pub ino: Ino,
    /// What that inode is.
    pub kind: Kind,
    /// Where a listing goes on after this entry: above zero, below 2^63, and good for ever.
    pub cookie: u64,
}

/// Whether a file system may be changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// It may.
    ReadWrite,
    /// Nothing is written to the device; after a crash, the journal is replayed in memory.
    ReadOnly,
}

/// What a rename does about the new name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rename {
    /// Takes it from whatever has it.
    Replace,
    /// Fails if it is taken.
    NoReplace,
    /// Swaps the two names, which must both exist.
    Exchange,
}

/// What to do with a range of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fallocate {
    /// Sets space aside for its holes.
    Allocate {
        /// Leaves the file's length alone, even if the range ends past it.
        keep_size: bool,
    },
    /// Makes it read as zeros, and frees its whole blocks.
    PunchHole,
    /// Makes it read as zeros, with space set aside for all of it.
    ZeroRange {
        /// Leaves the file's length alone, even if the range ends past it.
        keep_size: bool,
    },
}

/// What to look for in a sparse file.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    /// Bytes that have been written.
    Data,
    /// A hole, or the end of the file.
    Hole,
}

/// When an extended attribute may be set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SetXattr {
    /// Always.
    Any,
    /// Only if it does not exist.
    Create,
    /// Only if it exists.
    Replace,
}

/// What `statfs` shows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The bytes in a block.
    pub block_size: u32,
    /// The blocks that files and their metadata can take.
    pub blocks: u64,
    /// Those not in use.
    pub free_blocks: u64,
    /// Those not in use, less the few that are kept so that deleting always works.
    pub available_blocks: u64,
    /// The inodes in use, plus `free_inodes`.
    pub inodes: u64,
    /// About how many more inodes there is room for.
    pub free_inodes: u64,
    /// The longest name, in bytes.
    pub name_max: u32,
}
