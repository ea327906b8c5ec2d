//! What `df` offers when the disk under a sparse volume is smaller than the volume.

use std::fs;
use std::time::{Duration, Instant};

use jbod_tests::{Mount, Signal, errno, noise, wait_until};
use rustix::io::Errno;

use crate::disk::Disk;
use crate::{create, local, server_on, write_durably};

const MIB: u64 = 1 << 20;

fn available(mount: &Mount) -> u64 {
    let space = rustix::fs::statvfs(mount.root()).unwrap();
    space.f_bavail * space.f_frsize
}

/// `volume` keeps so many `copies` of each byte on `disk`, which has 64 MiB.
fn offers_the_room_that_is_left(disk: &Disk, volume: &str, copies: u64, flags: &[&str]) {
    let mount = Mount::start(volume, flags);
    let offers = |range: std::ops::Range<u64>| {
        assert!(available(&mount) <= 64 * MIB, "{}", available(&mount));
        wait_until(&format!("it offers {range:?}"), || {
            range.contains(&(available(&mount) * copies))
        });
    };
    offers(32 * MIB..64 * MIB);
    let filler = vec![1; 64 << 20];
    assert_eq!(errno(write_durably(disk.path("x"), &filler)), Errno::NOSPC);
    offers(0..4 * MIB);
    fs::remove_file(disk.path("x")).unwrap();
    offers(32 * MIB..64 * MIB);

    let most = available(&mount) / 4 * 3;
    write_durably(mount.path("file"), &noise(1, most as usize)).unwrap();
    offers(0..16 * MIB);
    mount.unmount();
}

#[test]
fn a_local_volume_offers_the_room_on_its_disk() {
    let Some(disk) = Disk::new(64) else { return };
    offers_the_room_that_is_left(&disk, &local(&disk.path("a")), 1, &[]);
}

#[test]
fn a_server_offers_the_room_on_its_disk() {
    let Some(disk) = Disk::new(64) else { return };
    let server = server_on(&disk.path("a"));
    offers_the_room_that_is_left(&disk, &server.url(), 1, &["--write-back"]);
}

#[test]
fn arrays_count_a_disk_that_their_members_share_once() {
    for (kind, copies) in [("linear", 1), ("mirror", 2)] {
        let Some(disk) = Disk::new(64) else { return };
        let (server, other) = (server_on(&disk.path("a")), local(&disk.path("b")));
        let array = create(format!("{kind}:{},{other}", server.url()), "1G");
        offers_the_room_that_is_left(&disk, &array, copies, &[]);
    }
}

#[test]
fn df_answers_with_the_last_figures_while_the_server_is_away() {
    for signal in [Signal::STOP, Signal::KILL] {
        let Some(disk) = Disk::new(64) else { return };
        let mut server = server_on(&disk.path("a"));
        let mount = Mount::start(server.url(), &["--timeout", "2m", "--cache-size", "0"]);
        write_durably(mount.path("file"), &noise(1, 1 << 20)).unwrap();
        server.process.signal(signal);
        let began = Instant::now();
        assert!((32 * MIB..64 * MIB).contains(&available(&mount)));
        assert!(began.elapsed() < Duration::from_secs(30));
    }
}
