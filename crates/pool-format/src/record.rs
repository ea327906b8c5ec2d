//! Records: the rows that one write adds to every lane of a segment.
//!
//! A record describes itself. Lane 0 starts with a *stub* of fixed length, which leads to the
//! *header* after that lane's items. Each record has its own parity, and no row is written twice
//! with different bytes, so there is no write hole.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use jbod_device::spare::Buffer;
use serde::{Deserialize, Serialize};

use crate::catalog::Change;
use crate::codec::{Codec, parity};
use crate::entry::{Chunk, Item, Stored};
use crate::ids::Generation;
use crate::segment::{PAGE, Pointer, Segment};

const STUB_LEN: usize = 12;
/// The most that a [`Head`] takes, with a segment of 8+3 in it.
const LONGEST_HEAD: usize = 256;
/// The most that the [`Op`] of an item takes.
pub const LONGEST_ITEM_OP: usize = 56;
/// No record is higher: it is read in one piece.
const HIGHEST: u32 = 8 << 20;
/// The length of a checkpoint's pieces, but for the last.
pub const PIECE: usize = 32 << 10;

/// The context in which a node with this first key is sealed, or with `None` a checkpoint's piece.
pub fn index_context(first: Option<Chunk>) -> Vec<u8> {
    first.map_or(b"I".into(), |first| {
        [&b"N"[..], &first.0.to_le_bytes()].concat()
    })
}

/// One thing that a record holds or does.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Op {
    Write {
        chunk: Chunk,
        generation: Generation,
        stored: Stored,
    },
    Discard {
        generation: Generation,
        pages: Range<u64>,
    },
    Change(Box<Change>),
    /// A node of the tree, with its first key.
    Node {
        first: Chunk,
        pointer: Pointer,
    },
    /// A piece of a checkpoint.
    Piece {
        pointer: Pointer,
    },
}

impl Op {
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("any value can be encoded")
    }

    pub fn pointer(&self) -> Option<&Pointer> {
        match self {
            Self::Write { stored, .. } => Some(&stored.pointer),
            Self::Node { pointer, .. } | Self::Piece { pointer } => Some(pointer),
            Self::Discard { .. } | Self::Change(_) => None,
        }
    }

    /// Whether `bytes` are its item.
    pub fn accepts(&self, codec: &Codec, bytes: &Bytes) -> bool {
        match self {
            _ if codec.0.is_none() => self.pointer().is_some_and(|it| it.matches(bytes)),
            Self::Write { chunk, stored, .. } => {
                stored.decode(codec, *chunk, bytes.clone()).is_some()
            }
            Self::Node { first, pointer } => {
                open_index(codec, Some(*first), pointer, bytes.clone()).is_some()
            }
            Self::Piece { pointer } => open_index(codec, None, pointer, bytes.clone()).is_some(),
            Self::Discard { .. } | Self::Change(_) => false,
        }
    }
}

/// A node or a piece of a checkpoint, or `None` unless `bytes` are exactly what was stored.
pub fn open_index(
    codec: &Codec,
    first: Option<Chunk>,
    pointer: &Pointer,
    bytes: Bytes,
) -> Option<Bytes> {
    let bytes = Some(bytes).filter(|bytes| pointer.matches(bytes))?;
    codec.open(&index_context(first), bytes)
}

/// What a header has before its ops.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Head {
    /// Rises with each record of an epoch, in whichever segment.
    pub sequence: u64,
    /// All records up to this one were durable when it was made.
    pub flushed: u64,
    /// Where the log goes on, if this is the last record of its segment.
    pub next: Option<Arc<Segment>>,
}

#[derive(Debug, Clone)]
pub struct Header {
    pub head: Head,
    pub ops: Vec<Op>,
}

impl Header {
    pub fn decode(plain: &[u8]) -> Option<Self> {
        let (head, mut rest) = postcard::take_from_bytes::<Head>(plain).ok()?;
        let mut ops = Vec::new();
        while !rest.is_empty() {
            let op;
            (op, rest) = postcard::take_from_bytes(rest).ok()?;
            ops.push(op);
        }
        (head.next.as_deref().is_none_or(Segment::is_valid)).then_some(Self { head, ops })
    }
}

/// Where a record ends, and where its header is in lane 0.
#[derive(Debug, Clone)]
pub struct Stub {
    pub rows: Range<u32>,
    pub header: Range<u32>,
}

fn context(part: u8, segment: &Segment, row: u32) -> Vec<u8> {
    [
        &[part][..],
        &segment.id.0.to_le_bytes(),
        &segment.salt,
        &row.to_le_bytes(),
    ]
    .concat()
}

impl Stub {
    pub fn place(codec: &Codec, row: u32) -> Range<u32> {
        row..row + (STUB_LEN + codec.guard_len()) as u32
    }

    pub fn open(codec: &Codec, segment: &Segment, row: u32, bytes: &[u8]) -> Option<Self> {
        let plain = codec.unguard(&context(b'S', segment, row), bytes)?;
        let mut plain = &plain[..];
        let mut number = || plain.try_get_u32_le().ok();
        let (end, header) = (number()?, number()?..number()?);
        let in_order = row < header.start && header.start < header.end && header.end <= end;
        let fits = in_order && end <= segment.length && end - row <= HIGHEST;
        (fits && end.is_multiple_of(PAGE)).then_some(Self {
            rows: row..end,
            header,
        })
    }

    pub fn open_header(&self, codec: &Codec, segment: &Segment, bytes: &[u8]) -> Option<Header> {
        let plain = codec.unguard(&context(b'H', segment, self.rows.start), bytes)?;
        let is_inside = |it: &Pointer| {
            it.segment == segment.id
                && usize::from(it.lane) < segment.shape.data()
                && self.rows.start <= it.offset
                && it.range().end <= self.rows.end
        };
        Header::decode(&plain).filter(|it| it.ops.iter().filter_map(Op::pointer).all(is_inside))
    }
}

/// A record that is being filled. Each item goes to the shortest lane.
pub struct Draft {
    pub row: u32,
    lanes: Vec<Buffer>,
    ops: Vec<u8>,
    /// What lane 0 takes besides its items and `ops`.
    frame: usize,
    /// The height at which it is full.
    target: usize,
}

impl Draft {
    pub fn new(codec: &Codec, segment: &Segment, row: u32, record_bytes: u32) -> Self {
        // The higher it is, the less the uneven ends of its lanes matter.
        let target = record_bytes as usize / segment.shape.data().min(2);
        let room = || Buffer::with_room(target + (48 << 10));
        let mut lanes: Vec<_> = (0..segment.shape.data()).map(|_| room()).collect();
        lanes[0].resize(Stub::place(codec, 0).len());
        Self {
            row,
            lanes,
            ops: Vec::new(),
            frame: LONGEST_HEAD + codec.guard_len(),
            target,
        }
    }

    fn fills(&self) -> impl Iterator<Item = usize> + Clone {
        let header = self.frame + self.ops.len();
        let lanes = self.lanes.iter().enumerate();
        lanes.map(move |(number, lane)| lane.len() + if number == 0 { header } else { 0 })
    }

    fn shortest(&self) -> usize {
        let shortest = self.fills().enumerate().min_by_key(|&(_, fill)| fill);
        shortest.map_or(0, |(number, _)| number)
    }

    /// The row at which it would end with an item and an op of these lengths.
    pub fn end_with(&self, item: usize, op: usize) -> u64 {
        let shortest = self.shortest();
        let fills = self.fills().enumerate().map(|(number, fill)| {
            fill + usize::from(number == shortest) * item + usize::from(number == 0) * op
        });
        u64::from(self.row) + (fills.max().unwrap_or(0) as u64).next_multiple_of(PAGE.into())
    }

    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    /// A nearly full one ends at once if its lanes happen to be even.
    pub fn is_full(&self) -> bool {
        let (least, most) = (
            self.fills().min().unwrap_or(0),
            self.fills().max().unwrap_or(0),
        );
        let is_even = self.lanes.len() > 1 && most - least <= PAGE as usize;
        most >= self.target + (8 << 10) && least < self.target / 2
            || least >= self.target
            || is_even && least >= self.target / 8 * 7
    }

    pub fn push_item(&mut self, segment: &Segment, item: &Item) -> Pointer {
        let lane = self.shortest();
        let offset = self.row + self.lanes[lane].len() as u32;
        self.lanes[lane].end().extend_from_slice(&item.bytes);
        Pointer {
            segment: segment.id,
            lane: lane as u8,
            offset,
            len: item.bytes.len() as u32,
            checksum: item.checksum,
        }
    }

    pub fn push_op(&mut self, op: &Op) {
        let ops = std::mem::take(&mut self.ops);
        self.ops = postcard::to_extend(op, ops).expect("any value can be encoded");
    }

    pub fn item(&self, pointer: &Pointer) -> Option<Bytes> {
        let start = pointer.offset.checked_sub(self.row)? as usize;
        let lane = self.lanes.get(usize::from(pointer.lane))?;
        lane.get(start..start + pointer.len as usize)
            .map(Bytes::copy_from_slice)
    }

    /// Every lane of the finished record, parity included.
    pub fn finish(mut self, codec: &Codec, segment: &Segment, head: &Head) -> Vec<Bytes> {
        let mut plain = postcard::to_stdvec(head).expect("any value can be encoded");
        plain.extend_from_slice(&self.ops);
        let header = codec.guard(&context(b'H', segment, self.row), &plain);
        let header_start = self.lanes[0].len();
        self.lanes[0].end().extend_from_slice(&header);
        let longest = self.lanes.iter().map(|lane| lane.len()).max().unwrap_or(0);
        let height = longest.next_multiple_of(PAGE as usize);
        let numbers = [height, header_start, self.lanes[0].len()];
        let stub = numbers.map(|it| (self.row + it as u32).to_le_bytes());
        let stub = codec.guard(&context(b'S', segment, self.row), stub.as_flattened());
        self.lanes[0][..stub.len()].copy_from_slice(&stub);
        self.lanes.iter_mut().for_each(|lane| lane.resize(height));
        with_parity(segment, self.lanes.into_iter().map(Bytes::from).collect())
    }
}

pub fn with_parity(segment: &Segment, mut data: Vec<Bytes>) -> Vec<Bytes> {
    data.extend(parity::encode(&data, segment.shape.parity()));
    data
}
