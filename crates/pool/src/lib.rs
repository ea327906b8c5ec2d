//! A copy-on-write pool of block devices: thin volumes, snapshots, parity, compression, encryption.
//!
//! [`Pool`] is the way in. Below it, from the top:
//!
//! - `volume`: a volume or a snapshot as a block device.
//! - `engine`: what is in memory, and the work that follows from it: admission, checkpoints, the
//!   mover and recovery.
//! - `catalog`, `lineage`: the volumes and snapshots, and which of them sees what.
//! - `memtable`, `tree`, `entry`: where each page of each of them is.
//! - `store`: segments on members. It appends, flushes, reconstructs, and writes the labels.
//! - `codec`: compression, sealing and parity.
//!
//! docs/formats/pool.md has the stored format, and why it is safe.

mod catalog;
mod codec;
mod engine;
mod entry;
mod error;
pub mod fuzz;
mod ids;
mod label;
mod lineage;
mod memtable;
mod options;
mod pool;
mod record;
mod segment;
mod settings;
mod status;
mod store;
mod tree;
mod volume;

pub use catalog::{UNLIMITED_SIZE, check_name};
pub use codec::{Passphrase, Sealer};
pub use error::PoolError;
pub use ids::{Guid, PoolId};
pub use options::{Host, Medium, Options, Tuning, Witness};
pub use pool::Pool;
pub use settings::{Compression, Redundancy, Settings};
pub use status::{
    Counters, Job, JobKind, Loss, MemberState, MemberStatus, ScrubReport, SnapshotInfo, Status,
    Usage, VolumeInfo,
};
