//! What goes on while the device is slow, and what waits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use blockfs::{Access, FileSystem, FsckMode, NewNode, Rename};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::rig::{Call, KIB, MIB, OWNER, ROOT, Rig, Shortcuts, fresh, noise, scale};

/// With the clock paused, the time runs out only when nothing can go on.
async fn is_stuck(future: impl Future) -> bool {
    timeout(Duration::from_millis(1), future).await.is_err()
}

#[tokio::test(start_paused = true)]
async fn operations_go_on_during_a_commit_and_waiting_syncs_share_the_next() {
    let (rig, fs) = fresh(64 * MIB).await;
    fs.make(ROOT, "first", NewNode::File).await;
    rig.calls();
    let gate = rig.hold(|call| call == Call::Flush);
    let mut first = pin!(fs.sync());
    assert!(is_stuck(&mut first).await);
    let mut others = join_all((0..50).map(async |index: u32| {
        fs.make(ROOT, &index.to_string(), NewNode::File).await;
        fs.sync().await.unwrap();
    }));
    assert!(is_stuck(&mut others).await);
    assert_eq!(fs.readdir(ROOT, 2, 100).await.unwrap().len(), 51);
    gate.send_replace(true);
    first.await.unwrap();
    others.await;
    let calls = rig.calls();
    assert_eq!(calls.iter().filter(|call| **call == Call::Flush).count(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_write_in_flight_holds_up_only_its_own_blocks() {
    let (rig, fs) = fresh(64 * MIB).await;
    let ino = fs.put(ROOT, "file", noise(0, MIB)).await;
    let gate = rig.hold(|call| matches!(call, Call::Write(extent) if extent.len == 64 * KIB));
    let mut slow = pin!(fs.write(ino, 0, noise(1, 64 * KIB)));
    assert!(is_stuck(&mut slow).await);
    fs.write(ino, MIB, noise(2, MIB)).await.unwrap();
    fs.read(ino, 64 * KIB, 4096).await.unwrap();
    fs.sync().await.unwrap();
    let mut overlapping = pin!(fs.read(ino, 0, 64 << 10));
    assert!(is_stuck(&mut overlapping).await);
    gate.send_replace(true);
    slow.await.unwrap();
    assert!(overlapping.await.unwrap() == noise(1, 64 * KIB));
}

#[tokio::test(start_paused = true)]
async fn blocks_under_a_read_or_an_abandoned_write_go_to_no_other_file() {
    for reading in [true, false] {
        let (rig, fs) = fresh(MIB).await;
        let ino = fs.put(ROOT, "file", noise(0, 600 * KIB)).await;
        let free = fs.free_blocks().await;
        let gate = rig.hold(|call| matches!(call, Call::Read(e) | Call::Write(e) if e.len == 5000));
        let mut read = pin!(fs.read(ino, 0, 5000));
        match reading {
            true => assert!(is_stuck(&mut read).await),
            false => assert!(is_stuck(fs.write(ino, 0, noise(1, 5000))).await),
        }
        assert!(is_stuck(fs.truncate(ino, 0)).await);
        fs.unlink(ROOT, b"file").await.unwrap();
        assert_eq!(fs.free_blocks().await, free);

        gate.send_replace(true);
        assert!(!reading || read.await.unwrap() == noise(0, 600 * KIB)[..5000]);
        assert!(is_stuck(std::future::pending::<()>()).await);
        let other = fs.put(ROOT, "other", noise(2, 600 * KIB)).await;
        assert!(fs.content(other).await == noise(2, 600 * KIB));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn threads_that_share_a_file_and_a_directory_never_see_half_of_a_change() {
    const PIECE: u64 = 6000;
    let (rig, fs) = fresh(2 * MIB).await;
    rig.jitter(0);
    let shared = fs.make(ROOT, "shared", NewNode::File).await;
    fs.put(ROOT, "current", vec![0; 9000].into()).await;
    let fs = Arc::new(fs);
    let worker = |id: u8| {
        let (fs, mut random) = (fs.clone(), fastrand::Rng::with_seed(id.into()));
        let is_even = |bytes: &[u8]| bytes.iter().all(|byte| *byte == bytes[0]);
        tokio::spawn(async move {
            for _ in 0..150 * scale() {
                let at = random.u64(..20) * PIECE;
                let piece = fs.read(shared, at, PIECE as usize).await.unwrap();
                assert!(is_even(&piece) && piece.len().is_multiple_of(PIECE as usize));
                match random.u8(..12) {
                    0 => _ = fs.truncate(shared, at).await.unwrap(),
                    1 => fs.sync().await.unwrap(),
                    _ => {
                        _ = fs
                            .write(shared, at, vec![id; PIECE as usize].into())
                            .await
                            .unwrap()
                    }
                }
                let name = id.to_string();
                fs.put(ROOT, &name, vec![id; 9000].into()).await;
                let replace = fs.rename(ROOT, name.as_bytes(), ROOT, b"current", Rename::Replace);
                replace.await.unwrap();
                let current = fs.lookup(ROOT, b"current").await.unwrap().ino;
                let content = fs.content(current).await;
                assert!(is_even(&content) && content.len() == 9000);
                fs.release(current, 1);
            }
        })
    };
    for outcome in join_all((1..=6).map(worker)).await {
        outcome.unwrap();
    }
    fs.close().await.unwrap();
    assert_eq!(rig.assert_clean().await.inodes, 3);
}

#[tokio::test]
async fn a_whole_life_of_a_volume_can_run_in_a_spawned_task() {
    let device = Rig::formatted(MIB).await.device();
    let life = tokio::spawn(async move {
        blockfs::probe(&device).await?;
        blockfs::mkfs(&device, OWNER).await?;
        let open = FileSystem::open(device.clone(), device.clone(), Access::ReadWrite);
        open.await?.close().await?;
        blockfs::fsck(&device, FsckMode::Repair).await
    });
    assert_eq!(life.await.unwrap().unwrap().found, 0);
}
