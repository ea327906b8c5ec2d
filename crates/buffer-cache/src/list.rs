//! Doubly linked lists whose nodes share one vector. Every operation takes constant time.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

/// The place of a value in its [`Slab`], until it is removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot(NonZeroU32);

impl Slot {
    fn at(index: usize) -> Self {
        let number = u32::try_from(index + 1).ok().and_then(NonZeroU32::new);
        Self(number.expect("memory runs out long before 2^32 entries"))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// The ends of one list. A value is in at most one list at a time.
#[derive(Debug, Default, Clone, Copy)]
pub struct List {
    pub oldest: Option<Slot>,
    pub newest: Option<Slot>,
    pub len: u32,
}

struct Node<T> {
    older: Option<Slot>,
    /// In a vacant node, the next vacant one.
    newer: Option<Slot>,
    value: Option<T>,
}

/// Storage for the values of any number of lists.
pub struct Slab<T> {
    nodes: Vec<Node<T>>,
    vacant: Option<Slot>,
    len: usize,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self {
            nodes: Vec::new(),
            vacant: None,
            len: 0,
        }
    }
}

impl<T> Slab<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// How many slots there are, vacant ones included.
    pub fn slots(&self) -> usize {
        self.nodes.len()
    }

    /// The slot numbered `index`, if it holds a value.
    pub fn occupied(&self, index: usize) -> Option<Slot> {
        self.nodes.get(index)?.value.as_ref()?;
        Some(Slot::at(index))
    }

    /// Stores a value, in no list yet.
    pub fn insert(&mut self, value: T) -> Slot {
        let slot = self.vacant.unwrap_or_else(|| {
            self.nodes.push(Node {
                older: None,
                newer: None,
                value: None,
            });
            Slot::at(self.nodes.len() - 1)
        });
        let node = &mut self.nodes[slot.index()];
        self.vacant = node.newer;
        node.value = Some(value);
        self.len += 1;
        slot
    }

    /// Takes out a value that is in no list.
    pub fn remove(&mut self, slot: Slot) -> T {
        let node = &mut self.nodes[slot.index()];
        node.newer = self.vacant.replace(slot);
        self.len -= 1;
        node.value.take().expect("the slot is occupied")
    }

    pub fn link_newest(&mut self, list: &mut List, slot: Slot) {
        self.join(list, list.newest, Some(slot));
        self.join(list, Some(slot), None);
        list.len += 1;
    }

    pub fn link_oldest(&mut self, list: &mut List, slot: Slot) {
        self.join(list, Some(slot), list.oldest);
        self.join(list, None, Some(slot));
        list.len += 1;
    }

    pub fn unlink(&mut self, list: &mut List, slot: Slot) {
        let node = &self.nodes[slot.index()];
        self.join(list, node.older, node.newer);
        list.len -= 1;
    }

    /// The slots of a list, oldest first.
    pub fn walk(&self, list: List) -> impl Iterator<Item = Slot> {
        std::iter::successors(list.oldest, |slot| self.nodes[slot.index()].newer)
    }

    /// Makes two nodes neighbours. `None` stands for that end of the list.
    fn join(&mut self, list: &mut List, older: Option<Slot>, newer: Option<Slot>) {
        match older {
            Some(older) => self.nodes[older.index()].newer = newer,
            None => list.oldest = newer,
        }
        match newer {
            Some(newer) => self.nodes[newer.index()].older = older,
            None => list.newest = older,
        }
    }
}

impl<T> Index<Slot> for Slab<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        let value = &self.nodes[slot.index()].value;
        value.as_ref().expect("the slot is occupied")
    }
}

impl<T> IndexMut<Slot> for Slab<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        let value = &mut self.nodes[slot.index()].value;
        value.as_mut().expect("the slot is occupied")
    }
}
