//! Snapshots go from pool to pool, in memory.

mod backups;
mod pools;
mod streams;
mod thinning;
