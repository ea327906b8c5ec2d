//! What `mount`, `mkfs` and `fsck` accept and refuse.

use std::fs;
use std::net::TcpListener;

use jbod_tests::*;
use tempfile::TempDir;

use crate::*;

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
    assert!(space.f_bfree * space.f_frsize > 15 << 40);
    write_durably(mount.path("file"), b"bytes").unwrap();
    mount.unmount();
    assert!(bytes_on_disk(data.path()) < 16 << 20);
    assert_clean(&server.url());
}

#[test]
fn a_daemon_takes_relative_paths_and_returns_once_mounted() {
    if !has_fuse() {
        return;
    }
    let point = MountPoint::named("写 真");
    let home = point.path().parent().unwrap();
    fs::remove_dir(point.path()).unwrap();
    let run = |arguments: &[&str]| succeeds(cachefs(arguments).current_dir(home));
    run(&["mount", "local:./мой том/", "写 真/", "--daemon"]);
    assert!(point.is_mounted());
    fs::write(point.path().join("file"), "kept").unwrap();
    point.unmount();
    // At once, while the first program may still be flushing.
    run(&["mount", "local:мой том", "./写 真", "--daemon"]);
    assert!(run(&["stats", "写 真/"]).contains("мой том"));
    assert_eq!(fs::read(point.path().join("file")).unwrap(), b"kept");
    wait_until("it unmounts", || {
        cachefs(&["unmount", "写 真//"])
            .current_dir(home)
            .status()
            .unwrap()
            .success()
    });
    assert!(!point.is_mounted());
    run(&["fsck", "local:мой том"]);
}

#[test]
fn a_daemon_keeps_a_relative_directory_and_cache() {
    if !has_fuse() {
        return;
    }
    let point = MountPoint::create();
    let home = point.path().parent().unwrap();
    fs::create_dir(home.join("my files")).unwrap();
    fs::write(home.join("my files/é"), "shown").unwrap();
    let mut command = cachefs(&[
        "mount",
        "my files/",
        "mnt/.",
        "--cache-dir=кэш/",
        "--daemon",
    ]);
    succeeds(command.arg("--cache-dir-size=1M").current_dir(home));
    assert_eq!(fs::read(point.path().join("é")).unwrap(), b"shown");
    let image = home.join("кэш/cachefs.image");
    wait_until("it is cached", || {
        fs::read(&image).unwrap().starts_with(b"shown")
    });
    point.unmount();
}

#[test]
fn output_into_a_closed_pipe_ends_quietly() {
    if !has_fuse() {
        return;
    }
    let (volume, point) = (Local::new(), MountPoint::create());
    let (name, path) = (volume.name(), point.path().to_str().unwrap());
    for arguments in [
        &["--help"][..],
        &["--version"],
        &["mkfs", &name],
        &["fsck", &name],
        &["mount", &name, path, "--daemon"],
        &["stats", path],
        &["stats", path, "--json"],
    ] {
        let output = cachefs(arguments).stdout(closed_pipe()).output().unwrap();
        assert!(
            output.status.success() && output.stderr.is_empty(),
            "{output:?}"
        );
    }
    point.unmount();
    let mut command = cachefs(&["mount", &name, path]);
    let mut child = command.stderr(closed_pipe()).spawn().unwrap();
    wait_until("it is mounted", || point.is_mounted());
    point.unmount();
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_source_in_the_place_of_the_mount_point_creates_nothing() {
    let home = TempDir::new().unwrap();
    fs::create_dir(home.path().join("mnt")).unwrap();
    let message = fails(cachefs(&["mount", "mnt", "local:volume"]).current_dir(&home));
    assert!(message.contains("SOURCE MOUNTPOINT"), "{message}");
    assert_eq!(fs::read_dir(&home).unwrap().count(), 1);
}

#[test]
fn the_directory_of_a_volume_is_not_shown_as_plain_files() {
    let volume = Local::new();
    let name = volume.name();
    succeeds(&mut cachefs(&["mkfs", &name]));
    assert!(refused_mount(name.trim_start_matches("local:")).contains("write local:"));
}

#[test]
fn hiding_the_files_of_the_mount_point_is_told() {
    if !has_fuse() {
        return;
    }
    let (source, point) = (TempDir::new().unwrap(), MountPoint::create());
    fs::write(point.path().join("hidden"), "").unwrap();
    let mut process = Process::start(cachefs(&["mount"]).args([source.path(), point.path()]));
    process.wait_for("it is mounted", |_| point.is_mounted());
    assert!(process.log().contains("is not empty"));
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
