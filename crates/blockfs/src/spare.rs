//! Finds the spare superblock of the file system that was last put on a volume, when block 0 is
//! unusable.
//!
//! The last block proves nothing. An image that is imported into a larger volume has its spare
//! further in, and leaves all that lay beyond it; an earlier mkfs leaves whatever has not been
//! written since. But every file system starts at block 0, and every block of its metadata has its
//! salt. So those that have left traces near the start are compared by who overwrote whom.

use std::collections::BTreeMap;
use std::ops::Range;

use jbod_device::Device;

use crate::engine::io;
use crate::engine::journal::{FILLER, filler_blocks};
use crate::engine::scan::Scan;
use crate::layout::bitmap::GROUP;
use crate::layout::block::{BLOCK, BLOCK_SIZE, Block, BlockNo, Role};
use crate::layout::geometry::{FRONT_BLOCKS, Geometry, JOURNAL_START};
use crate::layout::record;
use crate::layout::superblock::Superblock;
use crate::{Error, Result};

/// Any other format has something in this many blocks at the start.
const SIGNATURE_BLOCKS: u64 = 256;

/// What a block holds, whichever file system wrote it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Content {
    /// Zeros, or nothing that can be read.
    Nothing,
    Filler,
    Metadata(Trace),
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Trace {
    salt: u64,
    /// As opposed to a part of a journal record.
    at_home: bool,
    is_summary: bool,
    /// Whether a transaction wrote it, and not mkfs.
    is_change: bool,
}

impl Content {
    fn of(at: BlockNo, stored: &[u8]) -> Self {
        if let Some((salt, block)) = Block::unseal_any(stored) {
            Self::Metadata(Trace {
                salt,
                at_home: block.home() == at,
                is_summary: block.home() == at && block.is(Role::Summary),
                is_change: block.sequence() > 0,
            })
        } else if let Some(salt) = record::salt(stored) {
            Self::Metadata(Trace {
                salt,
                at_home: false,
                is_summary: false,
                is_change: true,
            })
        } else if stored == [0; BLOCK_SIZE] {
            Self::Nothing
        } else if stored == [FILLER; BLOCK_SIZE] {
            Self::Filler
        } else {
            Self::Other
        }
    }
}

/// A file system that may be the volume's.
#[derive(Clone, Copy)]
struct Candidate {
    salt: u64,
    journal: u64,
    has_summary: bool,
    spare: Option<Superblock>,
}

impl Candidate {
    /// The sizes that it may have, in blocks.
    fn sizes(&self) -> Range<u64> {
        match self.spare.map(|spare| spare.identity.geometry.blocks) {
            Some(blocks) => blocks..blocks + 1,
            None => Geometry::sizes_with_journal(self.journal),
        }
    }
}

/// The start of a volume, as far as any file system's first summary, and its last block.
pub struct Front<'a> {
    device: &'a Device,
    blocks: Vec<Content>,
    /// What block 0 has in the place of the salt.
    first_salt: Option<u64>,
    /// Those among `blocks`, and the one in the last block.
    spares: Vec<Superblock>,
}

impl<'a> Front<'a> {
    pub async fn read(device: &'a Device) -> Result<Self> {
        let mut front = Self {
            device,
            blocks: vec![Content::Nothing; FRONT_BLOCKS as usize],
            first_salt: None,
            spares: Vec::new(),
        };
        let last = (device.size() / BLOCK).saturating_sub(1).max(FRONT_BLOCKS);
        for part in [0..FRONT_BLOCKS, last..last + 1] {
            let mut scan = Scan::new(device, part);
            while let Some((at, stored)) = scan.next().await? {
                let Some(stored) = stored else { continue };
                front.spares.extend(spare_in(at, &stored));
                if at.0 == 0 {
                    front.first_salt = Superblock::unchecked_salt(&stored);
                } else if (JOURNAL_START.0..FRONT_BLOCKS).contains(&at.0) {
                    front.blocks[at.0 as usize] = Content::of(at, &stored);
                }
            }
        }
        // An interrupted growth can leave a file system with two.
        let age = |it: &Superblock| (it.sequence, it.identity.geometry.blocks);
        let all = front.spares.clone();
        front.spares.retain(|spare| {
            let mut own = all
                .iter()
                .filter(|it| it.identity.salt == spare.identity.salt);
            own.all(|other| age(other) <= age(spare))
        });
        Ok(front)
    }

    /// Whether the volume seems to hold a file system, and not what has been written over one.
    pub fn suggests_file_system(&self) -> bool {
        self.summaries().next().is_some()
            || (self.has_remains() && !self.blocks_of_signatures().contains(&Content::Other))
    }

    /// The spare of the volume's file system. `None` if nothing suggests that there is one.
    pub async fn find_spare(&self) -> Result<Option<Superblock>> {
        if !self.has_remains() {
            return Ok(None);
        }
        let spare = match self.latest() {
            Some(Candidate {
                spare: Some(spare), ..
            }) => Some(spare),
            Some(candidate) => self.search_for(&candidate).await?,
            None if self.suggests_file_system() => self.search_everywhere().await?,
            None => return Err(self.overwritten(SIGNATURE_BLOCKS)),
        };
        let lost = || Error::NoSuperblock {
            device: self.device.to_string(),
        };
        let spare = spare.ok_or_else(lost)?;
        if !self.has_space_map(&spare).await? {
            // All of its start is gone, to damage or to whatever is there now.
            let (salt, geometry) = (spare.identity.salt, spare.identity.geometry);
            let blocks = SIGNATURE_BLOCKS.min(geometry.summaries.start.0);
            let is_foreign = |content: &Content| match content {
                Content::Metadata(trace) => trace.salt != salt,
                content => *content == Content::Other,
            };
            if self.summaries().any(|other| !self.fits(&other)) {
                return Err(lost());
            }
            if self.blocks[..blocks as usize].iter().any(is_foreign) {
                return Err(self.overwritten(blocks));
            }
        }
        Ok(Some(spare))
    }

    fn overwritten(&self, blocks: u64) -> Error {
        Error::Overwritten {
            device: self.device.to_string(),
            bytes: blocks * BLOCK,
        }
    }

    fn blocks_of_signatures(&self) -> &[Content] {
        &self.blocks[..SIGNATURE_BLOCKS as usize]
    }

    fn has_remains(&self) -> bool {
        !self.spares.is_empty() || self.traces().any(|(_, trace)| trace.at_home)
    }

    fn traces(&self) -> impl Iterator<Item = (u64, Trace)> {
        (0..).zip(&self.blocks).filter_map(|(at, held)| match held {
            Content::Metadata(trace) => Some((at, *trace)),
            _ => None,
        })
    }

    fn first_trace(&self, salt: u64) -> Option<u64> {
        let mut traces = self.traces();
        traces.find_map(|(at, trace)| (trace.salt == salt).then_some(at))
    }

    /// The file systems whose first summary is in its place, right after their journal.
    fn summaries(&self) -> impl Iterator<Item = Candidate> {
        let summaries = self.traces().filter(|(_, trace)| trace.is_summary);
        summaries.map(|(at, Trace { salt, .. })| Candidate {
            salt,
            journal: at - JOURNAL_START.0,
            has_summary: true,
            spare: (self.spares.iter().copied()).find(|spare| spare.identity.salt == salt),
        })
    }

    fn fits(&self, candidate: &Candidate) -> bool {
        candidate.sizes().start <= self.device.size() / BLOCK
    }

    fn latest(&self) -> Option<Candidate> {
        let mut candidates: Vec<_> = self.summaries().filter(|it| self.fits(it)).collect();
        for spare in &self.spares {
            let salt = spare.identity.salt;
            let is_new = candidates.iter().all(|known| known.salt != salt);
            if is_new && (self.first_trace(salt).is_some() || self.first_salt == Some(salt)) {
                candidates.push(Candidate {
                    salt,
                    journal: spare.identity.geometry.first_journal.len,
                    has_summary: false,
                    spare: Some(*spare),
                });
            }
        }
        candidates.sort_by_key(|it| (it.journal, !it.has_summary, it.sizes().start));
        let mut candidates = candidates.into_iter();
        let named = (candidates.clone()).find(|it| self.first_salt == Some(it.salt));
        named.or_else(|| {
            let first = candidates.next()?;
            Some(candidates.fold(first, |small, large| self.later_of(small, large)))
        })
    }

    /// Importing `small` leaves nothing of `large` within its size. Mounting `large` leaves nothing
    /// of `small` under its filler.
    fn later_of(&self, small: Candidate, large: Candidate) -> Candidate {
        let [small_first, large_first] =
            [small, large].map(|it| self.first_trace(it.salt).unwrap_or(u64::MAX));
        let is_within_small = large_first < small.sizes().start;
        let filler_end = JOURNAL_START.0 + filler_blocks(large.journal);
        let large_is_later = if small.journal == large.journal && small.has_summary {
            false
        } else if small_first < filler_end {
            // If `large` is the later one, it has never been mounted.
            let is_change = |(_, trace): (_, Trace)| trace.salt == large.salt && trace.is_change;
            is_within_small && (large_first < small_first || !self.traces().any(is_change))
        } else {
            let is_whole = small.has_summary && small.spare.is_some();
            let has_filler = self.blocks[filler_end as usize - 1] == Content::Filler;
            is_within_small || (large.has_summary && (has_filler || !is_whole))
        };
        if large_is_later { large } else { small }
    }

    async fn has_space_map(&self, spare: &Superblock) -> Result<bool> {
        let geometry = spare.identity.geometry;
        for at in [geometry.summaries.start, geometry.bitmaps.start] {
            let stored = io::read_if_intact(self.device, at.address(), BLOCK_SIZE).await?;
            if stored.is_some_and(|stored| spare.identity.accept_at(at, &stored).is_some()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Looks wherever the size of its journal lets a file system end.
    async fn search_for(&self, candidate: &Candidate) -> Result<Option<Superblock>> {
        let sizes = candidate.sizes();
        let anywhere = sizes.start - 1..sizes.end - 1;
        let mut likely = 0..0;
        if anywhere.end - anywhere.start > GROUP
            && let Some(groups) = self.count_bitmaps(candidate).await?
        {
            likely = (groups - 1).saturating_mul(GROUP)..groups.saturating_mul(GROUP);
        }
        let if_grown = anywhere.end..u64::MAX;
        for part in [likely, anywhere, if_grown] {
            let mut scan = Scan::new(self.device, part);
            while let Some((at, stored)) = scan.next().await? {
                let spare = stored.and_then(|stored| spare_in(at, &stored));
                if spare.is_some_and(|spare| spare.identity.salt == candidate.salt) {
                    return Ok(spare);
                }
            }
        }
        Ok(None)
    }

    /// The blocks from the first bitmap to the first node, which seldom moves from where mkfs put it.
    async fn count_bitmaps(&self, candidate: &Candidate) -> Result<Option<u64>> {
        let largest = Geometry::choose(self.device.size() / BLOCK);
        let end = largest.map_or(0, |geometry| geometry.data.start.0 + 1);
        let mut scan = Scan::new(self.device, JOURNAL_START.0 + candidate.journal..end);
        let mut first_bitmap = None;
        while let Some((at, stored)) = scan.next().await? {
            let block = stored.and_then(|stored| Block::unseal(&stored, candidate.salt));
            match block.filter(|block| block.home() == at) {
                Some(block) if block.is(Role::Bitmap) => _ = first_bitmap.get_or_insert(at),
                Some(block) if block.is(Role::Node) => {
                    return Ok(first_bitmap.map(|first| at.0 - first.0));
                }
                _ => {}
            }
        }
        Ok(None)
    }

    /// With nothing to go by at the start: the first spare that has metadata of its own before it,
    /// unless a larger file system has some there too.
    async fn search_everywhere(&self) -> Result<Option<Superblock>> {
        let mut scan = Scan::new(self.device, JOURNAL_START.0..u64::MAX);
        let (mut first_traces, mut best) = (BTreeMap::new(), None::<Superblock>);
        let last = self.spares.last().filter(|spare| {
            let blocks = spare.identity.geometry.blocks;
            blocks == self.device.size() / BLOCK
        });
        while let Some((at, stored)) = scan.next().await? {
            let Some(stored) = stored else { continue };
            let best_end = best.map_or(BlockNo(u64::MAX), |it| it.identity.geometry.spare());
            if let Content::Metadata(trace) = Content::of(at, &stored)
                && trace.at_home
            {
                if at < best_end && last.is_some_and(|last| last.identity.salt == trace.salt) {
                    return Ok(last.copied());
                }
                first_traces.entry(trace.salt).or_insert(at);
            } else if let Some(spare) = spare_in(at, &stored)
                && (first_traces.get(&spare.identity.salt)).is_some_and(|first| *first < best_end)
            {
                best = Some(spare);
            }
        }
        Ok(best)
    }
}

/// The superblock in `stored`, if `at` is where it belongs as a spare.
fn spare_in(at: BlockNo, stored: &[u8]) -> Option<Superblock> {
    let superblock = Superblock::decode(stored).ok();
    superblock.filter(|spare| spare.identity.geometry.spare() == at)
}
