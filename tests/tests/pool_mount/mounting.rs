//! `pool:` names in `mount`, `mkfs`, `fsck` and `damaged`.

use std::fs::File;

use rustix::io::Errno;

use crate::*;

#[test]
fn a_missing_volume_is_made_and_formatted_unless_that_is_forbidden() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let point = MountPoint::create();
    let point = point.path().to_str().unwrap();
    for flag in ["--no-create", "--read-only"] {
        let message = machine.refusal(&["mount", HOME, point, flag]);
        assert!(message.contains("home"), "{message}");
    }
    for (source, named) in [
        ("pool:tonk/home", "tonk"),
        ("pool:tank", "pool:tank/NAME"),
        ("pool:tank/home@never", "home"),
    ] {
        let message = machine.refusal(&["mount", source, point]);
        assert!(message.contains(named), "{message}");
    }
    assert!(!machine.jbodadm(&["list", "pool:tank"]).contains("home"));

    let mount = machine.mount(HOME, &["--write-back"]);
    let log = mount.process.log();
    assert!(
        log.contains("created") && log.contains("formatted"),
        "{log}"
    );
    assert!((64 << 20..128 << 20).contains(&available(&mount)));
    fs::write(mount.path("file"), noise(1, 5000)).unwrap();
    mount.unmount();

    let mount = machine.mount(HOME, &["--no-create"]);
    assert!(!mount.process.log().contains("created"));
    assert!(fs::read(mount.path("file")).unwrap() == noise(1, 5000));
    mount.unmount();
}

#[test]
fn a_mount_may_not_hide_a_member() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let message = machine.refusal(&["mount", HOME, "tank"]);
    assert!(message.contains("would hide"), "{message}");
}

#[test]
fn a_snapshot_mounts_read_only_beside_its_volume_and_outlives_that_mount() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let live = machine.mount(HOME, &[]);
    fs::write(live.path("file"), "then").unwrap();
    let snapshot = machine.snapshot("a");
    fs::write(live.path("file"), "now").unwrap();
    let past = machine.mount(&snapshot, &[]);
    live.unmount();
    assert_eq!(text(past.path("file")), "then");
    assert_eq!(errno(File::create(past.path("file"))), Errno::ROFS);
    assert!(!past.path(".snapshots").exists());
    past.unmount();

    let reader = machine.mount(HOME, &["--read-only"]);
    machine.snapshot("b");
    assert_eq!(text(reader.path(".snapshots/a/file")), "then");
    assert_eq!(text(reader.path(".snapshots/b/file")), "now");
    reader.unmount();
}

#[test]
fn a_second_mount_goes_on_when_the_first_is_killed() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let mut first = machine.mount("pool:tank/other", &[]);
    let second = machine.mount(HOME, &[]);
    fs::write(first.path("file"), "synced").unwrap();
    File::open(first.path("file")).unwrap().sync_all().unwrap();
    fs::write(second.path("file"), "before").unwrap();
    machine.snapshot("a");
    assert_eq!(names(second.path(".snapshots/a")), ["file"]);
    fs::write(second.path("file"), "during").unwrap();
    first.process.stop(Signal::KILL);

    machine.snapshot("b");
    assert_eq!(text(second.path(".snapshots/a/file")), "before");
    assert_eq!(text(second.path(".snapshots/b/file")), "during");
    let again = machine.mount("pool:tank/other", &[]);
    second.unmount();
    assert_eq!(text(again.path("file")), "synced");
    again.unmount();
    machine.cachefs(&["fsck", HOME]);
}

#[test]
fn a_snapshot_right_after_umount_has_the_last_write() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let mut mount = machine.mount(HOME, &[]);
    fs::write(mount.path("file"), "last").unwrap();
    mount.point.unmount();
    let snapshot = machine.snapshot("a");
    assert!(mount.process.wait().success());
    assert_eq!(text(machine.mount(&snapshot, &[]).path("file")), "last");
}

#[test]
fn mkfs_fsck_and_damaged_take_volumes_and_snapshots() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let made = machine.cachefs(&["mkfs", HOME]);
    assert!(made.contains("as much as its pool holds"), "{made}");
    let mount = machine.mount(HOME, &[]);
    fs::write(mount.path("file"), noise(1, 50_000)).unwrap();
    let snapshot = machine.snapshot("a");
    for name in [HOME, &snapshot] {
        let found = machine.cachefs(&["damaged", name]);
        assert!(found.contains("no file is affected"), "{found}");
    }
    mount.unmount();

    assert!(machine.refusal(&["mkfs", HOME]).contains("--force"));
    let message = machine.refusal(&["mkfs", &snapshot, "--force"]);
    assert!(message.contains("reading only"), "{message}");
    machine.cachefs(&["mkfs", HOME, "--force"]);
    assert!(machine.cachefs(&["fsck", HOME]).contains("files: 1,"));
    assert!(machine.cachefs(&["fsck", &snapshot]).contains("files: 2,"));
    let mount = machine.mount(HOME, &[]);
    assert!(fs::read(mount.path(".snapshots/a/file")).unwrap() == noise(1, 50_000));
    mount.unmount();
}
