//! What a mount takes of the disk and of memory, and what a policy saves.

use std::io::Read;

use jbod_tests::bytes_on_disk;

use crate::*;

fn sparse(site: &Site, name: &str, len: usize) {
    let file = File::create(site.real(name)).unwrap();
    file.set_len(len as u64).unwrap();
}

/// Reads a file in small pieces, and calls `between` after each.
fn stream(mount: &Mount, name: &str, mut between: impl FnMut()) {
    let (mut file, mut piece) = (File::open(mount.path(name)).unwrap(), vec![0; BLOCK / 2]);
    while file.read(&mut piece).unwrap() > 0 {
        between();
    }
}

#[test]
fn reading_three_times_its_size_never_takes_the_cache_past_it() {
    for (block_size, limit) in [("4K", 2 * MIB), ("128K", 8 * MIB), ("4M", 10 * MIB)] {
        let Some(site) = Site::new() else { return };
        sparse(&site, "f", 3 * limit);
        let size = format!("--cache-dir-size={limit}");
        let mount = site.mount_with_disk(&[&size, "--block-size", block_size]);
        let check = || assert!(bytes_on_disk(&site.cache()) <= limit as u64);
        stream(&mount, "f", check);
        mount.unmount();
        check();
        assert!(bytes_on_disk(&site.cache()) >= limit as u64 * 3 / 4);
    }
}

#[test]
fn random_reads_over_500_open_files_stay_within_the_memory_budget() {
    let Some(site) = Site::new() else { return };
    let names = Vec::from_iter((0..500).map(|number| number.to_string()));
    names.iter().for_each(|name| sparse(&site, name, 64 * MIB));
    let mount = site.mount_with_disk(&["--cache-size=32M", "--cache-dir-size=64M"]);
    let files = Vec::from_iter(names.iter().map(|it| File::open(mount.path(it)).unwrap()));
    std::thread::scope(|scope| {
        for seed in 0..32 {
            let (files, mut random) = (&files, fastrand::Rng::with_seed(seed));
            scope.spawn(move || {
                for _ in 0..100 {
                    let (file, offset) = (&files[random.usize(..500)], random.usize(..63 * MIB));
                    assert_eq!(read_at(file, offset, 4096), [0; 4096]);
                }
            });
        }
    });
    assert!(mount.fetched() > 300 * MIB);
    let peak = mount.process.peak_memory();
    println!("peak: {} KiB", peak >> 10);
    assert!(peak < (32 + 100) * MIB);
}

#[test]
fn on_a_loop_twice_its_size_s3_fifo_keeps_a_part_and_lru_nothing() {
    // The cache disk may lag by 16 MiB and then evicts late, so the cache is much larger than that.
    for (policy, percent) in [("lru", 0..=15), ("s3-fifo", 30..=50)] {
        let Some(site) = Site::new() else { return };
        sparse(&site, "f", 128 * MIB);
        let mount =
            site.mount_with_disk(&["--cache-size=0", "--cache-dir-size=64M", "--policy", policy]);
        let [_, second, third] = [(); 3].map(|()| {
            stream(&mount, "f", || ());
            mount.fetched()
        });
        let saved = 100usize.saturating_sub((third - second) * 100 / (128 * MIB));
        println!("{policy}: {saved}%");
        assert!(percent.contains(&saved));
    }
}
