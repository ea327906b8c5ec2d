//! Checksummed disks in memory or in sparse files, with one writer at a time.

mod size;

pub use size::{SizeError, format_size, parse_size};
