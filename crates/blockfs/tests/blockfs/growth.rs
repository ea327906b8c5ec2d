//! A file system grows with its device, in use or at a mount, and a crash leaves either size.

use std::collections::BTreeSet;
use std::sync::Arc;

use blockfs::{Access, Error, Fallocate, FileSystem, FsckMode, NewNode, Verdict};
use jbod_device::{BlockDevice, Error as DeviceError};
use parking_lot::Mutex;

use crate::assert_fails;
use crate::rig::*;

async fn version(rig: &Rig) -> u8 {
    rig.peek(8, 1).await[0]
}

async fn size(fs: &FileSystem) -> u64 {
    fs.statfs().await.unwrap().blocks * 4096
}

/// Takes `len` bytes of the volume without writing them.
async fn occupy(fs: &FileSystem, name: &str, len: u64) {
    let ino = fs.make(ROOT, name, NewNode::File).await;
    let how = Fallocate::Allocate { keep_size: false };
    fs.fallocate(ino, 0, len, how).await.unwrap();
}

async fn assert_holds(fs: &FileSystem, name: &str, seed: u64, len: u64) {
    let ino = fs.find(ROOT, name).await.ino;
    assert!(fs.content(ino).await == noise(seed, len), "{name}");
}

async fn lose_block(rig: &Rig, block: u64) {
    rig.poke(block * 4096, &[0; 4096]).await;
}

#[tokio::test(start_paused = true)]
async fn each_growth_gives_room_that_can_be_filled_and_version_2_comes_only_when_it_must() {
    let (rig, fs) = fresh(MIB).await;
    let sizes = [
        MIB + 4096,
        127 * MIB,
        128 * MIB,
        300 * MIB,
        301 * MIB,
        5 * GIB,
        260 * GIB,
    ];
    for (round, bytes) in (0..).zip(sizes) {
        let before = size(&fs).await;
        rig.grow(bytes).await.unwrap();
        fs.grow().await.unwrap();
        assert!((before + 1..bytes).contains(&size(&fs).await));
        assert!(size(&fs).await > bytes * 95 / 100 - 200 * KIB);
        assert_eq!(version(&rig).await, 1 + u8::from(bytes > 127 * MIB));
        let available = fs.statfs().await.unwrap().available_blocks * 4096;
        occupy(
            &fs,
            &format!("filler {round}"),
            available.saturating_sub(600 * KIB) + 4096,
        )
        .await;
        fs.put(ROOT, &round.to_string(), noise(round, 40 * KIB))
            .await;
        fs.sync().await.unwrap();
        rig.cut(round).assert_clean().await;
    }
    fs.close().await.unwrap();
    let fs = rig.mount().await;
    for round in 0..sizes.len() as u64 {
        assert_holds(&fs, &round.to_string(), round, 40 * KIB).await;
        fs.unlink(ROOT, format!("filler {round}").as_bytes())
            .await
            .unwrap();
    }
    rig.grow(1024 * TIB).await.unwrap();
    fs.grow().await.unwrap();
    fs.close().await.unwrap();
    assert!(rig.assert_clean().await.used_bytes < MIB);
}

#[tokio::test(start_paused = true)]
async fn only_a_mount_for_writing_takes_up_a_larger_volume_and_a_full_disk_only_delays_it() {
    let rig = Rig::formatted(MIB).await;
    rig.grow(GIB).await.unwrap();
    let fs = rig.open(Access::ReadOnly).await.unwrap();
    assert_fails!(fs.grow(), Error::ReadOnly);
    assert!(size(&fs).await < MIB);
    rig.hook(|call, _| match call {
        Call::Write(extent) if extent.start.0 >= MIB => Fate::Refused(DeviceError::NoSpace {
            device: "rig".into(),
        }),
        _ => Fate::Done,
    });
    let fs = rig.mount().await;
    assert_fails!(fs.grow(), Error::Device(DeviceError::NoSpace { .. }));
    fs.put(ROOT, "file", noise(0, 8 * KIB)).await;
    fs.close().await.unwrap();
    assert_eq!(version(&rig).await, 1);
    rig.unhook();
    assert!(size(&rig.mount().await).await > 990 * MIB);
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_at_any_call_of_a_growth_under_load_leaves_either_size_and_a_good_spare() {
    let mut sizes = BTreeSet::new();
    for seed in 0..2 * scale() {
        let rig = Rig::formatted(MIB).await;
        let caching = [Caching::None, Caching::WindowOverWriteBack][seed as usize % 2];
        let fs = rig.mount_cached(caching, MIB).await;
        fs.put(ROOT, "old", noise(0, 8 * KIB)).await;
        fs.sync().await.unwrap();
        let cuts = Arc::new(Mutex::new(Vec::new()));
        let (taken, mut random) = (cuts.clone(), fastrand::Rng::with_seed(seed));
        rig.jitter(seed);
        rig.hook(move |call, memory| {
            if !matches!(call, Call::Read(_)) {
                taken.lock().push(memory.after_power_cut(random.u64(..)));
            }
            Fate::Done
        });
        for bytes in [2 * MIB, 130 * MIB, 132 * MIB] {
            rig.grow(bytes).await.unwrap();
            let work = async {
                fs.put(ROOT, &bytes.to_string(), noise(1, 8 * KIB)).await;
                fs.sync().await.unwrap();
            };
            tokio::join!(fs.grow(), work).0.unwrap();
        }
        rig.unhook();
        fs.close().await.unwrap();
        rig.assert_clean().await;
        let cuts = std::mem::take(&mut *cuts.lock());
        for cut in cuts {
            let rig = Rig::over(cut);
            rig.assert_clean().await;
            let fs = rig.open(Access::ReadOnly).await.unwrap();
            sizes.insert(size(&fs).await);
            assert_holds(&fs, "old", 0, 8 * KIB).await;
            lose_block(&rig, 0).await;
            assert_eq!(
                rig.fsck(FsckMode::Repair).await.verdict(),
                Verdict::Repaired
            );
            assert_holds(&rig.mount().await, "old", 0, 8 * KIB).await;
        }
    }
    assert_eq!(sizes.len(), 4, "{sizes:?}");
}

#[tokio::test(start_paused = true)]
async fn a_growth_that_fails_at_any_call_loses_nothing_that_is_committed_after_it() {
    for failing in 0..14 {
        let (rig, fs) = fresh(MIB).await;
        fs.put(ROOT, "before", noise(0, 8 * KIB)).await;
        fs.sync().await.unwrap();
        rig.grow(130 * MIB).await.unwrap();
        let mut calls = 0..;
        rig.hook(move |_, _| match calls.next() == Some(failing) {
            true => Fate::Unanswered(disconnected()),
            false => Fate::Done,
        });
        _ = fs.grow().await;
        rig.unhook();
        fs.put(ROOT, "after", noise(1, 8 * KIB)).await;
        fs.sync().await.unwrap();
        let survivor = rig.cut(failing);
        survivor.assert_clean().await;
        assert_holds(&survivor.mount().await, "after", 1, 8 * KIB).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_repair_mends_the_heads_of_new_groups_and_finds_the_spare_of_a_grown_image() {
    let rig = Rig::formatted(MIB).await;
    rig.grow(300 * MIB).await.unwrap();
    let fs = rig.mount().await;
    occupy(&fs, "filler", 130 * MIB).await;
    fs.put(ROOT, "far", noise(0, 40 * KIB)).await;
    fs.close().await.unwrap();
    rig.grow(GIB).await.unwrap();
    let second_bitmap = 36 + 32_512;
    for block in [second_bitmap, 0] {
        lose_block(&rig, block).await;
        let report = rig.fsck(FsckMode::Repair).await;
        assert_eq!((report.verdict(), report.found), (Verdict::Repaired, 1));
    }
    assert_holds(&rig.mount().await, "far", 0, 40 * KIB).await;
}

#[tokio::test(start_paused = true)]
async fn a_backup_restored_over_its_grown_self_is_not_taken_for_damaged_after_a_crash() {
    let rig = Rig::formatted(MIB).await;
    let backup = rig.peek(0, MIB).await;
    rig.grow(GIB).await.unwrap();
    let fs = rig.mount().await;
    for index in 0..200 {
        fs.make(ROOT, &index.to_string(), NewNode::File).await;
        fs.sync().await.unwrap();
    }
    drop(fs);
    rig.poke(0, &backup).await;
    drop(rig.mount().await);
    assert_eq!(rig.assert_clean().await.inodes, 1);
}

#[tokio::test(start_paused = true)]
async fn the_scratch_extent_stays_the_callers_however_often_the_journal_moves() {
    let rig = Rig::formatted(8 * MIB).await;
    for bytes in [200 * MIB, 600 * MIB] {
        let (fs, scratch) = FileSystem::open_with_scratch(rig.device(), rig.device())
            .await
            .unwrap();
        rig.poke(scratch.start.0, &noise(0, scratch.len)).await;
        rig.grow(bytes).await.unwrap();
        fs.grow().await.unwrap();
        fs.put(ROOT, &bytes.to_string(), noise(1, 40 * KIB)).await;
        fs.close().await.unwrap();
        assert!(
            scratch.len > 0
                && rig.peek(scratch.start.0, scratch.len).await == noise(0, scratch.len)
        );
    }
}
