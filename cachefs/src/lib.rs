//! Mounts volumes, slow directories and S3 buckets through FUSE, behind one cache. Linux only.
//!
//! - [`Mounter`] mounts each [`SourceName`] under shared [`MountOptions`], and [`Mount`] serves it.
//! - [`ShareOptions`] serves a mount's source to other machines, which mount its [`ShareName`].
//! - [`Stats`] tells how the mounts of this process or of another are doing.
//! - [`sync_and_unmount`] ends the mount of another process.
//! - [`mkfs`], [`fsck`] and [`find_damage`] work on a volume by its name.
//! - [`classic`] is the mount of `CachingFileSystem`.
//! - [`objects`] reads and writes a bucket through the same cache, without a mount.
//!
//! ```
//! use cachefs::{MountOptions, Mounter, SourceName};
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # if std::fs::File::options().write(true).open("/dev/fuse").is_err() { return Ok(()); }
//! # let scratch = tempfile::tempdir()?;
//! # std::env::set_current_dir(&scratch)?;
//! let mut options = MountOptions::default();
//! options.cache_size = 64 << 20;
//! let mounter = Mounter::new(options);
//! let source: SourceName = "local:./volume".parse()?;
//!
//! let mount = mounter.mount(&source, "./mnt".as_ref()).await?;
//! tokio::fs::write("./mnt/notes", "kept safe").await?;
//! assert_eq!(mounter.stats().sources.len(), 1);
//!
//! // A server would wait for a signal here.
//! mount.serve_until(async {}).await?;
//! mounter.close().await;
//! # Ok(()) }
//! ```
//!
//! Inside, `fuse` turns the kernel's requests into calls on a source and its file cache, `mount` is
//! the life of one mount, and `mounter` puts them together.

pub mod classic;
mod error;
mod fuse;
mod mount;
mod mounter;
pub mod objects;
mod offline;
mod options;
#[doc(hidden)]
pub mod requests;
mod share;
mod stats;
mod volume;

pub use error::{Error, Result};
pub use jbod_snapshots::{Schedule, ScheduleError};
use mount::MountPoint;
pub use mount::{Mount, MountFlags, sync_and_unmount};
pub use mounter::Mounter;
pub use options::{MountOptions, SourceName};
pub use share::{ShareName, ShareOptions};
pub use stats::{Advice, Conflict, Estimate, OfflineStats, RefusedChange};
pub use stats::{ClientStats, ConnectionStats, ShareStats};
pub use stats::{MemoryStats, OperationStats, ScheduleStats, SourceStats, Stats, TierStats};
pub use volume::{find_damage, fsck, mkfs};
