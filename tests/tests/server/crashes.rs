//! Real servers are killed, stopped, filled and damaged under real clients.

use std::os::unix::fs::FileExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jbod_device::Connector;
use jbod_member::Reconnecting;
use jbod_tests::{Signal, cannot_run};
use mdadm_client::{Address, BlockDevice, Error, Extent};

use crate::{member, start_on};

const PIECE: usize = 300_001;

fn piece(index: u64) -> (Address, Bytes) {
    (
        Address(index % 64 * PIECE as u64),
        vec![(index % 251) as u8; PIECE].into(),
    )
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn writing_goes_on_through_kills_of_the_server_and_nothing_is_lost() {
    let directory = tempfile::tempdir().unwrap();
    let mut server = start_on(directory.path());
    let device = Reconnecting::open(Arc::new(member(&server)), Duration::from_secs(120))
        .await
        .unwrap();
    let (written, mut progress) = tokio::sync::watch::channel(0);
    let writing = tokio::spawn(async move {
        for index in 0..256 {
            let (at, data) = piece(index);
            device.write(at, data).await.unwrap();
            written.send_replace(index);
        }
        device.close().await.unwrap();
    });
    for mark in [20, 70, 140, 200] {
        progress.wait_for(|&index| index >= mark).await.unwrap();
        server.restart();
    }
    writing.await.unwrap();
    server.restart();
    let device = member(&server).connect().await.unwrap();
    for (at, data) in (192..256).map(piece) {
        assert!(device.read(at, PIECE).await.unwrap() == data, "at {at}");
    }
}

#[tokio::test]
async fn a_killed_or_stopped_server_fails_a_bare_device_for_good() {
    let directory = tempfile::tempdir().unwrap();
    let mut server = start_on(directory.path());
    let member = member(&server);
    for signal in [Signal::KILL, Signal::STOP] {
        let device = member.connect().await.unwrap();
        server.process.signal(signal);
        while device.read(Address(0), 1).await.is_ok() {}
        server.restart();
        assert!(matches!(
            device.flush().await,
            Err(Error::Disconnected { .. })
        ));
    }
    member.connect().await.unwrap().close().await.unwrap();
}

#[tokio::test]
async fn a_flipped_byte_is_an_error_that_names_the_page_and_a_write_heals_it() {
    let directory = tempfile::tempdir().unwrap();
    let mut server = start_on(directory.path());
    let (at, data) = piece(1);
    member(&server)
        .connect()
        .await
        .unwrap()
        .write(at, data)
        .await
        .unwrap();
    assert!(server.process.stop(Signal::TERM).success());
    let file = std::fs::File::options()
        .write(true)
        .open(directory.path().join("data-000"));
    file.unwrap().write_all_at(&[0xff], 409_700).unwrap();

    server.restart();
    let (device, page) = (
        member(&server).connect().await.unwrap(),
        Extent::new(Address(409_600), 4096),
    );
    assert!(
        matches!(device.read(at, PIECE).await, Err(Error::Damaged { extent, .. }) if extent == page)
    );
    device
        .write(page.start, vec![1; 4096].into())
        .await
        .unwrap();
    assert!(device.read(at, PIECE).await.unwrap() == piece(1).1);
}

/// A file system of 4 MiB, where only root can have one.
struct SmallDisk(tempfile::TempDir);

impl SmallDisk {
    fn mount() -> Option<Self> {
        let directory = tempfile::tempdir().unwrap();
        let mut mount = Command::new("mount");
        mount
            .args(["-t", "tmpfs", "-o", "size=4m", "small"])
            .arg(directory.path());
        mount
            .output()
            .ok()?
            .status
            .success()
            .then(|| Self(directory))
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("-l").arg(self.0.path()).status();
    }
}

#[tokio::test]
async fn a_full_disk_fails_the_write_and_harms_nothing() {
    let Some(disk) = SmallDisk::mount() else {
        return cannot_run("the right to mount a tmpfs");
    };
    let mut server = start_on(disk.0.path());
    let (device, mut fitted) = (member(&server).connect().await.unwrap(), 0);
    let refusal = loop {
        match device.write(piece(fitted).0, piece(fitted).1).await {
            Ok(()) => fitted += 1,
            Err(error) => break error,
        }
    };
    assert!(
        matches!(refusal, Error::NoSpace { .. }) && fitted > 10,
        "{refusal}"
    );
    device.flush().await.unwrap();

    server.restart();
    let device = member(&server).connect().await.unwrap();
    let all = device.read(Address(0), 5 << 20).await.unwrap();
    assert!(
        (0..fitted)
            .zip(all.chunks(PIECE))
            .all(|(index, found)| piece(index).1 == found)
    );
    device
        .discard(Extent::new(Address(0), 1 << 20))
        .await
        .unwrap();
    device
        .write(piece(fitted).0, piece(fitted).1)
        .await
        .unwrap();
}
