//! Serves any device over the Network Block Device protocol, as a disk for qemu, nbd-client and
//! libnbd. For the other direction, open a volume by an `nbd://` name.
//!
//! ```
//! use mdadm_client::nbd;
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let device = std::sync::Arc::new(mdadm_client::testing::MemoryDevice::new(1 << 30));
//! # let shutdown = async {};
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! println!("serving at nbd://{}", listener.local_addr()?);
//! nbd::run(listener, device, nbd::Options::default(), shutdown).await?;
//! # Ok(()) }
//! ```

mod claim;
mod export;
mod remote;
#[cfg(test)]
mod tests;
mod wire;

pub use export::{Certificates, ExportError, Options, run};
#[doc(hidden)]
pub use remote::Remote;
pub use wire::DEFAULT_PORT;
