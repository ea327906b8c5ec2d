//! Where everything lies on a volume, which follows from its size and its journal's.

use std::ops::{Range, RangeInclusive};

use super::bitmap::{GROUP, GROUPS_PER_SUMMARY};
use super::block::{BLOCK, BlockNo, Role, Run};

/// The smallest volume, in blocks.
pub const MIN_BLOCKS: u64 = 64;

/// Left to a device with no lease of its own, to keep a second writer out. Only mkfs writes it.
pub const LEASE: BlockNo = BlockNo(1);

pub const JOURNAL_START: BlockNo = BlockNo(2);

/// The journal is replayed in memory, so its size has a limit.
pub const JOURNAL_BLOCKS: RangeInclusive<u64> = 32..=6144;

/// Between those limits, the journal gets one block in this many.
const JOURNAL_SHARE: u64 = 32;

/// Every file system has its first summary within this many blocks.
pub const FRONT_BLOCKS: u64 = JOURNAL_START.0 + *JOURNAL_BLOCKS.end() + 1;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub blocks: u64,
    pub journal: Run,
    pub summaries: Run,
    pub bitmaps: Run,
    /// The blocks that hold tree nodes and file content.
    pub data: Run,
}

impl Geometry {
    /// The geometry that a new file system of `blocks` gets.
    pub fn choose(blocks: u64) -> Option<Self> {
        let journal =
            (blocks / JOURNAL_SHARE).clamp(*JOURNAL_BLOCKS.start(), *JOURNAL_BLOCKS.end());
        Self::new(blocks, journal)
    }

    /// The sizes, in blocks, for which `choose` gives a journal of this length.
    pub fn sizes_with_journal(journal: u64) -> Range<u64> {
        let sizes = journal * JOURNAL_SHARE..(journal + 1) * JOURNAL_SHARE;
        match journal {
            _ if journal <= *JOURNAL_BLOCKS.start() => MIN_BLOCKS..sizes.end.max(MIN_BLOCKS),
            _ if journal >= *JOURNAL_BLOCKS.end() => sizes.start..u64::MAX,
            _ => sizes,
        }
    }

    pub fn new(blocks: u64, journal: u64) -> Option<Self> {
        if !(MIN_BLOCKS..=u64::MAX / BLOCK).contains(&blocks) || !JOURNAL_BLOCKS.contains(&journal)
        {
            return None;
        }
        let groups = blocks.div_ceil(GROUP);
        let journal = Run::new(JOURNAL_START, journal);
        let summaries = Run::new(journal.end(), groups.div_ceil(GROUPS_PER_SUMMARY));
        let bitmaps = Run::new(summaries.end(), groups);
        let data = (blocks - 1).checked_sub(bitmaps.end().0)?;
        (data > 0).then_some(Self {
            blocks,
            journal,
            summaries,
            bitmaps,
            data: Run::new(bitmaps.end(), data),
        })
    }

    /// Where the superblock's spare copy lies.
    pub fn spare(&self) -> BlockNo {
        BlockNo(self.blocks - 1)
    }

    pub fn groups(&self) -> u64 {
        self.data.len.div_ceil(GROUP)
    }

    /// The groups that one summary counts.
    pub fn summarised(&self, index: u64) -> Range<u64> {
        index * GROUPS_PER_SUMMARY..self.groups().min((index + 1) * GROUPS_PER_SUMMARY)
    }

    /// The blocks that one bitmap covers.
    pub fn group(&self, group: u64) -> Run {
        let skipped = group * GROUP;
        let len = self.data.len.saturating_sub(skipped).min(GROUP);
        Run::new(self.data.start + skipped, len)
    }

    /// The group of a block of the data area, and its bit there.
    pub fn locate(&self, at: BlockNo) -> (u64, u64) {
        let index = at.0 - self.data.start.0;
        (index / GROUP, index % GROUP)
    }

    /// Cuts a run of the data area at the ends of groups: each group, its first bit, the bits.
    pub fn pieces(&self, mut run: Run) -> impl Iterator<Item = (u64, u64, u64)> + use<> {
        let geometry = *self;
        std::iter::from_fn(move || {
            (run.len > 0).then(|| {
                let (group, bit) = geometry.locate(run.start);
                let len = run.len.min(GROUP - bit);
                run = Run::new(run.start + len, run.len - len);
                (group, bit, len)
            })
        })
    }

    /// The only kind of metadata that may lie at `at`.
    pub fn role(&self, at: BlockNo) -> Option<Role> {
        [
            (self.data, Role::Node),
            (self.bitmaps, Role::Bitmap),
            (self.summaries, Role::Summary),
        ]
        .into_iter()
        .find_map(|(area, role)| area.contains(at).then_some(role))
    }

    /// The blocks that only deleting may use up.
    pub fn reserve(&self) -> u64 {
        (self.data.len / 128).clamp(8, 1024)
    }
}
