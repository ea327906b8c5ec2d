//! What the mounts of one process have done since they started.

mod offline;
mod prometheus;
mod share;

pub use jbod_file_cache::{OperationStats, TierStats};
pub use offline::{Conflict, OfflineStats, RefusedChange};
use serde::{Deserialize, Serialize};
pub use share::{ClientStats, ConnectionStats, ShareStats};

/// A snapshot of every mount of one process. It is also the JSON of `cachefs stats --json`.
///
/// Later releases may add fields, tiers and operations, so find a row by its name.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Stats {
    /// The time since the process began to mount.
    pub uptime_seconds: f64,
    /// The memory that all sources share.
    pub memory: MemoryStats,
    /// Each mount, in the order of mounting.
    pub sources: Vec<SourceStats>,
}

/// The buffer cache.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemoryStats {
    /// The policy for file content.
    pub policy: String,
    /// The most that it may take.
    pub budget_bytes: u64,
    /// What it takes now, its own records included.
    pub used_bytes: u64,
    /// What other sizes and policies would do. A mount of release 0.1.0 gives none.
    #[serde(default)]
    pub advice: Option<Advice>,
}

/// Hit ratios of the memory cache, estimated from a sample of the reads that have reached it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Advice {
    /// The reads so far, counted once for each block that they touched.
    pub accesses: u64,
    /// From a quarter to eight times the budget, and at each size the present policy first.
    pub estimates: Vec<Estimate>,
}

/// What a memory cache of one policy and size would have done, with no read-ahead.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// Its policy.
    pub policy: String,
    /// Its budget.
    pub size_bytes: u64,
    /// The share of accesses that would have hit, from 0 to 1.
    pub hit_ratio: f64,
}

impl Advice {
    pub(crate) fn of(buffer_cache: &buffer_cache::Pool) -> Self {
        let (accesses, found) = buffer_cache.advisor().estimates();
        let estimates = Vec::from_iter(found.into_iter().map(|it| Estimate {
            policy: it.policy.to_string(),
            size_bytes: it.bytes,
            hit_ratio: it.hit_ratio,
        }));
        Self {
            accesses,
            estimates,
        }
    }
}

/// One mounted source.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SourceStats {
    /// The source's name.
    pub source: String,
    /// Where it is mounted.
    pub mount_point: String,
    /// Its caches, nearest the application first.
    pub tiers: Vec<TierStats>,
    /// The calls on it, by kind.
    pub operations: Vec<OperationStats>,
    /// The health and the members of a volume.
    pub volume: Option<jbod_array::Status>,
    /// The snapshots that the mount takes by the clock.
    #[serde(default)]
    pub schedule: Option<ScheduleStats>,
    /// Whether the source is away, and what waits for it, in a mount that works offline.
    #[serde(default)]
    pub offline: Option<OfflineStats>,
    /// The clients of a source that the mount shares.
    #[serde(default)]
    pub share: Option<ShareStats>,
    /// The way to the owner of a `share://`.
    #[serde(default)]
    pub connection: Option<ConnectionStats>,
}

/// How a mount's [schedule](crate::Schedule) is doing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScheduleStats {
    /// The schedule, as it is written.
    pub rules: String,
    /// How often it has failed to take or to destroy a snapshot. It tries once a minute.
    pub failures: u64,
    /// Why it failed, unless it has succeeded since.
    pub problem: Option<String>,
}
