//! A device that fails, and callers that give up, break nothing.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use blockfs::{Error, NewNode};
use futures_util::FutureExt;
use jbod_device::{Error as DeviceError, Extent};

use crate::assert_fails;
use crate::model::Model;
use crate::rig::{
    Caching, Call, Fate, GIB, KIB, MIB, OWNER, ROOT, Rig, Shortcuts, disconnected, fresh, noise,
    scale,
};
use crate::workload::{Workload, empty, perform};

fn no_space() -> DeviceError {
    let device = "rig".into();
    DeviceError::NoSpace { device }
}

/// Runs a workload in which operations fail, or else are dropped, and checks each that did.
async fn run(seed: u64, drop_futures: bool) {
    let (rig, fs) = fresh([MIB, 8 * MIB][seed as usize % 2]).await;
    let free = fs.free_blocks().await;
    let mut load = Workload::new(&fs, "top", seed).await;
    let failing = Arc::new(AtomicBool::new(false));
    let (switch, mut random) = (failing.clone(), fastrand::Rng::with_seed(seed));
    rig.jitter(seed);
    rig.hook(move |_, _| match random.u8(..16) {
        _ if drop_futures || !switch.load(Ordering::Relaxed) => Fate::Done,
        0 => Fate::Refused(no_space()),
        1 => Fate::Refused(disconnected()),
        2 => Fate::Unanswered(disconnected()),
        _ => Fate::Done,
    });
    let mut broken = 0;
    for _ in 0..300 {
        let op = load.choose();
        failing.store(true, Ordering::Relaxed);
        let outcome = {
            let mut call = pin!(perform(&fs, &op));
            let mut outcome = None;
            for _ in 0..load.random.u8(1..6) {
                outcome = outcome.or_else(|| call.as_mut().now_or_never());
            }
            match outcome {
                None if !drop_futures => Some(call.await),
                outcome => outcome,
            }
        };
        let synced = load.random.u8(..10) == 0 && fs.sync().await.is_ok();
        failing.store(false, Ordering::Relaxed);
        if let Some(outcome) = outcome
            && !matches!(outcome, Err(Error::Device(_)))
        {
            load.check_outcome(&fs, &op, outcome).await;
        } else {
            broken += 1;
            // With the clock paused, this ends when nothing else is left to run.
            tokio::time::sleep(Duration::from_millis(1)).await;
            let mut states = vec![load.model.clone(), load.model.clone()];
            if states[1].apply(&op, blockfs::Ino(0)).is_err() {
                states.pop();
            }
            let found = Model::read(&fs, load.top).await.unwrap();
            // Either can come first: a range is zeroed in the tree before its edges are.
            states.push(load.model.clone());
            assert!(found.is_among(&states), "seed {seed}");
            load.release_all(&fs);
            load.model = found;
            continue;
        }
        if synced {
            load.verify(&rig.cut(seed).mount().await).await;
        }
    }
    assert!(broken > 10);
    load.release_all(&fs);
    load.verify(&fs).await;
    empty(&fs, ROOT).await;
    assert_eq!(fs.free_blocks().await, free);
    let available = fs.statfs().await.unwrap().available_blocks;
    fs.put(ROOT, "all", noise(0, available * 4 * KIB)).await;
    fs.close().await.unwrap();
    rig.assert_clean().await;
}

#[tokio::test(start_paused = true)]
async fn an_operation_that_the_device_fails_is_atomic_and_leaks_nothing() {
    for seed in 0..4 * scale() {
        run(seed, false).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_operation_whose_future_is_dropped_is_atomic_and_leaks_nothing() {
    for seed in 0..2 * scale() {
        run(seed, true).await;
    }
}

#[tokio::test(start_paused = true)]
async fn while_commits_fail_so_do_changes_and_then_everything_goes_on() {
    for error in [disconnected, no_space] {
        let (rig, fs) = fresh(MIB).await;
        let ino = fs.put(ROOT, "file", noise(0, 9000)).await;
        rig.hook(move |_, _| Fate::Refused(error()));
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_fails!(
            fs.create(ROOT, b"no", NewNode::File, 0, OWNER),
            Error::Device(_)
        );
        assert_fails!(fs.sync(), Error::Device(_));

        rig.unhook();
        tokio::time::sleep(Duration::from_secs(5)).await;
        assert!(rig.cut(0).mount().await.content(ino).await == noise(0, 9000));
        fs.make(ROOT, "yes", NewNode::File).await;
        fs.close().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn closing_fails_and_does_not_hang_while_the_device_is_away() {
    let (rig, fs) = fresh(MIB).await;
    fs.put(ROOT, "file", noise(0, 9000)).await;
    rig.hook(|_, _| Fate::Refused(disconnected()));
    assert_fails!(fs.close(), Error::Device(_));
    rig.cut(0).assert_clean().await;
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_may_have_lost_writes_is_never_followed_by_a_good_sync() {
    let cause = Arc::new(std::io::Error::other("bad disk"));
    let device = || String::from("rig");
    let lost = DeviceError::WritesLost { device: device() };
    for error in [
        lost,
        DeviceError::Io {
            device: device(),
            cause,
        },
    ] {
        let (rig, fs) = fresh(MIB).await;
        let ino = fs.put(ROOT, "file", noise(0, 9000)).await;
        let mut once = Some(error);
        rig.hook(move |call, _| match once.take_if(|_| call == Call::Flush) {
            Some(error) => Fate::Refused(error),
            None => Fate::Done,
        });
        assert_fails!(fs.sync(), Error::Stopped(_));
        tokio::time::sleep(Duration::from_secs(60)).await;
        assert_fails!(fs.sync(), Error::Stopped(_));
        assert_fails!(fs.write(ino, 0, "x".into()), Error::Stopped(_));
        assert_fails!(fs.close(), Error::Stopped(_));
        rig.cut(0).assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_sparse_volume_that_has_filled_its_disk_can_be_synced_remounted_and_emptied() {
    let (rig, mut stored) = (Rig::formatted(64 * GIB).await, BTreeSet::new());
    rig.hook(move |call, _| {
        let blocks = |extent: Extent| extent.start.0 / 4096..extent.end().0.div_ceil(4096);
        match call {
            Call::Write(extent) => {
                let new = blocks(extent).filter(|block| !stored.contains(block));
                if stored.len() + new.count() > 1000 {
                    return Fate::Refused(no_space());
                }
                stored.extend(blocks(extent));
            }
            Call::Discard(extent) => stored.retain(|block| !blocks(extent).contains(block)),
            Call::Read(_) | Call::Flush => {}
        }
        Fate::Done
    });
    let mut fs = rig.mount().await;
    for remount in [false, true, false] {
        let (ino, mut size) = (fs.make(ROOT, "file", NewNode::File).await, 0);
        while fs.write(ino, size, noise(0, 4 * KIB)).await.is_ok() {
            size += 4 * KIB;
        }
        assert!(size > 2 * MIB);
        fs.sync().await.unwrap();
        if remount {
            fs.close().await.unwrap();
            fs = rig.mount().await;
        }
        assert_eq!(fs.attributes(ino).await.unwrap().size, size);
        fs.unlink(ROOT, b"file").await.unwrap();
        tokio::time::sleep(Duration::from_secs(5)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn write_errors_that_pass_under_write_back_leave_nothing_broken() {
    for (errors, pause) in [(1, 0), (1, 10), (5, 0), (5, 60)] {
        let rig = Rig::formatted(8 * MIB).await;
        let fs = rig.mount_cached(Caching::WriteBack, 8 * MIB).await;
        let ino = fs.put(ROOT, "file", noise(0, 9000)).await;
        let mut left = 0..errors;
        rig.hook(move |call, _| match call {
            Call::Write(_) if left.next().is_some() => Fate::Refused(DeviceError::Io {
                device: "rig".into(),
                cause: Arc::new(std::io::Error::other("bad disk")),
            }),
            _ => Fate::Done,
        });
        tokio::time::sleep(Duration::from_secs(pause)).await;
        while let Err(error) = fs.sync().await {
            assert!(errors > 1 && matches!(error, Error::Device(_)), "{error}");
        }
        assert!(rig.cut(0).mount().await.content(ino).await == noise(0, 9000));
        fs.put(ROOT, "later", noise(1, 9000)).await;
        fs.close().await.unwrap();
        rig.assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_fails_below_a_write_back_cache_is_not_hidden() {
    let rig = Rig::formatted(8 * MIB).await;
    let fs = rig.mount_cached(Caching::WriteBack, 8 * MIB).await;
    fs.put(ROOT, "file", noise(0, 9000)).await;
    let mut once = Some(DeviceError::Io {
        device: "rig".into(),
        cause: Arc::new(std::io::Error::other("bad disk")),
    });
    rig.hook(move |call, _| {
        let error = once.take_if(|_| call == Call::Flush);
        error.map_or(Fate::Done, Fate::Refused)
    });
    assert_fails!(fs.sync(), Error::Stopped(_));
    assert_fails!(fs.sync(), Error::Stopped(_));
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_background_task_gives_errors_and_no_hang() {
    let in_committer: fn(Call) -> bool = |call| call == Call::Flush;
    let in_freeing: fn(Call) -> bool = |call| matches!(call, Call::Discard(_));
    let in_write_back: fn(Call) -> bool = |call| matches!(call, Call::Write(_));
    for (caching, panics) in [
        (Caching::None, in_committer),
        (Caching::None, in_freeing),
        (Caching::WriteBack, in_write_back),
    ] {
        let rig = Rig::formatted(8 * MIB).await;
        let fs = rig.mount_cached(caching, 8 * MIB).await;
        fs.put(ROOT, "file", noise(0, 9000)).await;
        fs.unlink(ROOT, b"file").await.unwrap();
        let mut once = Some(());
        rig.hook(move |call, _| {
            assert!(once.take_if(|()| panics(call)).is_none(), "a bug");
            Fate::Done
        });
        let calls = async {
            tokio::time::sleep(Duration::from_secs(10)).await;
            assert_fails!(fs.sync(), Error::Stopped(_));
            assert_fails!(fs.unlink(ROOT, b"file"), Error::Stopped(_));
            assert_fails!(fs.close(), Error::Stopped(_));
        };
        let hang = Duration::from_secs(3600);
        tokio::time::timeout(hang, calls).await.unwrap();
        rig.cut(0).assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_sync_that_waits_for_a_commit_fails_if_that_panics() {
    let (rig, fs) = fresh(MIB).await;
    fs.make(ROOT, "file", NewNode::File).await;
    rig.hook(|_, _| panic!("a bug"));
    let synced = tokio::time::timeout(Duration::from_secs(3600), fs.sync()).await;
    assert!(matches!(synced, Ok(Err(Error::Stopped(_)))), "{synced:?}");
}

#[tokio::test(start_paused = true)]
async fn blocks_that_were_freed_during_a_fault_are_discarded_after_it() {
    let (rig, fs) = fresh(8 * MIB).await;
    fs.put(ROOT, "file", noise(0, 2 * MIB)).await;
    rig.hook(|call, _| match call {
        Call::Discard(_) => Fate::Refused(disconnected()),
        _ => Fate::Done,
    });
    fs.unlink(ROOT, b"file").await.unwrap();
    tokio::time::sleep(Duration::from_secs(60)).await;
    rig.unhook();
    rig.calls();
    tokio::time::sleep(Duration::from_secs(60)).await;
    let is_all = |call: &Call| matches!(call, Call::Discard(extent) if extent.len >= 2 * MIB);
    assert!(rig.calls().iter().any(is_all));
}
