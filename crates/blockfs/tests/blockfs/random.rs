//! Random operations give what a simple model gives, on volumes of every size.

use std::collections::HashMap;

use futures_util::future::join_all;

use crate::rig::{Caching, KIB, MIB, ROOT, Rig, Shortcuts, TIB, scale};
use crate::workload::{Workload, empty};

/// Gives how many operations were refused for lack of space.
async fn run(size: u64, seed: u64, workers: u64, steps: u64) -> u64 {
    println!("size {size}, seed {seed}");
    let rig = Rig::formatted(size).await;
    rig.jitter(seed);
    let caching = [Caching::None, Caching::WriteThrough, Caching::WriteBack][seed as usize % 3];
    let mut fs = rig.mount_cached(caching, 256 * KIB).await;
    let free = fs.free_blocks().await;
    let mut loads = Vec::new();
    for worker in 0..workers {
        let load = Workload::new(&fs, &worker.to_string(), seed * 10 + worker).await;
        loads.push((load, HashMap::new()));
    }
    for _ in 0..3 {
        let work = loads.iter_mut().map(async |(load, versions)| {
            for _ in 0..steps / 3 {
                load.step(&fs).await;
                let ino = load.verify_one(&fs).await;
                let version = fs.attributes(ino).await.unwrap().version;
                let content = load.model.0[&ino].content.clone();
                if let Some(before) = versions.insert(ino, (version, content.clone())) {
                    assert!(before.0 != version || before.1 == content, "one version");
                }
                if load.random.u8(..40) == 0 {
                    fs.sync().await.unwrap();
                }
            }
        });
        join_all(work).await;
        fs.close().await.unwrap();
        rig.assert_clean().await;
        fs = rig.mount_cached(caching, 256 * KIB).await;
        for (load, _) in &mut loads {
            load.release_all(&fs);
            load.verify(&fs).await;
        }
    }
    empty(&fs, ROOT).await;
    assert_eq!(fs.free_blocks().await, free);
    fs.close().await.unwrap();
    assert_eq!(rig.assert_clean().await.inodes, 1);
    loads.iter().map(|(load, _)| load.refused).sum()
}

#[tokio::test(start_paused = true)]
async fn random_operations_match_the_model_on_a_volume_that_is_often_full() {
    for seed in 0..3 * scale() {
        assert!(run(MIB, seed, 1 + seed % 2, 600).await > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn random_operations_match_the_model_on_large_volumes() {
    for seed in 0..3 * scale() {
        let size = [64 * MIB, 16 * TIB][seed as usize % 2];
        assert_eq!(run(size, seed, 2, 450).await, 0);
    }
}
