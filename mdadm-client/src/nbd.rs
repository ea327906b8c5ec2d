//! Serves any device over the Network Block Device protocol, as a disk for qemu, nbd-client and
//! libnbd. For the other direction, give [`volume::open`](crate::volume::open) an `nbd://` name.
//!
//! ```
//! use mdadm_client::{Address, nbd, volume};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let disk = std::sync::Arc::new(jbod_device::testing::MemoryDevice::new(1 << 30));
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let name = format!("nbd://{}", listener.local_addr()?).parse()?;
//! let never = std::future::pending();
//! tokio::spawn(nbd::run(listener, disk, nbd::Options::default(), never));
//!
//! let device = volume::open(&name, &Default::default()).await?.device();
//! device.write(Address(1000), "hello".into()).await?;
//! assert_eq!(device.read(Address(1001), 4).await?, "ello");
//! # Ok(device.close().await?) }
//! ```

pub use jbod_nbd::{Certificates, DEFAULT_PORT, ExportError, Options, run};
