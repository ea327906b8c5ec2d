//! What a pool tells of itself, as types that also serialize to JSON.

use serde::{Deserialize, Serialize};

use crate::{Guid, PoolId, Settings};

/// The state of a pool at one moment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// Its name, without `pool:`.
    pub name: String,
    /// Tells it from every other pool.
    pub id: PoolId,
    /// How new data is stored.
    pub settings: Settings,
    /// Whether it has a passphrase.
    pub encrypted: bool,
    /// Why it does not work, or would not open.
    pub problem: Option<String>,
    /// Its members.
    pub members: Vec<MemberStatus>,
    /// The bytes of data that it holds, after compression and before parity.
    pub used_bytes: u64,
    /// The bytes of data that still fit, if they do not compress.
    pub free_bytes: u64,
    /// The bytes of data that have less parity than the settings ask for, absent members aside.
    pub degraded_bytes: u64,
    /// The bytes of data that could not be read from any member, and are known to be lost.
    pub lost_bytes: u64,
    /// What is going on in the background.
    pub job: Option<Job>,
    /// What has been done since it was opened.
    pub counters: Counters,
}

impl Status {
    /// Whether every member is there, and all data has all its parity.
    pub fn is_healthy(&self) -> bool {
        let is_there = |member: &MemberStatus| member.problem.is_none();
        self.problem.is_none() && self.degraded_bytes == 0 && self.members.iter().all(is_there)
    }
}

/// The state of one member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MemberStatus {
    /// Its address.
    pub name: String,
    /// What it is doing.
    pub state: MemberState,
    /// Why it is not in use.
    pub problem: Option<String>,
    /// Its size in bytes.
    pub size: u64,
    /// The bytes of it that segments take, dead data included.
    pub allocated_bytes: u64,
}

/// What a member is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MemberState {
    /// It is in use.
    Current,
    /// It is being removed, and takes nothing new.
    Leaving,
    /// It cannot be reached, or has failed.
    Missing,
    /// It has no label of this pool.
    Foreign,
    /// It has been written apart from the others.
    Diverged,
}

/// Work in the background, and how far it has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Job {
    /// What it is for.
    pub kind: JobKind,
    /// The bytes that are done.
    pub done: u64,
    /// The bytes in all.
    pub total: u64,
}

/// What work in the background is for, the most urgent first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum JobKind {
    /// Giving data its parity back.
    Rebuild,
    /// Moving data off a member that leaves.
    Remove,
    /// Storing data as new settings ask.
    Convert,
    /// Moving data to the members with most room.
    Rebalance,
    /// Checking all data and parity.
    Scrub,
}

/// Bytes, since the pool was opened.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// Written to volumes.
    pub written_bytes: u64,
    /// Written to members, for any reason. Over `written_bytes`, it is the write amplification.
    pub member_written_bytes: u64,
    /// Of data that the mover has copied.
    pub moved_bytes: u64,
    /// Found damaged, and made again from parity or a copy.
    pub repaired_bytes: u64,
}

/// A volume.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeInfo {
    /// Its name within the pool.
    pub name: String,
    /// The size that it was given. Without one it has [`UNLIMITED_SIZE`](crate::catalog::UNLIMITED_SIZE).
    pub size: Option<u64>,
    /// Names its present line of history: a clone, a rollback and a receive each begin a new one.
    pub history: Guid,
    /// When it was made, in seconds since 1970.
    pub created: u64,
    /// What `Pool::set_note` has stored.
    pub note: String,
    /// Its snapshots, oldest first.
    pub snapshots: Vec<SnapshotInfo>,
}

/// A snapshot.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    /// Its name within its volume.
    pub name: String,
    /// The same in every pool that has received it.
    pub guid: Guid,
    /// The size that its volume had.
    pub size: Option<u64>,
    /// When it was taken, in seconds since 1970.
    pub created: u64,
    /// Whether a schedule took it, and may thin it out.
    pub scheduled: bool,
}

/// The stored bytes that destroying something would free.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The volume's name.
    pub volume: String,
    /// The snapshot's name, or `None` for the volume itself while its snapshots stay.
    pub snapshot: Option<String>,
    /// The bytes that nothing else holds.
    pub unique_bytes: u64,
    /// The bytes that it holds, alone or with others.
    pub referenced_bytes: u64,
}

/// What a scrub has found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    /// The bytes read from members, parity included.
    pub checked_bytes: u64,
    /// The bytes that were wrong on some member, and have been stored afresh.
    pub repaired_bytes: u64,
    /// The members that were away, and so not checked.
    pub unchecked: Vec<String>,
    /// The bytes of volumes that cannot be read.
    pub lost_bytes: u64,
    /// The first thousand runs of those, as far as a volume or a snapshot shows them.
    pub lost: Vec<Loss>,
}

/// Bytes that cannot be read. Writing them again heals a volume.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Loss {
    /// `NAME` or `NAME@SNAPSHOT`.
    pub name: String,
    /// The address of the first.
    pub start: u64,
    /// How many.
    pub len: u64,
}
