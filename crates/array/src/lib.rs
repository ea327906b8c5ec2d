//! Members joined end to end, or mirrored.
//!
//! A [`Plan`] names the members. A [`Survey`] reads their labels and decides which are current, and
//! [`start`] makes the device. A [`Mirror`] then drops, resyncs, scrubs and replaces members.

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

mod create;
mod health;
mod label;
mod linear;
mod mirror;
pub mod pages;
mod plan;
mod regions;
mod report;
mod status;
mod store;
mod survey;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;

pub use create::{create, erase, refuse_data};
pub use health::{Tracker, Trackers};
use jbod_device::{Address, Device, Result};
use jbod_member::{Reconnecting, ReplayBudget};
pub use label::{ArrayId, free_page};
pub use mirror::Mirror;
pub use plan::{Place, Plan, Tuning};
pub use report::{Repair, ScrubReport};
use serde::{Deserialize, Serialize};
pub use status::{Health, MemberState, MemberStatus, PoolJob, PoolStatus, Progress, Status};
pub use store::refuse_member;
pub use survey::{Baseline, Survey, Turnover};

/// The unit in which members are compared and repaired. Data starts at a multiple of it.
pub const PAGE: u64 = 4096;

/// Told from time to time how far a long job has come.
pub type Watcher<'a> = &'a (dyn Fn(Progress) + Send + Sync);

/// How an array joins its members.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Kind {
    /// End to end.
    Linear,
    /// Each a full copy.
    Mirror,
}

impl Kind {
    fn most_members(self) -> usize {
        match self {
            Self::Linear => 256,
            Self::Mirror => 8,
        }
    }

    pub(crate) fn name_of(self, members: impl IntoIterator<Item = impl ToString>) -> String {
        let names: Vec<_> = members.into_iter().map(|name| name.to_string()).collect();
        format!("{self}:{}", names.join(","))
    }
}

/// The name of the array that joins `members` in that way.
pub fn array_name(kind: Kind, members: &[impl fmt::Display]) -> String {
    kind.name_of(members)
}

/// The status of a plain volume that works.
pub fn plain_status(name: String, size: u64) -> Status {
    Status::plain(name, size)
}

/// The status of a member of which no more is known.
pub fn member_status(name: String, state: MemberState) -> MemberStatus {
    MemberStatus::new(name, state, 0)
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Linear => "linear",
            Self::Mirror => "mirror",
        })
    }
}

/// An array that has been started.
pub struct Started {
    pub device: Device,
    pub mirror: Option<Arc<Mirror>>,
    pub trackers: Vec<Arc<Tracker>>,
}

/// Starts the array that a survey found, for writing if the survey has acquired its members.
pub async fn start(survey: Survey, budget: &ReplayBudget) -> Result<Started> {
    let label = survey.verdict()?.clone();
    let (name, timeout) = (survey.plan.to_string(), survey.plan.timeout);
    if label.layout.kind == Kind::Mirror {
        let is_reader = survey.reader;
        let mirror = Mirror::start(survey, label);
        let (tracker, connector) = Tracker::attach(mirror.connector(), name, Address(0));
        let device = Reconnecting::within(connector, timeout, budget).await?;
        if is_reader {
            device.expect_fence();
        }
        return Ok(Started {
            device: Arc::new(device),
            mirror: Some(mirror),
            trackers: vec![tracker],
        });
    }
    let mut contacts: Vec<_> = (survey.findings.into_iter())
        .map(|finding| Ok((finding.place.to_string(), finding.contact?)))
        .collect::<Result<_>>()?;
    contacts
        .sort_by_key(|(_, c)| (label.entries.iter()).position(|e| e.id == c.stored.label.owner));
    let (mut members, mut trackers, mut start) = (Vec::new(), Vec::new(), Address(0));
    for ((member, contact), entry) in contacts.into_iter().zip(&label.entries) {
        drop(contact.device);
        let (tracker, connector) = Tracker::attach(contact.connector, member, start);
        let device = Reconnecting::within(connector, timeout, budget).await?;
        trackers.push(tracker);
        start = start + entry.size;
        members.push((Arc::new(device) as Device, entry.size));
    }
    let linear = linear::Linear::new(name, label.layout.origin(), members);
    Ok(Started {
        device: Arc::new(linear),
        mirror: None,
        trackers,
    })
}
