//! What a volume and its members are doing, as types that also serialize to JSON.

use std::collections::BTreeMap;
use std::fmt;

use jbod_device::{ArrayError, Error};
use serde::{Deserialize, Serialize};

use super::Kind;

/// The state of a volume at one moment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The volume's name. That of an array lists the members that it has now.
    pub name: String,
    /// The kind of array, or `None` for a plain volume or a pool.
    pub kind: Option<Kind>,
    /// The array's id, in hexadecimal.
    pub id: Option<String>,
    /// Its size in bytes.
    pub size: u64,
    /// Whether it works, and with all its copies.
    pub health: Health,
    /// Why it does not work, or would not start as named.
    pub problem: Option<String>,
    /// The process that has it open for writing, where that is known.
    pub writer: Option<String>,
    /// The members of an array.
    pub members: Vec<MemberStatus>,
    /// How far the resync under way has come, in bytes of the volume.
    pub resync: Option<Progress>,
    /// The bytes that this writer has copied between members to make them equal.
    pub copied_bytes: u64,
    /// The damaged bytes that this writer has rewritten from a good copy.
    pub repaired_bytes: u64,
    /// What only a pool has. In JSON its fields stand beside the others.
    #[serde(flatten)]
    pub pool: Option<PoolStatus>,
}

/// The settings and the room of a pool.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PoolStatus {
    /// `K+M`.
    pub redundancy: String,
    /// `lz4`, `zstd` or `none`.
    pub compression: String,
    /// Whether it has a passphrase.
    pub encrypted: bool,
    /// The data that it holds, after compression and before parity.
    pub used_bytes: u64,
    /// The data that still fits, if it does not compress.
    pub free_bytes: u64,
    /// The data that has less parity than it should, absent members aside.
    pub degraded_bytes: u64,
    /// The data that is known to be lost.
    pub lost_bytes: u64,
    /// What has been written to its volumes, since its present owner opened it.
    pub written_bytes: u64,
    /// What that owner has written to members, for any reason.
    pub member_written_bytes: u64,
    /// What is going on in the background.
    pub job: Option<PoolJob>,
    /// What that owner has asked of a bucket, by kind.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub requests: BTreeMap<String, u64>,
}

/// Work that a pool does in the background.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PoolJob {
    /// `rebuild`, `remove`, `convert`, `rebalance` or `scrub`.
    pub kind: String,
    /// The bytes that are done.
    pub done: u64,
    /// The bytes in all.
    pub total: u64,
}

/// Whether a volume works, and with all its copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Every member is there and current.
    Healthy,
    /// The data is there, but some member is not current, or a disk fails calls.
    Degraded,
    /// The data cannot be reached.
    Unavailable,
}

/// The state of one member of an array.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemberStatus {
    /// The member's name.
    pub name: String,
    /// What it is doing.
    pub state: MemberState,
    /// The bytes of the volume in which it may differ from a current member.
    pub behind_bytes: u64,
    /// What keeps it from being current.
    pub problem: Option<String>,
    /// The size of a pool's member, unless it is a bucket.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// The bytes of it that the pool has taken, parity and dead data included.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub allocated_bytes: Option<u64>,
}

/// What a member is doing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MemberState {
    /// It has every write.
    Current,
    /// It takes new writes, and what it missed is being copied to it.
    Resyncing,
    /// It can be reached, and has missed writes.
    Stale,
    /// It cannot be reached, or has failed.
    Missing,
    /// It has no label that can be read.
    Wiped,
    /// It has been written apart from the array, or put back from a backup.
    Diverged,
    /// It is not a member of this array.
    Foreign,
    /// It is being removed from its pool, and takes nothing new.
    Leaving,
}

/// How far a long job has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// The bytes that are done.
    pub done: u64,
    /// The bytes in all.
    pub total: u64,
}

impl Progress {
    /// `done` bytes of `total`.
    pub fn new(done: u64, total: u64) -> Self {
        Self { done, total }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

impl Status {
    /// A plain volume that works.
    pub(crate) fn plain(name: String, size: u64) -> Self {
        Self {
            name,
            kind: None,
            id: None,
            size,
            health: Health::Healthy,
            problem: None,
            writer: None,
            members: Vec::new(),
            resync: None,
            copied_bytes: 0,
            repaired_bytes: 0,
            pool: None,
        }
    }

    /// Sets the members, and the health that follows from them and from `problem`.
    pub(super) fn with_members(self, members: Vec<MemberStatus>, problem: Option<&Error>) -> Self {
        let all_current = members.iter().all(|m| m.state == MemberState::Current);
        let health = match problem {
            None if all_current => Health::Healthy,
            None => Health::Degraded,
            Some(_) => Health::Unavailable,
        };
        Self {
            health,
            problem: problem.map(Error::to_string),
            members,
            ..self
        }
    }
}

impl MemberStatus {
    pub(super) fn new(name: String, state: MemberState, behind_bytes: u64) -> Self {
        Self {
            name,
            state,
            behind_bytes,
            problem: None,
            size: None,
            allocated_bytes: None,
        }
    }

    /// A member that is out of the array, for the reason given if one is known.
    pub(super) fn out(name: String, behind_bytes: u64, reason: Option<&Error>) -> Self {
        use ArrayError::*;
        let state = match reason {
            Some(Error::Array(Wiped { .. } | LabelDamaged { .. })) => MemberState::Wiped,
            Some(Error::Array(Diverged { .. })) => MemberState::Diverged,
            Some(Error::Array(Foreign { .. } | Replaced { .. } | Extra { .. })) => {
                MemberState::Foreign
            }
            _ => MemberState::Missing,
        };
        Self {
            problem: reason.map(Error::to_string),
            ..Self::new(name, state, behind_bytes)
        }
    }
}
