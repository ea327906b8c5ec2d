//! The vendor's protocol, as one linear address space of 1 MiB.
//!
//! [`Mdadm`] sends no needless seek or read, pipelines its commands, and adds up their cost. It
//! speaks every [`Edition`], and finds the server's if [`ClassicOptions::identify`] is set.
//!
//! ```
//! use mdadm_client::Address;
//! use mdadm_client::classic::{ClassicOptions, Mdadm};
//!
//! # #[tokio::main] async fn main() -> Result<(), mdadm_client::classic::ClassicError> {
//! // Or `Mdadm::connect("127.0.0.1:3333", options).await?`.
//! let mut mdadm = Mdadm::embedded(ClassicOptions::default())?;
//! mdadm.mount().await?;
//! mdadm.write(Address(65_534), b"across two disks").await?;
//! let mut word = [0; 6];
//! mdadm.read(Address(65_534), &mut word).await?;
//! assert_eq!(&word, b"across");
//! mdadm.unmount().await
//! # }
//! ```

mod block;
mod cache;
mod client;
mod connection;
mod error;
mod identify;
mod mdadm;
mod options;
#[cfg(test)]
mod tests;
mod transport;

pub use jbod_protocol::classic::Edition;

pub use self::error::ClassicError;
pub(crate) use self::mdadm::check_range;
pub use self::mdadm::{MAX_TRANSFER, Mdadm, Usage};
pub use self::options::{CACHE_ENTRIES, ClassicOptions};
