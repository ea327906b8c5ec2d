//! Which slot holds which pages of which file: the part of the index that is kept in memory.
//!
//! A file is here exactly while it has a slot, so there are never more files than slots. No two
//! slots share a frame, or a page of one file.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::mem::take;
use std::num::NonZeroUsize;
use std::ops::Range;

use buffer_cache::{Policy, Replacement, Standing};
use jbod_source::random_id;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::contents::Contents;
use super::layout::{LONGEST_SLOT, Layout, Row, Slot};
use super::records::{FileRow, Label, SlotRow, Span};
use super::space::Space;

/// To keep a slot in one piece, up to one frame in so many is left free...
const SLACK: u64 = 32;
/// ...and up to so many slots are evicted at a time.
const MOST_EXTRA_VICTIMS: u32 = 64;
const ALL_PAGES: Range<u64> = 0..u64::MAX;

/// A file, and the first page that one of its slots is for.
type Start = (Row, u64);

/// A slot in use.
#[derive(Debug, Clone, Copy)]
pub struct Held {
    pub slot: Slot,
    pub span: Span,
}

pub struct Map {
    layout: Layout,
    files: Vec<Option<FileRow>>,
    rows: FxHashMap<u128, Row>,
    /// The rows by a hash of their labels.
    labels: BTreeSet<(u32, Row)>,
    slots: BTreeMap<Start, Held>,
    order: Replacement<Start>,
    space: Space,
    /// The next to be given out is last.
    free_slots: Vec<Slot>,
    free_rows: Vec<Row>,
    /// Files' rows that differ from the index on disk.
    unwritten: FxHashSet<Row>,
    /// Free slots whose rows on disk would still count, by their files.
    uncleared: FxHashMap<Row, Vec<Slot>>,
    pub next_sequence: u64,
    /// By the top 32 bits of a file's key, which name its source.
    usage: FxHashMap<u32, Usage>,
}

/// The slots of one source.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub held_pages: u64,
    pub given: u64,
    pub evicted: u64,
}

fn hash(label: Label) -> u32 {
    FxBuildHasher.hash_one(label) as u32
}

impl Map {
    /// Rebuilds the map from the rows of an index. What the order leaves out is the most recent.
    pub fn restore(layout: Layout, contents: Contents, policy: Policy) -> Self {
        let capacity = NonZeroUsize::new(layout.pages as usize).unwrap_or(NonZeroUsize::MIN);
        let mut map = Self {
            layout,
            files: contents.files,
            rows: FxHashMap::default(),
            labels: BTreeSet::new(),
            slots: BTreeMap::new(),
            order: Replacement::new(policy, capacity),
            space: Space::new(layout.pages),
            free_slots: Vec::new(),
            free_rows: Vec::new(),
            unwritten: FxHashSet::default(),
            uncleared: FxHashMap::default(),
            next_sequence: contents.ordered_below,
            usage: FxHashMap::default(),
        };
        let mut newest_first = Vec::from_iter(&contents.slots);
        newest_first.sort_unstable_by_key(|(_, row)| Reverse(row.sequence));
        newest_first.retain(|&&(slot, row)| map.adopt(slot, row));
        let mut is_held = vec![false; layout.rows as usize];
        for (slot, _) in &newest_first {
            is_held[slot.0 as usize] = true;
        }
        let slots = (0..layout.rows).rev().map(Slot);
        map.free_slots = Vec::from_iter(slots.filter(|slot| !is_held[slot.0 as usize]));
        for row in (0..map.files.len() as u32).map(Row) {
            if map.slots(row, &ALL_PAGES).next().is_none() {
                let was_written = map.files[row.0 as usize].take().is_some();
                map.unwritten.extend(was_written.then_some(row));
                map.free_rows.push(row);
            }
        }
        for (place, standing) in contents.order {
            let (slot, row) = contents.slots[place];
            if is_held[slot.0 as usize] {
                map.rank(row, Some(standing));
            }
        }
        for &(_, row) in newest_first.into_iter().rev() {
            map.next_sequence = map.next_sequence.max(row.sequence.saturating_add(1));
            if !map.order.contains(&(row.file, row.span.first)) {
                map.rank(row, None);
            }
        }
        map
    }

    /// Takes in a slot of the index, unless its file is gone or it overlaps another.
    fn adopt(&mut self, slot: Slot, row: SlotRow) -> bool {
        let file = self.files.get(row.file.0 as usize).copied().flatten();
        let Some(file) = file.filter(|file| file.serial == row.serial) else {
            return false;
        };
        let span = row.span;
        let good = (1..=LONGEST_SLOT).contains(&span.len)
            && span.first < u64::MAX / 2
            && self.rows.get(&file.key).is_none_or(|&it| it == row.file)
            && self.slots(row.file, &span.pages()).next().is_none()
            && self.space.take_at(span.at, span.len);
        if good {
            self.rows.insert(file.key, row.file);
            self.labels.insert((hash(file.label), row.file));
            self.slots
                .insert((row.file, span.first), Held { slot, span });
            self.usage(file.key).held_pages += u64::from(span.len);
        } else {
            // A power cut can leave a page in two slots, and an invalidation would clear only one.
            self.uncleared.entry(row.file).or_default().push(slot);
        }
        good
    }

    /// A short slot weighs its row's share of the image, since rows can run out first.
    fn rank(&mut self, row: SlotRow, standing: Option<Standing>) {
        let share = self.layout.pages / u64::from(self.layout.rows);
        let (start, weight) = ((row.file, row.span.first), share.max(row.span.len.into()));
        self.order.insert_weighted(start, weight, standing);
    }

    /// That of the source of the file with this key.
    pub fn usage(&mut self, key: u128) -> &mut Usage {
        self.usage.entry((key >> 96) as u32).or_default()
    }

    pub fn file(&self, key: u128) -> Option<(Row, FileRow)> {
        let row = *self.rows.get(&key)?;
        Some((row, self.file_in(row)?))
    }

    pub fn file_in(&self, row: Row) -> Option<FileRow> {
        self.files[row.0 as usize]
    }

    /// The last slot of a file that starts no later than `page`.
    fn last_up_to(&self, row: Row, page: u64) -> Option<Span> {
        let mut earlier = self.slots.range((row, 0)..=(row, page));
        earlier.next_back().map(|(_, held)| held.span)
    }

    /// That of the slot which has room for `page`.
    pub fn span(&self, row: Row, page: u64) -> Option<Span> {
        self.last_up_to(row, page)
            .filter(|span| page < span.pages().end)
    }

    /// The slots that have room for any of `pages`, which are some, in ascending order.
    pub fn slots(&self, row: Row, pages: &Range<u64>) -> impl Iterator<Item = Held> + use<'_> {
        let start = self
            .span(row, pages.start)
            .map_or(pages.start, |it| it.first);
        let held = self.slots.range((row, start)..(row, pages.end));
        held.map(|(_, &held)| held)
    }

    /// The slots in use, and their frames.
    pub fn used(&self) -> (usize, u64) {
        (self.slots.len(), self.layout.pages - self.space.free())
    }

    pub fn touch(&mut self, row: Row, first: u64) {
        self.order.touch(&(row, first));
    }

    /// Gives a slot to a page that has none, and to as much of the `extent` around it as has none
    /// and fits in one hole. The caller writes the slot's row.
    pub fn add(
        &mut self,
        key: u128,
        label: Label,
        page: u64,
        extent: Range<u64>,
    ) -> Option<(Slot, SlotRow)> {
        let mut gap = extent.start..extent.end.max(page + 1);
        if let Some((row, _)) = self.file(key) {
            let before = self.last_up_to(row, page);
            let after = self.slots(row, &(page..gap.end)).next();
            gap.start = before.map_or(0, |it| it.pages().end).max(gap.start);
            gap.end = after.map_or(gap.end, |it| it.span.first);
        }
        self.make_room(gap.end - gap.start);
        if gap.start + self.space.longest_hole() < gap.end {
            gap.start = page;
        }
        let slot = *self.free_slots.last()?;
        let (at, len) = self.space.take((gap.end - gap.start) as u32)?;
        self.free_slots.pop();
        let (file, FileRow { serial, .. }) =
            self.file(key).unwrap_or_else(|| self.enter(key, label));
        let (first, stamp, sequence) = (gap.start, random_id() as u64, self.next_sequence);
        let span = Span {
            first,
            len,
            at,
            stamp,
        };
        let row = SlotRow {
            file,
            serial,
            sequence,
            span,
        };
        self.next_sequence = sequence.saturating_add(1);
        self.slots.insert((file, first), Held { slot, span });
        self.rank(row, None);
        let usage = self.usage(key);
        (usage.held_pages, usage.given) = (usage.held_pages + u64::from(len), usage.given + 1);
        Some((slot, row))
    }

    /// Evicts until a row and `wanted` frames are free, and a little further for one hole of them.
    fn make_room(&mut self, wanted: u64) {
        while (self.free_slots.is_empty() || self.space.free() < wanted) && self.evict().is_some() {
        }
        for _ in 0..MOST_EXTRA_VICTIMS {
            if self.space.longest_hole() < wanted && self.space.free() < self.layout.pages / SLACK {
                self.evict();
            }
        }
    }

    fn enter(&mut self, key: u128, label: Label) -> (Row, FileRow) {
        let row = self.free_rows.pop().unwrap_or_else(|| {
            self.files.push(None);
            Row(self.files.len() as u32 - 1)
        });
        let serial = random_id() as u64;
        let file = FileRow { key, label, serial };
        self.files[row.0 as usize] = Some(file);
        self.rows.insert(key, row);
        self.labels.insert((hash(label), row));
        self.unwritten.insert(row);
        (row, file)
    }

    /// Frees the policy's victim.
    pub fn evict(&mut self) -> Option<Span> {
        let (row, first) = self.order.evict()?;
        self.usage(self.file_in(row)?.key).evicted += 1;
        let span = self.span(row, first);
        self.remove(row, first);
        span
    }

    /// Frees one slot, and the file's row with its last.
    pub fn remove(&mut self, row: Row, first: u64) {
        let held = self.slots.remove(&(row, first));
        let Some((Held { slot, span }, FileRow { key, label, .. })) = held.zip(self.file_in(row))
        else {
            return;
        };
        self.order.remove(&(row, first));
        self.free_slots.push(slot);
        self.space.give_back(span.at, span.len);
        self.usage(key).held_pages -= u64::from(span.len);
        if self.slots(row, &ALL_PAGES).next().is_some() {
            return self.uncleared.entry(row).or_default().push(slot);
        }
        // Slots mean nothing without the row of their file.
        self.uncleared.remove(&row);
        self.files[row.0 as usize] = None;
        self.rows.remove(&key);
        self.labels.remove(&(hash(label), row));
        self.free_rows.push(row);
        self.unwritten.insert(row);
    }

    pub fn remove_file(&mut self, key: u128) {
        if let Some((row, _)) = self.file(key) {
            for held in Vec::from_iter(self.slots(row, &ALL_PAGES)) {
                self.remove(row, held.span.first);
            }
        }
    }

    /// The keys of the files that have `label`.
    pub fn labelled(&self, label: Label) -> impl Iterator<Item = u128> {
        let rows = (hash(label), Row(0))..=(hash(label), Row(u32::MAX));
        let files = self.labels.range(rows);
        let files = files.filter_map(|&(_, row)| self.file_in(row));
        files.filter(move |it| it.label == label).map(|it| it.key)
    }

    /// Frees every slot, to match an index that is being emptied.
    pub fn clear(&mut self) {
        for key in Vec::from_iter(self.rows.keys().copied()) {
            self.remove_file(key);
        }
        self.take_unwritten();
    }

    /// What is held under any other label than `from` is out of date, and goes.
    pub fn relabel(&mut self, key: u128, from: Label, to: Label) {
        match self.file(key) {
            Some((_, file)) if file.label != from => self.remove_file(key),
            Some((row, file)) if from != to => {
                self.files[row.0 as usize] = Some(FileRow { label: to, ..file });
                self.labels.remove(&(hash(from), row));
                self.labels.insert((hash(to), row));
                self.unwritten.insert(row);
            }
            _ => {}
        }
    }

    pub fn is_written(&self) -> bool {
        self.unwritten.is_empty() && self.uncleared.is_empty()
    }

    /// The files' rows that the caller is now to write, and the slots' rows that it is to clear.
    pub fn take_unwritten(&mut self) -> (Vec<(Row, Option<FileRow>)>, Vec<Slot>) {
        let slots = take(&mut self.uncleared).into_values().flatten().collect();
        let rows = take(&mut self.unwritten).into_iter();
        (rows.map(|row| (row, self.file_in(row))).collect(), slots)
    }

    /// Every slot in use, the least recent first.
    pub fn order(&self) -> impl Iterator<Item = (Row, Held, Standing)> {
        let order = self.order.iter();
        order.filter_map(|(start, standing)| Some((start.0, *self.slots.get(start)?, standing)))
    }
}
