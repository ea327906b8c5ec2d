//! Entries: what one generation holds of one chunk, and the extent in which that is stored.
//!
//! All volumes' pages are numbered in one sequence, family after family. A *chunk* is eight of them.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Compression;
use crate::codec::{Codec, SEAL_LEN, compress};
use crate::ids::{Family, Generation};
use crate::segment::{PAGE, Pointer};

pub const CHUNK_PAGES: u64 = 8;
/// The pages of a family: 1 PiB.
pub const FAMILY_PAGES: u64 = 1 << 38;

impl Family {
    pub fn pages(self) -> Range<u64> {
        let first = u64::from(self.0) * FAMILY_PAGES;
        first..first + FAMILY_PAGES
    }
}

/// A chunk's number: the key of the tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Chunk(pub u64);

impl Chunk {
    /// After that of every family.
    pub const END: Self = Self(1 << 59);
    pub const ALL: Range<Self> = Self(0)..Self::END;

    /// The chunks that have any of these pages.
    pub fn covering(pages: &Range<u64>) -> Range<Self> {
        Self(pages.start / CHUNK_PAGES)..Self(pages.end.div_ceil(CHUNK_PAGES))
    }

    pub fn pages(self) -> Range<u64> {
        self.0 * CHUNK_PAGES..(self.0 + 1) * CHUNK_PAGES
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }

    pub fn alone(self) -> Range<Self> {
        self..self.next()
    }

    /// Which of its pages are among `pages`.
    pub fn mask(self, pages: &Range<u64>) -> Mask {
        let below =
            |page: u64| (1_u16 << page.saturating_sub(self.pages().start).min(CHUNK_PAGES)) - 1;
        Mask((below(pages.end) & !below(pages.start)) as u8)
    }
}

/// Some of a chunk's pages.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mask(pub u8);

impl Mask {
    pub fn only(page: usize) -> Self {
        Self(1 << page)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    pub fn without(self, others: Self) -> Self {
        Self(self.0 & !others.0)
    }

    pub fn pages(self) -> impl Iterator<Item = usize> {
        (0..CHUNK_PAGES as usize).filter(move |page| self.0 >> page & 1 == 1)
    }

    /// The bytes of `page` among those of these pages, end to end.
    pub fn bytes_of(self, page: usize) -> Range<usize> {
        let start = Self(self.0 & ((1 << page) - 1)).count() * PAGE as usize;
        start..start + PAGE as usize
    }
}

/// Pages of one chunk, end to end, compressed and sealed as one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    pub pages: Mask,
    pub compression: Compression,
    pub pointer: Pointer,
}

impl Stored {
    /// Its pages, or `None` unless `bytes` are exactly what was stored for `chunk`.
    pub fn decode(&self, codec: &Codec, chunk: Chunk, bytes: Bytes) -> Option<Bytes> {
        let context = context(chunk, self.pages, self.compression);
        let bytes = Some(bytes).filter(|bytes| self.pointer.matches(bytes))?;
        let len = self.pages.count() * PAGE as usize;
        compress::expand(self.compression, codec.open(&context, bytes)?, len)
    }
}

/// An extent that is ready to be stored.
pub struct Encoded {
    pub chunk: Chunk,
    pub pages: Mask,
    pub compression: Compression,
    pub item: Item,
}

/// Bytes to be stored, with their checksum, which is better made outside of any lock.
pub struct Item {
    pub bytes: Bytes,
    pub checksum: [u8; 8],
}

impl Item {
    pub fn new(bytes: Bytes) -> Self {
        let checksum = crate::codec::checksum(&bytes).to_le_bytes();
        Self { bytes, checksum }
    }
}

impl Encoded {
    pub fn new(
        codec: &Codec,
        wanted: Compression,
        chunk: Chunk,
        pages: Mask,
        plain: Bytes,
    ) -> Self {
        let (compression, bytes) = compress::compress(wanted, plain);
        let bytes = codec.seal(&context(chunk, pages, compression), bytes);
        Self {
            chunk,
            pages,
            compression,
            item: Item::new(bytes),
        }
    }

    pub fn at(&self, pointer: Pointer) -> Stored {
        Stored {
            pages: self.pages,
            compression: self.compression,
            pointer,
        }
    }
}

fn context(chunk: Chunk, pages: Mask, compression: Compression) -> [u8; 11] {
    let mut context = [0; 11];
    context[..3].copy_from_slice(&[b'E', pages.0, compression as u8]);
    context[3..].copy_from_slice(&chunk.0.to_le_bytes());
    context
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Stored(Stored),
    /// Zeros, which hide what an older generation has there.
    Hole,
    /// Data that no member could give.
    Lost,
}

/// No two entries of one chunk and one generation share a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry {
    pub chunk: Chunk,
    pub generation: Generation,
    /// The pages that count. The extent may have more, which have been written again since.
    pub live: Mask,
    pub content: Content,
}

impl Entry {
    pub fn stored(&self) -> Option<&Stored> {
        match &self.content {
            Content::Stored(stored) => Some(stored),
            _ => None,
        }
    }

    /// The most that it takes once the mover has left out its dead pages.
    pub fn weight(&self) -> u64 {
        let raw = (self.live.count() * PAGE as usize + SEAL_LEN) as u64 + Pointer::OVERHEAD;
        self.stored().map_or(0, |it| it.pointer.weight().min(raw))
    }
}

/// Takes `pages` from what `generation` has among the entries of one chunk.
pub fn trim(entries: &mut Vec<Entry>, generation: Generation, pages: Mask) {
    entries.retain_mut(|entry| {
        if entry.generation == generation {
            entry.live = entry.live.without(pages);
        }
        !entry.live.is_empty()
    });
}
