//! The bytes of a node: its level, and then rows of one length, which are searched where they lie.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::Compression;
use crate::entry::{Chunk, Content, Entry, Mask, Stored};
use crate::ids::Generation;
use crate::segment::Pointer;

pub const ENTRY_LEN: usize = 15 + Pointer::LEN;
const CHILD_LEN: usize = 23 + Pointer::LEN;
const HOLE: u8 = 3;
const LOST: u8 = 4;

/// What a branch, or a checkpoint, knows of a node.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    pub first: Chunk,
    pub last: Chunk,
    /// The newest generation below it. A search for changes skips what is older.
    pub newest: Generation,
    pub rows: u16,
    /// 0 for a leaf.
    pub level: u8,
    pub pointer: Pointer,
}

impl Child {
    pub fn keys(&self) -> Range<Chunk> {
        self.first..self.last.next()
    }

    pub fn is_valid(&self) -> bool {
        self.first <= self.last && self.last < Chunk::END && self.level < 32
    }
}

#[derive(Clone)]
pub struct Node(pub Bytes);

impl Node {
    pub fn leaf(entries: &[Entry]) -> Self {
        let mut bytes = vec![0; 1 + entries.len() * ENTRY_LEN];
        for (entry, mut row) in entries.iter().zip(bytes[1..].chunks_exact_mut(ENTRY_LEN)) {
            row.put_u64_le(entry.chunk.0);
            row.put_u32_le(entry.generation.0);
            row.put_u8(entry.live.0);
            match entry.content {
                Content::Hole => row.put_u8(HOLE),
                Content::Lost => row.put_u8(LOST),
                Content::Stored(stored) => {
                    row.put_slice(&[stored.compression as u8, stored.pages.0]);
                    stored.pointer.put(row);
                }
            }
        }
        Self(bytes.into())
    }

    pub fn branch(level: u8, children: &[Child]) -> Self {
        let mut bytes = vec![level; 1 + children.len() * CHILD_LEN];
        for (child, mut row) in children.iter().zip(bytes[1..].chunks_exact_mut(CHILD_LEN)) {
            row.put_u64_le(child.first.0);
            row.put_u64_le(child.last.0);
            row.put_u32_le(child.newest.0);
            row.put_u16_le(child.rows);
            row.put_u8(child.level);
            child.pointer.put(row);
        }
        Self(bytes.into())
    }

    /// `None` unless it is a node of this level, with its rows in order.
    pub fn checked(bytes: Bytes, level: u8) -> Option<Self> {
        let node = Self(bytes);
        let row_len = if level == 0 { ENTRY_LEN } else { CHILD_LEN };
        let (found, rows) = node.0.split_first()?;
        let is_whole = *found == level && rows.len().is_multiple_of(row_len);
        let is_valid = match level {
            _ if !is_whole => false,
            0 => {
                let is_valid = |row: &[u8; ENTRY_LEN]| {
                    key(row) < Chunk::END
                        && row[13] <= LOST
                        && (row[13] >= HOLE || row[12] & !row[14] == 0)
                };
                node.rows().iter().all(is_valid) && node.rows::<ENTRY_LEN>().is_sorted_by_key(key)
            }
            _ => {
                node.children(&Chunk::ALL).count() * CHILD_LEN == rows.len()
                    && node
                        .rows()
                        .iter()
                        .map(child)
                        .all(|it| it.is_valid() && it.level == level - 1)
                    && node
                        .rows()
                        .iter()
                        .map(child)
                        .is_sorted_by(|a, b| a.last <= b.first)
            }
        };
        is_valid.then_some(node)
    }

    fn rows<const LEN: usize>(&self) -> &[[u8; LEN]] {
        self.0[1..].as_chunks().0
    }

    /// A leaf's entries for these chunks.
    pub fn entries(&self, keys: &Range<Chunk>) -> impl Iterator<Item = Entry> + use<'_> {
        let rows = self.rows::<ENTRY_LEN>();
        let place = |chunk: Chunk| rows.partition_point(|row| key(row) < chunk);
        rows.get(place(keys.start)..place(keys.end))
            .unwrap_or_default()
            .iter()
            .map(entry)
    }

    /// A branch's children that may have any of these chunks.
    pub fn children(
        &self,
        keys: &Range<Chunk>,
    ) -> impl DoubleEndedIterator<Item = Child> + use<'_> {
        let rows = self.rows::<CHILD_LEN>();
        let start = rows.partition_point(|row| Chunk((&row[8..]).get_u64_le()) < keys.start);
        let end = rows.partition_point(|row| key(row) < keys.end);
        rows.get(start..end).unwrap_or_default().iter().map(child)
    }
}

fn key<const LEN: usize>(row: &[u8; LEN]) -> Chunk {
    Chunk((&row[..]).get_u64_le())
}

fn entry(row: &[u8; ENTRY_LEN]) -> Entry {
    Entry {
        chunk: key(row),
        generation: Generation((&row[8..]).get_u32_le()),
        live: Mask(row[12]),
        content: match Compression::ALL.get(usize::from(row[13])) {
            Some(&compression) => Content::Stored(Stored {
                pages: Mask(row[14]),
                compression,
                pointer: Pointer::get(&row[15..]),
            }),
            None if row[13] == HOLE => Content::Hole,
            None => Content::Lost,
        },
    }
}

fn child(row: &[u8; CHILD_LEN]) -> Child {
    let mut row = &row[..];
    Child {
        first: Chunk(row.get_u64_le()),
        last: Chunk(row.get_u64_le()),
        newest: Generation(row.get_u32_le()),
        rows: row.get_u16_le(),
        level: row.get_u8(),
        pointer: Pointer::get(row),
    }
}
