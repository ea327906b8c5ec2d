//! The keys of the tree, and the values that hold names and map file content.

use std::ops::Range;

use bytes::{Buf, BufMut};
use siphasher::sip::SipHasher13;

use super::block::{BLOCK, BlockNo, Run};
use super::geometry::Geometry;
use crate::{Ino, Kind};

pub const MAX_NAME: usize = 255;
pub const MAX_TARGET: usize = 4095;
pub const MAX_XATTR: usize = 65536;

/// The most that one inode's attribute names take in a listing, each with its terminator.
pub const MAX_XATTR_NAMES: u32 = 65536;
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;

/// No file has a block of this index or above.
pub const FILE_BLOCKS: u64 = MAX_FILE_SIZE.div_ceil(BLOCK);

/// The most bytes at the start of a file that are kept in the tree.
pub const MAX_INLINE: usize = 1024;

/// The longest extent, which bounds the bitmaps that freeing one changes.
pub const MAX_EXTENT: u64 = 32768;

/// The bytes of a long value in one item: four fill a leaf.
pub const CHUNK: usize = 992;

/// The names that may share a hash in one directory.
pub const BUCKET: u64 = 256;

/// What an item is. Within an inode, items sort in this order.
pub mod tag {
    pub const INODE: u8 = 1;
    /// A name in a directory, at its slot.
    pub const ENTRY: u8 = 2;
    /// The name of an extended attribute, at its slot.
    pub const XATTR: u8 = 3;
    /// Part of an attribute's value or, in slot 0, of a symbolic link's target.
    pub const CHUNK: u8 = 4;
    /// Blocks of a file, at the index after the last.
    pub const EXTENT: u8 = 5;
    /// Under inode 0, at the number of an inode that still has something to free.
    pub const UNFINISHED: u8 = 6;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub ino: Ino,
    pub tag: u8,
    pub offset: u64,
}

impl Key {
    pub const MIN: Self = Self::new(Ino(0), 0, 0);

    pub const fn new(ino: Ino, tag: u8, offset: u64) -> Self {
        Self { ino, tag, offset }
    }

    pub fn inode(ino: Ino) -> Self {
        Self::new(ino, tag::INODE, 0)
    }

    pub fn chunk(ino: Ino, slot: u64, index: usize) -> Self {
        Self::new(ino, tag::CHUNK, slot << 8 | index as u64)
    }

    pub fn unfinished(ino: Ino) -> Self {
        Self::new(Ino(0), tag::UNFINISHED, ino.0)
    }

    pub fn at(self, offset: u64) -> Self {
        Self { offset, ..self }
    }
}

/// The first of the [`BUCKET`] slots that `name` may take. Slots are below 2^55, and the first
/// bucket is never used.
pub fn bucket(hash_key: &[u8; 16], name: &[u8]) -> u64 {
    (SipHasher13::new_with_key(hash_key).hash(name) >> 17).max(1) * BUCKET
}

pub fn decode_kind(code: u8) -> Option<Kind> {
    use Kind::*;
    [
        File,
        Directory,
        Symlink,
        Fifo,
        Socket,
        CharDevice,
        BlockDevice,
    ]
    .into_iter()
    .find(|kind| *kind as u8 == code)
}

/// Whether a directory can hold this name.
pub fn is_file_name(name: &[u8]) -> bool {
    is_xattr_name(name) && !name.contains(&b'/') && name != b"." && name != b".."
}

pub fn is_xattr_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.contains(&0)
}

/// A value that is found by the name at its end.
pub trait Named: Sized {
    const TAG: u8;

    fn encode(&self, name: &[u8]) -> Vec<u8>;
    fn decode(value: &[u8]) -> Option<(Self, &[u8])>;
}

/// What a name in a directory leads to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub ino: Ino,
    pub kind: Kind,
}

impl Named for Entry {
    const TAG: u8 = tag::ENTRY;

    fn encode(&self, name: &[u8]) -> Vec<u8> {
        [&self.ino.0.to_le_bytes()[..], &[self.kind as u8], name].concat()
    }

    fn decode(mut value: &[u8]) -> Option<(Self, &[u8])> {
        let ino = Ino(value.try_get_u64_le().ok()?);
        let kind = decode_kind(value.try_get_u8().ok()?)?;
        (ino > Ino::ROOT && is_file_name(value)).then_some((Self { ino, kind }, value))
    }
}

/// An extended attribute, whose value is in the chunks of its slot.
#[derive(Debug, Clone, Copy)]
pub struct Xattr {
    pub len: usize,
}

impl Named for Xattr {
    const TAG: u8 = tag::XATTR;

    fn encode(&self, name: &[u8]) -> Vec<u8> {
        [&(self.len as u32).to_le_bytes(), name].concat()
    }

    fn decode(mut value: &[u8]) -> Option<(Self, &[u8])> {
        let len = value.try_get_u32_le().ok()? as usize;
        (len <= MAX_XATTR && is_xattr_name(value)).then_some((Self { len }, value))
    }
}

/// Where some blocks of a file are.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Backing {
    /// Nowhere. This one is never stored.
    Hole,
    Written(BlockNo),
    /// Set aside, and read as zeros whatever the device holds.
    Unwritten(BlockNo),
    /// The start of block 0, whose other bytes are zero.
    Inline(Vec<u8>),
}

/// Consecutive blocks of a file, stored in one way.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Span {
    pub first: u64,
    pub len: u64,
    pub backing: Backing,
}

impl Span {
    pub fn new(blocks: Range<u64>, backing: Backing) -> Self {
        Self {
            first: blocks.start,
            len: blocks.end - blocks.start,
            backing,
        }
    }

    pub fn end(&self) -> u64 {
        self.first + self.len
    }

    pub fn blocks(&self) -> Range<u64> {
        self.first..self.end()
    }

    pub fn key(&self, ino: Ino) -> Key {
        Key::new(ino, tag::EXTENT, self.end())
    }

    pub fn has_data(&self) -> bool {
        matches!(self.backing, Backing::Written(_) | Backing::Inline(_))
    }

    /// The blocks of the device that it takes.
    pub fn run(&self) -> Option<Run> {
        match self.backing {
            Backing::Written(at) | Backing::Unwritten(at) => Some(Run::new(at, self.len)),
            Backing::Hole | Backing::Inline(_) => None,
        }
    }

    /// The part of it that is `blocks`.
    pub fn part(&self, blocks: Range<u64>) -> Self {
        let skipped = blocks.start - self.first;
        let backing = match &self.backing {
            Backing::Written(at) => Backing::Written(*at + skipped),
            Backing::Unwritten(at) => Backing::Unwritten(*at + skipped),
            other => other.clone(),
        };
        Self::new(blocks, backing)
    }

    /// Whether `next` goes on where this ends, in the file and on the device.
    pub fn joins(&self, next: &Self) -> bool {
        let adjacent = matches!((self.run(), next.run()), (Some(a), Some(b)) if a.end() == b.start);
        adjacent
            && self.end() == next.first
            && self.has_data() == next.has_data()
            && self.len + next.len <= MAX_EXTENT
    }

    pub fn encode(&self) -> Vec<u8> {
        let (form, at) = match &self.backing {
            Backing::Hole => unreachable!("a hole is the lack of an item"),
            Backing::Written(at) => (1, at),
            Backing::Unwritten(at) => (2, at),
            Backing::Inline(bytes) => return [&[3], &bytes[..]].concat(),
        };
        let mut out = Vec::with_capacity(13);
        out.put_u8(form);
        out.put_u64_le(at.0);
        out.put_u32_le(self.len as u32);
        out
    }

    /// The extent that ends at block `end` of its file, if it lies where content can.
    pub fn decode(end: u64, value: &[u8], geometry: &Geometry) -> Option<Self> {
        let (backing, mut fields): (fn(BlockNo) -> Backing, _) = match value.split_first()? {
            (1, fields) if fields.len() == 12 => (Backing::Written, fields),
            (2, fields) if fields.len() == 12 => (Backing::Unwritten, fields),
            (3, bytes) if end == 1 && (1..=MAX_INLINE).contains(&bytes.len()) => {
                return Some(Self::new(0..1, Backing::Inline(bytes.to_vec())));
            }
            _ => return None,
        };
        let run = Run::new(BlockNo(fields.get_u64_le()), fields.get_u32_le().into());
        let first = end.checked_sub(run.len)?;
        let sound =
            (1..=MAX_EXTENT).contains(&run.len) && end <= FILE_BLOCKS && geometry.is_usable(run);
        sound.then(|| Self::new(first..end, backing(run.start)))
    }
}
