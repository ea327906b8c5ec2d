//! The advisor on what a plain trace lacks: small files, writes, and more blocks than it can keep.

use buffer_cache::{Advisor, Policy};

const BLOCK: u64 = 64 << 10;

/// Under LRU, from a quarter to eight times the size.
fn ratios(advisor: &Advisor) -> Vec<f64> {
    let estimates = advisor.estimates().1.into_iter();
    let of_lru = estimates.filter(|it| it.policy == Policy::Lru);
    of_lru
        .map(|it| (it.hit_ratio * 10.0).round() / 10.0)
        .collect()
}

#[test]
fn small_files_take_their_own_size_and_a_sample_that_is_thinned_stays_right() {
    // They take one and a half times the budget, and their sample is too many to keep.
    let (advisor, files) = (Advisor::new(64 << 20, Policy::Lru), 96 << 10);
    for file in (0..files).chain(0..files) {
        advisor.read(file, 0..576, BLOCK, 576);
    }
    assert_eq!(ratios(&advisor), [0.0, 0.0, 0.0, 0.5, 0.5, 0.5]);
}

#[test]
fn a_block_that_is_written_between_reads_never_hits() {
    for (is_written, expected) in [(false, 0.9), (true, 0.0)] {
        let advisor = Advisor::new(4096 * BLOCK, Policy::Lru);
        for _ in 0..10 {
            advisor.read(1, 0..256 * BLOCK, BLOCK, u64::MAX);
            advisor.forget(1, 0..256 * u64::from(is_written));
        }
        assert_eq!(ratios(&advisor), [expected; 6]);
    }
}

#[test]
fn small_reads_within_a_block_hit_at_any_size() {
    let advisor = Advisor::new(1024 * BLOCK, Policy::Lru);
    for at in (0..1000 * BLOCK).step_by(BLOCK as usize / 10 + 1) {
        advisor.read(1, at..at + 1, BLOCK, u64::MAX);
    }
    assert_eq!(ratios(&advisor), [0.9; 6]);
}

#[test]
fn a_loop_of_long_reads_stays_right_as_its_sample_is_thinned() {
    let advisor = Advisor::new(2048 * BLOCK, Policy::Lru);
    for at in (0..10).flat_map(|_| (0..3072 * BLOCK).step_by(16 * BLOCK as usize)) {
        advisor.read(1, at..at + 16 * BLOCK, BLOCK, u64::MAX);
    }
    assert_eq!(ratios(&advisor), [0.0, 0.0, 0.0, 0.9, 0.9, 0.9]);
}
