//! Where the bytes of the linear address space lie.

use std::ops::{Range, RangeInclusive};

use jbod_protocol::classic::{BLOCK_SIZE, BLOCKS_PER_DISK, BlockId, DiskId};

use crate::Address;

/// A block, counted from the start of disk 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNumber(pub u16);

impl BlockNumber {
    pub fn place(self) -> (DiskId, BlockId) {
        let disk = DiskId::new((usize::from(self.0) / BLOCKS_PER_DISK) as u8);
        let disk = disk.expect("ranges are checked before they are cut up");
        (disk, BlockId(self.0 as u8))
    }

    /// Every block of this one's disk.
    pub fn whole_disk(self) -> RangeInclusive<Self> {
        let first = self.0 - self.0 % BLOCKS_PER_DISK as u16;
        Self(first)..=Self(first + BLOCKS_PER_DISK as u16 - 1)
    }
}

/// The part of a transfer that lies in one block.
pub struct Piece {
    pub block: BlockNumber,
    pub in_block: Range<usize>,
    pub in_transfer: Range<usize>,
}

impl Piece {
    pub fn is_whole(&self) -> bool {
        self.in_block.len() == BLOCK_SIZE
    }
}

/// Cuts up a transfer that is empty or inside the device.
pub fn pieces(at: Address, len: usize) -> impl DoubleEndedIterator<Item = Piece> {
    let start = if len == 0 { 0 } else { at.0 as usize };
    let end = start + len;
    (start / BLOCK_SIZE..end.div_ceil(BLOCK_SIZE)).map(move |block| {
        let base = block * BLOCK_SIZE;
        let (from, to) = (start.max(base), end.min(base + BLOCK_SIZE));
        Piece {
            block: BlockNumber(block as u16),
            in_block: from - base..to - base,
            in_transfer: from - start..to - start,
        }
    })
}
