use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;

use jbod_tests::*;
use tempfile::TempDir;

use crate::*;

#[track_caller]
fn refusal(arguments: &[&str]) -> String {
    let message = fails(&mut cachefs(arguments));
    assert_eq!(message.lines().count(), 1, "{message}");
    message
}

fn refused_mount(volume: &str) -> String {
    let point = MountPoint::create();
    let message = refusal(&["mount", volume, point.path().to_str().unwrap()]);
    assert!(!point.is_mounted());
    message
}

#[test]
fn a_small_file_survives_a_remount_on_the_classic_device() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let server = stored_server(data.path(), "64K");
    let mount = Mount::start(server.url(), &[]);
    fs::write(mount.path("note"), noise(1, 20_000)).unwrap();
    mount.unmount();
    let mount = Mount::start(server.url(), &[]);
    assert!(fs::read(mount.path("note")).unwrap() == noise(1, 20_000));
}

#[test]
fn sixteen_tebibytes_are_formatted_sparsely() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let server = stored_server(data.path(), "1T");
    let mount = Mount::start(server.url(), &[]);
    let space = rustix::fs::statvfs(mount.root()).unwrap();
    assert!(space.f_bavail * space.f_frsize > 15 << 40);
    write_durably(mount.path("file"), b"bytes").unwrap();
    mount.unmount();
    assert!(bytes_on_disk(data.path()) < 16 << 20);
    assert_clean(&server.url());
}

#[test]
fn a_signal_flushes_and_unmounts_even_during_a_copy() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    for signal in [Signal::INT, Signal::TERM] {
        let mut mount = volume.mount();
        let mut file = File::create(mount.path("copy")).unwrap();
        let piece = noise(2, 5000);
        file.write_all(&piece).unwrap();
        let written = std::thread::scope(|scope| {
            let copy =
                scope.spawn(|| 1 + (0..).take_while(|_| file.write_all(&piece).is_ok()).count());
            assert!(mount.process.stop(signal).success());
            copy.join().unwrap()
        });
        assert!(!mount.point.is_mounted());
        assert_eq!(fs::read_dir(mount.root()).unwrap().count(), 0);
        let mount = volume.mount();
        assert!(
            fs::read(mount.path("copy"))
                .unwrap()
                .starts_with(&piece.repeat(written))
        );
        mount.unmount();
    }
    assert_clean(&volume.name());
}

#[test]
fn a_signal_keeps_what_was_written_to_a_mapped_file() {
    use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
    const LEN: usize = 24 << 20;
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mut mount = volume.mount();
    let file = File::create_new(mount.path("mapped")).unwrap();
    file.set_len(LEN as u64).unwrap();
    let (anywhere, both) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the writes stay inside a mapping of our own, which is not used after the signal.
    unsafe {
        let pages = mmap(anywhere, LEN, both, MapFlags::SHARED, &file, 0).unwrap();
        (0..LEN)
            .step_by(8192)
            .for_each(|at| pages.cast::<u8>().add(at).write(7));
        assert!(mount.process.stop(Signal::TERM).success());
        munmap(pages, LEN).unwrap();
    }
    let stored = fs::read(volume.mount().path("mapped")).unwrap();
    assert_eq!(
        stored
            .iter()
            .step_by(8192)
            .filter(|&&byte| byte == 7)
            .count(),
        LEN / 8192
    );
}

#[test]
fn a_signal_leaves_a_later_mount_in_the_same_place_alone() {
    if !has_fuse() {
        return;
    }
    let volumes = [Local::new(), Local::new()];
    let mut detached = volumes[0].mount();
    let _in_use = File::create(detached.path("file")).unwrap();
    detached.point.detach();
    let _later = Process::start(cachefs(&["mount", &volumes[1].name()]).arg(detached.root()));
    wait_until("it is mounted again", || detached.point.is_mounted());
    assert!(detached.process.stop(Signal::TERM).success());
    assert!(detached.point.is_mounted());
}

#[test]
fn unmount_reports_a_last_flush_that_fails() {
    if !has_fuse() {
        return;
    }
    let mut server = Server::start(["--disk-size", "1M"]);
    let mount = Mount::start(server.url(), &["--timeout", "1s"]);
    server.kill();
    let _ = fs::create_dir(mount.path("lost"));
    let mut message = String::new();
    wait_until("it unmounts", || {
        message = fails(cachefs(&["unmount"]).arg(mount.root()));
        !mount.point.is_mounted()
    });
    assert!(
        message.contains("may be lost") && message.contains(&server.url()),
        "{message}"
    );
}

#[test]
fn a_daemon_takes_relative_paths_and_returns_once_mounted() {
    if !has_fuse() {
        return;
    }
    let point = MountPoint::create();
    let home = point.path().parent().unwrap();
    fs::remove_dir(point.path()).unwrap();
    let run = |arguments: &[&str]| succeeds(cachefs(arguments).current_dir(home));
    run(&["mount", "local:./мой том/", "mnt/", "--daemon"]);
    assert!(point.is_mounted());
    fs::write(point.path().join("file"), "kept").unwrap();
    point.unmount();
    // At once, while the first program may still be flushing.
    run(&["mount", "local:мой том", "./mnt", "--daemon"]);
    assert_eq!(fs::read(point.path().join("file")).unwrap(), b"kept");
    wait_until("it unmounts", || {
        cachefs(&["unmount", "mnt"])
            .current_dir(home)
            .status()
            .unwrap()
            .success()
    });
    assert!(!point.is_mounted());
    run(&["fsck", "local:мой том"]);
}

#[test]
fn a_daemon_that_cannot_mount_says_why() {
    let point = MountPoint::create();
    let message = refusal(&[
        "mount",
        "mirror:",
        point.path().to_str().unwrap(),
        "--daemon",
    ]);
    assert!(message.contains("mirror:"), "{message}");
}

#[test]
fn the_dead_mount_of_a_killed_program_is_cleared_away() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mut killed = volume.mount();
    write_durably(killed.path("file"), b"kept").unwrap();
    let point = killed.root().to_str().unwrap().to_owned();
    assert!(refusal(&["mount", &volume.name(), &point]).contains("already mounted"));
    killed.process.stop(Signal::KILL);
    let mut process = Process::start(&mut cachefs(&["mount", &volume.name(), &point]));
    process.wait_for("it is mounted again", |_| {
        fs::read(killed.path("file")).is_ok_and(|bytes| bytes == b"kept")
    });
    assert!(process.stop(Signal::TERM).success());
    assert!(!killed.point.is_mounted());
}

#[test]
fn a_second_writer_is_refused() {
    if !has_fuse() {
        return;
    }
    let (server, local) = (Server::start(["--disk-size", "1M"]), Local::new());
    for volume in [server.url(), local.name()] {
        let mount = Mount::start(&volume, &[]);
        let message = refused_mount(&volume);
        assert!(
            message.contains("writer") || message.contains("in use"),
            "{message}"
        );
        write_durably(mount.path("file"), b"still mine").unwrap();
        mount.unmount();
    }
}

#[test]
fn an_absent_server_is_named_with_how_to_start_one() {
    let address = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let message = refused_mount(&format!("jbod://{address}"));
    assert!(
        message.contains(&address.to_string()) && message.contains("jbod_server"),
        "{message}"
    );
}

#[test]
fn other_data_is_formatted_only_by_force() {
    let volume = Local::new();
    let (name, image) = (volume.name(), volume.0.path().join("image"));
    let image = image.to_str().unwrap();
    fs::write(image, noise(3, 4096)).unwrap();
    succeeds(program("jbodadm").args(["create", &name, "--size", "16M"]));
    succeeds(program("jbodadm").args(["import", &name, image]));
    assert!(refused_mount(&name).contains("something other"));
    assert!(refusal(&["mkfs", &name]).contains("--force"));
    assert_eq!(
        cachefs(&["fsck", &name]).output().unwrap().status.code(),
        Some(8)
    );
    fs::remove_file(image).unwrap();
    succeeds(program("jbodadm").args(["export", &name, image, "--length", "4K"]));
    assert!(fs::read(image).unwrap() == noise(3, 4096));

    succeeds(&mut cachefs(&["mkfs", &name, "--force"]));
    assert_clean(&name);
    assert!(refusal(&["mkfs", &name]).contains("already holds a file system"));
}

#[test]
fn a_read_only_mount_changes_and_creates_nothing() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let point = MountPoint::create();
    refusal(&[
        "mount",
        &volume.name(),
        point.path().to_str().unwrap(),
        "--read-only",
    ]);
    assert_eq!(fs::read_dir(volume.0.path()).unwrap().count(), 0);
    let mount = volume.mount();
    fs::write(mount.path("file"), "kept").unwrap();
    mount.unmount();
    let mount = Mount::start(volume.name(), &["--read-only"]);
    assert_eq!(errno(fs::write(mount.path("file"), "lost")), Errno::ROFS);
    assert_eq!(fs::read(mount.path("file")).unwrap(), b"kept");
    mount.unmount();
}

#[test]
fn one_process_serves_several_mounts_until_the_last_is_unmounted() {
    if !has_fuse() {
        return;
    }
    let (volumes, second) = ([Local::new(), Local::new()], MountPoint::create());
    let mut first = Mount::start(
        volumes[0].name(),
        &[&volumes[1].name(), second.path().to_str().unwrap()],
    );
    first
        .process
        .wait_for("both are mounted", |_| second.is_mounted());
    fs::write(first.path("file"), "first").unwrap();
    first.point.unmount();
    fs::write(second.path().join("file"), "second").unwrap();
    second.unmount();
    assert!(first.process.wait().success());
    for (volume, content) in volumes.iter().zip(["first", "second"]) {
        assert_eq!(
            fs::read_to_string(volume.mount().path("file")).unwrap(),
            content
        );
    }
}

#[test]
fn a_failure_of_one_source_unmounts_the_others() {
    if !has_fuse() {
        return;
    }
    let (volume, points) = (Local::new(), [MountPoint::create(), MountPoint::create()]);
    let [first, second] = points
        .each_ref()
        .map(|point| point.path().to_str().unwrap());
    let log = fails(&mut cachefs(&[
        "mount",
        &volume.name(),
        first,
        "local:/dev/null/volume",
        second,
    ]));
    assert!(log.contains("cachefs: local:/dev/null/volume"), "{log}");
    assert!(!points[0].is_mounted());
}

#[test]
fn a_mount_may_not_hide_its_own_volume() {
    let point = MountPoint::create();
    let path = point.path().to_str().unwrap();
    assert!(refusal(&["mount", &format!("local:{path}/volume"), path]).contains("would hide"));
}
