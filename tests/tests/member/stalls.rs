//! A disk that hangs for longer than the timeout, and then goes on.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use jbod_tests::{Mount, errno, fails, noise, program, succeeds, wait_until};
use rustix::io::Errno;
use tempfile::TempDir;

use crate::disk::Disk;
use crate::{create, local, server_on, write_durably};

const LEN: usize = 256 << 10;

fn recovers_from_a_stall(disk: &Disk, volume: &str) {
    let mount = Mount::start(volume, &["--timeout", "2s"]);
    let durably = |name, seed| write_durably(mount.path(name), &noise(seed, LEN));
    wait_until("it writes", || durably("contested", 1).is_ok());
    let contested = File::options().write(true).open(mount.path("contested"));
    let contested = contested.unwrap();
    fs::write(mount.path("unflushed"), noise(2, LEN)).unwrap();

    let frozen = disk.freeze();
    let stalled = contested.write_all_at(&noise(3, LEN), 0);
    assert_eq!(errno(stalled.and(contested.sync_all())), Errno::IO);
    rustix::fs::statvfs(mount.root()).unwrap();
    drop(frozen);

    // The write that hung is still on its way, and must not land on top of this one.
    wait_until("it writes again", || {
        let written = contested.write_all_at(&noise(4, LEN), 0);
        written.and_then(|()| contested.sync_all()).is_ok()
    });
    drop(contested);
    wait_until("it makes files", || durably("after", 5).is_ok());
    let refusal = fails(program("cachefs").args(["fsck", volume]));
    assert!(refusal.contains("already has a writer"), "{refusal}");
    mount.unmount();

    succeeds(program("cachefs").args(["fsck", volume]));
    let mount = Mount::start(volume, &[]);
    for (name, seed) in [("unflushed", 2), ("contested", 4), ("after", 5)] {
        let found = fs::read(mount.path(name)).unwrap();
        assert!(found == noise(seed, LEN), "{name}");
    }
    mount.unmount();
}

#[test]
fn a_local_volume_recovers_from_a_stall() {
    let Some(disk) = Disk::new(128) else { return };
    recovers_from_a_stall(&disk, &create(local(&disk.path("a")), "64M"));
}

#[test]
fn a_server_recovers_from_a_stall() {
    let Some(disk) = Disk::new(128) else { return };
    let server = server_on(&disk.path("a"));
    recovers_from_a_stall(&disk, &server.url());
}

#[test]
fn a_linear_array_recovers_from_a_stall() {
    let Some(disk) = Disk::new(128) else { return };
    let [a, b] = ["a", "b"].map(|name| local(&disk.path(name)));
    recovers_from_a_stall(&disk, &create(format!("linear:{a},{b}"), "32M"));
}

#[test]
fn a_mirror_recovers_from_a_stall_of_all_members() {
    let Some(disk) = Disk::new(128) else { return };
    let [a, b] = ["a", "b"].map(|name| local(&disk.path(name)));
    recovers_from_a_stall(&disk, &create(format!("mirror:{a},{b}"), "32M"));
}

#[test]
fn a_mirror_takes_a_member_back_after_its_stall() {
    let Some(disk) = Disk::new(128) else { return };
    let other = TempDir::new().unwrap();
    let (a, b) = (local(&disk.path("a")), local(other.path()));
    let mirror = create(format!("mirror:{a},{b}"), "32M");
    let mount = Mount::start(&mirror, &["--timeout", "2s"]);
    let health = || mount.stats()["sources"][0]["volume"]["health"].clone();
    let frozen = disk.freeze();
    wait_until("it writes without that member", || {
        write_durably(mount.path("file"), &noise(1, LEN)).is_ok()
    });
    assert_eq!(health(), "degraded");
    drop(frozen);
    wait_until("the member is back", || health() == "healthy");
    mount.unmount();
    let alone = Mount::start(format!("mirror:{a}"), &["--degraded"]);
    assert!(fs::read(alone.path("file")).unwrap() == noise(1, LEN));
}
