//! What a mount that works offline has to tell.

use serde::{Deserialize, Serialize};

/// The state of a mount with [`offline`](crate::MountOptions::offline). Its paths are relative to
/// the mount point.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OfflineStats {
    /// Why the source cannot be reached, while that is so.
    pub away: Option<String>,
    /// Whether changes wait in the cache directory.
    pub writes_later: bool,
    /// The changes that the source does not have, refused ones included.
    pub unsent_changes: u64,
    /// The content of those.
    pub unsent_bytes: u64,
    /// The most that this content may take.
    pub unsent_limit_bytes: u64,
    /// The changes that were sent since the mount began.
    pub sent_changes: u64,
    /// The content of those.
    pub sent_bytes: u64,
    /// What was given to `cachefs pin`.
    pub pins: Vec<String>,
    /// The files that those cover.
    pub pinned_files: u64,
    /// The content of those.
    pub pinned_bytes: u64,
    /// How many pinned files are not whole yet.
    pub pinned_files_to_fetch: u64,
    /// How many changes the source has refused.
    pub refused_count: u64,
    /// Those changes, or some if there are many.
    pub refused: Vec<RefusedChange>,
    /// How many conflicts stand. One ends when our copy loses its name, or after a week without one.
    pub conflict_count: u64,
    /// Those conflicts, or some if there are many.
    pub conflicts: Vec<Conflict>,
}

/// A change that stays in the cache directory, because the source will not take it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RefusedChange {
    /// What was changed.
    pub path: String,
    /// What the source said.
    pub cause: String,
}

/// A file that someone else changed too.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conflict {
    /// The name, which is theirs now.
    pub path: String,
    /// Where our version is, if we had one.
    pub kept_as: Option<String>,
    /// What each side did.
    pub what: String,
    /// When it was found, in seconds since 1970.
    pub time: u64,
}
