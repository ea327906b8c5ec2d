//! Members joined end to end, or mirrored.
//!
//! Arrays are made, opened and managed by name, through [`volume`](crate::volume). This module
//! has what they report: their [`Status`], a [`ScrubReport`], or an [`ArrayError`].

mod create;
mod error;
mod label;
mod linear;
mod mirror;
pub(crate) mod pages;
mod regions;
mod status;
mod store;
mod survey;
#[cfg(test)]
mod tests;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use create::{create, erase, refuse_data};
pub use error::ArrayError;
pub(crate) use label::ArrayId;
pub(crate) use mirror::Mirror;
pub use status::{Health, MemberState, MemberStatus, Progress, Repair, ScrubReport, Status};
pub(crate) use store::refuse_member;
pub(crate) use survey::Survey;

use crate::member::{Reconnecting, Role};
use crate::{Connector, Device, Result};

/// The unit in which members are compared and repaired. Data starts at a multiple of it.
pub(crate) const PAGE: u64 = 4096;

/// Told from time to time how far a long job has come.
pub(crate) type Watcher<'a> = &'a (dyn Fn(Progress) + Send + Sync);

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

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Linear => "linear",
            Self::Mirror => "mirror",
        })
    }
}

/// Where a member is to be found. Its `Display` is the name that the user gave.
pub(crate) trait Place: fmt::Display + Send + Sync + 'static {
    /// A new connector. A writer's will ask for a new grant.
    fn connector(&self, role: Role) -> Result<Arc<dyn Connector>>;

    /// The name in a form that does not depend on the working directory.
    fn stored_name(&self) -> String {
        self.to_string()
    }

    /// Whether a read fails rather than return bytes that have rotted.
    fn has_checksums(&self) -> bool {
        true
    }
}

/// The sizes that decide how often a mirror writes its labels. Tests shrink them.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tuning {
    /// The smallest region of a new mirror, if not the usual one.
    region: Option<u64>,
    /// How much is announced as about to be written, for a write that finds nothing announced.
    window: u64,
    /// The most that is locked and compared in one step.
    chunk: u64,
    /// How much a resync reads before it records its progress.
    batch: u64,
    /// A window that has not been written for this long is withdrawn within as long again.
    sweep: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            region: None,
            window: 64 << 20,
            chunk: pages::CHUNK,
            batch: 128 << 20,
            sweep: Duration::from_secs(5),
        }
    }
}

/// An array as the user asks for it. Its `Display` is the array's name.
#[derive(Clone)]
pub(crate) struct Plan {
    pub kind: Kind,
    pub places: Vec<Arc<dyn Place>>,
    /// Whether it may start without members that could hold newer data.
    pub degraded: bool,
    /// How long calls wait while the data cannot be reached.
    pub timeout: Duration,
    pub tuning: Tuning,
}

impl Plan {
    fn check_names(&self) -> Result<()> {
        let most = self.kind.most_members();
        if self.places.len() > most {
            let volume = self.to_string();
            return Err(ArrayError::TooMany { volume, most }.into());
        }
        for (at, place) in self.places.iter().enumerate() {
            let mut earlier = self.places[..at].iter();
            if let Some(twin) = earlier.find(|twin| twin.stored_name() == place.stored_name()) {
                let (first, second) = (twin.to_string(), place.to_string());
                return Err(ArrayError::NamedTwice { first, second }.into());
            }
        }
        Ok(())
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.kind.name_of(&self.places))
    }
}

/// Starts the array that a survey found, for writing if the survey has acquired its members.
/// A mirror comes with the handle that manages it.
pub(crate) async fn start(survey: Survey) -> Result<(Device, Option<Arc<Mirror>>)> {
    let label = survey.verdict()?.clone();
    let (name, timeout) = (survey.plan.to_string(), survey.plan.timeout);
    if label.layout.kind == Kind::Mirror {
        let mirror = Mirror::start(survey, label);
        let device = Reconnecting::open(mirror.entrance(), timeout).await?;
        return Ok((Arc::new(device), Some(mirror)));
    }
    let mut contacts: Vec<_> = (survey.findings.into_iter())
        .map(|finding| finding.contact)
        .collect::<Result<_>>()?;
    contacts.sort_by_key(|c| (label.entries.iter()).position(|e| e.id == c.stored.label.owner));
    let mut members = Vec::new();
    for (contact, entry) in contacts.into_iter().zip(&label.entries) {
        drop(contact.device);
        let device = Reconnecting::open(contact.connector, timeout).await?;
        members.push((Arc::new(device) as Device, entry.size));
    }
    let linear = linear::Linear::new(name, label.layout.origin(), members);
    Ok((Arc::new(linear), None))
}
