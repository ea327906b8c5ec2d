//! Questions that take a pass over the tree. None holds a pin for longer than one step.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use jbod_device::Result;
use rangemap::RangeSet;

use super::{Engine, View};
use crate::entry::{Chunk, Content, Entry, FAMILY_PAGES};
use crate::ids::Generation;
use crate::lineage::Lineage;
use crate::segment::PAGE;
use crate::tree::Scan;
use crate::{Loss, Usage};

const STEP: usize = 4096;
const MOST_LOSSES: usize = 1000;

impl Engine {
    async fn step(&self, keys: Range<Chunk>, oldest: Generation) -> Result<(Scan, Arc<Lineage>)> {
        let keys = &keys;
        let attempt = || async move {
            let pin = self.state.lock().pin();
            Ok((
                self.tree
                    .scan(&pin.index, keys.clone(), oldest, STEP)
                    .await?,
                pin.lineage,
            ))
        };
        self.persist(attempt).await
    }

    /// Shows `visit` the entries of each chunk.
    async fn each_chunk(&self, mut visit: impl FnMut(&Arc<Lineage>, &mut [Entry])) -> Result<()> {
        let mut next = Some(Chunk(0));
        while let Some(start) = next {
            let (mut scan, lineage) = self.step(start..Chunk::END, Generation(0)).await?;
            scan.entries
                .chunk_by_mut(|a, b| a.chunk == b.chunk)
                .for_each(|it| visit(&lineage, it));
            next = scan.rest;
        }
        Ok(())
    }

    /// Each view's volume and snapshot.
    fn names(&self) -> Vec<(Generation, String, Option<String>)> {
        let mut names = Vec::new();
        for (name, volume) in &self.state.lock().catalog.volumes {
            names.push((volume.head, name.clone(), None));
            let snapshots = volume.snapshots.iter();
            names.extend(snapshots.map(|(own, it)| (*own, name.clone(), Some(it.name.clone()))));
        }
        names
    }

    pub async fn usage(&self) -> Result<Vec<Usage>> {
        self.cycle().await?;
        let (names, mut tally) = (self.names(), Tally::default());
        self.each_chunk(|lineage, entries| tally.add(lineage, entries))
            .await?;
        tally.use_lineage(&Arc::default());
        let usage = names.into_iter().map(|(view, volume, snapshot)| {
            let (unique_bytes, referenced_bytes) =
                tally.totals.get(&view).copied().unwrap_or_default();
            Usage {
                volume,
                snapshot,
                unique_bytes,
                referenced_bytes,
            }
        });
        Ok(usage.collect())
    }

    /// The next pages, from `from` on, in which two snapshots may differ.
    pub async fn differences(
        &self,
        new: &View,
        old: Option<&View>,
        from: u64,
    ) -> Result<RangeSet<u64>> {
        let pool = &self.store.name;
        let generations = || {
            let state = self.state.lock();
            let old = old.map(|it| it.generation(pool, &state)).transpose()?;
            let new = new.generation(pool, &state)?;
            let is_merged = old
                .into_iter()
                .chain([new])
                .all(|it| state.merged.has_children(it));
            Result::<_>::Ok((new, old, is_merged, state.lineage.clone()))
        };
        if !generations()?.2 {
            self.cycle().await?;
        }
        let (new, old, _, lineage) = generations()?;
        let differs = |lineage: &Lineage, it| {
            lineage.leads_to(it, new) != old.is_some_and(|old| lineage.leads_to(it, old))
        };
        let oldest = lineage
            .generations()
            .map(|(it, _)| it)
            .find(|it| differs(&lineage, *it));
        let (Some(oldest), Some(family)) = (oldest, lineage.family_of_view(new)) else {
            return Ok(RangeSet::new());
        };
        let base = family.pages().start;
        let (mut pages, mut found) = (
            base + from.min(FAMILY_PAGES)..family.pages().end,
            RangeSet::new(),
        );
        while found.is_empty() && !pages.is_empty() {
            let (scan, lineage) = self.step(Chunk::covering(&pages), oldest).await?;
            generations()?;
            for entry in scan
                .entries
                .iter()
                .filter(|it| differs(&lineage, it.generation))
            {
                let live = entry
                    .live
                    .pages()
                    .map(|page| entry.chunk.pages().start + page as u64);
                found.extend(
                    live.filter(|page| pages.contains(page))
                        .map(|page| page - base..page - base + 1),
                );
            }
            pages.start = scan.rest.map_or(pages.end, |rest| rest.pages().start);
        }
        Ok(found)
    }

    /// The bytes that are lost, and who sees them.
    pub(super) async fn losses(&self) -> Result<(u64, Vec<Loss>)> {
        let lost_bytes = self.state.lock().index.lost_pages * u64::from(PAGE);
        let mut seen = BTreeMap::<Generation, RangeSet<u64>>::new();
        let note = |lineage: &Arc<Lineage>, entries: &mut [Entry]| {
            for lost in entries.iter().filter(|it| it.content == Content::Lost) {
                for &view in &lineage.views[lineage.views_below(lost.generation)] {
                    let is_nearer = |it: &&Entry| {
                        it.generation > lost.generation && lineage.leads_to(it.generation, view)
                    };
                    let pages = entries
                        .iter()
                        .filter(is_nearer)
                        .fold(lost.live, |left, it| left.without(it.live));
                    let pages = pages
                        .pages()
                        .map(|page| (lost.chunk.pages().start + page as u64) % FAMILY_PAGES);
                    if seen.values().map(RangeSet::len).sum::<usize>() < MOST_LOSSES {
                        seen.entry(view)
                            .or_default()
                            .extend(pages.map(|page| page..page + 1));
                    }
                }
            }
        };
        if lost_bytes > 0 {
            self.each_chunk(note).await?;
        }
        let mut losses = Vec::new();
        for (view, volume, snapshot) in self.names() {
            let name = snapshot.map_or(volume.clone(), |snapshot| format!("{volume}@{snapshot}"));
            losses.extend(
                seen.remove(&view)
                    .unwrap_or_default()
                    .into_iter()
                    .map(|pages| Loss {
                        name: name.clone(),
                        start: pages.start * u64::from(PAGE),
                        len: (pages.end - pages.start) * u64::from(PAGE),
                    }),
            );
        }
        Ok((lost_bytes, losses))
    }

    /// Counts all room again, and says what does not add up. Nothing may be writing.
    pub async fn check(&self) -> Result<Vec<String>> {
        let (mut faults, mut live) = (Vec::new(), BTreeMap::<_, u64>::new());
        let count = |lineage: &Arc<Lineage>, entries: &mut [Entry]| {
            let pages = |entries: &[Entry]| entries.iter().map(|it| it.live.count()).sum::<usize>();
            let mut reduced = entries.to_vec();
            lineage.reduce(&mut reduced);
            if pages(&reduced) != pages(entries) {
                faults.push(format!("nobody needs some of {entries:?}"));
            }
            for entry in entries {
                entry
                    .stored()
                    .into_iter()
                    .for_each(|it| *live.entry(it.pointer.segment).or_default() += entry.weight());
            }
        };
        self.each_chunk(count).await?;
        let (pin, mut index_bytes) = (self.state.lock().pin(), 0);
        let count = |it: &crate::tree::Child| {
            *live.entry(it.pointer.segment).or_default() += it.pointer.weight();
            index_bytes += it.pointer.weight();
        };
        self.tree
            .nodes(&pin.index, Chunk::ALL, count)
            .await
            .map_err(|it| self.index_error(it))?;
        if index_bytes != pin.index.bytes {
            faults.push(format!(
                "the tree has {index_bytes} bytes, not {}",
                pin.index.bytes
            ));
        }
        faults.extend(
            pin.lineage
                .doomed()
                .map(|(it, _)| format!("{it:?} has not been swept")),
        );
        let store = self.store.state.lock();
        let mut taken = BTreeMap::<_, RangeSet<u64>>::new();
        for (id, standing) in &store.segments {
            let found = live.remove(id).unwrap_or(0);
            if found != standing.live || !store.is_needed(standing) {
                faults.push(format!(
                    "{id:?} is kept for {} live bytes, and has {found}",
                    standing.live
                ));
            }
            for lane in &standing.segment.lanes {
                let (slots, slot) = (
                    taken.entry(lane.member).or_default(),
                    standing.segment.slot(lane),
                );
                faults.extend(
                    slots
                        .overlaps(&slot)
                        .then(|| format!("{id:?} overlaps another segment")),
                );
                slots.insert(slot);
            }
        }
        faults.extend(
            live.keys()
                .map(|id| format!("the tree points into {id:?}, which is gone")),
        );
        for (id, member) in &store.members {
            let bytes: u64 = taken
                .remove(id)
                .unwrap_or_default()
                .iter()
                .map(|it| it.end - it.start)
                .sum();
            if bytes != member.allocated() {
                faults.push(format!(
                    "segments take {bytes} bytes of {}, not {}",
                    member.address,
                    member.allocated()
                ));
            }
        }
        faults.extend(
            taken
                .keys()
                .map(|id| format!("a segment is on {id:?}, which has left")),
        );
        Ok(faults)
    }
}

/// The bytes that each view holds alone, and in all.
#[derive(Default)]
struct Tally {
    totals: BTreeMap<Generation, (u64, u64)>,
    /// Numbers the views in the two lists below.
    lineage: Arc<Lineage>,
    unique: Vec<u64>,
    /// How much more each view holds than the one before it.
    steps: Vec<i64>,
}

impl Tally {
    fn use_lineage(&mut self, lineage: &Arc<Lineage>) {
        let mut referenced = 0;
        for (number, view) in self.lineage.views.iter().enumerate() {
            referenced += self.steps[number];
            let total = self.totals.entry(*view).or_default();
            *total = (
                total.0 + self.unique[number],
                total.1.saturating_add_signed(referenced),
            );
        }
        self.lineage = lineage.clone();
        (self.unique, self.steps) = (
            vec![0; lineage.views.len()],
            vec![0; lineage.views.len() + 1],
        );
    }

    fn add(&mut self, lineage: &Arc<Lineage>, entries: &mut [Entry]) {
        if !Arc::ptr_eq(lineage, &self.lineage) {
            self.use_lineage(lineage);
        }
        let (viewers, hidden) = (lineage.viewers(entries), lineage.hidden(entries));
        let share = |entry: &Entry| entry.weight() / entry.live.count().max(1) as u64;
        for (at, entry) in entries.iter().enumerate() {
            let views = lineage.views_below(entry.generation);
            for page in entry.live.pages() {
                let gained = share(entry) as i64
                    - hidden[at][page].map_or(0, |it| share(&entries[it])) as i64;
                self.steps[views.start] += gained;
                self.steps[views.end] -= gained;
                if viewers[at][page].count == 1 {
                    self.unique[viewers[at][page].sum] += share(entry);
                }
            }
        }
    }
}
