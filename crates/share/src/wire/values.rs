//! A source's values as they are sent. Any value that decodes converts without a panic.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jbod_source::{self as source, Errno, FileId, NodeId, TimeOrNow, Version};
use serde::{Deserialize, Serialize};

/// No offset lies past this.
pub const LARGEST_FILE: u64 = i64::MAX as u64;

/// The number that the owner's source gives a node. A client's kernel may know it by another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Node(pub u64);

impl Node {
    pub const ROOT: Self = Self(NodeId::ROOT.0);

    pub fn id(self) -> NodeId {
        NodeId(self.0)
    }
}

/// Of a lease or a lock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Mode {
    Shared,
    Exclusive,
}

impl Mode {
    pub fn conflicts_with(self, other: Self) -> bool {
        self.max(other) == Self::Exclusive
    }
}

/// An errno of Linux.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure(u16);

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Self {
        Self(errno.raw_os_error() as u16)
    }
}

impl From<Failure> for Errno {
    /// The kernel takes none from 512 up, and a client keeps `ERESTART` for itself.
    fn from(Failure(number): Failure) -> Self {
        let errno = (1..512).contains(&number);
        let errno = errno.then(|| Errno::from_raw_os_error(number.into()));
        errno.filter(|&it| it != Errno::RESTART).unwrap_or(Self::IO)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kind(#[serde(with = "KindLayout")] pub source::Kind);

#[derive(Serialize, Deserialize)]
#[serde(remote = "source::Kind")]
enum KindLayout {
    RegularFile,
    Directory,
    Symlink,
    NamedPipe,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Space(#[serde(with = "SpaceLayout")] pub source::Space);

#[derive(Serialize, Deserialize)]
#[serde(remote = "source::Space")]
struct SpaceLayout {
    block_size: u32,
    blocks: u64,
    free_blocks: u64,
    available_blocks: u64,
    files: u64,
    free_files: u64,
    longest_name: u32,
}

/// Nanoseconds since 1970.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Time(i128);

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(Time(nanoseconds): Time) -> Self {
        const SECOND: u128 = 1_000_000_000;
        let distance = nanoseconds.unsigned_abs();
        let seconds = (distance / SECOND).min(LARGEST_FILE.into()) as u64;
        let distance = Duration::new(seconds, (distance % SECOND) as u32);
        let time = match nanoseconds < 0 {
            true => UNIX_EPOCH.checked_sub(distance),
            false => UNIX_EPOCH.checked_add(distance),
        };
        time.unwrap_or(UNIX_EPOCH)
    }
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Stat {
    pub kind: Kind,
    pub file: u128,
    pub version: u128,
    pub size: u64,
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub sectors: u64,
    pub io_size: u32,
    pub times: [Time; 3],
}

impl From<source::Attributes> for Stat {
    fn from(it: source::Attributes) -> Self {
        Self {
            kind: Kind(it.kind),
            file: it.content.file.0,
            version: it.content.version.0,
            size: it.content.size,
            permissions: it.permissions,
            links: it.links,
            uid: it.uid,
            gid: it.gid,
            device: it.device,
            sectors: it.sectors,
            io_size: it.io_size,
            times: [it.accessed, it.modified, it.changed].map(Time::from),
        }
    }
}

impl Stat {
    pub fn attributes(&self, node: NodeId) -> source::Attributes {
        let [accessed, modified, changed] = self.times.map(SystemTime::from);
        source::Attributes {
            node,
            kind: self.kind.0,
            content: source::Content {
                file: FileId(self.file),
                version: Version(self.version),
                size: self.size.min(LARGEST_FILE),
            },
            permissions: self.permissions & 0o7777,
            links: self.links,
            uid: self.uid,
            gid: self.gid,
            device: self.device,
            sectors: self.sectors,
            io_size: self.io_size,
            accessed,
            modified,
            changed,
        }
    }
}

/// The attributes to change. Of a time, `Some(None)` is the owner's present.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Settings {
    pub permissions: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub accessed: Option<Option<Time>>,
    pub modified: Option<Option<Time>>,
}

impl From<source::AttributeChanges> for Settings {
    fn from(it: source::AttributeChanges) -> Self {
        let time = |time| match time {
            TimeOrNow::SpecificTime(time) => Some(Time::from(time)),
            TimeOrNow::Now => None,
        };
        Self {
            permissions: it.permissions,
            uid: it.uid,
            gid: it.gid,
            size: it.size,
            accessed: it.accessed.map(time),
            modified: it.modified.map(time),
        }
    }
}

impl From<Settings> for source::AttributeChanges {
    fn from(it: Settings) -> Self {
        let time = |time: Option<Time>| {
            time.map_or(TimeOrNow::Now, |time| TimeOrNow::SpecificTime(time.into()))
        };
        Self {
            permissions: it.permissions.map(|it| it & 0o7777),
            uid: it.uid.filter(|&id| id != u32::MAX),
            gid: it.gid.filter(|&id| id != u32::MAX),
            size: it.size,
            accessed: it.accessed.map(time),
            modified: it.modified.map(time),
        }
    }
}

/// Who holds a lock, within one session.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockOwner {
    pub is_flock: bool,
    pub number: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub owner: LockOwner,
    /// `None` unlocks.
    pub mode: Option<Mode>,
    pub start: u64,
    pub end: u64,
    pub pid: u32,
}

impl Lock {
    pub fn check(&self) -> source::Result<()> {
        let is_range = self.start < self.end && self.end <= LARGEST_FILE + 1;
        is_range.then_some(()).ok_or(Errno::INVAL)
    }
}
