//! Devices for tests of the layers above: sparse memory that can lose power.

mod image;
mod memory;

pub use memory::MemoryDevice;
