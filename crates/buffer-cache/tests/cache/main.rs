//! The pool and its policies, through their public interface.

mod advice;
mod loads;
mod model;
mod reference;
mod sharing;

use buffer_cache::{Buffers, Key, Lookup, Policy};

fn policy(name: &str) -> Policy {
    name.parse().unwrap()
}

fn key(block: u64) -> Key {
    Key::new(0, block)
}

/// Refers to a block, loads `len` bytes on a miss, and tells whether it was a hit.
fn access(buffers: &Buffers, key: Key, len: usize) -> bool {
    match buffers.lookup(key) {
        Lookup::Hit(_) => return true,
        Lookup::Miss(claim) => claim.fill(vec![0; len]),
        Lookup::Loading(_) => panic!("nobody is loading {key:?}"),
    };
    false
}

/// The seeds to try. `JBOD_TEST_SCALE` multiplies their number.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |scale| scale.parse().unwrap());
    0..usual * scale
}
