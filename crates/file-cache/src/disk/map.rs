//! Which slot holds which extent of which file: the part of the index that is kept in memory.
//!
//! A file is here exactly while it has a slot, so there are never more files than slots.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::ops::Range;

use buffer_cache::{Policy, Replacement, Standing};
use jbod_source::random_id;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::layout::{FileRow, Label, Row, Slot, SlotHead};

/// A slot-sized part of a file.
type Extent = (Row, u64);

pub struct Map {
    files: Vec<Option<FileRow>>,
    rows: FxHashMap<u128, Row>,
    /// The rows by a hash of their labels.
    labels: BTreeSet<(u32, Row)>,
    slots: BTreeMap<Extent, Slot>,
    order: Replacement<Extent>,
    /// The next to be given out is last.
    free_slots: Vec<Slot>,
    free_rows: Vec<Row>,
    /// Rows that differ from the index on disk.
    unwritten: FxHashSet<Row>,
    pub next_sequence: u64,
    /// By the top 32 bits of a file's key, which name its source.
    usage: FxHashMap<u32, Usage>,
}

/// The slots of one source.
#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub held: u64,
    pub given: u64,
    pub evicted: u64,
}

fn hash(label: Label) -> u32 {
    FxBuildHasher.hash_one(label) as u32
}

impl Map {
    pub fn empty(slots: u32, policy: Policy) -> Self {
        Self::restore(Vec::new(), &vec![None; slots as usize], Vec::new(), policy)
    }

    /// Rebuilds the map from the rows of an index. What `order` leaves out is the most recent.
    pub fn restore(
        mut files: Vec<Option<FileRow>>,
        heads: &[Option<SlotHead>],
        order: Vec<(Slot, Standing)>,
        policy: Policy,
    ) -> Self {
        let capacity = NonZeroUsize::new(heads.len()).unwrap_or(NonZeroUsize::MIN);
        let used_rows = files.iter().rposition(Option::is_some);
        files.truncate(used_rows.map_or(0, |last| last + 1));
        files.shrink_to_fit();
        let mut map = Self {
            files,
            rows: FxHashMap::default(),
            labels: BTreeSet::new(),
            slots: BTreeMap::new(),
            order: Replacement::new(policy, capacity),
            free_slots: Vec::new(),
            free_rows: Vec::new(),
            unwritten: FxHashSet::default(),
            next_sequence: 0,
            usage: FxHashMap::default(),
        };
        let mut held = Vec::new();
        for (number, head) in heads.iter().enumerate().rev() {
            let slot = Slot(number as u32);
            match head.filter(|head| map.adopt(head, slot)) {
                Some(head) => held.push((head.sequence, (head.file, head.extent))),
                None => map.free_slots.push(slot),
            }
        }
        for row in (0..map.files.len() as u32).map(Row) {
            if map.extents(row, 0..u64::MAX).next().is_none() {
                let was_written = map.files[row.0 as usize].take().is_some();
                map.unwritten.extend(was_written.then_some(row));
                map.free_rows.push(row);
            }
        }
        for (slot, standing) in order {
            if let Some(Some(head)) = heads.get(slot.0 as usize)
                && map.slot(head.file, head.extent) == Some(slot)
            {
                map.order.restore((head.file, head.extent), standing);
            }
        }
        held.sort_unstable();
        for (sequence, extent) in held {
            map.next_sequence = sequence.saturating_add(1);
            if !map.order.contains(&extent) {
                map.order.insert(extent);
            }
        }
        map
    }

    /// Takes in a slot of the index, unless its file is gone or it repeats another.
    fn adopt(&mut self, head: &SlotHead, slot: Slot) -> bool {
        let extent = (head.file, head.extent);
        let Some(&Some(file)) = self.files.get(head.file.0 as usize) else {
            return false;
        };
        let good = file.serial == head.serial
            && head.extent < u64::MAX
            && !self.slots.contains_key(&extent)
            && *self.rows.entry(file.key).or_insert(head.file) == head.file;
        if good {
            self.labels.insert((hash(file.label), head.file));
            self.slots.insert(extent, slot);
            self.usage(file.key).held += 1;
        }
        good
    }

    /// That of the source of the file with this key.
    pub fn usage(&mut self, key: u128) -> &mut Usage {
        self.usage.entry((key >> 96) as u32).or_default()
    }

    pub fn file(&self, key: u128) -> Option<(Row, FileRow)> {
        let row = *self.rows.get(&key)?;
        Some((row, self.files[row.0 as usize]?))
    }

    pub fn slot(&self, row: Row, extent: u64) -> Option<Slot> {
        self.slots.get(&(row, extent)).copied()
    }

    /// Those of `extents` that have a slot, in ascending order.
    pub fn extents(&self, row: Row, extents: Range<u64>) -> impl Iterator<Item = (u64, Slot)> {
        let held = self.slots.range((row, extents.start)..(row, extents.end));
        held.map(|(&(_, extent), &slot)| (extent, slot))
    }

    pub fn touch(&mut self, row: Row, extent: u64) {
        self.order.touch(&(row, extent));
    }

    /// Gives a slot to an extent that has none. The caller writes the slot's row.
    pub fn add(&mut self, key: u128, label: Label, extent: u64) -> Option<(Slot, SlotHead)> {
        if self.free_slots.is_empty() {
            self.evict();
        }
        let slot = self.free_slots.pop()?;
        let (row, FileRow { serial, .. }) = self.file(key).unwrap_or_else(|| {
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
        });
        self.slots.insert((row, extent), slot);
        self.order.insert((row, extent));
        let usage = self.usage(key);
        (usage.held, usage.given) = (usage.held + 1, usage.given + 1);
        let head = SlotHead {
            serial,
            extent,
            sequence: self.next_sequence,
            file: row,
        };
        self.next_sequence = self.next_sequence.saturating_add(1);
        Some((slot, head))
    }

    /// Frees the policy's victim, to be given out next. The caller clears or reuses its row.
    pub fn evict(&mut self) -> Option<Slot> {
        let (row, extent) = self.order.evict()?;
        self.usage(self.files[row.0 as usize]?.key).evicted += 1;
        self.remove(row, extent)
    }

    /// Frees one slot. Unless the whole file goes, the caller clears the slot's row.
    pub fn remove(&mut self, row: Row, extent: u64) -> Option<Slot> {
        let slot = self.slots.remove(&(row, extent))?;
        self.order.remove(&(row, extent));
        self.free_slots.push(slot);
        let FileRow { key, label, .. } = self.files[row.0 as usize]?;
        self.usage(key).held -= 1;
        if self.extents(row, 0..u64::MAX).next().is_none() {
            self.files[row.0 as usize] = None;
            self.rows.remove(&key);
            self.labels.remove(&(hash(label), row));
            self.free_rows.push(row);
            self.unwritten.insert(row);
        }
        Some(slot)
    }

    pub fn remove_file(&mut self, key: u128) {
        if let Some((row, _)) = self.file(key) {
            // Last first, so that the next file gets these slots in their old order.
            for (extent, _) in Vec::from_iter(self.extents(row, 0..u64::MAX)).iter().rev() {
                self.remove(row, *extent);
            }
        }
    }

    /// The keys of the files that have `label`.
    pub fn labelled(&self, label: Label) -> impl Iterator<Item = u128> {
        let rows = (hash(label), Row(0))..=(hash(label), Row(u32::MAX));
        let files = self.labels.range(rows);
        let files = files.filter_map(|(_, row)| self.files[row.0 as usize]);
        files.filter(move |it| it.label == label).map(|it| it.key)
    }

    /// Frees every slot, to match an index that is being emptied.
    pub fn clear(&mut self) {
        for key in Vec::from_iter(self.rows.keys().copied()) {
            self.remove_file(key);
        }
        self.unwritten.clear();
        self.free_slots.sort_unstable_by(|a, b| b.cmp(a));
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
        self.unwritten.is_empty()
    }

    /// The rows that the caller is now to write.
    pub fn take_unwritten(&mut self) -> Vec<(Row, Option<FileRow>)> {
        let rows = std::mem::take(&mut self.unwritten).into_iter();
        rows.map(|row| (row, self.files[row.0 as usize])).collect()
    }

    /// Every slot in use, the least recent first.
    pub fn order(&self) -> impl Iterator<Item = (Slot, Standing)> {
        let order = self.order.iter();
        order.filter_map(|(extent, standing)| Some((*self.slots.get(extent)?, standing)))
    }
}
