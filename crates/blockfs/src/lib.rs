//! A journaled, checksummed file system on any [`BlockDevice`](jbod_device::BlockDevice).
//!
//! - [`probe`] says what a device holds, and [`mkfs`] formats it.
//! - [`FileSystem`] has the operations, by inode number. Each is atomic, and any number may run
//!   at once. Checking permissions is left to the caller.
//! - [`fsck()`] checks and repairs a volume that is not open, and [`find_damage`] names the files
//!   whose bytes the device has lost.
//!
//! ```
//! use blockfs::{Access, FileSystem, Ino, NewNode, Owner};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> blockfs::Result<()> {
//! # let device: jbod_device::Device = std::sync::Arc::new(jbod_device::testing::MemoryDevice::new(16 << 40));
//! // `device` is that of an open volume, or any other.
//! blockfs::mkfs(&device, Owner::default()).await?;
//!
//! let fs = FileSystem::open(device.clone(), device, Access::ReadWrite).await?;
//! let file = fs.create(Ino::ROOT, b"notes", NewNode::File, 0o644, Owner::default()).await?;
//! fs.write(file.ino, 0, "kept safe".into()).await?;
//! fs.sync().await?;
//! assert_eq!(fs.read(file.ino, 5, 100).await?, "safe");
//! fs.release(file.ino, 1);
//! fs.close().await
//! # }
//! ```
//!
//! Inside, `layout` is the stored format, `engine` turns functions of a transaction into atomic
//! and durable changes, and `ops` has the operations.

mod engine;
mod error;
mod format;
mod fsck;
mod layout;
mod making;
mod mount;
mod ops;
mod spare;
mod types;

pub use error::{Error, Part, Result};
pub use format::{Probe, probe};
pub use fsck::{Damage, DamagedFile, Finding, FsckMode, Report, Verdict, find_damage, fsck};
pub use making::mkfs;
pub use mount::FileSystem;
#[doc(hidden)]
pub use ops::acl::Inheritance;
pub use types::{
    Access, Attributes, Changes, DirEntry, Fallocate, Ino, Kind, NewNode, Owner, Rename, Seek,
    SetXattr, Usage,
};
