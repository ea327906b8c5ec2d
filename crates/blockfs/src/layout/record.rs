//! A journal record: a head, then the new image of each block that the transaction changed.

use bytes::{Buf, BufMut, Bytes};

use super::block::{BLOCK, BLOCK_SIZE, Block, BlockNo};
use super::superblock::{Superblock, Totals};

const MAGIC: &[u8; 8] = b"JBODJRNL";

/// The bytes of a head before its list of revoked blocks.
const FIXED: usize = 104;

/// The blocks that a head with this many revocations takes.
pub fn head_blocks(revoked: u64) -> u64 {
    (FIXED as u64 + revoked * 8).div_ceil(BLOCK)
}

/// The salt of the head at the start of `stored`, whichever file system wrote it.
pub fn salt(stored: &[u8]) -> Option<u64> {
    stored.strip_prefix(MAGIC)?.get(8..)?.try_get_u64_le().ok()
}

/// Encodes a transaction for the journal that `superblock` describes.
pub fn encode(
    superblock: &Superblock,
    sequence: u64,
    totals: &Totals,
    revoked: &[BlockNo],
    images: &[(BlockNo, Block)],
) -> Bytes {
    let head = head_blocks(revoked.len() as u64) as usize;
    let mut out = Vec::with_capacity((head + images.len()) * BLOCK_SIZE);
    out.put_slice(MAGIC);
    out.put_u64_le(0);
    out.put_u64_le(superblock.identity.salt);
    out.put_u64_le(superblock.log);
    out.put_u64_le(sequence);
    out.put_u32_le(images.len() as u32);
    out.put_u32_le(revoked.len() as u32);
    totals.encode(&mut out);
    revoked.iter().for_each(|at| out.put_u64_le(at.0));
    out.resize(head * BLOCK_SIZE, 0);
    for (home, block) in images {
        block.seal(superblock.identity.salt, *home, sequence, &mut out);
    }
    // Not the blocks' own polynomial, which would miss one sealed block in place of another.
    let checksum = crc_fast::crc64_nvme(&out[16..]);
    out[8..16].copy_from_slice(&checksum.to_le_bytes());
    out.into()
}

/// What the first block of a record claims; [`Head::open`] checks it.
#[derive(Debug, Clone, Copy)]
pub struct Head {
    pub sequence: u64,
    checksum: u64,
    images: u64,
    revoked: u64,
    totals: Totals,
}

/// A transaction that reached the journal whole.
pub struct Record {
    pub totals: Totals,
    /// Blocks that were freed: their images in earlier records must not be written.
    pub revoked: Vec<BlockNo>,
    pub images: Vec<Block>,
}

impl Head {
    /// The head at the start of `stored`, if it belongs to the journal of `superblock`.
    pub fn decode(stored: &[u8], superblock: &Superblock) -> Option<Self> {
        let mut fields = stored.get(..FIXED)?.strip_prefix(MAGIC)?;
        let checksum = fields.get_u64_le();
        let marks = (fields.get_u64_le(), fields.get_u64_le());
        if marks != (superblock.identity.salt, superblock.log) {
            return None;
        }
        Some(Self {
            checksum,
            sequence: fields.get_u64_le(),
            images: fields.get_u32_le().into(),
            revoked: fields.get_u32_le().into(),
            totals: Totals::decode(&mut fields, &superblock.identity.geometry)?,
        })
    }

    /// The length of the whole record.
    pub fn blocks(&self) -> u64 {
        head_blocks(self.revoked) + self.images
    }

    /// The record at the start of `stored`, if all of it is there and intact.
    pub fn open(&self, stored: &[u8], superblock: &Superblock) -> Option<Record> {
        let stored = stored.get(..usize::try_from(self.blocks() * BLOCK).ok()?)?;
        if crc_fast::crc64_nvme(&stored[16..]) != self.checksum {
            return None;
        }
        let (head, images) = stored.split_at(head_blocks(self.revoked) as usize * BLOCK_SIZE);
        let mut list = &head[FIXED..];
        let revoked = (0..self.revoked).map(|_| BlockNo(list.get_u64_le()));
        let images = images.chunks(BLOCK_SIZE);
        Some(Record {
            totals: self.totals,
            revoked: revoked.collect(),
            images: images
                .map(|image| superblock.identity.accept(image))
                .collect::<Option<_>>()?,
        })
    }
}
