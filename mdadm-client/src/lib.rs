//! Joins JBOD servers into linear and mirrored volumes behind a block cache.
//!
//! Every layer is a [`BlockDevice`], so layers stack in any order:
//!
//! - [`member`]: one server or one local directory of disks.
//! - [`array`](mod@array): members joined end to end, or mirrored.
//! - [`volume`]: opens any of those by the name that a user types.
//! - [`cached`]: a block cache over any device.
//! - [`nbd`]: any volume as an NBD export, and any NBD export as a member.
//! - [`classic`]: the vendor's protocol and its mount, read and write calls.
//! - [`tester`]: traces and self-checks.
//! - [`testing`]: devices for tests of the layers above.

pub mod array;
pub mod cached;
pub mod classic;
mod closing;
mod device;
mod error;
pub mod member;
pub mod nbd;
pub mod tester;
pub mod testing;
pub mod volume;

#[doc(hidden)]
pub use closing::closing;
pub use device::{Address, BlockDevice, Connector, Device, Extent};
pub use error::{Error, Result};
