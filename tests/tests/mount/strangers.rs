//! What a user who did not mount is told.

use std::io::Read;
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{SocketAddr, UnixStream};
use std::os::unix::process::CommandExt;
use std::thread;

use jbod_tests::*;
use rustix::fs::{major, minor};
use rustix::process::Uid;

use crate::*;

const STRANGER: u32 = 61_001;

fn mounted_by_root(volume: &Local) -> Option<Mount> {
    if !rustix::process::geteuid().is_root() {
        cannot_run("root");
        return None;
    }
    has_fuse().then(|| volume.mount())
}

/// Runs `cachefs` with the mount point as its last argument, as a stranger with no programs in `PATH`.
fn refusal_to_stranger(arguments: &[&str], mount: &Mount) -> String {
    // The checkout may be closed to other users.
    let binary = File::open(program("cachefs").get_program()).unwrap();
    let mut command = Command::new(format!("/proc/self/fd/{}", binary.as_raw_fd()));
    command
        .uid(STRANGER)
        .gid(STRANGER)
        .env("PATH", mount.root().with_file_name("none"));
    fails(command.args(arguments).arg(mount.root()))
}

#[test]
fn the_control_channel_tells_a_stranger_nothing() {
    let volume = Local::new();
    let Some(mount) = mounted_by_root(&volume) else {
        return;
    };
    assert_eq!(mount.stats()["sources"][0]["source"], volume.name());
    let device = mount.root().metadata().unwrap().dev();
    let name = format!("cachefs/{}:{}", major(device), minor(device));
    let heard = thread::spawn(move || {
        rustix::thread::set_thread_res_uid(None, Uid::from_raw(STRANGER), None).unwrap();
        let address = SocketAddr::from_abstract_name(name).unwrap();
        UnixStream::connect_addr(&address)
            .unwrap()
            .read(&mut [0])
            .unwrap()
    });
    assert_eq!(heard.join().unwrap(), 0);
    let message = refusal_to_stranger(&["stats"], &mount);
    assert!(message.contains("ask as that user or as root"), "{message}");
}

#[test]
fn a_missing_fusermount3_is_told_with_its_package() {
    let volume = Local::new();
    let Some(mount) = mounted_by_root(&volume) else {
        return;
    };
    let message = refusal_to_stranger(&["unmount"], &mount);
    assert!(message.contains("install the package fuse3"), "{message}");
    assert!(mount.point.is_mounted());
}

#[test]
fn a_directory_that_the_user_may_not_enter_is_refused_as_a_source() {
    let volume = Local::new();
    let Some(mount) = mounted_by_root(&volume) else {
        return;
    };
    let closed = TempDir::new().unwrap();
    std::fs::set_permissions(&closed, PermissionsExt::from_mode(0o700)).unwrap();
    let message = refusal_to_stranger(&["mount", closed.path().to_str().unwrap()], &mount);
    assert!(
        message.contains("cannot cache") && message.contains("Permission denied"),
        "{message}"
    );
}
