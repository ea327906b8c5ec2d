//! Mounts volumes and slow directories through FUSE, behind one cache.

mod error;
mod file_cache;
mod fuse;
mod mount;
#[doc(hidden)]
pub mod program;
mod source;
mod stats;

pub use error::{Error, Result};
pub use mount::{Mount, MountPoint, sync_and_unmount};
pub use stats::{MemoryStats, OperationStats, SourceStats, Stats, TierStats};
