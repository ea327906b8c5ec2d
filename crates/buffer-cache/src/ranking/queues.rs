//! Weighted entries in up to three queues: what every policy is built from.

use crate::list::{List, Slab, Slot};

/// One of the queues. A policy gives them its own names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Queue {
    First,
    Second,
    Third,
}

pub struct Item<T> {
    pub value: T,
    pub weight: u64,
    pub count: u32,
    pub queue: Queue,
    /// The policy's own word: for FBR the time of entering the old section, for S3-FIFO a hash.
    pub mark: u64,
}

pub struct Queues<T> {
    pub items: Slab<Item<T>>,
    lists: [List; 3],
    weights: [u64; 3],
}

impl<T> Default for Queues<T> {
    fn default() -> Self {
        Self {
            items: Slab::default(),
            lists: Default::default(),
            weights: [0; 3],
        }
    }
}

impl<T> Queues<T> {
    pub fn list(&self, queue: Queue) -> List {
        self.lists[queue as usize]
    }

    pub fn weight(&self, queue: Queue) -> u64 {
        self.weights[queue as usize]
    }

    pub fn total_weight(&self) -> u64 {
        self.weights.iter().sum()
    }

    /// Adds an item as the newest of its queue.
    pub fn push(&mut self, item: Item<T>) -> Slot {
        let queue = item.queue as usize;
        self.weights[queue] += item.weight;
        let slot = self.items.insert(item);
        self.items.link_newest(&mut self.lists[queue], slot);
        slot
    }

    pub fn remove(&mut self, slot: Slot) -> Item<T> {
        self.unlink(slot);
        self.items.remove(slot)
    }

    pub fn make_newest(&mut self, slot: Slot, queue: Queue) {
        self.transfer(slot, queue);
        self.items
            .link_newest(&mut self.lists[queue as usize], slot);
    }

    pub fn make_oldest(&mut self, slot: Slot, queue: Queue) {
        self.transfer(slot, queue);
        self.items
            .link_oldest(&mut self.lists[queue as usize], slot);
    }

    pub fn reweigh(&mut self, slot: Slot, weight: u64) {
        let item = &mut self.items[slot];
        let total = &mut self.weights[item.queue as usize];
        *total = *total - item.weight + weight;
        item.weight = weight;
    }

    fn transfer(&mut self, slot: Slot, queue: Queue) {
        self.unlink(slot);
        let item = &mut self.items[slot];
        item.queue = queue;
        self.weights[queue as usize] += item.weight;
    }

    fn unlink(&mut self, slot: Slot) {
        let item = &self.items[slot];
        let queue = item.queue as usize;
        self.weights[queue] -= item.weight;
        self.items.unlink(&mut self.lists[queue], slot);
    }
}
