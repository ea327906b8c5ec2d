//! The contract between the layers of a volume, and what every layer needs to keep it.
//!
//! - [`BlockDevice`]: an address space of bytes. [`Connector`] gives one for each connection.
//! - [`Error`]: every failure of a volume. It passes up through all layers as it is, so the causes
//!   that it holds, [`ArrayError`] and [`KeyError`], are defined here too.
//! - [`range_locks`], [`parts`] and [`spare`]: ordering, splitting and buffering calls.
//! - [`testing`]: the contract's tests, and a device that can lose power.

mod array_error;
mod closing;
mod device;
mod error;
mod key_error;
pub mod parts;
pub mod range_locks;
mod size;
mod space;
pub mod spare;
pub mod testing;

pub use array_error::ArrayError;
pub use closing::closing;
pub use device::{Address, BlockDevice, Connector, Device, Extent, OnRefusal, Stage};
pub use error::{Error, Result};
pub use key_error::KeyError;
pub use size::{SizeError, format_size, parse_size};
pub use space::Space;
