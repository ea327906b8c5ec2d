//! Segments: K lanes of data and M of parity, which only ever grow, all by the same rows.

use std::ops::Range;
use std::sync::Arc;

use bytes::{Buf, BufMut};
use jbod_device::{Address, Extent};
use serde::{Deserialize, Serialize};

use crate::ids::{MemberId, SegmentId};
use crate::{Redundancy, Settings};

pub const PAGE: u32 = 4096;
pub const LONGEST_LANE: u32 = 256 << 20;

/// What a segment is filled with. Things that die together are kept together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    /// What users write. Only this is read after a crash.
    Log,
    /// What the mover copies.
    Moved,
    /// The tree's nodes, and checkpoints. They are copied, and never encoded.
    Index,
}

/// The place of one lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lane {
    pub member: MemberId,
    pub start: u64,
}

/// What never changes about a segment.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub id: SegmentId,
    /// Keeps whatever lay in its place before from passing for its records.
    pub salt: [u8; 8],
    pub stream: Stream,
    /// What the pool was set to.
    pub settings: Settings,
    /// What it has, which is less than that if members were away.
    pub shape: Redundancy,
    /// The bytes in each lane.
    pub length: u32,
    pub lanes: Vec<Lane>,
}

impl Segment {
    pub fn is_valid(&self) -> bool {
        let fits = |lane: &Lane| lane.start.checked_add(self.length.into()).is_some();
        self.lanes.len() == self.shape.width()
            && (PAGE..=LONGEST_LANE).contains(&self.length)
            && self.length.is_multiple_of(PAGE)
            && self.lanes.iter().all(fits)
    }

    pub fn address(&self, lane: usize, offset: u32) -> Address {
        Address(self.lanes[lane].start) + offset.into()
    }

    /// All the room of a lane on its member.
    pub fn slot(&self, lane: &Lane) -> Range<u64> {
        lane.start..lane.start + u64::from(self.length)
    }

    /// The bytes that it takes on all members together.
    pub fn footprint(&self) -> u64 {
        u64::from(self.length) * self.lanes.len() as u64
    }

    /// The bytes of data in so many bytes of each lane.
    pub fn holds(&self, height: u32) -> u64 {
        u64::from(height) * self.shape.data() as u64
    }
}

pub fn extent_of(range: &Range<u64>) -> Extent {
    Extent::new(Address(range.start), range.end - range.start)
}

/// Some of a segment's lanes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lanes(u16);

impl Lanes {
    pub fn of(segment: &Segment, mut is_in: impl FnMut(&Lane) -> bool) -> Self {
        let chosen = (0..).zip(&segment.lanes).filter(|(_, lane)| is_in(lane));
        Self(chosen.map(|(number, _)| 1 << number).sum())
    }

    pub fn contains(self, lane: usize) -> bool {
        self.0 >> lane & 1 == 1
    }

    pub fn with(self, others: Self) -> Self {
        Self(self.0 | others.0)
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// A segment, and how it stands.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Standing {
    pub segment: Arc<Segment>,
    /// The bytes of each lane that records take.
    pub height: u32,
    /// What the tree has in it, as of the last checkpoint.
    pub live: u64,
    /// The lanes that have missed a write.
    pub stale: Lanes,
    /// Whether some lane has been found to hold wrong bytes.
    pub damaged: bool,
}

impl Standing {
    pub fn new(segment: Arc<Segment>) -> Self {
        Self {
            segment,
            height: 0,
            live: 0,
            stale: Lanes::default(),
            damaged: false,
        }
    }

    pub fn is_valid(&self) -> bool {
        self.segment.is_valid()
            && self.height <= self.segment.length
            && self.height.is_multiple_of(PAGE)
            && self.live <= 2 * self.segment.holds(self.height)
    }

    /// How many members it could lose, if those that are away came back.
    pub fn tolerance(&self) -> usize {
        let lanes = &self.segment.lanes;
        let is_repeat = |number: usize| {
            lanes[..number]
                .iter()
                .any(|it| it.member == lanes[number].member)
        };
        let good = (0..lanes.len()).filter(|&it| !self.stale.contains(it) && !is_repeat(it));
        good.count().saturating_sub(self.segment.shape.data())
    }

    /// Whether it can be read without `absent`.
    pub fn survives(&self, absent: Lanes) -> bool {
        self.stale.with(absent).count() <= self.segment.shape.parity()
    }
}

/// The place of an *item*: an extent, a node or a piece of a checkpoint. It lies in one data lane.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pointer {
    pub segment: SegmentId,
    pub lane: u8,
    pub offset: u32,
    pub len: u32,
    pub checksum: [u8; 8],
}

impl Pointer {
    pub const LEN: usize = 25;
    /// About what an item takes in its record's header.
    pub const OVERHEAD: u64 = 48;

    pub fn range(&self) -> Range<u32> {
        self.offset..self.offset.saturating_add(self.len)
    }

    /// The room that its item takes.
    pub fn weight(&self) -> u64 {
        u64::from(self.len) + Self::OVERHEAD
    }

    pub fn matches(&self, stored: &[u8]) -> bool {
        crate::codec::checksum(stored).to_le_bytes() == self.checksum
    }

    pub fn put(&self, mut to: &mut [u8]) {
        to.put_u64_le(self.segment.0);
        to.put_u8(self.lane);
        to.put_u32_le(self.offset);
        to.put_u32_le(self.len);
        to.put_slice(&self.checksum);
    }

    /// From [`Self::LEN`] bytes.
    pub fn get(mut from: &[u8]) -> Self {
        Self {
            segment: SegmentId(from.get_u64_le()),
            lane: from.get_u8(),
            offset: from.get_u32_le(),
            len: from.get_u32_le(),
            checksum: from.get_u64_le().to_le_bytes(),
        }
    }
}
