//! What a sync costs, alone and beside a stream.

use std::time::Duration;

use blockfs::{Error, Fallocate, NewNode};
use jbod_device::Error as DeviceError;
use tokio::time::{Instant, sleep};

use crate::assert_fails;
use crate::rig::{Call, Fate, GIB, KIB, MIB, ROOT, Rig, Shortcuts, fresh, noise};
use crate::window::{ROUND_TRIP, bad_disk, mount, round_trips};

#[tokio::test(start_paused = true)]
async fn small_writes_and_their_sync_take_one_round_trip() {
    let rig = Rig::formatted(GIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    rig.take_stages(ROUND_TRIP);
    let (mut expected, mut slow) = (Vec::new(), 0);
    // As a database appends to its log, and then goes through it again.
    for (pass, frame) in (0..2).flat_map(|pass| (0..20).map(move |frame| (pass, frame))) {
        let (at, data) = (frame * 4120, noise(pass * 100 + frame, 4120));
        let commit = async {
            fs.write(ino, at, data.slice(..24)).await.unwrap();
            fs.write(ino, at + 24, data.slice(24..)).await.unwrap();
            fs.sync_data(ino).await.unwrap();
        };
        slow += round_trips(commit).await - 1;
        expected.resize(expected.len().max(at as usize + 4120), 0);
        expected[at as usize..][..4120].copy_from_slice(&data);
        assert!(rig.cut(frame).mount().await.content(ino).await == expected);
    }
    assert!(slow <= 1, "only the journal's filler may take another");
    let create = async {
        fs.put(ROOT, "new", noise(0, 3000)).await;
        fs.sync().await.unwrap();
    };
    assert_eq!(round_trips(create).await, 1);
}

#[tokio::test(start_paused = true)]
async fn syncing_data_commits_whatever_is_needed_to_find_it_and_nothing_else() {
    let (rig, fs) = fresh(8 * MIB).await;
    let ino = fs.put(ROOT, "file", noise(0, 9000)).await;
    let (inline, other) = (fs.put(ROOT, "inline", noise(0, 9)).await, b"other");
    let stream = fs.make(ROOT, "stream", NewNode::File).await;
    fs.sync().await.unwrap();
    for step in 0..9 {
        let mut synced = ino;
        match step {
            0 => {}
            1 => _ = fs.write(stream, 0, noise(0, MIB)).await.unwrap(),
            2 => _ = fs.write(ino, 9000, noise(2, 1)).await.unwrap(),
            3 => _ = fs.truncate(ino, MIB).await.unwrap(),
            4 => _ = fs.write(ino, 100 * KIB, noise(4, 1)).await.unwrap(),
            5 => _ = (fs.fallocate(ino, 4096, 4096, Fallocate::PunchHole).await).unwrap(),
            6 => _ = fs.write(ino, 4096, noise(6, 4096)).await.unwrap(),
            7 => _ = fs.link(ino, ROOT, other).await.unwrap(),
            _ => synced = inline,
        }
        fs.write(synced, 1, noise(step, 5)).await.unwrap();
        rig.calls();
        fs.sync_data(synced).await.unwrap();
        assert_eq!(rig.calls() == [Call::Flush], step < 2, "step {step}");
        let survivor = rig.cut(step).mount().await;
        assert!(survivor.content(synced).await == fs.content(synced).await);
        assert_eq!(survivor.lookup(ROOT, other).await.is_ok(), step >= 7);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_fails_for_overwritten_data_stops_the_file_system() {
    let (rig, fs) = fresh(MIB).await;
    let ino = fs.put(ROOT, "file", noise(0, 9000)).await;
    fs.sync().await.unwrap();
    fs.write(ino, 0, noise(1, 9000)).await.unwrap();
    rig.hook(|_, _| Fate::Refused(bad_disk()));
    assert_fails!(fs.sync_data(ino), Error::Stopped(DeviceError::Io { .. }));
    rig.unhook();
    assert_fails!(fs.sync_data(ino), Error::Stopped(_));
}

#[tokio::test(start_paused = true)]
async fn a_later_write_does_not_pass_the_copy_of_an_earlier_one() {
    let rig = Rig::formatted(GIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    fs.write(ino, 0, noise(0, 4 * KIB)).await.unwrap();
    fs.sync().await.unwrap();
    rig.take_stages(Duration::ZERO);
    let mut delays = [1, 100].into_iter();
    rig.hook(move |_, _| Fate::Late(ROUND_TRIP * delays.next().unwrap_or(0)));
    fs.write(ino, 0, noise(1, 4 * KIB)).await.unwrap();
    let (synced, written) = tokio::join!(fs.sync_data(ino), async {
        sleep(ROUND_TRIP * 2).await;
        fs.write(ino, 0, noise(2, 4 * KIB)).await
    });
    synced.and(written).unwrap();
    fs.close().await.unwrap();
    assert!(rig.cut(0).mount().await.content(ino).await == noise(2, 4 * KIB));
}

#[tokio::test(start_paused = true)]
async fn a_run_of_syncs_and_a_stream_each_get_a_good_part_of_the_device() {
    let rig = Rig::formatted(64 * GIB).await;
    let (fs, log) = mount(&rig, 256 * MIB).await;
    fs.write(log, 0, noise(0, 4 * KIB)).await.unwrap();
    let stream = fs.make(ROOT, "stream", NewNode::File).await;
    // One disk, which takes a quarter of a mebibyte or a flush in a millisecond.
    let mut idle_at = Instant::now();
    rig.hook(move |call, _| {
        let cost = match call {
            Call::Write(extent) => extent.len / (256 * KIB),
            _ => 1,
        };
        idle_at = idle_at.max(Instant::now()) + Duration::from_millis(cost);
        Fate::Late(idle_at - Instant::now())
    });
    let is_on = |began: Instant| began.elapsed() < Duration::from_millis(800);
    let commit = async || {
        let (began, mut count) = (Instant::now(), 0);
        while is_on(began) {
            fs.write(log, 0, noise(count, 100)).await.unwrap();
            fs.sync_data(log).await.unwrap();
            count += 1;
        }
        count
    };
    let copy = async || {
        let (began, piece, mut count) = (Instant::now(), noise(0, MIB), 0);
        while is_on(began) {
            fs.write(stream, count % 16 * MIB, piece.clone())
                .await
                .unwrap();
            count += 1;
        }
        count
    };
    let alone = commit().await;
    let (commits, mebibytes) = tokio::join!(commit(), copy());
    assert!(commits * 10 >= alone * 4, "{commits} of {alone}");
    assert!(mebibytes >= 80, "{mebibytes} of 200");
}
