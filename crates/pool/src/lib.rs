//! A copy-on-write pool of block devices: thin volumes, snapshots, parity, compression, encryption.
//!
//! [`Pool`] is the way in. Below it, from the top:
//!
//! - `volume`: a volume or a snapshot as a block device.
//! - `engine`: what is in memory, and the work that follows from it: admission, checkpoints, the
//!   mover and recovery.
//! - `lineage`: which volume or snapshot sees what.
//! - `memtable`, `tree`: where each page of each of them is.
//! - `store`: segments on members. It appends, flushes, reconstructs, and writes the labels.
//!
//! `jbod_pool_format` has what is stored, and docs/formats/pool.md says why it is safe.

mod engine;
pub mod fuzz;
mod lineage;
mod memtable;
mod options;
mod pool;
mod store;
mod tree;
mod volume;

pub use catalog::{UNLIMITED_SIZE, check_name};
pub use codec::{Passphrase, Sealer};
pub use ids::{Guid, PoolId};
pub use jbod_pool_format::{Compression, Medium, PoolError, Redundancy, Settings};
use jbod_pool_format::{catalog, codec, entry, ids, label, record, segment, status};
pub use options::{Host, Options, Tuning, Witness};
pub use pool::Pool;
pub use status::{
    Counters, Job, JobKind, Loss, MemberState, MemberStatus, ScrubReport, SnapshotInfo, Status,
    Usage, VolumeInfo,
};
