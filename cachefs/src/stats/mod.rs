//! What the mounts of one process have done since they started.

mod meter;
mod prometheus;

use buffer_cache::Counters;
pub(crate) use meter::Meter;
use serde::{Deserialize, Serialize};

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

/// The pool of memory.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MemoryStats {
    /// The policy for file content.
    pub policy: String,
    /// The most that it may take.
    pub budget_bytes: u64,
    /// What it takes now, its own records included.
    pub used_bytes: u64,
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
    pub volume: Option<mdadm_client::array::Status>,
}

/// One cache of one source.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TierStats {
    /// `memory` or `disk` for file content, `metadata` for a volume's own blocks.
    pub tier: String,
    /// Look-ups that found their block.
    pub hits: u64,
    /// Look-ups that had to wait for it.
    pub misses: u64,
    /// Blocks that came in, read-ahead included.
    pub loads: u64,
    /// Writes of dirty data to the source.
    pub write_backs: u64,
    /// Blocks that left to make room.
    pub evictions: u64,
    /// Clean bytes held now.
    pub held_bytes: u64,
    /// Bytes not yet written to the source.
    pub dirty_bytes: u64,
}

impl TierStats {
    pub(crate) fn new(tier: &str, counters: Counters) -> Self {
        Self {
            tier: tier.into(),
            hits: counters.hits,
            misses: counters.misses,
            loads: counters.loads,
            write_backs: counters.write_backs,
            evictions: counters.evictions,
            held_bytes: counters.bytes_held,
            dirty_bytes: counters.bytes_dirty,
        }
    }
}

/// The finished calls of one kind.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OperationStats {
    /// `read`, `write` and `fsync` are the kernel's calls, `fetch` is our reading of the source,
    /// and `disk_read` our reading of the disk cache.
    pub operation: String,
    /// How many there were.
    pub calls: u64,
    /// How many of them failed.
    pub errors: u64,
    /// The bytes that they moved.
    pub bytes: u64,
    /// The sum of their durations.
    pub seconds: f64,
    /// Bounds in seconds, ascending, each with the number of calls that took no longer.
    pub within_seconds: Vec<(f64, u64)>,
}
