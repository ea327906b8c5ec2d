//! The policies against a plain list, and what they promise beyond it.

use buffer_cache::{Budget, Class, Fbr, Key, Policy, Pool, Replacement};

use crate::{access, key, policy, seeds};

/// FBR as its definition reads. With no sections it is LRU but for the counts.
struct ListModel {
    /// Least recent first.
    blocks: Vec<(Key, u32)>,
    capacity: usize,
    old: usize,
    new: usize,
    hits_reorder: bool,
}

impl ListModel {
    fn access(&mut self, key: Key) -> bool {
        let found = self.blocks.iter().position(|block| block.0 == key);
        match found {
            Some(_) if !self.hits_reorder => {}
            Some(at) => {
                let is_new = self.blocks.len() - at <= self.new;
                let (_, count) = self.blocks.remove(at);
                self.blocks.push((key, count + u32::from(!is_new)));
            }
            None => {
                if self.blocks.len() == self.capacity {
                    let victim = (0..self.old).min_by_key(|&at| self.blocks[at].1);
                    self.blocks.remove(victim.unwrap_or(0));
                }
                self.blocks.push((key, 1));
            }
        }
        found.is_some()
    }
}

#[test]
fn random_reads_and_removals_leave_the_same_order_and_counts_as_a_plain_list() {
    for seed in seeds(150) {
        let mut random = fastrand::Rng::with_seed(seed);
        let capacity = random.usize(1..40);
        let old = random.usize(..=100);
        let new = random.usize(..=100 - old);
        let [old_part, new_part] = [old, new].map(|n| format!("{n}e-2").parse().unwrap());
        let fbr = Policy::Fbr(Fbr::new(old_part, new_part).unwrap().without_aging());
        let (policy, old, new) = match seed % 6 {
            0 => (Policy::Lru, 0, 100),
            1 => (Policy::Fifo, 0, 100),
            _ => (fbr, old, new),
        };
        let mut model = ListModel {
            blocks: Vec::new(),
            capacity,
            old: capacity * old / 100,
            new: capacity * new / 100,
            hits_reorder: policy != Policy::Fifo,
        };
        let buffers = Pool::new(Budget::Entries(capacity as u64), policy).attach(Class::Content);
        for step in 0..500 {
            let key = Key::new(random.u64(..4), random.u64(..=capacity as u64 / 2));
            match random.u8(..60) {
                0 => {
                    buffers.remove_blocks(key.object, key.block..);
                    let stays = |held: Key| held.object != key.object || held.block < key.block;
                    model.blocks.retain(|block| stays(block.0));
                }
                1..4 => {
                    buffers.remove(key);
                    model.blocks.retain(|block| block.0 != key);
                }
                _ => assert_eq!(access(&buffers, key, 1), model.access(key)),
            }
            assert_eq!(buffers.dump(), model.blocks, "seed {seed}, step {step}");
        }
    }
}

#[test]
fn aging_lets_blocks_that_were_once_hot_leave() {
    let survivors = |fbr| {
        let mut cache = Replacement::new(Policy::Fbr(fbr), 20.try_into().unwrap());
        for block in (0..10).cycle().take(10_000) {
            cache.insert(block);
        }
        // Each later working set is used a tenth as much as the first.
        for first in (10..300).step_by(7) {
            for block in (first..first + 7).cycle().take(700) {
                cache.insert(block);
            }
        }
        (0..10).filter(|block| cache.contains(block)).count()
    };
    assert_eq!(survivors(Fbr::default().without_aging()), 10);
    assert_eq!(survivors(Fbr::default()), 0);
}

#[test]
fn a_saved_order_is_restored_as_it_was() {
    for name in ["lru", "fifo", "s3-fifo", "fbr"] {
        let empty = || Replacement::new(policy(name), 50.try_into().unwrap());
        let (mut saved, mut restored) = (empty(), empty());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2_000 {
            saved.insert(random.u8(..90));
        }
        for (&key, standing) in saved.iter() {
            assert_eq!(restored.restore(key, standing), None);
        }
        for _ in 0..50 {
            assert!(saved.iter().eq(restored.iter()), "{name}");
            assert_eq!(saved.evict().unwrap(), restored.evict().unwrap());
        }
        assert!(restored.is_empty());
    }
}

#[test]
fn s3_fifo_keeps_part_of_a_loop_twice_its_size_where_lru_keeps_none() {
    let hits = |name| {
        let buffers = Pool::new(Budget::Entries(500), policy(name)).attach(Class::Content);
        let blocks = (0..1_000).cycle().take(5_000);
        blocks.filter(|&n| access(&buffers, key(n), 0)).count()
    };
    assert_eq!(hits("lru"), 0);
    assert_eq!(hits("s3-fifo"), 4 * 450);
}
