//! What is stored of a node and of a name. The order of fields and variants is the format.
//!
//! Everything has two sides: the *local* one that the mount shows, and the *remote* one that the
//! source had when we last knew. A change is unsent for as long as they differ.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jbod_source::{Attributes, Kind, NodeId};
use serde::{Deserialize, Serialize};

/// A node's number, which is never used again.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Id(pub u64);

impl Id {
    pub const ROOT: Self = Self(1);
}

impl From<NodeId> for Id {
    fn from(node: NodeId) -> Self {
        Self(node.0)
    }
}

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Name {
    pub parent: Id,
    pub bytes: Vec<u8>,
}

impl Name {
    pub fn new(parent: Id, bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        Self { parent, bytes }
    }

    pub fn text(&self) -> &OsStr {
        OsStr::from_bytes(&self.bytes)
    }
}

impl From<jbod_source::Place<'_>> for Name {
    fn from(at: jbod_source::Place<'_>) -> Self {
        Self::new(at.parent.into(), at.name.as_bytes())
    }
}

/// What a name stands for.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub local: Option<Id>,
    pub remote: Option<Id>,
    /// The node whose intent concerns this name.
    pub reserved: Option<Id>,
}

impl Entry {
    pub fn is_unsent(&self) -> bool {
        self.local != self.remote || self.reserved.is_some()
    }
}

/// Nanoseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i128);

const SECOND: i128 = 1_000_000_000;

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn seconds(self) -> u64 {
        (self.0 / SECOND).try_into().unwrap_or(0)
    }

    /// Endless if the clock has been set back since.
    pub fn age(self) -> Duration {
        SystemTime::from(self).elapsed().unwrap_or(Duration::MAX)
    }

    /// Whether a source that was given `set` may show this. Some keep only seconds, or 100 ns.
    pub fn stands_for(self, set: Self) -> bool {
        [1, 100, 1000, SECOND]
            .iter()
            .any(|unit| self.0 == set.0 - set.0.rem_euclid(*unit))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        })
    }
}

impl From<Time> for SystemTime {
    fn from(Time(nanos): Time) -> Self {
        let span = Duration::new(
            (nanos / SECOND).unsigned_abs() as u64,
            (nanos % SECOND).unsigned_abs() as u32,
        );
        let time = match nanos {
            0.. => UNIX_EPOCH.checked_add(span),
            _ => UNIX_EPOCH.checked_sub(span),
        };
        time.unwrap_or(UNIX_EPOCH)
    }
}

/// How a file looked at the source. If it looks otherwise now, someone else has changed it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    pub version: u128,
    pub size: u64,
    pub modified: Time,
    pub links: u32,
}

impl Stamp {
    pub fn of(found: &Attributes) -> Self {
        Self {
            version: found.content.version.0,
            size: found.content.size,
            modified: found.modified.into(),
            links: found.links,
        }
    }

    pub fn matches(&self, found: &Attributes) -> bool {
        (self.version, self.size) == (found.content.version.0, found.content.size)
    }

    /// Whether it matches but for what a rename, a link or a `chmod` does to a version.
    pub fn resembles(&self, found: &Attributes) -> bool {
        self.matches(found) || Outline::new(self.size, self.modified).fits(found)
    }
}

/// The size and time that we give a file, by which it is recognised after a crash.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outline {
    pub size: u64,
    pub modified: Time,
}

impl Outline {
    pub fn new(size: u64, modified: Time) -> Self {
        Self { size, modified }
    }

    pub fn fits(&self, found: &Attributes) -> bool {
        self.size == found.content.size && Time::from(found.modified).stands_for(self.modified)
    }
}

/// What is about to be done at the source. It is durable first, so that whoever finds it knows
/// what may have happened.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Intent {
    MakeDirectory {
        to: Name,
    },
    /// Anything but a directory is made whole, which stages it, and is then given its name.
    Put {
        to: Name,
        outline: Outline,
        edits: u64,
        is_staged: bool,
    },
    /// It is staged once the bytes are written.
    Patch {
        at: Name,
        outline: Outline,
        is_staged: bool,
    },
    Move {
        from: Name,
        to: Name,
    },
    Link {
        from: Name,
        to: Name,
    },
    Remove {
        at: Name,
    },
    SetAttributes {
        outline: Outline,
    },
}

impl Intent {
    /// The names that nothing else may be done to meanwhile.
    pub fn names(&self) -> Vec<&Name> {
        match self {
            Self::MakeDirectory { to } | Self::Put { to, .. } => vec![to],
            Self::Patch { at, .. } | Self::Remove { at } => vec![at],
            Self::Move { from, to } | Self::Link { from, to } => vec![from, to],
            Self::SetAttributes { .. } => vec![],
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    #[default]
    Sent,
    Queued {
        sequence: u64,
        since: Time,
        /// That of the first change that the attempt under way may not have seen.
        again: Option<u64>,
    },
    Refused {
        errno: i32,
    },
}

/// Why content that the source has is here too.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Retention {
    #[default]
    None,
    Evictable {
        sequence: u64,
    },
    Pinned,
}

/// Which attributes were set here and are unsent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnsentAttributes {
    pub permissions: bool,
    pub owner: bool,
    pub times: bool,
    pub xattrs: bool,
}

/// Sums over a file's extents.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coverage {
    /// Bytes of the file that are known here, holes included.
    pub known: u64,
    pub stored: u64,
    pub unsent_known: u64,
    pub unsent_stored: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Kind")]
enum StoredKind {
    RegularFile,
    Directory,
    Symlink,
    NamedPipe,
    Socket,
    CharDevice,
    BlockDevice,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    #[serde(with = "StoredKind")]
    pub kind: Kind,
    /// Only a listing has shown it, so nothing but its kind is known.
    pub is_stub: bool,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub links: u32,
    pub size: u64,
    pub sectors: u64,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    /// Random, and new with each content.
    pub version: u64,
    pub target: Option<Vec<u8>>,
    /// Its names on either side, sorted.
    pub local: Vec<Name>,
    pub remote: Vec<Name>,
    pub stamp: Stamp,
    /// Its identity at the source, if it has several names there.
    pub inode: Option<u128>,
    /// All of a directory's names are known.
    pub is_listed: bool,
    /// We changed this directory at the source, so new times there are no news.
    pub expects_new_times: bool,
    pub unsent_entries: u64,
    pub knows_xattrs: bool,
    pub has_xattr_rows: bool,
    /// Counts changes of content. An extent is unsent if its count is above `sent_edits`.
    pub edits: u64,
    pub sent_edits: u64,
    pub coverage: Coverage,
    pub unsent: UnsentAttributes,
    pub standing: Standing,
    pub retention: Retention,
    pub intent: Option<Intent>,
    /// The name that the file had here when it held what it now holds at the source.
    pub patched_for: Option<Name>,
}

/// The edit that content from the source counts as.
pub const FETCHED: u64 = 1;

impl Node {
    pub fn stub(kind: Kind) -> Self {
        Self {
            kind,
            is_stub: true,
            permissions: 0,
            uid: 0,
            gid: 0,
            device: 0,
            links: 1,
            size: 0,
            sectors: 0,
            accessed: Time(0),
            modified: Time(0),
            changed: Time(0),
            version: 0,
            target: None,
            local: vec![],
            remote: vec![],
            stamp: Stamp::default(),
            inode: None,
            is_listed: false,
            expects_new_times: false,
            unsent_entries: 0,
            knows_xattrs: false,
            has_xattr_rows: false,
            edits: FETCHED,
            sent_edits: FETCHED,
            coverage: Coverage::default(),
            unsent: UnsentAttributes::default(),
            standing: Standing::Sent,
            retention: Retention::None,
            intent: None,
            patched_for: None,
        }
    }

    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    pub fn is_file(&self) -> bool {
        self.kind == Kind::RegularFile
    }

    pub fn has_unsent_content(&self) -> bool {
        self.edits > self.sent_edits
    }

    pub fn has_unsent_attributes(&self) -> bool {
        self.unsent != UnsentAttributes::default()
    }

    /// Whether it could be made again without the source.
    pub fn is_whole(&self) -> bool {
        !self.is_stub
            && match self.kind {
                Kind::RegularFile => self.coverage.known >= self.size,
                Kind::Symlink => self.target.is_some(),
                _ => true,
            }
    }

    /// Names that it has here and not at the source.
    pub fn missing(&self) -> impl Iterator<Item = &Name> {
        self.local
            .iter()
            .filter(|it| self.remote.binary_search(it).is_err())
    }

    /// Names that it has at the source and not here.
    pub fn surplus(&self) -> impl Iterator<Item = &Name> {
        self.remote
            .iter()
            .filter(|it| self.local.binary_search(it).is_err())
    }

    pub fn is_unsent(&self) -> bool {
        let has_changed = self.has_unsent_content() || self.has_unsent_attributes();
        self.intent.is_some() || self.local != self.remote || has_changed && !self.local.is_empty()
    }

    /// Only those who have it open can still reach it.
    pub fn is_orphan(&self) -> bool {
        self.local.is_empty() && !self.is_unsent()
    }

    /// Whether what the source shows under `found` is this, unchanged.
    pub fn matches(&self, found: &Attributes) -> bool {
        self.kind == found.kind
            && (self.is_directory() || self.is_stub || self.stamp.matches(found))
    }

    pub fn outline(&self) -> Outline {
        Outline::new(self.size, self.modified)
    }

    pub fn renew_version(&mut self) {
        self.version = jbod_source::random_id() as u64;
    }
}
