//! How devices, classes and dirty data share one budget.

use buffer_cache::{Admission, Budget, Buffers, Class, Key, Pool};

use crate::{access, key, policy, seeds};

const BUDGET: u64 = 1 << 20;
const BLOCK: usize = 8 << 10;
const POLICIES: [&str; 4] = ["lru", "fifo", "s3-fifo", "fbr"];

fn pool(name: &str) -> Pool {
    Pool::new(Budget::Bytes(BUDGET), policy(name))
}

fn misses(buffers: &Buffers, blocks: std::ops::Range<u64>) -> usize {
    blocks.filter(|&n| !access(buffers, key(n), BLOCK)).count()
}

#[test]
fn whichever_device_is_busy_gets_the_whole_budget() {
    let pool = pool("fbr");
    let devices = [Class::Content, Class::Metadata, Class::Content].map(|c| pool.attach(c));
    for device in &devices {
        misses(device, 0..5_000);
        assert!(device.counters().bytes_held > BUDGET * 9 / 10);
    }
}

#[test]
fn streaming_content_leaves_hot_metadata_alone() {
    for name in POLICIES {
        let pool = pool(name);
        let (content, metadata) = (pool.attach(Class::Content), pool.attach(Class::Metadata));
        misses(&metadata, 0..25);
        for round in 0..5 {
            misses(&content, round * 1_200..(round + 1) * 1_200);
            assert_eq!(misses(&metadata, 0..25), 0, "{name}");
        }
    }
}

#[test]
fn buffers_not_to_keep_leave_first_and_oldest_first() {
    for name in POLICIES {
        let buffers = Pool::new(Budget::Entries(10), policy(name)).attach(Class::Content);
        misses(&buffers, 0..8);
        for block in 100..200 {
            buffers.insert_as(key(block), vec![0], Admission::DoNotKeep);
        }
        buffers.keep(key(198));
        buffers.do_not_keep(key(7));
        for (new, gone) in [(8, 199), (9, 7)] {
            assert!(buffers.contains(key(gone)));
            access(&buffers, key(new), 1);
            assert!(!buffers.contains(key(gone)));
        }
        assert!(buffers.contains(key(198)));
        assert_eq!(misses(&buffers, 0..7), 0, "{name}");
    }
}

#[test]
fn dirty_data_displaces_clean_buffers_and_is_never_displaced() {
    let buffers = Pool::new(Budget::Entries(3), policy("lru")).attach(Class::Content);
    misses(&buffers, 0..3);
    let dirty = [10, 20, 30].map(|len| buffers.reserve(len).unwrap());
    assert!(buffers.reserve(1).is_err());
    misses(&buffers, 0..3);
    let counters = buffers.counters();
    assert_eq!((counters.buffers, counters.bytes_dirty), (0, 60));
    drop(dirty);
    misses(&buffers, 0..3);
    assert_eq!(misses(&buffers, 0..3), 0);
}

#[test]
fn a_buffer_larger_than_the_pool_evicts_nothing_but_its_own_old_bytes() {
    let buffers = pool("fbr").attach(Class::Content);
    misses(&buffers, 0..10);
    for block in [9, 10] {
        buffers.insert(key(block), vec![0; BUDGET as usize]);
        assert!(!buffers.contains(key(block)));
    }
    assert_eq!(buffers.counters().buffers, 9);
}

#[test]
fn invalidating_or_dropping_a_device_frees_its_buffers_alone() {
    let pool = Pool::new(Budget::Entries(100), policy("fbr"));
    let [first, second, third] = [Class::Content; 3].map(|class| pool.attach(class));
    for device in [&first, &second, &third] {
        assert_eq!(misses(device, 0..10), 10);
    }
    first.invalidate();
    drop(second);
    assert_eq!(pool.used(), 10);
    assert_eq!(misses(&third, 0..10), 0);
}

#[test]
fn buffers_of_any_size_stay_within_the_budget_and_are_never_stale() {
    for seed in seeds(8) {
        let mut random = fastrand::Rng::with_seed(seed);
        let pool = pool(POLICIES[seed as usize % 4]);
        let devices = [Class::Content, Class::Metadata].map(|class| pool.attach(class));
        let mut truth = std::collections::HashMap::new();
        let mut dirty = Vec::new();
        for _ in 0..4_000 {
            let (which, key) = (
                random.usize(..2),
                Key::new(random.u64(..5), random.u64(..40)),
            );
            let (device, scale) = (&devices[which], random.u32(..19));
            let data = vec![random.u8(..); random.usize(..1 << scale)];
            match random.u8(..10) {
                0 => device.remove_blocks(key.object, key.block..key.block + 3),
                1 => device.do_not_keep(key),
                2 if dirty.len() > 3 => dirty.clear(),
                2 => dirty.extend(device.reserve(data.len())),
                3..7 => {
                    device.insert(key, data.clone());
                    truth.insert((which, key), data);
                }
                _ => assert!(
                    device
                        .get(key)
                        .is_none_or(|got| got == truth[&(which, key)])
                ),
            }
            let counters = devices.each_ref().map(Buffers::counters);
            let bytes: u64 = counters.iter().map(|c| c.bytes_held + c.bytes_dirty).sum();
            assert!(bytes <= pool.used() && pool.used() <= BUDGET, "seed {seed}");
        }
    }
}
