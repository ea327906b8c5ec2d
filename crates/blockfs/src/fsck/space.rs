//! The blocks that are really in use, and the bitmaps and summaries that say so.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};

use super::{Faults, Finding};
use crate::Result;
use crate::engine::io::{self, Image};
use crate::engine::journal::Journal;
use crate::layout::bitmap::{Bitmap, GROUPS_PER_SUMMARY, Summary};
use crate::layout::block::{Block, BlockNo, HEADER, Run};
use crate::layout::geometry::Geometry;

#[derive(Clone)]
pub struct Usage {
    geometry: Geometry,
    /// The bitmap and the count of each group that has ever had a block marked.
    groups: BTreeMap<u64, (Bitmap, u64)>,
}

pub async fn read_summary(journal: &Journal, index: u64) -> Result<Option<Summary>> {
    let geometry = journal.superblock().identity.geometry;
    Ok(journal
        .read(geometry.summary_home(index))
        .await?
        .map(Summary))
}

impl Usage {
    pub fn new(geometry: Geometry) -> Self {
        Self {
            geometry,
            groups: BTreeMap::new(),
        }
    }

    /// Marks `run` as in use, unless some of it is already, or is outside the data area.
    pub fn mark_used(&mut self, run: Run) -> bool {
        let unused = |(group, bit, len)| {
            let known = self.groups.get(&group);
            known.is_none_or(|(bitmap, _)| bitmap.all(false, bit, len))
        };
        if !self.geometry.is_usable(run) || !self.geometry.pieces(run).all(unused) {
            return false;
        }
        for (group, bit, len) in self.geometry.pieces(run) {
            let (bitmap, count) = self.groups.entry(group).or_default();
            bitmap.set(true, bit, len);
            *count += len;
        }
        true
    }

    /// Marks one block as unused again.
    pub fn release(&mut self, at: BlockNo) {
        let (group, bit) = self.geometry.locate(at);
        if let Some((bitmap, count)) = self.groups.get_mut(&group) {
            bitmap.set(false, bit, 1);
            *count -= 1;
        }
    }

    /// Marks as used the first unused block from `from` on.
    pub fn allocate_from(&mut self, from: BlockNo) -> Option<BlockNo> {
        let (first, bit) = self.geometry.locate(from);
        let at = (first..self.geometry.groups()).find_map(|group| {
            let whole = self.geometry.group(group);
            let from = if group == first { bit } else { 0 };
            let bit = self.bitmap(group).find(false, from, whole.len);
            (bit < whole.len).then(|| whole.start + bit)
        })?;
        self.mark_used(Run::new(at, 1)).then_some(at)
    }

    pub fn bitmap(&self, group: u64) -> Bitmap {
        self.groups.get(&group).cloned().unwrap_or_default().0
    }

    pub fn free(&self) -> u64 {
        self.geometry.usable() - self.groups.values().map(|(_, count)| count).sum::<u64>()
    }

    /// How many summaries there must be, if `written` have been.
    pub fn summaries(&self, written: u64) -> u64 {
        let last = self.groups.keys().next_back();
        written.max(last.map_or(0, |group| group / GROUPS_PER_SUMMARY + 1))
    }

    /// The blocks of the map of free space that differ from what they should be, as they should be.
    pub async fn corrections(&self, journal: &Journal) -> Result<Vec<Image>> {
        let (geometry, written) = (self.geometry, journal.totals().summaries);
        let summary = |index| {
            let mut summary = Summary::default();
            for (group, (_, count)) in self.groups.range(geometry.summarised(index)) {
                summary.set_used(*group, *count);
            }
            (geometry.summary_home(index), summary.0, index < written)
        };
        let mut right: Vec<_> = (0..self.summaries(written)).map(summary).collect();
        for (group, (bitmap, _)) in self.groups.iter().filter(|(_, (_, count))| *count > 0) {
            right.push((geometry.bitmap_home(*group), bitmap.0.clone(), true));
        }
        let check = |(at, right, counts): (BlockNo, Block, bool)| async move {
            let stored = journal.read(at).await?.filter(|_| counts);
            let agrees = stored.is_some_and(|stored| stored[HEADER..] == right[HEADER..]);
            Result::<_>::Ok((!agrees).then(|| Image::new(at, 0, right)))
        };
        let mut checks = stream::iter(right).map(check).buffered(io::DEPTH);
        let mut wrong = Vec::new();
        while let Some(correction) = checks.next().await {
            wrong.extend(correction?);
        }
        Ok(wrong)
    }

    pub async fn compare(&self, journal: &Journal, faults: &mut Faults) -> Result<()> {
        for Image { home, .. } in self.corrections(journal).await? {
            faults.note(Finding::SpaceMap { block: home.0 });
        }
        Ok(())
    }
}
