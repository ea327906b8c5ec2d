//! What a cache has done, as types that also serialize to JSON.

use buffer_cache::Counters;
use serde::{Deserialize, Serialize};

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

/// The row for one user of the buffer cache.
pub fn tier_stats(tier: &str, counters: Counters) -> TierStats {
    TierStats {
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
