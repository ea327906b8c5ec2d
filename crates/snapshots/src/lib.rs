//! The snapshots of a mounted volume. It knows them only through [`Snapshots`].
//!
//! - [`WithSnapshots`] is a source that shows each of them under `.snapshots`.
//! - A [`Schedule`] says when to take one and which to keep, and [`follow`] does so.

mod directory;
mod schedule;

use std::sync::Arc;
use std::time::SystemTime;

use async_trait::async_trait;
pub use directory::WithSnapshots;
use jbod_source::Source;
pub use schedule::{Schedule, ScheduleError, follow};

/// Why a call on snapshots has failed, for the log.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// One snapshot of a volume.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Snapshot {
    /// Its name, which another may take once it is destroyed.
    pub name: String,
    /// A random number that stands for its content, in every process.
    pub id: u128,
    /// When it was taken.
    pub created: SystemTime,
    /// Whether a schedule took it, and may destroy it.
    pub scheduled: bool,
}

/// The snapshots of one volume, which other processes may take and destroy too.
#[async_trait]
pub trait Snapshots: Send + Sync + 'static {
    /// All that there are now, oldest first.
    async fn list(&self) -> Result<Vec<Snapshot>, Failure>;

    /// Its files. Their nodes stay usable without a reference, and have the same numbers each time.
    /// Dropping the source closes it.
    async fn open(&self, snapshot: &Snapshot) -> Result<Arc<dyn Source>, Failure>;

    /// Takes one that is marked as [scheduled](Snapshot::scheduled).
    async fn take(&self, name: &str) -> Result<(), Failure>;

    /// Destroys it, even if it is open.
    async fn destroy(&self, snapshot: &Snapshot) -> Result<(), Failure>;
}
