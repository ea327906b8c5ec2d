//! Makes, opens and inspects volumes by the names that people type.
//!
//! ```
//! use mdadm_client::volume::{self, CreateOptions, Options, VolumeName};
//! use mdadm_client::{Address, array::Health};
//!
//! # #[tokio::main] async fn main() -> anyhow::Result<()> {
//! # let scratch = tempfile::tempdir()?;
//! # let dir = scratch.path().display();
//! let name: VolumeName = format!("mirror:local:{dir}/a,local:{dir}/b").parse()?;
//! let (mut wanted, options) = (CreateOptions::default(), Options::default());
//! wanted.size = Some(64 << 20);
//! volume::create(&name, &wanted, &options).await?;
//!
//! let volume = volume::open(&name, &options).await?;
//! volume.device().write(Address(0), "twice".into()).await?;
//! assert_eq!(volume.monitor().status().health, Health::Healthy);
//! volume.device().close().await?;
//! # Ok(()) }
//! ```

pub use jbod_volume::{
    CreateOptions, DEFAULT_SIZE, Key, KeyError, Monitor, NameError, Options, Volume, VolumeName,
    create, open, status,
};
