//! A disk that fills beneath a sparse device loses nothing and blocks no deletion, also under write-back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use blockfs::{Error, FileSystem, NewNode};
use buffer_cache::{Budget, Policy, Pool};
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_device::{Error as DeviceError, Extent};

use crate::rig::{Call, Fate, GIB, KIB, MIB, OWNER, ROOT, Rig, Shortcuts, noise, scale};

/// Makes the device sparse, on a disk with as many free blocks as the result says.
fn put_on_disk(rig: &Rig, free: usize) -> Arc<AtomicUsize> {
    let (free, mut stored) = (Arc::new(AtomicUsize::new(free)), BTreeSet::new());
    let result = free.clone();
    rig.report_low_space();
    rig.hook(move |call, _| {
        let blocks = |extent: Extent| extent.start.0 / 4096..extent.end().0.div_ceil(4096);
        let room = stored.len() + free.load(Ordering::Relaxed);
        match call {
            Call::Write(extent) => {
                let new = blocks(extent).filter(|block| !stored.contains(block));
                let (new, left): (Vec<_>, _) = (new.collect(), room - stored.len());
                if new.len() > left {
                    // As on a real disk, the part that fits takes its space.
                    stored.extend(&new[..left]);
                    free.store(0, Ordering::Relaxed);
                    let device = "rig".into();
                    return Fate::Refused(DeviceError::NoSpace { device });
                }
                stored.extend(blocks(extent));
            }
            Call::Discard(extent) => stored.extract_if(blocks(extent), |_| true).for_each(drop),
            Call::Read(_) | Call::Flush => {}
        }
        free.store(room - stored.len(), Ordering::Relaxed);
        Fate::Done
    });
    result
}

async fn mount(rig: &Arc<Rig>) -> (CachedDevice, FileSystem) {
    let pool = Pool::new(Budget::Bytes(256 * MIB), Policy::default());
    let mut options = CacheOptions::default().with_write_back(true);
    options.needs_reserve = true;
    let cache = CachedDevice::new(rig.device(), &pool, options);
    let opening = FileSystem::open_with_scratch(cache.metadata(), cache.content());
    let (fs, scratch) = opening.await.unwrap();
    cache.reserve_in(scratch).await;
    (cache, fs)
}

#[tokio::test(start_paused = true)]
async fn writers_that_fill_the_disk_keep_what_was_accepted_and_can_delete() {
    for (seed, size) in (0..).zip([64 * GIB, 64 * MIB, 64 * GIB]) {
        let rig = Rig::formatted(size).await;
        put_on_disk(&rig, 3000);
        rig.jitter(seed);
        let (cache, fs) = mount(&rig).await;
        for round in 0..2 {
            let write = async |name: &str, piece: u64| {
                let (ino, mut len) = (fs.make(ROOT, name, NewNode::File).await, 0);
                loop {
                    match fs.write(ino, len, noise(len, piece)).await {
                        Ok(_) => len += piece,
                        Err(Error::Device(DeviceError::NoSpace { .. })) => break (ino, len, piece),
                        Err(error) => panic!("{error}"),
                    }
                }
            };
            let before = cache.counters().write_backs;
            let other = [16 * KIB, 64 * KIB, 256 * KIB][seed as usize];
            let files = tokio::join!(write("small", 4 * KIB), write("other", other));
            assert!(files.0.1 + files.1.1 > 9 * MIB, "round {round}");
            assert!(cache.counters().write_backs > before);
            fs.sync().await.unwrap();
            let survivor = rig.cut(seed).mount().await;
            for (ino, len, piece) in [files.0, files.1] {
                let last = survivor.read(ino, len - piece, usize::MAX).await.unwrap();
                assert!(last == noise(len - piece, piece));
            }
            fs.unlink(ROOT, b"small").await.unwrap();
            fs.unlink(ROOT, b"other").await.unwrap();
            tokio::time::sleep(Duration::from_secs(10)).await;
        }
        fs.close().await.unwrap();
        rig.assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn dirty_data_is_written_though_somebody_else_has_filled_the_disk() {
    let rig = Rig::formatted(64 * GIB).await;
    let free = put_on_disk(&rig, 10_000);
    let (cache, fs) = mount(&rig).await;
    fs.put(ROOT, "old", noise(0, MIB)).await;
    fs.sync().await.unwrap();
    let ino = fs.put(ROOT, "dirty", noise(1, 200 * KIB)).await;
    assert!(cache.counters().bytes_dirty >= 200 * KIB);
    free.store(0, Ordering::Relaxed);
    tokio::time::sleep(Duration::from_secs(10)).await;
    fs.unlink(ROOT, b"old").await.unwrap();
    fs.sync().await.unwrap();
    assert!(rig.cut(0).mount().await.content(ino).await == noise(1, 200 * KIB));
    fs.close().await.unwrap();

    free.store(0, Ordering::Relaxed);
    let (_cache, fs) = mount(&rig).await;
    fs.unlink(ROOT, b"dirty").await.unwrap();
    fs.close().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn thousands_of_small_files_that_fill_the_disk_can_be_deleted() {
    for (size, disk, write_back) in [
        (64 * GIB, 4000, true),
        (64 * GIB, 4000, false),
        (128 * MIB, 2500, true),
        (128 * MIB, 3300, true),
    ] {
        println!("{size} on {disk} blocks, write-back: {write_back}");
        let rig = Rig::formatted(size).await;
        put_on_disk(&rig, disk);
        let open = async || match write_back {
            true => mount(&rig).await.1,
            false => rig.mount().await,
        };
        let (mut fs, mut files) = (open().await, 0);
        // Long names make much metadata from few files.
        let name = |index: u64| format!("{index:0250}");
        // As `cp -r` does, it goes on after a write has failed.
        let refusal = loop {
            let ino = match fs
                .create(ROOT, name(files).as_bytes(), NewNode::File, 0, OWNER)
                .await
            {
                Ok(made) => made.ino,
                Err(error) => break error,
            };
            files += 1;
            tokio::task::yield_now().await;
            let len = if files % 3 == 0 { 3000 } else { 900 };
            _ = fs.write(ino, 0, noise(files, len)).await;
            fs.release(ino, 1);
        };
        assert!(matches!(
            refusal,
            Error::Device(DeviceError::NoSpace { .. })
        ));
        assert!(files > 1000);
        fs.sync().await.unwrap();
        if disk == 3300 {
            fs.close().await.unwrap();
        }
        if disk <= 3300 {
            drop(fs);
            fs = open().await;
        }
        for index in 0..files {
            fs.unlink(ROOT, name(index).as_bytes()).await.unwrap();
            tokio::task::yield_now().await;
        }
        fs.close().await.unwrap();
        rig.assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn names_that_follow_a_large_file_onto_a_full_disk_can_be_deleted() {
    for seed in 0..30 * scale() {
        let rig = Rig::formatted(16 * GIB).await;
        put_on_disk(&rig, 1000 + 37 * seed as usize % 2000);
        rig.jitter(seed);
        let (_cache, fs) = mount(&rig).await;
        let (large, piece) = (fs.make(ROOT, "large", NewNode::File).await, noise(0, MIB));
        let mut len = 0;
        while fs.write(large, len, piece.clone()).await.is_ok() {
            len += MIB;
        }
        let (name, mut files) = (|index: u64| format!("{index:0250}").into_bytes(), 0);
        while let Ok(made) = (fs.create(ROOT, &name(files), NewNode::File, 0, OWNER)).await {
            _ = fs.write(made.ino, 0, noise(files, 1000)).await;
            fs.release(made.ino, 1);
            files += 1;
            tokio::time::sleep(Duration::from_millis(seed % 8)).await;
        }
        for index in 0..files {
            let removal = fs.unlink(ROOT, &name(index)).await;
            removal.unwrap_or_else(|why| panic!("seed {seed}, {index} of {files}: {why}"));
        }
        fs.close().await.unwrap();
    }
}
