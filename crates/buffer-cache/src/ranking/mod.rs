//! Weighted entries in the order of a policy. It names victims; its owner says when one is needed.

mod fbr;
mod queues;
mod s3_fifo;

use std::hash::{BuildHasher, Hash};

use rustc_hash::FxBuildHasher;

use self::queues::{Item, Queue, Queues};
use crate::Policy;
use crate::list::Slot;

/// What a policy knows of an entry, besides its place in the order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Standing {
    /// 1 on entry. FBR and S3-FIFO add to it on hits.
    pub count: u32,
    /// Whether S3-FIFO has the entry in its main queue.
    pub established: bool,
}

enum Rule {
    Lru,
    Fifo,
    S3Fifo(s3_fifo::S3Fifo),
    Fbr(fbr::Sections),
}

pub struct Ranking<T> {
    rule: Rule,
    queues: Queues<T>,
    capacity: u64,
}

impl<T> Ranking<T> {
    pub fn new(policy: Policy) -> Self {
        let rule = match policy {
            Policy::Lru => Rule::Lru,
            Policy::Fifo => Rule::Fifo,
            Policy::S3Fifo => Rule::S3Fifo(s3_fifo::S3Fifo::default()),
            Policy::Fbr(settings) => Rule::Fbr(fbr::Sections::new(settings)),
        };
        Self {
            rule,
            queues: Queues::default(),
            capacity: 0,
        }
    }

    pub fn weight(&self) -> u64 {
        self.queues.total_weight()
    }

    pub fn weight_of(&self, slot: Slot) -> u64 {
        self.queues.items[slot].weight
    }

    /// Sets the weight that the policy's sections are fractions of.
    pub fn set_capacity(&mut self, capacity: u64) {
        if std::mem::replace(&mut self.capacity, capacity) == capacity {
            return;
        }
        match &mut self.rule {
            Rule::Lru | Rule::Fifo => {}
            Rule::S3Fifo(rule) => rule.set_capacity(capacity),
            Rule::Fbr(rule) => rule.set_capacity(&mut self.queues, capacity),
        }
    }

    /// Adds the most recent entry. By `identity` a policy may recognise one that it had before.
    pub fn insert(
        &mut self,
        value: T,
        identity: impl Hash,
        weight: u64,
        saved: Option<Standing>,
    ) -> Slot {
        let mut item = Item {
            value,
            weight,
            count: 1,
            queue: Queue::First,
            mark: 0,
        };
        match &mut self.rule {
            Rule::Lru | Rule::Fifo => {}
            Rule::S3Fifo(rule) => {
                item.mark = FxBuildHasher.hash_one(identity);
                if let Some(saved) = saved {
                    item.count = saved.count.clamp(1, s3_fifo::MAX_COUNT);
                    if saved.established {
                        item.queue = s3_fifo::MAIN;
                    }
                } else {
                    item.queue = rule.admit(&self.queues, item.mark);
                }
            }
            Rule::Fbr(rule) => {
                item.count = saved.map_or(1, |saved| saved.count.max(1));
                return rule.insert(&mut self.queues, item);
            }
        }
        self.queues.push(item)
    }

    /// Records a use. One that is not `counted` changes recency alone.
    pub fn touch(&mut self, slot: Slot, counted: bool) {
        match &mut self.rule {
            Rule::Lru => self.queues.make_newest(slot, Queue::First),
            Rule::Fifo => {}
            Rule::S3Fifo(_) => {
                let count = &mut self.queues.items[slot].count;
                *count = s3_fifo::MAX_COUNT.min(*count + u32::from(counted));
            }
            Rule::Fbr(rule) => rule.touch(&mut self.queues, slot, counted),
        }
    }

    pub fn reweigh(&mut self, slot: Slot, weight: u64) {
        self.queues.reweigh(slot, weight);
        if let Rule::Fbr(rule) = &mut self.rule {
            rule.move_borders(&mut self.queues);
        }
    }

    pub fn remove(&mut self, slot: Slot) -> T {
        match &mut self.rule {
            Rule::Fbr(rule) => rule.remove(&mut self.queues, slot).value,
            _ => self.queues.remove(slot).value,
        }
    }

    /// Chooses the entry to evict, which the caller then removes.
    pub fn victim(&mut self) -> Option<&T> {
        let slot = match &mut self.rule {
            Rule::Lru | Rule::Fifo => self.queues.list(Queue::First).oldest,
            Rule::S3Fifo(rule) => rule.victim(&mut self.queues),
            Rule::Fbr(rule) => rule.victim(&self.queues),
        };
        Some(&self.queues.items[slot?].value)
    }

    /// Every entry, least recent first.
    pub fn iter(&self) -> impl Iterator<Item = (&T, Standing)> {
        let has_main = matches!(self.rule, Rule::S3Fifo(_));
        [Queue::First, Queue::Second, Queue::Third]
            .into_iter()
            .flat_map(|queue| self.queues.items.walk(self.queues.list(queue)))
            .map(move |slot| {
                let item = &self.queues.items[slot];
                let standing = Standing {
                    count: item.count,
                    established: has_main && item.queue == s3_fifo::MAIN,
                };
                (&item.value, standing)
            })
    }
}
