//! The map of free space: a bit for each block of a group, and a count for each group.

use byteorder::{ByteOrder, LE};

use super::block::{BLOCK_SIZE, Block, HEADER, Role};

/// The blocks that one bitmap covers.
pub const GROUP: u64 = (BLOCK_SIZE - HEADER) as u64 * 8;
pub const GROUPS_PER_SUMMARY: u64 = (BLOCK_SIZE - HEADER) as u64 / 2;

/// A set bit for each block in use.
#[derive(Clone)]
pub struct Bitmap(pub Block);

impl Default for Bitmap {
    fn default() -> Self {
        Self(Block::new(Role::Bitmap))
    }
}

impl Bitmap {
    /// Whether `block` is the bitmap of a group with nothing in use, which is never read.
    pub fn is_empty(block: &Block) -> bool {
        block.is(Role::Bitmap) && Self(block.clone()).all(false, 0, GROUP)
    }

    /// The first bit in `from..to` that equals `used`, or `to`.
    pub fn find(&self, used: bool, from: u64, to: u64) -> u64 {
        let mut at = from;
        while at < to {
            let word = LE::read_u64(&self.0[word_offset(at)..]);
            let wanted = (if used { word } else { !word }) >> (at % 64);
            if wanted != 0 {
                return to.min(at + u64::from(wanted.trailing_zeros()));
            }
            at += 64 - at % 64;
        }
        to
    }

    /// Whether all `len` bits from `from` equal `used`.
    pub fn all(&self, used: bool, from: u64, len: u64) -> bool {
        self.find(!used, from, from + len) == from + len
    }

    pub fn set(&mut self, used: bool, from: u64, len: u64) {
        let bytes = self.0.edit();
        let mut at = from;
        while at < from + len {
            let count = (64 - at % 64).min(from + len - at);
            let mask = (u64::MAX >> (64 - count)) << (at % 64);
            let place = &mut bytes[word_offset(at)..];
            let word = LE::read_u64(place);
            LE::write_u64(place, if used { word | mask } else { word & !mask });
            at += count;
        }
    }
}

fn word_offset(bit: u64) -> usize {
    HEADER + (bit / 64) as usize * 8
}

/// The number of blocks in use in each of its groups. A group with none has no bitmap to trust.
#[derive(Clone)]
pub struct Summary(pub Block);

impl Default for Summary {
    fn default() -> Self {
        Self(Block::new(Role::Summary))
    }
}

impl Summary {
    pub fn used(&self, group: u64) -> u64 {
        LE::read_u16(&self.0[count_offset(group)..]).into()
    }

    pub fn set_used(&mut self, group: u64, used: u64) {
        LE::write_u16(&mut self.0.edit()[count_offset(group)..], used as u16);
    }
}

fn count_offset(group: u64) -> usize {
    HEADER + (group % GROUPS_PER_SUMMARY) as usize * 2
}
