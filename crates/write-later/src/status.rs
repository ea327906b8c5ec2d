//! What a mount tells of its unsent changes, pins and conflicts.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// Paths are relative to the top of the source. The lists of refusals and conflicts are cut short.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    /// Files and directories that differ from the source, refused ones included.
    pub unsent_changes: u64,
    pub unsent_bytes: u64,
    pub share: u64,
    /// Since the mount began.
    pub sent_changes: u64,
    pub sent_bytes: u64,
    pub pins: Vec<String>,
    /// Pinned files that have content here.
    pub pinned_files: u64,
    pub pinned_bytes: u64,
    /// Pinned files that the last attempt could not fetch, or that are being fetched.
    pub pins_to_fetch: u64,
    pub refused_changes: u64,
    pub refused: Vec<Refusal>,
    pub conflict_count: u64,
    pub conflicts: Vec<Conflict>,
}

/// A change that the source does not take.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refusal {
    pub path: String,
    pub cause: String,
}

/// A name that both we and someone else changed.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    pub path: String,
    /// Where our version is, if there is one.
    pub kept_as: Option<String>,
    pub what: String,
    /// Seconds since 1970.
    pub time: u64,
}

/// How far a `pin` or a `sync` is. The totals grow as more is found.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub files: u64,
    pub bytes: u64,
    pub total_files: u64,
    pub total_bytes: u64,
}

/// [`Counts`] that one task raises and another shows.
#[derive(Debug, Default)]
pub struct Progress(Mutex<Counts>);

impl Progress {
    pub fn get(&self) -> Counts {
        *self.0.lock()
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut Counts)) {
        change(&mut self.0.lock());
    }
}
