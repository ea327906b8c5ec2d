//! The little that the store needs of a sparse file, so that memory, a disk and a simulated disk
//! that loses power all run the same code.

mod disk;
mod memory;
mod segments;

use std::io;
use std::ops::Range;

use crate::Space;

pub(crate) use disk::DiskFile;
pub(crate) use memory::MemoryFile;
pub(crate) use segments::{SEGMENT, Segments};

/// Whether a read may wait for a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wait {
    Allowed,
    /// Fail with [`io::ErrorKind::WouldBlock`] instead.
    Never,
}

pub(crate) trait File: Send + Sync {
    /// Appends the bytes of `range` to `into`: fewer only if the file has been cut short.
    fn read(&self, range: Range<u64>, into: &mut Vec<u8>, wait: Wait) -> io::Result<()>;

    /// Writes all of `data`. After a failure, any part of it may have been written.
    fn write(&self, at: u64, data: &[u8]) -> io::Result<()>;

    /// Makes `range` read as zeros without taking new space.
    fn punch(&self, range: Range<u64>) -> io::Result<()>;

    /// The first byte of `range` that is not in a hole.
    fn seek_data(&self, range: Range<u64>) -> io::Result<Option<u64>>;

    /// The first byte of `range` that is in a hole, or its end.
    fn seek_hole(&self, range: Range<u64>) -> io::Result<u64>;

    /// Makes durable all that has been written.
    fn sync(&self) -> io::Result<()>;

    /// How much of the file is holes, and the room to fill them. Memory has no figures.
    fn space(&self) -> io::Result<Option<Space>> {
        Ok(None)
    }

    /// Makes later reads show what the disk holds, not what a failed write-back left in memory.
    fn forget_cached(&self) {}

    /// The bytes of `range`: fewer only if the file has been cut short.
    fn read_vec(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read(range, &mut bytes, Wait::Allowed)?;
        Ok(bytes)
    }
}
