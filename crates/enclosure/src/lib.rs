//! Checksummed disks in memory or in sparse files, with one writer at a time.
//!
//! - [`Enclosure`]: the disks, laid end to end. Anyone may read them.
//! - [`Writer`]: the one grant to change them.
//! - [`ClassicSession`]: the vendor's mount and position, on top of those two.
//! - [`Observer`]: reads a directory that another process may be writing.
//!
//! A read gives the bytes that were written or an error. What a flush covered survives a power
//! cut, and no crash makes a good page look damaged. No call blocks the thread that polls it.
//!
//! ```
//! use jbod_enclosure::{Enclosure, Geometry};
//!
//! # #[tokio::main] async fn main() -> Result<(), jbod_enclosure::Error> {
//! let enclosure = Enclosure::scratch(Geometry::new(4, 1 << 30)?);
//! let writer = enclosure.acquire("an example", None).await?;
//! writer.write(3 << 30, "hello".into()).await?;
//! writer.release().await?;
//! assert_eq!(enclosure.read(3 << 30, 5).await?, "hello");
//! # Ok(()) }
//! ```

mod blocking;
mod classic;
mod directory;
mod enclosure;
mod error;
mod file;
mod geometry;
mod latency;
mod lease;
mod observer;
mod queue;
mod shared;
mod space;
mod store;
mod writer;

pub use classic::ClassicSession;
pub use directory::{OpenOptions, is_enclosure, process_name};
pub use enclosure::Enclosure;
pub use error::Error;
pub use geometry::Geometry;
pub use jbod_device::{SizeError, format_size, parse_size};
pub use latency::{Latency, LatencyError};
pub use lease::Status;
pub use observer::Observer;
pub use space::Space;
pub use writer::Writer;
