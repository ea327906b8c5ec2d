//! Where everything lies on a volume, which follows from its size and its journal's.
//!
//! mkfs puts the summaries and bitmaps before the data, where no more can be added. So each group
//! that a file system gains beyond those starts with a head of its own, for its bitmap and perhaps
//! its summary; and a journal that has become too short moves behind the data.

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

/// The blocks of a group's head: its bitmap, and the place of a summary that starts with it.
const HEAD: u64 = 2;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Geometry {
    pub blocks: u64,
    /// The journal that is in use.
    pub journal: Run,
    /// Where mkfs put it.
    pub first_journal: Run,
    /// Those before the data.
    pub summaries: Run,
    pub bitmaps: Run,
    /// The blocks that hold tree nodes and file content, and the heads among them.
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

    /// With all of its bitmaps before the data.
    pub fn new(blocks: u64, journal: u64) -> Option<Self> {
        Self::with_heads(blocks, journal, blocks.div_ceil(GROUP), 0)
    }

    /// With so many `bitmaps` before the data, and a journal of `moved` blocks behind it unless
    /// that is 0.
    pub fn with_heads(blocks: u64, journal: u64, bitmaps: u64, moved: u64) -> Option<Self> {
        let is_sound = (MIN_BLOCKS..=u64::MAX / BLOCK).contains(&blocks)
            && JOURNAL_BLOCKS.contains(&journal)
            && (1..=blocks.div_ceil(GROUP)).contains(&bitmaps)
            && (moved == 0 || JOURNAL_BLOCKS.contains(&moved));
        if !is_sound {
            return None;
        }
        let first_journal = Run::new(JOURNAL_START, journal);
        let summaries = Run::new(first_journal.end(), bitmaps.div_ceil(GROUPS_PER_SUMMARY));
        let bitmaps = Run::new(summaries.end(), bitmaps);
        let end = (blocks - 1).checked_sub(moved)?;
        let mut data = end.checked_sub(bitmaps.end().0)?;
        if data / GROUP >= bitmaps.len && data % GROUP <= HEAD {
            data -= data % GROUP;
        }
        (data > 0).then_some(Self {
            blocks,
            journal: match moved {
                0 => first_journal,
                _ => Run::new(BlockNo(end), moved),
            },
            first_journal,
            summaries,
            bitmaps,
            data: Run::new(bitmaps.end(), data),
        })
    }

    /// What it becomes on a larger volume. No block of data or metadata moves.
    pub fn grown_to(&self, blocks: u64) -> Option<Self> {
        let gained = blocks
            .checked_sub(self.blocks)
            .filter(|gained| *gained > 0)?;
        let first = self.first_journal.len;
        let moved = (self.moved_journal() + gained / 2).min(Self::choose(blocks)?.journal.len);
        // Version 1 is kept for as long as it can be, however short its journal.
        let moves = self.moved_journal() > 0
            || (blocks.div_ceil(GROUP) > self.bitmaps.len && moved >= 2 * first);
        let moved = moved.max(self.moved_journal()) * u64::from(moves);
        Self::with_heads(blocks, first, self.bitmaps.len, moved)
    }

    /// The blocks of the journal if it lies behind the data, or else 0.
    pub fn moved_journal(&self) -> u64 {
        match self.journal == self.first_journal {
            true => 0,
            false => self.journal.len,
        }
    }

    /// Whether mkfs could have laid it out so.
    pub fn is_as_made(&self) -> bool {
        Self::new(self.blocks, self.first_journal.len) == Some(*self)
    }

    /// The blocks that nodes and file content can have.
    pub fn usable(&self) -> u64 {
        self.data.len - HEAD * self.groups().saturating_sub(self.bitmaps.len)
    }

    /// Whether nodes and file content can have all of `run`.
    pub fn is_usable(&self, run: Run) -> bool {
        self.data.holds(run)
            && (run.end() <= self.group_start(self.bitmaps.len)
                || self.group(self.locate(run.start).0).holds(run))
    }

    pub fn bitmap_home(&self, group: u64) -> BlockNo {
        match group < self.bitmaps.len {
            true => self.bitmaps.start + group,
            false => self.group_start(group),
        }
    }

    pub fn summary_home(&self, index: u64) -> BlockNo {
        match index < self.summaries.len {
            true => self.summaries.start + index,
            false => self.group_start(index * GROUPS_PER_SUMMARY) + 1,
        }
    }

    /// How many summaries have a home.
    pub fn most_summaries(&self) -> u64 {
        (self.groups().div_ceil(GROUPS_PER_SUMMARY)).max(self.summaries.len)
    }

    fn group_start(&self, group: u64) -> BlockNo {
        self.data.start + group * GROUP
    }

    fn head(&self, group: u64) -> u64 {
        if group < self.bitmaps.len { 0 } else { HEAD }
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
        let len = self.data.len.saturating_sub(group * GROUP).min(GROUP);
        let head = self.head(group);
        Run::new(self.group_start(group) + head, len.saturating_sub(head))
    }

    /// The group of a block of the data area, and its bit there. A head counts as the first.
    pub fn locate(&self, at: BlockNo) -> (u64, u64) {
        let index = at.0 - self.data.start.0;
        let group = index / GROUP;
        (group, (index % GROUP).saturating_sub(self.head(group)))
    }

    /// Cuts a usable run at the ends of groups: each group, its first bit, the bits.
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
        if self.is_usable(Run::new(at, 1)) {
            return Some(Role::Node);
        }
        let head = self.data.contains(at).then(|| self.locate(at).0);
        let is_bitmap = |group| self.bitmap_home(group) == at;
        let is_summary = |group| self.summary_home(group / GROUPS_PER_SUMMARY) == at;
        if self.bitmaps.contains(at) || head.is_some_and(is_bitmap) {
            return Some(Role::Bitmap);
        }
        (self.summaries.contains(at) || head.is_some_and(is_summary)).then_some(Role::Summary)
    }

    /// The blocks that only deleting may use up.
    pub fn reserve(&self) -> u64 {
        (self.data.len / 128).clamp(8, 1024)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn growing_by_any_step_moves_nothing_and_gives_every_block_one_use() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut old = Geometry::choose(MIN_BLOCKS << random.u32(..20)).unwrap();
            for _ in 0..8 {
                let most = 1 << random.u32(..36);
                let new = old.grown_to(old.blocks + random.u64(1..=most)).unwrap();
                assert!(new.usable() >= old.usable() && new.journal.len >= old.journal.len);
                assert!(new.journal.end() <= new.spare() && new.data.end() <= new.spare());
                assert!(new.moved_journal() == 0 || new.data.end() <= new.journal.start);
                let kept = old.groups() - 1;
                assert_eq!(new.group(kept).start, old.group(kept).start);
                assert_eq!(new.bitmap_home(kept), old.bitmap_home(kept));
                for group in [0, kept, random.u64(..new.groups()), new.groups() - 1] {
                    let (run, index) = (new.group(group), group / GROUPS_PER_SUMMARY);
                    assert!(run.len > 0 && new.is_usable(run));
                    assert!(new.pieces(run).eq([(group, 0, run.len)]));
                    assert_eq!(new.role(new.bitmap_home(group)), Some(Role::Bitmap));
                    assert_eq!(new.role(new.summary_home(index)), Some(Role::Summary));
                    let with_head = Run::new(BlockNo(run.start.0 - 1), 2);
                    assert_eq!(
                        new.is_usable(with_head),
                        (1..new.bitmaps.len).contains(&group)
                    );
                }
                old = new;
            }
        }
    }
}
