//! The Network Block Device protocol, in both directions.
//!
//! - [`run`] serves any device as a disk for qemu, nbd-client and libnbd.
//! - [`Remote`] makes any NBD export a device.
//!
//! ```
//! use std::sync::Arc;
//!
//! use mdadm_client::testing::MemoryDevice;
//! use mdadm_client::{Address, Connector, member, nbd};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let address = listener.local_addr()?.to_string();
//! let disk = Arc::new(MemoryDevice::new(1 << 30));
//! let never = std::future::pending();
//! tokio::spawn(nbd::run(listener, disk, nbd::Options::default(), never));
//!
//! let remote = nbd::Remote::new(&address, &member::Options::default())?;
//! let device = remote.connect().await?;
//! device.write(Address(1000), "hello".into()).await?;
//! assert_eq!(device.read(Address(1001), 4).await?, "ello");
//! # Ok(device.close().await?) }
//! ```

mod export;
mod remote;
#[cfg(test)]
mod tests;
mod wire;

pub use export::{Certificates, ExportError, Options, run};
pub use remote::Remote;

/// The port of an NBD server, unless it is told otherwise.
pub const DEFAULT_PORT: u16 = 10809;
