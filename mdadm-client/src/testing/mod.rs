//! Devices for tests of the layers above: sparse memory that can lose power.
//!
//! Not part of the stable API.

mod image;
mod memory;

pub use memory::MemoryDevice;
