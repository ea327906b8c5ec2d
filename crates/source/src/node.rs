//! The values that describe files to and from a source.

use std::ffi::{OsStr, OsString};
use std::time::SystemTime;

/// What a node is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    RegularFile,
    Directory,
    Symlink,
    NamedPipe,
    Socket,
    CharDevice,
    BlockDevice,
}

/// A time to set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeOrNow {
    SpecificTime(SystemTime),
    Now,
}

/// A file, directory or special file for as long as the kernel refers to it; also its `st_ino`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u64);

impl NodeId {
    pub const ROOT: Self = Self(1);
}

/// A regular file under any of its names, and across renames.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileId(pub u128);

/// Differs between any two contents of one file that the source can tell apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub u128);

/// What a file holds at one moment.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Content {
    pub file: FileId,
    pub version: Version,
    pub size: u64,
}

/// The process that made a request.
#[derive(Debug, Clone, Copy)]
pub struct Caller {
    pub uid: u32,
    pub gid: u32,
    pub pid: u32,
    /// What its umask took from the permissions of a new node. A default ACL gives that back.
    pub umasked: u16,
}

/// A name in a directory.
#[derive(Debug, Clone, Copy)]
pub struct Place<'a> {
    pub parent: NodeId,
    pub name: &'a OsStr,
}

/// What `stat` shows.
#[derive(Debug, Clone, Copy)]
pub struct Attributes {
    pub node: NodeId,
    pub kind: Kind,
    pub content: Content,
    /// The low 12 bits of the mode.
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    /// A device file's number, as the kernel encodes it.
    pub device: u32,
    /// Space taken, in units of 512 bytes.
    pub sectors: u64,
    /// The `st_blksize` that applications size their buffers by.
    pub io_size: u32,
    pub accessed: SystemTime,
    pub modified: SystemTime,
    pub changed: SystemTime,
}

/// The attributes to change; the rest stay.
#[derive(Debug, Clone, Copy, Default)]
pub struct AttributeChanges {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<TimeOrNow>,
    pub modified: Option<TimeOrNow>,
}

/// What to create.
#[derive(Debug, Clone, Copy)]
pub enum NewNode<'a> {
    File,
    Directory,
    Symlink(&'a OsStr),
    Fifo,
    Socket,
    CharacterDevice(u32),
    BlockDevice(u32),
}

/// One name of a directory's listing.
#[derive(Debug, Clone)]
pub struct Entry {
    pub name: OsString,
    /// Shown as `d_ino`. It gives the kernel no reference.
    pub node: NodeId,
    pub kind: Kind,
    /// The cookie from which the listing goes on after this entry: not 0, and under 2^63.
    pub next: u64,
}

impl Entry {
    /// Whether it is `.` or `..`.
    pub fn is_dot(&self) -> bool {
        self.name == "." || self.name == ".."
    }
}

/// What `statfs` shows.
#[derive(Debug, Clone, Copy)]
pub struct Space {
    pub block_size: u32,
    pub blocks: u64,
    pub free_blocks: u64,
    pub available_blocks: u64,
    pub files: u64,
    pub free_files: u64,
    pub longest_name: u32,
}
