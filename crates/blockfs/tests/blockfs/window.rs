//! Writes that return before the device has answered.

use std::sync::Arc;
use std::time::Duration;

use blockfs::{Error, FileSystem, Ino, NewNode};
use bytes::Bytes;
use jbod_device::{Error as DeviceError, Extent, Space};
use tokio::time::{Instant, sleep, timeout};

use crate::assert_fails;
use crate::rig::{
    Caching, Call, Fate, GIB, KIB, MIB, ROOT, Rig, Shortcuts, disconnected, noise, scale,
};
use crate::workload::Workload;

pub const ROUND_TRIP: Duration = Duration::from_millis(10);

/// With an empty file, the maps of free space in memory, and a fresh figure for the room on the disk.
pub async fn mount(rig: &Arc<Rig>, budget: u64) -> (FileSystem, Ino) {
    let fs = rig.mount_cached(Caching::Window, budget).await;
    fs.put(ROOT, "earlier", noise(0, 4 * KIB)).await;
    let ino = fs.make(ROOT, "file", NewNode::File).await;
    fs.sync().await.unwrap();
    sleep(ROUND_TRIP).await;
    rig.calls();
    (fs, ino)
}

async fn far() -> (Arc<Rig>, FileSystem, Ino) {
    let rig = Rig::formatted(GIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    rig.hook(|_, _| Fate::Late(ROUND_TRIP));
    (rig, fs, ino)
}

pub async fn round_trips(work: impl Future) -> u128 {
    let began = Instant::now();
    work.await;
    began.elapsed().as_millis() / ROUND_TRIP.as_millis()
}

fn writes(rig: &Rig) -> Vec<Extent> {
    let extent = |call| match call {
        Call::Write(extent) => Some(extent),
        _ => None,
    };
    rig.calls().into_iter().filter_map(extent).collect()
}

fn is_write(call: Call) -> bool {
    matches!(call, Call::Write(_))
}

pub fn bad_disk() -> DeviceError {
    DeviceError::Io {
        device: "rig".into(),
        cause: Arc::new(std::io::Error::other("bad disk")),
    }
}

fn no_space() -> DeviceError {
    let device = "rig".into();
    DeviceError::NoSpace { device }
}

#[tokio::test(start_paused = true)]
async fn small_files_and_streams_share_their_round_trips() {
    let (rig, fs, ino) = far().await;
    let files = async {
        for index in 0..150 {
            fs.put(ROOT, &index.to_string(), noise(index, 3000)).await;
        }
    };
    assert_eq!(round_trips(files).await, 0);
    sleep(ROUND_TRIP / 2).await;
    assert_eq!(writes(&rig).len(), 150, "each is sent at once");
    let piece = noise(0, 128 * KIB);
    let stream = async {
        for index in 0..384 {
            let offset = index * 128 * KIB;
            fs.write(ino, offset, piece.clone()).await.unwrap();
        }
    };
    assert!((3..=5).contains(&round_trips(stream).await));
}

#[tokio::test(start_paused = true)]
async fn appends_to_one_block_are_merged_and_read_back_before_they_have_landed() {
    let (rig, fs, ino) = far().await;
    let content = noise(1, 100_000);
    let appends = async {
        for at in (0..content.len()).step_by(100) {
            let line = content.slice(at..at + 100);
            fs.write(ino, at as u64, line).await.unwrap();
        }
        assert!(fs.content(ino).await == content);
    };
    assert_eq!(round_trips(appends).await, 0);
    fs.sync().await.unwrap();
    assert!(writes(&rig).len() < 60);
    assert!(rig.cut(0).mount().await.content(ino).await == content);
}

#[tokio::test(start_paused = true)]
async fn small_writes_between_the_syncs_of_a_run_go_as_one_even_if_no_sync_follows() {
    let (rig, fs, ino) = far().await;
    let mut content = noise(0, 16 * KIB).to_vec();
    fs.write(ino, 0, content.clone().into()).await.unwrap();
    for round in 1..=5 {
        fs.sync_data(ino).await.unwrap();
        assert!(rig.cut(round).mount().await.content(ino).await == content);
        rig.calls();
        let frame = noise(round, 4120);
        content[100..4220].copy_from_slice(&frame);
        for part in [0..24, 24..4000, 4000..4120] {
            let at = 100 + part.start as u64;
            fs.write(ino, at, frame.slice(part)).await.unwrap();
        }
    }
    sleep(ROUND_TRIP / 2).await;
    let lengths = Vec::from_iter(writes(&rig).iter().map(|write| write.len));
    assert_eq!(lengths, [4120]);
    assert!(fs.content(ino).await == content);
}

#[tokio::test(start_paused = true)]
async fn the_window_is_bounded_in_writes_and_in_bytes_by_the_budget() {
    for (budget, piece, most) in [
        (256 * MIB, 4 * KIB, 192),
        (256 * MIB, MIB, 12),
        (MIB, 64 * KIB, 4),
        (MIB, MIB, 0),
        (0, 4 * KIB, 0),
    ] {
        let rig = Rig::formatted(GIB).await;
        let (fs, ino) = mount(&rig, budget).await;
        fs.put(ROOT, "quick", noise(0, MIB)).await;
        sleep(ROUND_TRIP).await;
        let (_gate, data, mut accepted) = (rig.hold(is_write), noise(0, piece), 0);
        let write = |index| timeout(ROUND_TRIP, fs.write(ino, index * piece, data.clone()));
        while write(accepted).await.is_ok() {
            accepted += 1;
        }
        assert_eq!(accepted, most, "{piece} within {budget}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_write_gets_past_a_stream_that_waits_for_the_window() {
    let rig = Rig::formatted(GIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    let _gate = rig.hold(is_write);
    let stream = timeout(ROUND_TRIP, async {
        for index in 0..20 {
            fs.put(ROOT, &index.to_string(), noise(0, MIB)).await;
        }
    });
    assert!(stream.await.is_err());
    let small = timeout(ROUND_TRIP, fs.write(ino, 0, noise(0, 3000)));
    small.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_slow_device_gets_no_more_than_it_takes_in_a_moment() {
    let rig = Rig::formatted(GIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    let mut idle_at = Instant::now();
    rig.hook(move |call, _| {
        if let Call::Write(extent) = call {
            idle_at = idle_at.max(Instant::now()) + Duration::from_micros(extent.len);
        }
        Fate::Late(idle_at - Instant::now())
    });
    for index in 0..200 {
        let piece = noise(0, 64 * KIB);
        fs.write(ino, index * 64 * KIB, piece).await.unwrap();
    }
    assert!(round_trips(fs.sync()).await < 150);
}

#[tokio::test(start_paused = true)]
async fn nothing_is_committed_discarded_or_reused_under_a_write_in_flight() {
    let rig = Rig::formatted(MIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    let len = (fs.statfs().await.unwrap().available_blocks - 20) * 4 * KIB;
    let gate = rig.hold(move |call| matches!(call, Call::Write(extent) if extent.len == len));
    fs.write(ino, 0, noise(1, len)).await.unwrap();
    sleep(Duration::from_secs(60)).await;
    assert!(rig.cut(0).mount().await.content(ino).await.is_empty());
    fs.unlink(ROOT, b"file").await.unwrap();
    let (other, ()) = tokio::join!(fs.put(ROOT, "other", noise(2, len - 4 * KIB)), async {
        sleep(Duration::from_secs(60)).await;
        let is_early = |call: &Call| matches!(call, Call::Flush | Call::Discard(_));
        assert!(!rig.calls().iter().any(is_early));
        gate.send_replace(true);
    });
    fs.close().await.unwrap();
    assert!(rig.cut(0).mount().await.content(other).await == noise(2, len - 4 * KIB));
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_fails_syncs_and_writes_until_it_has_been_repeated() {
    for error in [bad_disk, no_space, disconnected] {
        let rig = Rig::formatted(GIB).await;
        let (fs, ino) = mount(&rig, 256 * MIB).await;
        rig.hook(move |call, _| match call {
            Call::Write(extent) if extent.len == 100 * KIB => Fate::Refused(error()),
            _ => Fate::Done,
        });
        fs.write(ino, 0, noise(1, 100 * KIB)).await.unwrap();
        sleep(ROUND_TRIP).await;
        for _ in 0..2 {
            assert_fails!(fs.write(ino, MIB, noise(2, 4 * KIB)), Error::Device(_));
            assert_fails!(fs.sync_file(ino), Error::Device(_));
            assert!(fs.content(ino).await == noise(1, 100 * KIB));
            assert!(rig.cut(0).mount().await.content(ino).await.is_empty());
            sleep(Duration::from_secs(60)).await;
        }
        rig.unhook();
        fs.sync_file(ino).await.unwrap();
        assert!(rig.cut(0).mount().await.content(ino).await == noise(1, 100 * KIB));
        fs.write(ino, MIB, noise(2, 4 * KIB)).await.unwrap();
        fs.close().await.unwrap();
        rig.assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn writes_that_fail_at_random_are_all_there_after_a_good_sync() {
    for seed in 0..4 * scale() {
        let rig = Rig::formatted(8 * MIB).await;
        let (fs, ino) = mount(&rig, 256 * MIB).await;
        if seed % 2 == 1 {
            rig.take_stages(Duration::ZERO);
        }
        let mut expected = vec![0; 300_000];
        fs.truncate(ino, expected.len() as u64).await.unwrap();
        let [mut fates, mut random] = [seed, !seed].map(fastrand::Rng::with_seed);
        rig.hook(move |call, _| match fates.u8(..16) {
            0 if is_write(call) => Fate::Refused(bad_disk()),
            1 => Fate::Unanswered(disconnected()),
            _ => Fate::Late(Duration::from_millis(fates.u64(..20))),
        });
        for step in 0..600 {
            let len = [100, 3000, 30_000][step % 3];
            let data = noise(random.u64(..), random.u64(1..len));
            let at = random.usize(..expected.len() - data.len());
            while fs.write(ino, at as u64, data.clone()).await.is_err() {}
            expected[at..][..data.len()].copy_from_slice(&data);
            if let Ok(found) = fs.read(ino, at as u64 / 2, 40_000).await {
                assert!(found == expected[at / 2..][..40_000], "seed {seed}");
            }
            if random.u8(..10) == 0 && fs.sync_data(ino).await.is_ok() {
                let survivor = rig.cut(seed).mount().await;
                assert!(survivor.content(ino).await == expected, "seed {seed}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_operation_sees_the_writes_that_are_in_flight() {
    for seed in 0..2 * scale() {
        let rig = Rig::formatted(MIB).await;
        let (fs, _) = mount(&rig, 256 * MIB).await;
        let mut load = Workload::new(&fs, "top", seed).await;
        let mut random = fastrand::Rng::with_seed(seed);
        rig.hook(move |call, _| match call {
            Call::Write(_) => Fate::Late(Duration::from_millis(random.u64(..50))),
            _ => Fate::Done,
        });
        for _ in 0..400 {
            load.step(&fs).await;
            load.verify_one(&fs).await;
        }
        load.release_all(&fs);
        fs.close().await.unwrap();
        load.verify(&rig.cut(seed).mount().await).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_to_part_of_a_damaged_page_is_reported_for_its_file_and_blocks_nothing() {
    for is_synced in [true, false] {
        let rig = Rig::formatted(GIB).await;
        let (fs, ino) = mount(&rig, 256 * MIB).await;
        fs.write(ino, 0, noise(1, 12 * KIB)).await.unwrap();
        let other = fs.put(ROOT, "other", noise(2, 8 * KIB)).await;
        fs.sync().await.unwrap();
        rig.hook(|call, _| match call {
            Call::Write(extent) if extent.start.0 % 4096 == 4000 => {
                let device = "rig".into();
                Fate::Refused(DeviceError::Damaged { device, extent })
            }
            _ => Fate::Done,
        });
        fs.write(ino, 4000, noise(3, 5000)).await.unwrap();
        fs.sync_file(other).await.unwrap();
        assert_fails!(fs.write(ino, 0, "x".into()), Error::Device(_));
        assert_fails!(fs.sync(), Error::Device(DeviceError::Damaged { .. }));
        if is_synced {
            assert_fails!(fs.sync_file(ino), Error::Device(_));
            fs.sync_file(ino).await.unwrap();
        }
        assert!(fs.read(ino, 4096, 4904).await.unwrap() == noise(3, 5000).slice(96..));
        fs.write(ino, 0, noise(4, 4 * KIB)).await.unwrap();
        assert_eq!(fs.close().await.is_ok(), is_synced);
        rig.assert_clean().await;
    }
}

#[tokio::test(start_paused = true)]
async fn writes_wait_again_when_the_disk_is_nearly_full() {
    let rig = Rig::formatted(64 * GIB).await;
    let set_free = |free| *rig.space.lock() = Some(Space::new(u64::MAX, free, 0));
    set_free(260 * MIB);
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    let (data, mut offsets) = (noise(0, 64 * KIB), (0..).step_by(64 << 10));
    let mut write = async |data: &Bytes| {
        let offset = offsets.next().unwrap();
        round_trips(async { fs.write(ino, offset, data.clone()).await.unwrap() }).await
    };
    rig.hook(|_, _| Fate::Late(ROUND_TRIP));
    assert_eq!(write(&data).await, 0);
    // Its own writes use the room up before the next figure comes.
    for _ in 0..64 {
        write(&data).await;
    }
    assert_eq!(write(&data).await, 1);

    for (free, expected) in [(10 * GIB, 0), (100 * MIB, 1), (10 * GIB, 0)] {
        set_free(free);
        sleep(Duration::from_secs(10)).await;
        assert_eq!(write(&data).await, 1, "an old figure is not trusted");
        assert_eq!(write(&data).await, expected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_write_gives_errors_and_no_hang() {
    let rig = Rig::formatted(GIB).await;
    let (fs, ino) = mount(&rig, 256 * MIB).await;
    let mut once = Some(());
    rig.hook(move |call, _| {
        assert!(once.take_if(|()| is_write(call)).is_none(), "a bug");
        Fate::Done
    });
    fs.write(ino, 0, noise(0, 9000)).await.unwrap();
    assert_fails!(fs.sync(), Error::Stopped(_));
    assert_fails!(fs.close(), Error::Stopped(_));
    assert!(rig.cut(0).mount().await.content(ino).await.is_empty());
}
