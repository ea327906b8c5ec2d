//! A node of the B+tree: sorted keys from the front of the block, their values from the back.
//!
//! A branch's values are the numbers of its children. Its first key is always [`Key::MIN`], and
//! each other is the least that the child beside it may hold.

use byteorder::{ByteOrder, LE};

use super::block::{BLOCK_SIZE, Block, BlockNo, HEADER, Role, Run};
use super::geometry::Geometry;
use super::item::Key;
use crate::Ino;

/// The bytes that a key and the place of its value take.
pub const SLOT: usize = 19;
pub const CAPACITY: usize = BLOCK_SIZE - HEADER;

/// Small enough that a full node and one more item always make two nodes.
pub const MAX_VALUE: usize = 1100;
pub const MAX_LEVEL: u8 = 15;

/// The keys that a node's place in the tree allows it: from `low`, and below `high`.
#[derive(Debug, Clone, Copy)]
pub struct Bounds {
    pub low: Key,
    pub high: Option<Key>,
}

impl Bounds {
    pub const ALL: Self = Self {
        low: Key::MIN,
        high: None,
    };
}

#[derive(Clone)]
pub struct Node(pub Block);

impl Node {
    /// A node of `items`, which must be sorted and fit.
    pub fn build<'a>(level: u8, items: impl IntoIterator<Item = (Key, &'a [u8])>) -> Self {
        let mut block = Block::new(Role::Node);
        let bytes = block.edit();
        let (mut count, mut start) = (0, BLOCK_SIZE);
        for (key, value) in items {
            start -= value.len();
            bytes[start..][..value.len()].copy_from_slice(value);
            let first_of_branch = level > 0 && count == 0;
            let key = if first_of_branch { Key::MIN } else { key };
            write_slot(bytes, count, key, start);
            count += 1;
        }
        bytes[5] = level;
        LE::write_u16(&mut bytes[6..], count as u16);
        Self(block)
    }

    /// A branch over `children`, each with its least key.
    pub fn branch(level: u8, children: &[(Key, BlockNo)]) -> Self {
        let values: Vec<_> = children.iter().map(|(_, at)| at.0.to_le_bytes()).collect();
        let items = children.iter().zip(&values);
        Self::build(level, items.map(|((key, _), value)| (*key, &value[..])))
    }

    /// Whether every other method is safe to call, with all children where nodes can be.
    pub fn is_well_formed(&self, geometry: &Geometry) -> bool {
        let is_usable = |at| geometry.is_usable(Run::new(at, 1));
        let table_end = HEADER + self.len() * SLOT;
        if table_end > BLOCK_SIZE || self.level() > MAX_LEVEL {
            return false;
        }
        let sound_item = |index: usize| {
            let (start, end) = (self.start(index), self.end(index));
            (table_end..=end).contains(&start)
                && end - start <= MAX_VALUE
                && (index == 0 || self.key(index - 1) < self.key(index))
                && (self.is_leaf() || (end - start == 8 && is_usable(self.child(index))))
        };
        (0..self.len()).all(sound_item)
            && (self.is_leaf() || (self.len() > 0 && self.key(0) == Key::MIN))
    }

    /// Whether it can be a child of a branch of `parent_level` that allows it `bounds`.
    pub fn fits_under(&self, parent_level: u8, bounds: Bounds) -> bool {
        let first = usize::from(!self.is_leaf());
        let within = || {
            bounds.low <= self.key(first) && bounds.high.is_none_or(|high| self.last_key() < high)
        };
        self.level() + 1 == parent_level && self.len() > 0 && (self.len() == first || within())
    }

    pub fn level(&self) -> u8 {
        self.0[5]
    }

    pub fn is_leaf(&self) -> bool {
        self.level() == 0
    }

    pub fn len(&self) -> usize {
        LE::read_u16(&self.0[6..]).into()
    }

    /// The bytes of [`CAPACITY`] that its items take.
    pub fn used(&self) -> usize {
        self.len() * SLOT + BLOCK_SIZE - self.end(self.len())
    }

    pub fn key(&self, index: usize) -> Key {
        let slot = &self.0[HEADER + index * SLOT..][..SLOT];
        Key {
            ino: Ino(LE::read_u64(slot)),
            tag: slot[8],
            offset: LE::read_u64(&slot[9..]),
        }
    }

    pub fn last_key(&self) -> Key {
        self.key(self.len() - 1)
    }

    pub fn value(&self, index: usize) -> &[u8] {
        &self.0[self.start(index)..self.end(index)]
    }

    pub fn items(&self) -> impl Iterator<Item = (Key, &[u8])> {
        (0..self.len()).map(|index| (self.key(index), self.value(index)))
    }

    pub fn child(&self, index: usize) -> BlockNo {
        BlockNo(LE::read_u64(self.value(index)))
    }

    /// The keys allowed to a child of this branch, which is itself allowed `own`.
    pub fn child_bounds(&self, index: usize, own: Bounds) -> Bounds {
        let next = (index + 1 < self.len()).then(|| self.key(index + 1));
        Bounds {
            low: if index == 0 { own.low } else { self.key(index) },
            high: next.or(own.high),
        }
    }

    /// The index of `key`, or the one at which it would go.
    pub fn search(&self, key: Key) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = low.midpoint(high);
            match self.key(middle).cmp(&key) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Equal => return Ok(middle),
                std::cmp::Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// Replaces a value with one of the same length.
    pub fn overwrite(&mut self, index: usize, value: &[u8]) {
        let place = self.start(index)..self.end(index);
        self.0.edit()[place].copy_from_slice(value);
    }

    /// Inserts an item, which must fit.
    pub fn insert(&mut self, index: usize, key: Key, value: &[u8]) {
        let (count, end) = (self.len(), self.end(index));
        let lowest = self.end(count);
        let bytes = self.0.edit();
        bytes.copy_within(lowest..end, lowest - value.len());
        bytes[end - value.len()..end].copy_from_slice(value);
        let slot = HEADER + index * SLOT;
        bytes.copy_within(slot..HEADER + count * SLOT, slot + SLOT);
        write_slot(bytes, index, key, end);
        shift_values(bytes, index..count + 1, -(value.len() as i16));
        LE::write_u16(&mut bytes[6..], count as u16 + 1);
    }

    pub fn remove(&mut self, index: usize) {
        let (count, start) = (self.len(), self.start(index));
        let (size, lowest) = (self.end(index) - start, self.end(count));
        let was_first_of_branch = !self.is_leaf() && index == 0 && count > 1;
        let bytes = self.0.edit();
        bytes.copy_within(lowest..start, lowest + size);
        let slot = HEADER + index * SLOT;
        bytes.copy_within(slot + SLOT..HEADER + count * SLOT, slot);
        bytes[HEADER + (count - 1) * SLOT..lowest + size].fill(0);
        shift_values(bytes, index..count - 1, size as i16);
        LE::write_u16(&mut bytes[6..], count as u16 - 1);
        if was_first_of_branch {
            write_slot(bytes, 0, Key::MIN, BLOCK_SIZE - size);
        }
    }

    fn start(&self, index: usize) -> usize {
        LE::read_u16(&self.0[HEADER + index * SLOT + 17..]).into()
    }

    fn end(&self, index: usize) -> usize {
        index.checked_sub(1).map_or(BLOCK_SIZE, |i| self.start(i))
    }
}

fn write_slot(bytes: &mut [u8], index: usize, key: Key, start: usize) {
    let slot = &mut bytes[HEADER + index * SLOT..][..SLOT];
    LE::write_u64(slot, key.ino.0);
    slot[8] = key.tag;
    LE::write_u64(&mut slot[9..], key.offset);
    LE::write_u16(&mut slot[17..], start as u16);
}

fn shift_values(bytes: &mut [u8], slots: std::ops::Range<usize>, by: i16) {
    for index in slots {
        let place = &mut bytes[HEADER + index * SLOT + 17..];
        let start = LE::read_u16(place).wrapping_add_signed(by);
        LE::write_u16(place, start);
    }
}
