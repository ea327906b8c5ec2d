//! What a volume and its members are doing, as types that also serialize to JSON.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::label::{Entry, Label};
use super::survey::{Finding, Survey};
use super::{ArrayError, Kind};
use crate::{Error, Result};

/// The state of a volume at one moment.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The volume's name.
    pub name: String,
    /// The kind of array, or `None` for a plain volume.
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
}

/// Whether a volume works, and with all its copies.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Health {
    /// Every member is there and current.
    Healthy,
    /// The data is there, but some member is not current.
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

/// What a scrub found.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// The bytes of the volume that were read on every member. Holes are skipped.
    pub checked_bytes: u64,
    /// Each member on which something was wrong.
    pub repairs: Vec<Repair>,
    /// The bytes of which no good copy is left.
    pub lost_bytes: u64,
    /// The first few runs of those bytes, as address and length.
    pub lost: Vec<(u64, u64)>,
    /// Whether the lost bytes were made readable again, with older content or zeros.
    pub loss_accepted: bool,
    /// The members that were away for all or part of the scrub.
    pub unchecked: Vec<String>,
}

/// What a scrub put right on one member.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Repair {
    /// The member's name.
    pub member: String,
    /// The bytes that failed their checksum.
    pub damaged_bytes: u64,
    /// The bytes that could be read, but differed from the other copies.
    pub differing_bytes: u64,
}

impl ScrubReport {
    pub(crate) fn add_loss(&mut self, at: u64, len: u64) {
        const RUNS_LISTED: usize = 32;
        self.lost_bytes += len;
        match self.lost.as_mut_slice() {
            [.., (start, run)] if *start + *run == at => *run += len,
            listed if listed.len() < RUNS_LISTED => self.lost.push((at, len)),
            _ => {}
        }
    }

    pub(super) fn repair_of(&mut self, member: &str) -> &mut Repair {
        let known = self.repairs.iter().position(|r| r.member == member);
        let at = known.unwrap_or_else(|| {
            self.repairs.push(Repair {
                member: member.into(),
                ..Repair::default()
            });
            self.repairs.len() - 1
        });
        &mut self.repairs[at]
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
        }
    }

    /// A member that is out of the array, for the reason given if one is known.
    pub(super) fn out(name: String, behind_bytes: u64, reason: Option<&Error>) -> Self {
        use ArrayError::*;
        let state = match reason {
            Some(Error::Array(Wiped { .. } | LabelDamaged { .. })) => MemberState::Wiped,
            Some(Error::Array(Diverged { .. })) => MemberState::Diverged,
            Some(Error::Array(Foreign { .. } | Replaced { .. })) => MemberState::Foreign,
            _ => MemberState::Missing,
        };
        Self {
            problem: reason.map(Error::to_string),
            ..Self::new(name, state, behind_bytes)
        }
    }
}

impl Survey {
    /// The array as its labels describe it, whether or not it would start.
    pub fn status(&self) -> Result<Status> {
        let label = self.truth().or_else(|_| self.newest())?;
        let mut members: Vec<_> = self.findings.iter().map(|f| self.row(f, label)).collect();
        let unnamed = label.entries.iter().filter(|entry| {
            let is_it = |f: &Finding| {
                f.is_named(entry) || f.label().is_some_and(|own| own.owner == entry.id)
            };
            !self.findings.iter().any(is_it)
        });
        let absent = |entry: &Entry| MemberStatus::out(entry.name.clone(), lag(entry, label), None);
        members.extend(unnamed.map(absent));
        let problem = self.verdict().err();
        let mut status = Status {
            kind: Some(label.layout.kind),
            id: Some(label.layout.id.to_string()),
            ..Status::plain(self.plan.to_string(), label.layout.size)
        }
        .with_members(members, problem.as_ref());
        // These are the refusals that --degraded lifts, as long as a current member is there.
        if let Some(Error::Array(
            ArrayError::Missing { .. } | ArrayError::Wiped { .. } | ArrayError::LabelDamaged { .. },
        )) = problem
            && label.layout.kind == Kind::Mirror
            && (status.members.iter()).any(|member| member.state == MemberState::Current)
        {
            status.health = Health::Degraded;
        }
        Ok(status)
    }

    fn row(&self, finding: &Finding, label: &Label) -> MemberStatus {
        let name = finding.place.to_string();
        let own = match &finding.contact {
            Ok(contact) => &contact.stored.label,
            Err(error) => {
                let entry = label.entries.iter().find(|entry| finding.is_named(entry));
                return MemberStatus::out(name, entry.map_or(0, |e| lag(e, label)), Some(error));
            }
        };
        let (state, behind) = match label.entry(own.owner) {
            None => (MemberState::Foreign, 0),
            Some(entry) if !entry.knows(own.epoch) || own.events < entry.events => {
                (MemberState::Diverged, 0)
            }
            Some(entry) if entry.is_current() => (MemberState::Current, 0),
            Some(entry) => (MemberState::Stale, lag(entry, label)),
        };
        MemberStatus::new(name, state, behind)
    }
}

fn lag(entry: &Entry, label: &Label) -> u64 {
    entry.behind.clone().map_or(0, |mut behind| {
        behind.add(&label.intent);
        behind.bytes()
    })
}
