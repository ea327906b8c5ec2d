//! What a pool's owner is asked, by its own process or by a guest, and what it answers.

use std::collections::BTreeMap;

use jbod_pool::{Guid, Passphrase, ScrubReport, Settings, SnapshotInfo, Status, Usage, VolumeInfo};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// How a pool is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    /// What the pool says of itself.
    pub status: Status,
    /// The process on this machine that runs it, if one does.
    pub owner: Option<String>,
    /// What that process has asked of a bucket, by kind.
    pub requests: BTreeMap<String, u64>,
}

/// What a volume is opened for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Access {
    /// To write, as the only one who has it open but for observers.
    Write,
    /// To read, and to keep writers off meanwhile.
    Share,
    /// To read, whoever is writing.
    Observe,
}

/// A request for a device.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Opening {
    pub name: String,
    pub snapshot: Option<String>,
    pub access: Access,
    /// The process that asks, as others are to be told of it.
    pub holder: String,
    /// What an earlier owner gave for the same device.
    pub resumes: Option<Ticket>,
}

/// The volume as it was opened. If it is otherwise under the next owner, somebody came in between.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub history: Guid,
    /// Drawn anew for each writer, and stored in the pool.
    pub writer: Option<Guid>,
}

/// A passphrase that can pass between processes.
#[derive(Clone)]
pub(crate) struct Secret(pub Passphrase);

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.as_bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|bytes| Self(Passphrase::new(bytes)))
    }
}

/// What an owner tells its guests unasked.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct News {
    pub report: Report,
    /// The pool's own first. While it is being changed, the other one follows.
    pub passphrases: Vec<Secret>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Request {
    News,
    /// A value that changes whenever a volume or a snapshot does.
    CatalogVersion,
    Volumes,
    Volume {
        name: String,
    },
    Usage,
    DeriveKey {
        purpose: String,
    },
    /// Fails if anybody has the volume open, even to observe.
    CheckClosed {
        name: String,
    },
    IsWritten {
        name: String,
    },
    Differences {
        name: String,
        snapshot: String,
        since: Option<String>,
        from: u64,
    },
    Resize {
        name: String,
        size: u64,
    },
    SetNote {
        name: String,
        note: String,
    },
    Set(Settings),
    SetPassphrase(Secret),
    Scrub,
    WaitIdle,
    Change(Change),
    /// The state that a change alters. It tells whether an owner that has gone had made the change.
    Mark(Change),
}

/// A request that must not be carried out twice.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    Create {
        name: String,
        size: Option<u64>,
    },
    Snapshot {
        name: String,
        snapshot: String,
        scheduled: bool,
    },
    Clone {
        name: String,
        snapshot: String,
        new: String,
    },
    Rollback {
        name: String,
        snapshot: String,
    },
    DestroyVolume {
        name: String,
    },
    DestroySnapshot {
        name: String,
        snapshot: String,
    },
    Adopt {
        from: String,
        name: String,
        snapshot: SnapshotInfo,
    },
    Add {
        address: String,
        force: bool,
    },
    Remove {
        address: String,
    },
}

impl Request {
    /// Whether it may take long, and is dropped when its asker or the owner leaves.
    pub fn is_long(&self) -> bool {
        matches!(
            self,
            Self::Usage | Self::Scrub | Self::WaitIdle | Self::Change(Change::Remove { .. })
        )
    }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Reply {
    Done,
    News(Box<News>),
    CatalogVersion(Guid),
    Volumes(Vec<VolumeInfo>),
    Volume(VolumeInfo),
    Usage(Vec<Usage>),
    Key(Option<[u8; 32]>),
    IsWritten(bool),
    /// Addresses and lengths.
    Differences(Vec<(u64, u64)>),
    Scrubbed(ScrubReport),
    Snapshot(SnapshotInfo),
    Mark(Option<String>),
}
