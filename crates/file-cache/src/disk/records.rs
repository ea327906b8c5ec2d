//! The bytes of each record of the index. All numbers are little-endian.

use std::ops::Range;

use buffer_cache::Standing;
use bytes::{Buf, BufMut};
use crc_fast::crc32_iscsi;
use jbod_source::{Content, Version};

use super::layout::{
    FILE_ROW_LEN, Frame, HEADER_LEN, Layout, NAME_LEN, RANK_LEN, Row, SLOT_ROW_LEN, SUM_LEN, Slot,
};

pub const FORMAT: u32 = 2;
const MAGIC: [u8; 8] = *b"CACHEFSD";

/// The state of a file that stored bytes belong to.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label {
    pub version: Version,
    pub size: u64,
}

impl From<Content> for Label {
    fn from(Content { version, size, .. }: Content) -> Self {
        Self { version, size }
    }
}

/// The checksum of a whole page, which also says whose page it is. 0 is left to mean "absent".
pub fn page_sum(stamp: u64, page: u64, data: &[u8]) -> u32 {
    let place = (u128::from(page) << 64 | u128::from(stamp)).to_le_bytes();
    crc32_iscsi(data).wrapping_add(crc32_iscsi(&place)).max(1)
}

/// A record whose last four bytes are the checksum of the rest.
fn checksummed<const LEN: usize>(fill: impl FnOnce(&mut &mut [u8])) -> [u8; LEN] {
    let mut record = [0; LEN];
    let (body, sum) = record.split_at_mut(LEN - SUM_LEN);
    fill(&mut &mut *body);
    sum.copy_from_slice(&crc32_iscsi(body).to_le_bytes());
    record
}

/// The body of a record that is whole. One of zeros is not.
pub fn verified(record: &[u8]) -> Option<&[u8]> {
    let (body, sum) = record.split_last_chunk()?;
    // Most records of a new index are zeros, and need no sum worked out.
    let is_blank = *sum == [0; SUM_LEN] && *body == [0; HEADER_LEN][..body.len()];
    (!is_blank && crc32_iscsi(body) == u32::from_le_bytes(*sum)).then_some(body)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub format: u32,
    /// Version 1 has the size of its slots in place of `pages`, and no more than that and `rows`.
    pub layout: Layout,
    /// The boot in which something was invalidated that may not have reached the disk yet.
    pub dirty_in: Option<u128>,
    /// Slots with a sequence number below this were in use when the order was saved.
    pub ordered_below: u64,
}

impl Header {
    pub fn encode(&self) -> [u8; HEADER_LEN] {
        checksummed(|out| {
            out.put_slice(&MAGIC);
            out.put_u32_le(self.format);
            out.put_u32_le(self.layout.rows);
            out.put_u64_le(self.layout.pages);
            out.put_u128_le(self.dirty_in.unwrap_or(0));
            out.put_u64_le(self.ordered_below);
            out.put_u64_le(self.layout.size);
            out.put_u32_le(self.layout.buckets);
        })
    }

    pub fn decode(record: &[u8; HEADER_LEN]) -> Option<Self> {
        let mut body = verified(record)?.strip_prefix(&MAGIC)?;
        let (format, rows, pages) = (body.get_u32_le(), body.get_u32_le(), body.get_u64_le());
        Some(Self {
            format,
            dirty_in: Some(body.get_u128_le()).filter(|&boot| boot != 0),
            ordered_below: body.get_u64_le(),
            layout: Layout {
                size: body.get_u64_le(),
                buckets: body.get_u32_le(),
                pages,
                rows,
            },
        })
    }
}

/// A file that has slots.
#[derive(Debug, Clone, Copy)]
pub struct FileRow {
    pub key: u128,
    pub label: Label,
    /// Random, and new each time that the file enters the cache.
    pub serial: u64,
}

impl FileRow {
    pub fn encode(&self) -> [u8; FILE_ROW_LEN] {
        checksummed(|out| {
            out.put_u128_le(self.key);
            out.put_u128_le(self.label.version.0);
            out.put_u64_le(self.label.size);
            out.put_u64_le(self.serial);
        })
    }

    pub fn decode(record: &[u8; FILE_ROW_LEN]) -> Option<Self> {
        let mut body = verified(record)?;
        Some(Self {
            key: body.get_u128_le(),
            label: Label {
                version: Version(body.get_u128_le()),
                size: body.get_u64_le(),
            },
            serial: body.get_u64_le(),
        })
    }
}

/// Consecutive pages of a file, and where the image has room for them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    /// The number of the first page in the file.
    pub first: u64,
    pub len: u32,
    pub at: Frame,
    /// Goes into the checksums, so that none left by an earlier use of the frames can hold.
    pub stamp: u64,
}

impl Span {
    pub fn pages(&self) -> Range<u64> {
        self.first..self.first + u64::from(self.len)
    }

    /// The part of `pages` that it has room for.
    pub fn within(&self, pages: &Range<u64>) -> Range<u64> {
        pages.start.max(self.first)..pages.end.min(self.pages().end)
    }

    /// Where it has one of its pages.
    pub fn frame(&self, page: u64) -> Frame {
        Frame(self.at.0 + (page - self.first))
    }
}

/// Whose pages a slot holds.
#[derive(Debug, Clone, Copy)]
pub struct SlotRow {
    pub file: Row,
    pub serial: u64,
    /// Rises with each slot that is given out.
    pub sequence: u64,
    pub span: Span,
}

impl SlotRow {
    pub fn encode(&self) -> [u8; SLOT_ROW_LEN] {
        checksummed(|out| {
            out.put_u64_le(self.serial);
            out.put_u64_le(self.span.first);
            out.put_u64_le(self.sequence);
            out.put_u32_le(self.file.0);
            out.put_u32_le(self.span.len);
            out.put_u64_le(self.span.at.0);
            out.put_u64_le(self.span.stamp);
        })
    }

    pub fn decode(record: &[u8; SLOT_ROW_LEN]) -> Option<Self> {
        let mut body = verified(record)?;
        let (serial, first, sequence) = (body.get_u64_le(), body.get_u64_le(), body.get_u64_le());
        Some(Self {
            file: Row(body.get_u32_le()),
            serial,
            sequence,
            span: Span {
                first,
                len: body.get_u32_le(),
                at: Frame(body.get_u64_le()),
                stamp: body.get_u64_le(),
            },
        })
    }
}

/// A place in the saved order. It has no checksum: a wrong one only chooses a worse victim.
pub fn encode_rank(slot: Slot, standing: Standing) -> [u8; RANK_LEN] {
    let mut record = [0; RANK_LEN];
    let mut out = &mut record[..];
    out.put_u32_le(slot.0);
    out.put_u16_le(standing.count.try_into().unwrap_or(u16::MAX));
    out.put_u16_le(standing.established.into());
    record
}

/// `None` ends the order.
pub fn decode_rank(record: &[u8; RANK_LEN]) -> Option<(Slot, Standing)> {
    let mut body = &record[..];
    let slot = Slot(body.get_u32_le());
    let standing = Standing {
        count: body.get_u16_le().into(),
        established: body.get_u16_le() != 0,
    };
    (standing.count != 0).then_some((slot, standing))
}

pub fn encode_name(name: u128, id: u128) -> [u8; NAME_LEN] {
    checksummed(|out| {
        out.put_u128_le(name);
        out.put_u128_le(id);
    })
}

pub fn decode_name(record: &[u8; NAME_LEN]) -> Option<(u128, u128)> {
    verified(record).map(|mut body| (body.get_u128_le(), body.get_u128_le()))
}
