//! `mount.cachefs`, run as mount(8) runs it, and mounts that are in several places.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant};

use jbod_tests::*;

use crate::*;

fn can_mount() -> bool {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root {
        cannot_run("root");
    }
    is_root && has_fuse()
}

/// One of the package's helpers, with the programs under test in its `PATH`.
fn helper(name: &str) -> Command {
    let program = std::path::PathBuf::from(program("cachefs").get_program());
    let path = format!("{}:/usr/bin:/bin", program.parent().unwrap().display());
    let mut command = Command::new(repository().join("packaging/files/usr/sbin").join(name));
    command.env("PATH", path).env("LIBMOUNT_FSTAB", "/dev/null");
    command
}

fn mount(volume: &Local, point: &MountPoint, arguments: &[&str]) -> Command {
    let mut command = helper("mount.cachefs");
    command.arg(volume.name()).arg(point.path()).args(arguments);
    command
}

fn unmount(point: &MountPoint) {
    wait_until("it unmounts", || {
        let mut command = helper("umount.fuse.cachefs");
        command.arg(point.path()).output().unwrap().status.success()
    });
}

/// The line of a mount table that is about `point`.
fn listed(process: &str, point: &MountPoint) -> Option<String> {
    let table = fs::read_to_string(format!("/proc/{process}/mounts")).unwrap();
    let path = format!(" {} ", point.path().display());
    table.lines().find(|it| it.contains(&path)).map(Into::into)
}

fn other_namespace() -> Process {
    let mut process = Process::start(Command::new("unshare").args(["-m", "sleep", "600"]));
    process.wait_for("it has a namespace of its own", |it| {
        fs::read(format!("/proc/{}/comm", it.id())).unwrap() == b"sleep\n"
    });
    process
}

#[test]
fn a_line_of_fstab_makes_no_volume_unless_it_says_so() {
    if !can_mount() {
        return;
    }
    let (volume, point) = (Local::new(), MountPoint::create());
    let fstab = point.path().with_file_name("fstab");
    let line = format!("{} {} cachefs", volume.name(), point.path().display());
    fs::write(&fstab, line + " defaults 0 0\n").unwrap();
    let from_fstab = |options| {
        let mut command = mount(&volume, &point, &["-o", options]);
        command.env("LIBMOUNT_FSTAB", &fstab);
        command
    };
    let message = fails(&mut from_fstab("rw"));
    let advice = format!("`cachefs mkfs {}`", volume.name());
    assert!(message.contains(&advice), "{message}");
    assert_eq!(fs::read_dir(&volume.0).unwrap().count(), 0);

    succeeds(&mut cachefs(&["mkfs", &volume.name()]));
    succeeds(&mut from_fstab("rw"));
    unmount(&point);
    fs::remove_dir_all(volume.0.path().join("volume")).unwrap();
    succeeds(&mut from_fstab("rw,create"));
    unmount(&point);
}

#[test]
fn a_mount_says_when_it_creates_or_formats_and_only_then() {
    if !can_mount() {
        return;
    }
    let (volume, point) = (Local::new(), MountPoint::create());
    let server = Server::start(["--disk-size", "1M"]);
    for (source, created, formatted) in [
        (volume.name(), true, true),
        (volume.name(), false, false),
        (server.url(), false, true),
    ] {
        let mut command = cachefs(&["mount", "--daemon", &source]);
        let output = command.arg(point.path()).env("RUST_LOG", "error").output();
        let log = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(point.is_mounted(), "{log}");
        unmount(&point);
        let says = |what| log.contains(&format!("{what} {source}"));
        assert_eq!((says("created"), says("formatted")), (created, formatted));
    }
}

#[test]
fn generic_options_take_effect_and_unknown_ones_need_the_sloppy_flag() {
    if !can_mount() {
        return;
    }
    let (volume, point) = (Local::new(), MountPoint::create());
    let shown = "lazytime,nodiratime,sync,dirsync,noexec,nosymfollow";
    let options = format!("{shown},iversion,X-mount.mkdir,timeout=1m");
    succeeds(&mut mount(&volume, &point, &["-o", &options]));
    let line = listed("self", &point).unwrap();
    assert!(shown.split(',').all(|it| line.contains(it)), "{line}");
    let script = point.path().join("script");
    fs::write(&script, "#!/bin/sh\n").unwrap();
    fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
    assert_eq!(errno(Command::new(script).status()), Errno::ACCESS);
    unmount(&point);

    let options = "turbo,cache=9,insecure,allow_other,cache-size=8M";
    assert!(fails(&mut mount(&volume, &point, &["-o", options])).contains("turbo"));
    succeeds(&mut mount(&volume, &point, &["-s", "-o", options]));
    assert!(listed("self", &point).unwrap().contains("allow_other"));
    unmount(&point);
}

#[test]
fn a_sync_mount_keeps_names_and_content_across_a_kill() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mut killed = Mount::start(volume.name(), &["--mount-flags=sync", "--write-back"]);
    fs::write(killed.path("file"), b"kept").unwrap();
    fs::rename(killed.path("file"), killed.path("renamed")).unwrap();
    killed.process.stop(Signal::KILL);
    assert_eq!(fs::read(volume.mount().path("renamed")).unwrap(), b"kept");
}

#[test]
fn a_mount_can_be_made_and_ended_in_another_namespace() {
    if !can_mount() {
        return;
    }
    let (volume, point) = (Local::new(), MountPoint::create());
    // A new namespace would keep the mounts of other tests alive.
    let process = other_namespace();
    let id = process.id().to_string();
    succeeds(Command::new("nsenter").args(["-m", "-t", &id, "umount", "-acilt", "fuse.cachefs"]));
    let namespace = format!("/proc/{id}/ns/mnt");
    succeeds(&mut mount(&volume, &point, &["-N", &namespace]));
    assert!(listed(&id, &point).is_some() && !point.is_mounted());
    let mut command = helper("umount.fuse.cachefs");
    succeeds(command.arg(point.path()).args(["-N", &namespace]));
    assert_eq!(listed(&id, &point), None);
}

#[test]
fn unmounting_one_of_two_places_does_not_wait_for_the_other() {
    if !can_mount() {
        return;
    }
    let (volume, bound) = (Local::new(), MountPoint::create());
    let mount = volume.mount();
    fs::create_dir(mount.path("part")).unwrap();
    // The wait was five seconds. One quick try in several shows that it has gone, under any load.
    let is_quick = (0..3).any(|_| {
        let mut bind = Command::new("mount");
        succeeds(bind.arg("--bind").arg(mount.path("part")).arg(bound.path()));
        let start = Instant::now();
        succeeds(cachefs(&["unmount"]).arg(bound.path()));
        start.elapsed() < Duration::from_secs(4)
    });
    assert!(is_quick && !bound.is_mounted());
    fs::write(mount.path("part/file"), b"still served").unwrap();
    mount.unmount();
}
