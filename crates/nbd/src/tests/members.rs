//! `nbd://` as a device, whatever its server lacks or suffers.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::future::try_join_all;
use jbod_device::{Address, BlockDevice, Connector, Error};
use jbod_member::Reconnecting;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::peer::{Age, Peer};
use super::{MIB, cases, exercise, extent, memory, noise, remote_of, remote_with};
use crate::wire::{command, errno, feature, flag};

const COARSE: Age = Age::Go {
    block: 4096,
    payload: 40_000,
};

#[tokio::test(start_paused = true)]
async fn any_range_of_bytes_works_on_servers_of_every_age() {
    let all = feature::FLUSH | feature::TRIM | feature::WRITE_ZEROES;
    for seed in 0..cases(1) {
        let device = remote_of(&memory(MIB + 77)).connect().await.unwrap();
        exercise(&device, seed, 300).await;
        for (age, features) in [
            (Age::Oldstyle, 0),
            (Age::Unfixed, feature::FLUSH),
            (Age::WithoutGo, feature::TRIM),
            (COARSE, all),
        ] {
            let peer = Peer::new(&memory(MIB), age, features);
            exercise(&peer.remote().connect().await.unwrap(), seed, 150).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn writes_to_different_bytes_of_one_block_do_not_disturb_each_other() {
    let peer = Peer::new(&memory(MIB), COARSE, 0);
    let device = peer.remote().connect().await.unwrap();
    let data = noise(1, 30_000);
    let parts = data.chunks(100).zip((0..).step_by(100));
    let writes = parts.map(|(part, at)| device.write(Address(at), part.to_vec().into()));
    try_join_all(writes).await.unwrap();
    assert!(device.read(Address(0), data.len()).await.unwrap() == data);
}

#[tokio::test(start_paused = true)]
async fn a_huge_discard_finds_the_little_data_there_is() {
    let (size, at) = (1 << 40, Address((1 << 39) + 4096));
    let device = remote_of(&memory(size)).connect().await.unwrap();
    device.write(at, vec![1; 8192].into()).await.unwrap();
    let found = device.next_data(extent(1, size - 1)).await.unwrap();
    assert_eq!(found, Some(extent(at.0, 8192)));
    device.discard(extent(0, size)).await.unwrap();
    assert_eq!(device.next_data(extent(0, size)).await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn without_flush_every_change_is_forced_to_disk() {
    let peer = Peer::new(&memory(MIB), COARSE, feature::FUA | feature::WRITE_ZEROES);
    exercise(&peer.remote().connect().await.unwrap(), 1, 20).await;
    let mut changes = peer.seen.lock().clone();
    changes.retain(|request| request.is_change());
    assert!(!changes.is_empty() && changes.iter().all(|request| request.flags == flag::FUA));
}

#[tokio::test(start_paused = true)]
async fn a_read_only_export_is_read_and_never_sent_a_write() {
    let peer = Peer::new(&memory(MIB), COARSE, feature::READ_ONLY);
    let device = peer.remote().connect().await.unwrap();
    let refused = device.write(Address(0), "x".into()).await;
    assert!(matches!(refused, Err(Error::ReadOnly { .. })));
    assert_eq!(device.read(Address(5), 1).await.unwrap(), [0][..]);
    device.close().await.unwrap();
    let after = device.read(Address(5), 1).await;
    assert!(matches!(after, Err(Error::Closed { .. })));
}

#[tokio::test(start_paused = true)]
async fn a_full_disk_fails_one_write_but_a_failed_flush_is_never_hidden() {
    let peer = Peer::usual(&memory(MIB));
    let device = peer.remote().connect().await.unwrap();
    peer.once(command::WRITE, 0, errno::ENOSPC);
    let full = device.write(Address(99), "x".into()).await;
    assert!(matches!(full, Err(Error::NoSpace { .. })));
    device.flush().await.unwrap();
    peer.once(command::FLUSH, 1, errno::EIO);
    let abandoned = timeout(Duration::from_millis(10), device.flush()).await;
    assert!(abandoned.is_err());
    let next = device.flush().await;
    assert!(matches!(next, Err(Error::WritesLost { .. })));
}

#[tokio::test(start_paused = true)]
async fn silence_is_noticed_in_four_seconds_but_a_slow_flush_is_waited_for() {
    let peer = Peer::usual(&memory(MIB));
    let device = peer.remote().connect().await.unwrap();
    sleep(Duration::from_secs(100)).await;
    peer.once(command::FLUSH, 100, 0);
    device.flush().await.unwrap();

    peer.once(command::READ, 1000, 0);
    let start = Instant::now();
    for _ in 0..2 {
        let lost = device.read(Address(0), 1).await;
        assert!(matches!(lost, Err(Error::Disconnected { .. })));
        assert!((3750..=4500).contains(&start.elapsed().as_millis()));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stopped_server_fails_a_call_at_the_timeout_and_a_busy_one_does_not() {
    for seconds in [1, 2, 3, 10] {
        let timeout = Duration::from_secs(seconds);
        let options = jbod_member::Options {
            timeout,
            ..Default::default()
        };
        let (peer, stopped) = (Peer::usual(&memory(MIB)), Arc::new(AtomicBool::new(false)));
        let (server, is_stopped, backlog) = (peer.clone(), stopped.clone(), Mutex::new(Vec::new()));
        let remote = remote_with(&options, move || {
            if !is_stopped.load(Ordering::Relaxed) {
                return server.plug();
            }
            let (near, far) = tokio::io::duplex(64);
            backlog.lock().push(far);
            near
        });
        let device = Reconnecting::open(Arc::new(remote), timeout).await.unwrap();
        peer.once(command::READ, 3, 0);
        device.read(Address(0), 1).await.unwrap();

        peer.once(command::READ, 1000, 0);
        stopped.store(true, Ordering::Relaxed);
        let start = Instant::now();
        device.read(Address(0), 1).await.unwrap_err();
        assert!(start.elapsed().abs_diff(timeout) <= Duration::from_millis(500));
    }
}

#[tokio::test(start_paused = true)]
async fn a_flush_that_never_ends_fails_at_the_timeout() {
    let peer = Peer::usual(&memory(MIB));
    let device = peer.remote().connect().await.unwrap();
    peer.once(command::FLUSH, 100_000, 0);
    let error = device.flush().await.unwrap_err();
    assert!(error.to_string().contains("unanswered for"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_write_left_on_an_old_connection_cannot_overtake_a_new_one() {
    let disk = memory(MIB);
    let peer = Peer::usual(&disk);
    let remote = peer.remote();
    let old = remote.connect().await.unwrap();
    peer.once(command::WRITE, 700, 0);
    old.write(Address(99), "old".into()).await.unwrap_err();
    let new = loop {
        match remote.connect().await {
            Err(Error::Unreachable { .. }) => {}
            outcome => break outcome.unwrap(),
        }
    };
    new.write(Address(99), "new".into()).await.unwrap();
    sleep(Duration::from_secs(1000)).await;
    assert_eq!(disk.read(Address(99), 3).await.unwrap(), "new");
}

#[tokio::test(start_paused = true)]
async fn a_server_that_is_stopping_or_has_another_size_is_told_apart() {
    let peer = Peer::usual(&memory(MIB));
    let remote = peer.remote();
    let device = remote.connect().await.unwrap();
    peer.once(command::READ, 0, errno::ESHUTDOWN);
    let lost = device.read(Address(0), 1).await;
    assert!(matches!(lost, Err(Error::Disconnected { .. })));
    *peer.device.lock() = memory(2 * MIB);
    assert!(matches!(remote.connect().await, Err(Error::Swapped { .. })));
}
