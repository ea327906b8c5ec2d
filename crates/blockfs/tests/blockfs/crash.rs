//! Power cuts at any call on the device, with unflushed writes dropped, reordered and torn.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use blockfs::{Access, Fallocate, FileSystem, FsckMode, Ino, Kind, NewNode, Verdict};
use bytes::Bytes;
use futures_util::future::join_all;
use parking_lot::Mutex;

use crate::model::Model;
use crate::rig::{
    Caching, Call, Fate, KIB, MIB, ROOT, Rig, Shortcuts, TIB, fragmented, fresh, noise, scale,
};
use crate::workload::Workload;

/// For each worker, its last state that is promised to be durable, and its last one begun.
type Marks = Vec<(usize, usize)>;
type Cuts<T> = Arc<Mutex<Vec<(Arc<Rig>, T)>>>;

/// Cuts the power to a copy of the device before one in `odds` of its calls, noting `context`.
fn cut_often<T: Send + 'static>(
    rig: &Rig,
    (seed, odds): (u64, u8),
    context: impl Fn() -> T + Send + 'static,
    mut fate: impl FnMut(Call) -> Fate + Send + 'static,
) -> Cuts<T> {
    let (cuts, mut random) = (Cuts::default(), fastrand::Rng::with_seed(seed));
    let list = cuts.clone();
    rig.hook(move |call, memory| {
        // Just before a flush is when most is at stake.
        let odds = if call == Call::Flush {
            1 + odds / 4
        } else {
            odds
        };
        if !matches!(call, Call::Read(_)) && random.u8(..odds) == 0 {
            let left = Rig::over(memory.after_power_cut(random.u64(..)));
            list.lock().push((left, context()));
        }
        fate(call)
    });
    cuts
}

/// Every state that each worker's directory has been in, and what each version of a file held.
struct History {
    states: Vec<(Ino, Vec<Model>)>,
    versions: HashMap<(Ino, u128), Bytes>,
}

impl History {
    async fn check(&self, fs: &FileSystem, marks: &Marks) -> Result<(), String> {
        for ((top, states), (synced, begun)) in self.states.iter().zip(marks) {
            let found = Model::read(fs, *top).await.map_err(|e| e.to_string())?;
            if !found.is_among(&states[*synced..=*begun]) {
                return Err(format!("{top} is in no state from {synced} to {begun}"));
            }
            for (ino, node) in found.named() {
                let version = fs.attributes(ino).await.unwrap().version;
                if (self.versions.get(&(ino, version))).is_some_and(|held| *held != node.content) {
                    return Err(format!("inode {ino} has two contents of one version"));
                }
            }
        }
        Ok(())
    }

    /// Checks what a cut left; gives the cuts made while it was recovering.
    async fn recover(&self, rig: &Arc<Rig>, marks: &Marks, seed: u64) -> Result<Cuts<()>, String> {
        let check = async || match blockfs::fsck(&rig.device(), FsckMode::Check).await {
            Ok(report) if report.verdict() == Verdict::Clean => Ok(()),
            other => Err(format!("{other:?}")),
        };
        check().await?;
        let cuts = cut_often(rig, (seed, 60), || (), |_| Fate::Done);
        let access = [Access::ReadOnly, Access::ReadWrite][usize::from(!seed.is_multiple_of(8))];
        let fs = rig.open(access).await.map_err(|error| error.to_string())?;
        self.check(&fs, marks).await?;
        fs.close().await.map_err(|error| error.to_string())?;
        check().await?;
        Ok(cuts)
    }
}

/// Runs one workload, and gives the number of crash points that it checked. A flush is ignored if
/// the write before it went to one of the blocks `unflushed`.
async fn run(seed: u64, caching: Caching, unflushed: Range<u64>) -> Result<u64, String> {
    let size = [MIB, MIB, 4 * MIB, 32 * MIB, MIB, 4 * MIB, 16 * TIB][seed as usize % 7];
    let rig = Rig::formatted(size).await;
    if seed % 7 == 3 {
        rig.report_low_space();
    }
    if seed % 4 == 1 && unflushed.is_empty() {
        rig.take_stages(Duration::ZERO);
    }
    let fs = rig.mount_cached(caching, 512 * KIB).await;
    let mut loads = Vec::new();
    for worker in 0..1 + seed % 3 {
        loads.push(Workload::new(&fs, &worker.to_string(), seed * 10 + worker).await);
    }
    fs.sync().await.unwrap();
    rig.jitter(seed);
    let marks = Arc::new(Mutex::new(vec![(0, 0); loads.len()]));
    let seen = marks.clone();
    let (mut written, mut random) = (0, fastrand::Rng::with_seed(seed));
    let has_window = matches!(caching, Caching::Window | Caching::WindowOverWriteBack);
    // Where discards do nothing, freed blocks keep bytes that must not show anywhere.
    let fate = move |call| match call {
        Call::Discard(_) if seed.is_multiple_of(2) => Fate::Ignored,
        Call::Flush if unflushed.contains(&written) => Fate::Ignored,
        // Writes in the window outlast many operations, and overtake each other.
        Call::Write(_) if has_window => Fate::Late(Duration::from_millis(random.u64(..20))),
        Call::Write(extent) => {
            written = extent.start.0 / (4 * KIB);
            Fate::Done
        }
        _ => Fate::Done,
    };
    let cuts = cut_often(&rig, (seed, 12), move || seen.lock().clone(), fate);

    let versions = RefCell::new(HashMap::new());
    let work = loads.iter_mut().enumerate().map(async |(worker, load)| {
        let mut states = vec![load.model.clone()];
        for step in 1..=150 {
            marks.lock()[worker].1 = step;
            load.step(&fs).await;
            states.push(load.model.clone());
            let ino = load.verify_one(&fs).await;
            let key = (ino, fs.attributes(ino).await.unwrap().version);
            let content = load.model.0[&ino].content.clone();
            versions.borrow_mut().insert(key, content);
            match load.random.u8(..40) {
                0..3 => fs.sync().await.unwrap(),
                3 => tokio::time::sleep(Duration::from_secs(5)).await,
                _ => continue,
            }
            marks.lock()[worker].0 = step;
        }
        (load.top, states)
    });
    let history = History {
        states: join_all(work).await,
        versions: versions.take(),
    };
    fs.close().await.unwrap();

    let mut points = 0;
    let cuts = std::mem::take(&mut *cuts.lock());
    for (left, marks) in cuts {
        let mut pending = vec![left];
        while let Some(left) = pending.pop() {
            points += 1;
            let again = history.recover(&left, &marks, seed * 1000 + points).await;
            let again = again.map_err(|why| format!("seed {seed}, cut {points}: {why}"))?;
            pending.extend(again.lock().drain(..).map(|(rig, ())| rig));
        }
    }
    Ok(points)
}

async fn survives(caching: Caching, first_seed: u64, wanted: u64) {
    let (mut points, mut seeds) = (0, first_seed..);
    while points < wanted {
        points += run(seeds.next().unwrap(), caching, 0..0).await.unwrap();
    }
    println!("{points} crash points, caching: {caching:?}");
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_leaves_a_prefix_of_the_operations_with_all_that_was_synced() {
    survives(Caching::None, 0, 200 * scale()).await;
}

#[tokio::test(start_paused = true)]
async fn so_it_does_under_a_write_through_cache() {
    survives(Caching::WriteThrough, 100_000, 50 * scale()).await;
}

#[tokio::test(start_paused = true)]
async fn so_it_does_under_a_write_back_cache() {
    survives(Caching::WriteBack, 200_000, 50 * scale()).await;
}

#[tokio::test(start_paused = true)]
async fn so_it_does_with_writes_in_a_window() {
    survives(Caching::Window, 300_000, 100 * scale()).await;
    // This begins with a seed whose device takes stages.
    survives(Caching::Window, 350_001, 100 * scale()).await;
    survives(Caching::WindowOverWriteBack, 400_000, 50 * scale()).await;
}

#[tokio::test(start_paused = true)]
async fn the_power_cut_test_fails_without_either_flush_of_a_commit() {
    // These seeds have a volume of 1 MiB: its journal, then its data area.
    for unflushed in [2..34, 36..255] {
        let mut outcome = Ok(0);
        for seed in (0..210).step_by(21) {
            if outcome.is_ok() {
                outcome = run(seed, Caching::None, unflushed.clone()).await;
            }
        }
        println!("{unflushed:?}: {}", outcome.unwrap_err());
    }
}

#[tokio::test(start_paused = true)]
async fn clearing_a_fragmented_file_over_many_transactions_is_atomic() {
    const EXTENTS: u64 = 600;
    let (from, len) = (8 * KIB, (EXTENTS - 2) * 8 * KIB);
    for way in 0..4 {
        let (rig, fs) = fresh(8 * MIB).await;
        let ino = fragmented(&fs, "file", EXTENTS).await;
        let (before, free_before) = (fs.content(ino).await, fs.free_blocks().await);
        fs.sync().await.unwrap();
        let cuts = cut_often(&rig, (way, 200), || (), |_| Fate::Done);
        let clear = async {
            match way {
                0 => _ = fs.truncate(ino, from + 100).await.unwrap(),
                1 => _ = fs.unlink(ROOT, b"file").await.unwrap(),
                _ => {
                    let zero = Fallocate::ZeroRange { keep_size: true };
                    let what = if way == 2 { Fallocate::PunchHole } else { zero };
                    fs.fallocate(ino, from, len, what).await.unwrap();
                }
            }
            (
                fs.read(ino, 0, usize::MAX).await.ok(),
                fs.free_blocks().await,
            )
        };
        let mut midway = Vec::new();
        let commit_all_the_time = async {
            loop {
                fs.sync().await.unwrap();
                midway.push(rig.cut(0));
                tokio::task::yield_now().await;
            }
        };
        let (after, free_after) = tokio::select! {
            biased;
            cleared = clear => cleared,
            never = commit_all_the_time => never,
        };
        midway.extend(cuts.lock().drain(..).map(|(rig, ())| rig));
        let mut unfinished = 0;
        for left in midway {
            let used = left.assert_clean().await.used_bytes;
            let view = left.open(Access::ReadOnly).await.unwrap();
            let content = view.read(ino, 0, usize::MAX).await.ok();
            let fs = left.mount().await;
            assert!(content == fs.read(ino, 0, usize::MAX).await.ok());
            if content == after {
                assert!(fs.free_blocks().await.abs_diff(free_after) < 3);
            } else {
                assert!(content == Some(before.clone()));
                assert!(way == 3 || fs.free_blocks().await == free_before);
            }
            fs.close().await.unwrap();
            unfinished += u64::from(left.assert_clean().await.used_bytes < used);
        }
        assert!(way == 3 || unfinished > 0, "no cut came midway");
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_deleted_while_held_is_freed_after_a_crash_and_no_number_is_used_again() {
    let (rig, fs) = fresh(4 * MIB).await;
    let free = fs.free_blocks().await;
    let ino = fs.put(ROOT, "file", noise(1, MIB)).await;
    fs.hold(ino).await.unwrap();
    fs.unlink(ROOT, b"file").await.unwrap();
    fs.sync().await.unwrap();
    let lost = fs.make(ROOT, "lost", NewNode::File).await;

    let fs = rig.cut(0).mount().await;
    assert_eq!(fs.free_blocks().await, free);
    assert!(fs.make(ROOT, "new", NewNode::File).await > lost);
}

#[tokio::test(start_paused = true)]
async fn a_version_survives_a_clean_remount_but_not_a_crash_that_kept_an_overwrite() {
    let (rig, fs) = fresh(MIB).await;
    let ino = fs.put(ROOT, "file", noise(1, 8 * KIB)).await;
    let version = fs.attributes(ino).await.unwrap().version;
    fs.close().await.unwrap();
    let fs = rig.mount().await;
    assert_eq!(fs.attributes(ino).await.unwrap().version, version);

    fs.write(ino, 0, noise(2, 8 * KIB)).await.unwrap();
    rig.device().flush().await.unwrap();
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let fs = rig.cut(0).open(access).await.unwrap();
        assert!(fs.content(ino).await == noise(2, 8 * KIB));
        let found = fs.attributes(ino).await.unwrap();
        assert!(found.kind == Kind::File && found.version != version);
    }
}

#[tokio::test(start_paused = true)]
async fn a_power_cut_is_harmless_while_a_record_that_was_never_flushed_is_replayed() {
    for seed in 0..8 {
        let (rig, fs) = fresh(MIB).await;
        for index in 0..20 {
            fs.put(ROOT, &index.to_string(), noise(0, 1000)).await;
        }
        // The process dies between its record and its flush, but the device stays up.
        let gate = rig.hold(|call| call == Call::Flush);
        let synced = tokio::time::timeout(Duration::from_secs(1), fs.sync()).await;
        assert!(synced.is_err());
        drop(fs);
        tokio::task::yield_now().await;
        drop(gate);
        let cuts = cut_often(&rig, (seed, 1), || (), |_| Fate::Done);
        let fs = rig.mount().await;
        assert_eq!(fs.readdir(ROOT, 2, 100).await.unwrap().len(), 20);
        let cuts = std::mem::take(&mut *cuts.lock());
        for (left, ()) in cuts {
            left.assert_clean().await;
        }
    }
}
