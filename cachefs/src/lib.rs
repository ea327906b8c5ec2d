//! Mounts volumes and slow directories through FUSE, behind one cache.

mod disk_cache;
mod error;
mod file_cache;
mod fuse;
mod mount;
mod mounter;
pub mod objects;
mod options;
#[doc(hidden)]
pub mod program;
mod source;
mod stats;
mod volume;

pub use disk_cache::DiskCacheError;
pub use error::{Error, Result};
pub use mount::{Mount, MountPoint, sync_and_unmount};
pub use mounter::Mounter;
pub use options::{MountOptions, SourceName};
#[doc(hidden)]
pub use source::classic;
pub use source::directory::DirectoryError;
pub use stats::{MemoryStats, OperationStats, SourceStats, Stats, TierStats};
pub use volume::{fsck, mkfs};
