//! How many disks there are and how large. A geometry that exists is a valid one.

use std::fmt;
use std::ops::Range;

use jbod_protocol::classic::{BLOCK_SIZE, DISK_SIZE, DISKS};

use crate::error::{Error, Result};
use crate::format_size;

const MAX_DISKS: u32 = 4096;
/// Every tebibyte is an open file.
pub(crate) const MAX_SIZE: u64 = 256 << 40;

/// Equal disks, whose bytes are addressed end to end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    disks: u32,
    disk_size: u64,
}

impl Geometry {
    /// The vendor's device: 16 disks of 64 KiB.
    pub const CLASSIC: Self = Self {
        disks: DISKS as u32,
        disk_size: DISK_SIZE as u64,
    };

    /// 1 to 4,096 disks of whole 256-byte blocks, at most 256 TiB together.
    pub fn new(disks: u32, disk_size: u64) -> Result<Self> {
        let fault = if !(1..=MAX_DISKS).contains(&disks) {
            "the number of disks must be from 1 to 4096"
        } else if disk_size == 0 || !disk_size.is_multiple_of(BLOCK_SIZE as u64) {
            "a disk's size must be a positive multiple of 256 bytes, such as 64K or 4G"
        } else if disk_size.saturating_mul(disks.into()) > MAX_SIZE {
            "the disks together may hold at most 256 TiB; join several with linear:"
        } else {
            return Ok(Self { disks, disk_size });
        };
        Err(Error::InvalidGeometry(fault))
    }

    /// The number of disks.
    pub fn disks(self) -> u32 {
        self.disks
    }

    /// The bytes on each disk.
    pub fn disk_size(self) -> u64 {
        self.disk_size
    }

    /// The bytes on all disks together.
    pub fn size(self) -> u64 {
        self.disk_size * u64::from(self.disks)
    }

    /// The smallest with as many disks that has `size` bytes, and no fewer than this one.
    pub(crate) fn grown_to(self, size: u64) -> Result<Self> {
        let blocks = size.div_ceil(u64::from(self.disks) * BLOCK_SIZE as u64);
        let disk_size = blocks.saturating_mul(BLOCK_SIZE as u64).min(2 * MAX_SIZE);
        Self::new(self.disks, disk_size.max(self.disk_size))
    }

    /// The `len` bytes from `at`, if they are all inside.
    pub(crate) fn range(self, at: u64, len: u64) -> Result<Range<u64>> {
        let end = at.checked_add(len).filter(|&end| end <= self.size());
        Ok(at..end.ok_or(Error::OutOfRange)?)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.disks == 1 { "" } else { "s" };
        write!(
            f,
            "{} disk{plural} of {}",
            self.disks,
            format_size(self.disk_size)
        )
    }
}

/// Cuts `range` at every multiple of `unit`.
pub(crate) fn split(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let mut at = range.start;
    std::iter::from_fn(move || {
        let piece = at..range.end.min((at / unit + 1) * unit);
        at = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}
