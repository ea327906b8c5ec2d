//! Blocks, their addresses, and the checksummed header that every metadata block starts with.

use std::ops::{Add, Deref, Range};
use std::sync::Arc;

use byteorder::{ByteOrder, LE};
use jbod_device::{Address, Extent};

pub const BLOCK_SIZE: usize = 4096;
pub const BLOCK: u64 = BLOCK_SIZE as u64;
pub const HEADER: usize = 32;

/// A block's place on the device.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockNo(pub u64);

impl BlockNo {
    pub fn address(self) -> Address {
        Address(self.0.saturating_mul(BLOCK))
    }
}

impl Add<u64> for BlockNo {
    type Output = Self;

    fn add(self, blocks: u64) -> Self {
        Self(self.0.saturating_add(blocks))
    }
}

/// Consecutive blocks of the device.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Run {
    pub start: BlockNo,
    pub len: u64,
}

impl Run {
    pub fn new(start: BlockNo, len: u64) -> Self {
        Self { start, len }
    }

    pub fn end(self) -> BlockNo {
        self.start + self.len
    }

    pub fn numbers(self) -> Range<u64> {
        self.start.0..self.end().0
    }

    pub fn holds(self, other: Self) -> bool {
        self.start <= other.start && other.end() <= self.end()
    }

    pub fn contains(self, at: BlockNo) -> bool {
        self.start <= at && at < self.end()
    }

    pub fn extent(self) -> Extent {
        Extent::new(self.start.address(), self.len * BLOCK)
    }
}

/// What a metadata block is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Node = 1,
    Bitmap,
    Summary,
}

/// A metadata block in memory. Clones share their bytes until one is edited.
#[derive(Clone)]
pub struct Block(Arc<[u8; BLOCK_SIZE]>);

impl Block {
    pub fn new(role: Role) -> Self {
        let mut block = Self(Arc::new([0; _]));
        block.edit()[4] = role as u8;
        block
    }

    /// The block in `stored`, if the file system of this `salt` sealed it.
    pub fn unseal(stored: &[u8], salt: u64) -> Option<Self> {
        Self::unseal_any(stored).and_then(|(own, block)| (own == salt).then_some(block))
    }

    /// The block in `stored`, and the salt of whichever file system sealed it.
    pub fn unseal_any(stored: &[u8]) -> Option<(u64, Self)> {
        let stored: &[u8; BLOCK_SIZE] = stored.try_into().ok()?;
        let intact = LE::read_u32(stored) == crc_fast::crc32_iscsi(&stored[4..]);
        intact.then(|| (LE::read_u64(&stored[8..]), Self(Arc::new(*stored))))
    }

    /// Appends the block to `out` as it is stored.
    pub fn seal(&self, salt: u64, home: BlockNo, sequence: u64, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(&self[..]);
        let stored = &mut out[start..];
        LE::write_u64_into(&[salt, home.0, sequence], &mut stored[8..HEADER]);
        let checksum = crc_fast::crc32_iscsi(&stored[4..]);
        LE::write_u32(stored, checksum);
    }

    pub fn is(&self, role: Role) -> bool {
        self[4] == role as u8
    }

    /// Where a block that has just been unsealed belongs.
    pub fn home(&self) -> BlockNo {
        BlockNo(LE::read_u64(&self[16..]))
    }

    /// The transaction that last changed a block that has just been unsealed.
    pub fn sequence(&self) -> u64 {
        LE::read_u64(&self[24..])
    }

    pub fn edit(&mut self) -> &mut [u8; BLOCK_SIZE] {
        Arc::make_mut(&mut self.0)
    }
}

impl Deref for Block {
    type Target = [u8; BLOCK_SIZE];

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}
