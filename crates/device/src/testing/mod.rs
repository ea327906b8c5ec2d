//! For tests of any layer: the contract as checks, and sparse memory that can lose power.

pub mod contract;
mod image;
mod memory;

pub use memory::MemoryDevice;
