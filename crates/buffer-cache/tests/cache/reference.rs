//! Hits on a trace of a real virtual disk, against figures from other implementations.

use std::path::Path;

use buffer_cache::{Budget, Class, Pool};

use crate::{access, key, policy};

const ACCESSES: f64 = 113_872.0;

/// The hits at 490, 4,900 and 15,000 blocks.
fn hits(name: &str) -> Option<[u64; 3]> {
    let Some(folder) = std::env::var_os("JBOD_REFERENCE_DIR") else {
        assert!(std::env::var_os("CI").is_none(), "set JBOD_REFERENCE_DIR");
        eprintln!("did not run: JBOD_REFERENCE_DIR is not set");
        return None;
    };
    let text = std::fs::read_to_string(Path::new(&folder).join("cloudphysics-blocks.txt")).unwrap();
    let blocks: Vec<u64> = text.lines().map(|line| line.parse().unwrap()).collect();
    Some([490, 4_900, 15_000].map(|size| {
        let buffers = Pool::new(Budget::Entries(size), policy(name)).attach(Class::Content);
        for &block in &blocks {
            access(&buffers, key(block), 0);
        }
        buffers.counters().hits
    }))
}

#[test]
fn fifo_lru_and_fbr_give_the_exact_hits() {
    for (name, expected) in [
        ("fifo", [17_357, 22_161, 41_036]),
        ("lru", [18_457, 22_217, 38_709]),
        ("fbr", [19_739, 24_520, 44_032]),
        ("fbr:0.33:0.50", [19_234, 24_105, 42_369]),
    ] {
        let Some(hits) = hits(name) else { return };
        assert_eq!(hits, expected, "{name}");
    }
}

#[test]
fn s3_fifo_is_within_half_a_point_of_libcachesim() {
    let Some(hits) = hits("s3-fifo") else { return };
    for (hits, expected) in hits.into_iter().zip([0.1696, 0.2448, 0.4225]) {
        let ratio = hits as f64 / ACCESSES;
        assert!((ratio - expected).abs() < 0.005, "{ratio} for {expected}");
    }
}
