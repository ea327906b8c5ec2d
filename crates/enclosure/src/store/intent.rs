//! Which regions are hot: listed durably as places where data and checksums may disagree.
//!
//! A region is listed before it is written, and stays listed while it is in use, so steady writing
//! pays for no sync. The list is short, which bounds what recovery must read after a power cut.

use std::collections::BTreeMap;
use std::ops::Range;

use super::header::State;
use super::pages::PAGE;
use super::sums::SUMS_PER_PAGE;

/// The pages in a region: 32 MiB.
pub(crate) const REGION: u64 = (32 << 20) / PAGE;
/// The most regions that are hot at once.
pub(super) const MOST_HOT: usize = 512;
/// Listed along with a region that follows a hot one, for a stream that is likely to go on.
const AHEAD: u32 = 7;

pub(crate) fn region_of(page: u64) -> u32 {
    (page / REGION) as u32
}

pub(super) fn regions_of(pages: &Range<u64>) -> Range<u32> {
    region_of(pages.start)..pages.end.div_ceil(REGION) as u32
}

#[derive(Default)]
struct HotRegion {
    /// The clock when the region was last written.
    written: u64,
    /// A bit for each page of its checksums that is known to have its space on the disk.
    backed: u8,
}

pub(super) struct Intent {
    /// As it is on the disk.
    pub(super) stored: State,
    hot: BTreeMap<u32, HotRegion>,
    /// Counts changes.
    clock: u64,
}

impl Intent {
    pub(super) fn new(stored: State) -> Self {
        let hot = stored
            .hot
            .iter()
            .map(|&region| (region, HotRegion::default()))
            .collect();
        Self {
            stored,
            hot,
            clock: 1,
        }
    }

    /// Takes on a state that has been made durable.
    pub(super) fn adopt(&mut self, stored: State) {
        let mut before = std::mem::take(&mut self.hot);
        let fresh = || HotRegion {
            written: self.clock,
            backed: 0,
        };
        let heat = |&region| (region, before.remove(&region).unwrap_or_else(fresh));
        self.hot = stored.hot.iter().map(heat).collect();
        self.stored = stored;
    }

    /// A time after every change so far, and not after any to come.
    pub(super) fn now(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    /// Notes that `wanted` are about to be written, and returns the regions to list first.
    pub(super) fn touch(&mut self, wanted: impl Iterator<Item = u32>) -> Vec<u32> {
        let (now, mut cold) = (self.now(), Vec::new());
        for region in wanted {
            if let Some(heat) = self.hot.get_mut(&region) {
                heat.written = now;
                continue;
            }
            let streaming = region > 0 && self.hot.contains_key(&(region - 1));
            let roomy = self.hot.len() + cold.len() < MOST_HOT / 2;
            let last = region + if streaming && roomy { AHEAD } else { 0 };
            cold.extend((region..=last).filter(|region| !self.hot.contains_key(region)));
        }
        cold.sort_unstable();
        cold.dedup();
        cold
    }

    /// The hot regions that have been written at `time` or later.
    pub(super) fn written_since(&self, time: u64) -> Vec<u32> {
        let recent = self.hot.iter().filter(|(_, heat)| heat.written >= time);
        recent.map(|(&region, _)| region).collect()
    }

    /// The half of a full list that was written last.
    pub(super) fn hottest_half(&self) -> Vec<u32> {
        let mut regions = self.written_since(0);
        regions.sort_by_key(|region| std::cmp::Reverse(self.hot[region].written));
        regions.truncate(MOST_HOT / 2);
        regions
    }

    /// Records whether the checksum of `page` has its space, and returns whether it had.
    pub(super) fn replace_backed(&mut self, page: u64, backed: bool) -> bool {
        let bit = 1 << (page % REGION / SUMS_PER_PAGE);
        self.hot.get_mut(&region_of(page)).is_some_and(|heat| {
            let before = heat.backed;
            heat.backed = if backed { before | bit } else { before & !bit };
            before & bit != 0
        })
    }
}
