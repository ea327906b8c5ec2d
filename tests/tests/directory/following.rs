//! The mount shows whatever is at the source's path now.

use std::io;
use std::os::unix::fs::symlink;
use std::process::Command;

use jbod_tests::{MountPoint, Process, cannot_run, errno, program, wait_until};
use rustix::io::Errno;

use crate::*;

/// Tells whether this user may.
fn bind(directory: &Path, point: &MountPoint) -> bool {
    let mut mount = Command::new("mount");
    mount.arg("--bind").arg(directory).arg(point.path());
    let bound = mount.output().unwrap().status.success();
    if !bound {
        cannot_run("the right to make a bind mount");
    }
    bound
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: io::Result<T>) {
    assert_eq!(errno(outcome), Errno::NOTCONN);
}

#[test]
fn a_later_mount_gets_the_writes_and_its_bare_point_never_does() {
    // The mount is the source itself, lies above it, or lies under it.
    for (source, inside) in [("mnt", ""), ("mnt/d", ""), ("", "mnt")] {
        let Some(site) = Site::new() else { return };
        let point = MountPoint::create();
        let source = point.path().with_file_name(source);
        let served = source.join(inside);
        let within = served.strip_prefix(point.path()).unwrap();
        for directory in [served.join("sub"), site.real("").join(within).join("sub")] {
            fs::create_dir_all(directory).unwrap();
        }
        let mut mount = Mount::start(&source, &[FOR_EVER]);
        let top = mount.path(inside);
        top.join("sub").metadata().unwrap();
        for name in ["first", "sub/second"] {
            if !bind(&site.real(""), &point) {
                return;
            }
            fs::write(top.join(name), name).unwrap();
            assert!(site.real("").join(within).join(name).exists());
            // This is not lazy, so nothing may keep it busy.
            point.unmount();
            assert_refused(fs::write(top.join("lost"), ""));
            assert_refused(fs::create_dir(top.join("sub/lost")));
            assert_refused(fs::read_dir(&top));
            mount.root().metadata().unwrap();
        }
        mount.process.wait_for_log("nothing is mounted on");
        let count = |path| fs::read_dir(path).unwrap().count();
        assert_eq!([served.clone(), served.join("sub")].map(count), [1, 0]);
        mount.unmount();
    }
}

#[test]
fn a_new_directory_with_the_name_of_a_mount_point_can_be_used() {
    let Some(site) = Site::new() else { return };
    let point = MountPoint::create();
    if !bind(&site.real(""), &point) {
        return;
    }
    let mount = Mount::start(point.path().parent().unwrap(), &[]);
    point.unmount();
    assert_refused(fs::write(mount.path("mnt/f"), ""));
    wait_until("the clock has moved", || {
        fs::remove_dir(mount.path("mnt")).unwrap();
        fs::create_dir(mount.path("mnt")).unwrap();
        fs::write(mount.path("mnt/f"), "").is_ok()
    });
}

#[test]
fn a_remount_keeps_the_blocks_of_the_same_tree_and_shows_none_to_another() {
    for (source, file) in [("mnt", "a"), ("", "mnt/a")] {
        let Some(site) = Site::new() else { return };
        let point = MountPoint::create();
        let mut mount = None;
        // All have files of one name, size and time. A name that is no address says nothing.
        for (name, seed, is_cached) in [
            ("host:one", 1, false),
            ("host:one", 1, true),
            ("host:two", 2, false),
            ("host:one", 1, true),
            ("s3fs", 3, false),
            ("s3fs", 4, false),
        ] {
            let content = noise(seed, BLOCK);
            let _remote = remote::mount(point.path(), name, &content);
            let source = point.path().with_file_name(source);
            let mount = mount.get_or_insert_with(|| site.cache_for(&source, &[FOR_EVER]));
            let fetched = mount.fetched();
            assert_reads(mount, file, &content);
            assert_eq!(mount.fetched() == fetched, is_cached, "{name}");
            point.unmount();
        }
    }
}

#[test]
fn a_replaced_directory_and_a_retargeted_link_are_followed() {
    let Some(site) = Site::new() else { return };
    let inner = site.mount(&["--attr-ttl=0"]);
    // Files of the second go by their names.
    for top in [site.real("numbered"), inner.path("named")] {
        for name in ["one", "two", "three"] {
            fs::create_dir_all(top.join(name).join("d")).unwrap();
            fs::write(top.join(name).join("d/f"), name).unwrap();
        }
        let link = top.join("link");
        symlink("one", &link).unwrap();
        let mount = site.cache_for(&link, &[FOR_EVER]);
        let held = File::open(mount.path("d/f")).unwrap();
        let check = |content: &str, at: &str| {
            assert_reads(&mount, "d/f", content.as_bytes());
            fs::write(mount.path("d").join(content), "").unwrap();
            assert!(top.join(at).join("d").join(content).exists());
        };
        check("one", "one");
        fs::remove_file(&link).unwrap();
        assert_refused(fs::write(mount.path("new"), ""));
        symlink("two", &link).unwrap();
        check("two", "two");
        assert_eq!(read_at(&held, 0, 9), b"one");
        fs::rename(top.join("two"), top.join("old")).unwrap();
        fs::rename(top.join("three"), top.join("two")).unwrap();
        check("three", "two");
        drop(held);
        mount.unmount();
    }
}

#[test]
fn a_path_that_comes_to_lead_into_the_mount_itself_is_an_error() {
    let Some(site) = Site::new() else { return };
    let content = site.put("d/f", 1, 10);
    let link = site.real("link");
    symlink("d", &link).unwrap();
    let mount = Mount::start(&link, &["--attr-ttl=0"]);
    for target in [mount.path(""), mount.path("below"), "d".into()] {
        fs::remove_file(&link).unwrap();
        symlink(&target, &link).unwrap();
        let found = fs::read(mount.path("f")).ok();
        assert_eq!(found, target.is_relative().then(|| content.clone()));
    }
}

#[test]
fn a_source_that_its_own_mount_hides_is_still_served() {
    if !has_fuse() {
        return;
    }
    for source in ["inside", "../mnt/inside", "../beside"] {
        let point = MountPoint::create();
        fs::create_dir_all(point.path().join(source)).unwrap();
        fs::write(point.path().join(source).join("f"), source).unwrap();
        let mut command = program("cachefs");
        command.current_dir(point.path()).args(["mount", source]);
        let mut process = Process::start(command.arg(point.path()));
        process.wait_for("it is mounted", |_| point.is_mounted());
        assert_eq!(fs::read_to_string(point.path().join("f")).unwrap(), source);
    }
}
