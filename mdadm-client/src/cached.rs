//! A block cache over any device, with its memory taken from a [`Pool`].
//!
//! ```
//! use buffer_cache::{Budget, Policy, Pool};
//! use mdadm_client::Address;
//! use mdadm_client::cached::{CacheOptions, CachedDevice};
//!
//! # #[tokio::main] async fn main() -> mdadm_client::Result<()> {
//! let buffer_cache = Pool::new(Budget::Bytes(64 << 20), Policy::default());
//! # let disk = std::sync::Arc::new(jbod_device::testing::MemoryDevice::new(1 << 30));
//! let cache = CachedDevice::new(disk, &buffer_cache, CacheOptions::default());
//! let device = cache.metadata();
//! device.write(Address(0), vec![7; 4096].into()).await?;
//! assert_eq!(device.read(Address(10), 2).await?[..], [7, 7]);
//! assert_eq!(cache.counters().hits, 1);
//! # device.close().await }
//! ```

pub use jbod_block_cache::{CacheOptions, CachedDevice};
