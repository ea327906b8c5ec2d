//! Joins JBOD servers into linear and mirrored volumes behind a block cache.
//!
//! ```
//! use mdadm_client::Address;
//! use mdadm_client::volume::{self, Options, VolumeName};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let scratch = tempfile::tempdir()?;
//! # let directory = scratch.path().display();
//! // Or "jbod://server", or "mirror:jbod://one,jbod://two".
//! let name: VolumeName = format!("local:{directory}").parse()?;
//! let mut options = Options::default();
//! options.create = Some(1 << 30);
//! let device = volume::open(&name, &options).await?.device();
//! device.write(Address(5000), "hello".into()).await?;
//! device.flush().await?;
//! assert_eq!(device.read(Address(5000), 5).await?, "hello");
//! device.close().await?;
//! # Ok(()) }
//! ```
//!
//! Every layer is a [`BlockDevice`], so layers stack in any order, and yours can be among them.
//!
//! - [`volume`]: opens a server, a directory, an NBD export or an array of those, by its name.
//! - [`array`](mod@array): what an array reports.
//! - [`cached`]: a block cache over any device.
//! - [`nbd`]: any device as an NBD export.
//! - [`classic`]: the vendor's protocol and its mount, read and write calls.
//!
//! # Stability
//!
//! What these pages show is stable. Items hidden from them serve our own programs and tests, and
//! may change or go in any release. So may the wording of an error.

pub mod array;
pub mod cached;
pub mod classic;
mod closing;
mod device;
mod error;
#[doc(hidden)]
pub mod member;
pub mod nbd;
mod parts;
mod range_locks;
mod space;
#[doc(hidden)]
pub mod tester;
#[doc(hidden)]
pub mod testing;
pub mod volume;

#[doc(hidden)]
pub use closing::closing;
#[doc(hidden)]
pub use device::Connector;
pub use device::{Address, BlockDevice, Device, Extent};
pub use error::{Error, Result};
pub use space::Space;
