//! What the log holds and the tree does not yet. Within a generation, an entry here counts over a
//! discard here, and either over the tree.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;

use crate::entry::{Chunk, Content, Entry, Mask, trim};
use crate::ids::Generation;

#[derive(Default)]
pub struct Memtable {
    chunks: BTreeMap<Chunk, Vec<Entry>>,
    discards: BTreeMap<Generation, RangeSet<u64>>,
    /// The changes that it stands for, those of the catalog included.
    pub changes: usize,
    /// The room that its extents have taken.
    pub bytes: u64,
    pub discarded_pages: u64,
    /// The most entries that its discards can add to the tree.
    pub holes: u64,
}

impl Memtable {
    pub fn insert(&mut self, entry: Entry) {
        let entries = self.chunks.entry(entry.chunk).or_default();
        trim(entries, entry.generation, entry.live);
        entries.reserve_exact(1);
        entries.push(entry);
        self.changes += 1;
        self.bytes += entry.weight();
    }

    pub fn discard(&mut self, generation: Generation, pages: Range<u64>) {
        let emptied = self
            .chunks
            .extract_if(Chunk::covering(&pages), |chunk, entries| {
                trim(entries, generation, chunk.mask(&pages));
                entries.is_empty()
            });
        emptied.for_each(drop);
        self.changes += 1;
        self.discarded_pages = self.discarded_pages.saturating_add(pages.end - pages.start);
        self.discards.entry(generation).or_default().insert(pages);
    }

    /// The chunks that have entries.
    pub fn chunks(&self, within: Range<Chunk>) -> impl Iterator<Item = Chunk> {
        self.chunks.range(within).map(|(chunk, _)| *chunk)
    }

    pub fn discarded(&self) -> impl Iterator<Item = Range<Chunk>> {
        let ranges = self.discards.values().flat_map(RangeSet::iter);
        ranges.map(Chunk::covering)
    }

    /// What it has of `pages` in the generations that are `wanted`, discards as holes, with
    /// whatever counts more first.
    pub fn entries(&self, pages: &Range<u64>, wanted: impl Fn(Generation) -> bool) -> Vec<Entry> {
        let stored = self
            .chunks
            .range(Chunk::covering(pages))
            .flat_map(|(_, it)| it);
        let mut entries: Vec<_> = stored.filter(|it| wanted(it.generation)).copied().collect();
        for (&generation, discards) in self.discards.iter().filter(|(it, _)| wanted(**it)) {
            for discard in discards.overlapping(pages) {
                let part = discard.start.max(pages.start)..discard.end.min(pages.end);
                let chunks = Chunk::covering(&part);
                entries.extend(
                    (chunks.start.0..chunks.end.0)
                        .map(Chunk)
                        .map(|chunk| Entry {
                            chunk,
                            generation,
                            live: chunk.mask(&part),
                            content: Content::Hole,
                        }),
                );
            }
        }
        entries.sort_by_key(|it| {
            (
                std::cmp::Reverse(it.generation),
                it.content == Content::Hole,
            )
        });
        entries
    }

    /// Lays what it has of a chunk over the tree's entries for that.
    pub fn apply(&self, chunk: Chunk, is_discarded: bool, entries: &mut Vec<Entry>) {
        let mut put = |entry: Entry| {
            trim(entries, entry.generation, entry.live);
            entries.push(entry);
        };
        for (&generation, discards) in self.discards.iter().filter(|_| is_discarded) {
            let masks = discards.overlapping(chunk.pages()).map(|it| chunk.mask(it));
            let (live, content) = (masks.fold(Mask::default(), Mask::with), Content::Hole);
            if !live.is_empty() {
                put(Entry {
                    chunk,
                    generation,
                    live,
                    content,
                });
            }
        }
        self.chunks
            .get(&chunk)
            .into_iter()
            .flatten()
            .copied()
            .for_each(put);
    }
}
