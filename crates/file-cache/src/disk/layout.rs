//! Where everything lies in the index, and the bytes of each record. All numbers are little-endian.

use std::ops::Range;

use buffer_cache::Standing;
use bytes::{Buf, BufMut};
use crc_fast::crc32_iscsi;
use jbod_source::{Content, Version};

/// The unit that has a checksum, and that is present or absent.
pub const PAGE: u64 = 4096;
pub const FORMAT: u32 = 1;
const MAGIC: [u8; 8] = *b"CACHEFSD";

pub const HEADER_LEN: usize = 64;
pub const FILE_ROW_LEN: usize = 64;
pub const SLOT_HEAD_LEN: usize = 32;
pub const SUM_LEN: usize = 4;
pub const RANK_LEN: usize = 8;
pub const NAME_LEN: usize = 36;
pub const NAMES_IN_BUCKET: usize = 8;
pub const BUCKET_LEN: usize = NAME_LEN * NAMES_IN_BUCKET;

/// Each slot has a record in memory, so a larger cache gets larger slots.
const MOST_SLOTS: u64 = 1 << 18;
const FEWEST_BUCKETS: u64 = 32;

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

/// The number of a slot of the image, and of its row in the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(pub u32);

/// The number of a file's row in the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Row(pub u32);

/// How a size is divided between the image and the index.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    pub slot_size: u64,
    pub slots: u32,
}

impl Layout {
    /// The layout with the most slots that takes no more than `size`.
    pub fn fit(size: u64, block_size: u64) -> Option<Self> {
        // No disk has more, and no sum below can overflow.
        let size = size.min(1 << 50);
        let slot_size = block_size.max(size.div_ceil(MOST_SLOTS).next_power_of_two());
        let with = |slots| Self { slot_size, slots };
        let most = (size / slot_size) as u32;
        (1..=most).rev().map(with).find(|it| it.footprint() <= size)
    }

    pub fn least_size(slot_size: u64) -> u64 {
        let slots = 1;
        Self { slot_size, slots }.footprint()
    }

    /// Includes what the file system takes for the directory and for the image's extents.
    fn footprint(self) -> u64 {
        self.image_len() + self.image_len() / 256 + self.index_len() + 2 * PAGE
    }

    pub fn image_len(self) -> u64 {
        self.data_at(Slot(self.slots), 0)
    }

    pub fn index_len(self) -> u64 {
        (self.names_at() + self.buckets() * BUCKET_LEN as u64).next_multiple_of(PAGE)
    }

    pub fn pages_in_slot(self) -> u64 {
        self.slot_size / PAGE
    }

    /// The part of `pages` that lies in `extent`.
    pub fn pages_within(self, extent: u64, pages: &Range<u64>) -> Range<u64> {
        let first = extent * self.pages_in_slot();
        pages.start.max(first)..pages.end.min(first + self.pages_in_slot())
    }

    /// The slot-sized parts of a file that `pages` touch.
    pub fn extents(self, pages: &Range<u64>) -> Range<u64> {
        pages.start / self.pages_in_slot()..pages.end.div_ceil(self.pages_in_slot())
    }

    /// Where the image has a file's `page`, if `slot` holds it.
    pub fn data_at(self, slot: Slot, page: u64) -> u64 {
        u64::from(slot.0) * self.slot_size + page % self.pages_in_slot() * PAGE
    }

    pub fn file_row_at(self, row: Row) -> u64 {
        PAGE + u64::from(row.0) * FILE_ROW_LEN as u64
    }

    pub fn slot_row_len(self) -> usize {
        SLOT_HEAD_LEN + self.pages_in_slot() as usize * SUM_LEN
    }

    pub fn slot_row_at(self, slot: Slot) -> u64 {
        self.file_row_at(Row(self.slots)) + u64::from(slot.0) * self.slot_row_len() as u64
    }

    pub fn sum_at(self, slot: Slot, page: u64) -> u64 {
        self.slot_row_at(slot) + SLOT_HEAD_LEN as u64 + page % self.pages_in_slot() * SUM_LEN as u64
    }

    pub fn order_at(self) -> u64 {
        self.slot_row_at(Slot(self.slots))
    }

    pub fn bucket_at(self, name: u128) -> u64 {
        self.names_at() + name as u64 % self.buckets() * BUCKET_LEN as u64
    }

    fn names_at(self) -> u64 {
        self.order_at() + u64::from(self.slots) * RANK_LEN as u64
    }

    fn buckets(self) -> u64 {
        FEWEST_BUCKETS.max(u64::from(self.slots) / 4)
    }
}

/// The pages that `bytes` touch.
pub fn pages(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

/// The checksum of a whole page, which also says whose page it is. 0 is left to mean "absent".
pub fn page_sum(serial: u64, page: u64, data: &[u8]) -> u32 {
    let place = (u128::from(page) << 64 | u128::from(serial)).to_le_bytes();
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
fn verified(record: &[u8]) -> Option<&[u8]> {
    let (body, sum) = record.split_last_chunk()?;
    (crc32_iscsi(body) == u32::from_le_bytes(*sum)).then_some(body)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub format: u32,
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
            out.put_u32_le(self.layout.slots);
            out.put_u64_le(self.layout.slot_size);
            out.put_u128_le(self.dirty_in.unwrap_or(0));
            out.put_u64_le(self.ordered_below);
        })
    }

    pub fn decode(record: &[u8; HEADER_LEN]) -> Option<Self> {
        let mut body = verified(record)?.strip_prefix(&MAGIC)?;
        Some(Self {
            format: body.get_u32_le(),
            layout: Layout {
                slots: body.get_u32_le(),
                slot_size: body.get_u64_le(),
            },
            dirty_in: Some(body.get_u128_le()).filter(|&boot| boot != 0),
            ordered_below: body.get_u64_le(),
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

/// Whose extent a slot holds. The checksums of its pages follow it.
#[derive(Debug, Clone, Copy)]
pub struct SlotHead {
    pub serial: u64,
    pub extent: u64,
    /// Rises with each slot that is given out.
    pub sequence: u64,
    pub file: Row,
}

impl SlotHead {
    pub fn encode(&self) -> [u8; SLOT_HEAD_LEN] {
        checksummed(|out| {
            out.put_u64_le(self.serial);
            out.put_u64_le(self.extent);
            out.put_u64_le(self.sequence);
            out.put_u32_le(self.file.0);
        })
    }

    pub fn decode(record: &[u8; SLOT_HEAD_LEN]) -> Option<Self> {
        let mut body = verified(record)?;
        Some(Self {
            serial: body.get_u64_le(),
            extent: body.get_u64_le(),
            sequence: body.get_u64_le(),
            file: Row(body.get_u32_le()),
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
