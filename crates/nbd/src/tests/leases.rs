//! One writer at a time, on a protocol that has no lease.

use std::time::Duration;

use jbod_device::{Address, Connector, Device, Error};
use tokio::time::{Instant, sleep};

use super::peer::Peer;
use super::{MIB, cases, extent, formatted, memory, noise, remote_of, superblock};
use crate::wire::{command, errno};

async fn is_busy(disk: &Device) -> bool {
    match remote_of(disk).connect().await {
        Ok(device) => device.close().await.map(|()| false).unwrap(),
        Err(Error::Busy { holder, .. }) => holder.contains(&std::process::id().to_string()),
        Err(error) => panic!("{error}"),
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_writer_is_refused_until_the_first_has_closed() {
    for head in [superblock(1), superblock(127)] {
        let disk = memory(MIB);
        let first = remote_of(&disk).connect().await.unwrap();
        assert!(!is_busy(&disk).await);
        first.write(Address(0), head.clone().into()).await.unwrap();
        sleep(Duration::from_secs(60)).await;
        assert!(is_busy(&disk).await && remote_of(&disk).writer().await.is_some());
        first.close().await.unwrap();
        let start = Instant::now();
        assert!(!is_busy(&disk).await);
        assert!(start.elapsed() < Duration::from_secs(1));
        let all = disk.read(Address(0), MIB as usize).await.unwrap();
        assert!(all == [&head[..], &vec![0; all.len() - head.len()]].concat());
    }
}

#[tokio::test(start_paused = true)]
async fn of_writers_that_start_together_exactly_one_gets_in() {
    for seed in 0..cases(20) {
        let mut random = fastrand::Rng::with_seed(seed);
        let peer = Peer::usual(&formatted().await);
        *peer.fault.lock() = Box::new(move |_| (Duration::from_millis(random.u64(..60)), 0));
        let remotes = [(); 3].map(|()| peer.remote());
        let outcomes = futures_util::future::join_all(remotes.iter().map(|r| r.connect())).await;
        assert_eq!(outcomes.iter().flatten().count(), 1, "seed {seed}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_crashed_writer_is_replaced_in_seconds_and_cannot_come_back() {
    for replacement_stays in [true, false] {
        let disk = formatted().await;
        let first = remote_of(&disk);
        drop(first.connect().await.unwrap());
        assert_eq!(first.writer().await, None);
        let start = Instant::now();
        let second = remote_of(&disk).connect().await.unwrap();
        assert_eq!(start.elapsed().as_secs(), 5);
        if !replacement_stays {
            second.close().await.unwrap();
        }
        assert!(matches!(first.connect().await, Err(Error::Fenced { .. })));
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_could_not_renew_its_claim_checks_it_before_writing() {
    let disk = formatted().await;
    let peer = Peer::usual(&disk);
    let first = peer.remote().connect().await.unwrap();
    *peer.fault.lock() = Box::new(|_| (Duration::ZERO, errno::EIO));
    let _second = remote_of(&disk).connect().await.unwrap();
    peer.once(command::TRIM, 0, 0);
    let late = first.write(Address(MIB - 1), "x".into()).await;
    assert!(matches!(late, Err(Error::Fenced { .. })));
    assert_eq!(disk.read(Address(MIB - 1), 1).await.unwrap(), [0][..]);
}

#[tokio::test(start_paused = true)]
async fn a_claim_outlasts_an_outage_and_waits_out_a_server_that_comes_back_empty() {
    let peer = Peer::usual(&formatted().await);
    let remote = peer.remote();
    drop(remote.connect().await.unwrap());
    sleep(Duration::from_secs(60)).await;
    let device = remote.connect().await.unwrap();
    device.write(Address(9000), "x".into()).await.unwrap();
    let right = std::mem::replace(&mut *peer.device.lock(), memory(MIB));
    assert!(matches!(remote.connect().await, Err(Error::Swapped { .. })));
    *peer.device.lock() = right;
    let device = remote.connect().await.unwrap();
    assert_eq!(device.read(Address(9000), 1).await.unwrap(), "x");
}

#[tokio::test(start_paused = true)]
async fn a_claim_passes_through_an_export_of_an_export() {
    let disk = formatted().await;
    let inner = remote_of(&disk).connect().await.unwrap();
    let outer = remote_of(&inner).connect().await.unwrap();
    assert!(is_busy(&disk).await && is_busy(&inner).await);
    outer.close().await.unwrap();
    assert!(!is_busy(&disk).await);
}

#[tokio::test(start_paused = true)]
async fn whatever_is_written_over_a_claim_reads_back_and_is_all_that_stays() {
    const SPAN: usize = 12 << 10;
    for seed in 0..cases(100) {
        let mut random = fastrand::Rng::with_seed(seed);
        let disk = formatted().await;
        let mut model = disk.read(Address(0), SPAN).await.unwrap().to_vec();
        let device = remote_of(&disk).connect().await.unwrap();
        for _ in 0..8 {
            let at = [0, random.usize(..30), random.usize(..SPAN)][random.usize(..3)];
            let len = random.usize(..=SPAN - at) >> (8 * random.u8(..2));
            let (at, data) = match random.u8(..4) {
                0 => (0, superblock(1)),
                1 => (at, noise(seed, len)),
                _ => (at, vec![0; len]),
            };
            model[at..][..data.len()].copy_from_slice(&data);
            let extent = extent(at as u64, data.len() as u64);
            match data == vec![0; len] && random.bool() {
                true => device.discard(extent).await.unwrap(),
                false => device.write(extent.start, data.into()).await.unwrap(),
            }
            sleep(Duration::from_millis(700)).await;
            assert!(
                device.read(Address(0), SPAN).await.unwrap() == model,
                "{seed}"
            );
        }
        device.close().await.unwrap();
        assert!(
            disk.read(Address(0), SPAN).await.unwrap() == model,
            "{seed}"
        );
    }
}
