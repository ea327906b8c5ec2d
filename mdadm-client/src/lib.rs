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
//! - [`tester`]: traces of those calls, and their replay.
//!
//! What these pages show is stable, but for the wording of an error.

pub mod array;
pub mod cached;
pub mod classic;
pub mod nbd;
pub mod tester;
pub mod volume;

pub use jbod_device::{
    Address, BlockDevice, Device, Error, Extent, OnRefusal, Result, Space, Stage,
};
