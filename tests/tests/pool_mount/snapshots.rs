//! `MOUNTPOINT/.snapshots`.

use std::collections::BTreeSet;
use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::os::unix::process::CommandExt;

use rustix::fs::{FallocateFlags, XattrFlags};
use rustix::io::Errno;
use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

use crate::*;

#[test]
fn a_snapshot_holds_all_that_was_written_and_copying_from_it_restores_that() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let (mount, original) = (machine.mount(HOME, &[]), machine.path("original"));
    fs::create_dir_all(original.join("deep/er")).unwrap();
    fs::write(original.join("deep/er/large"), noise(1, 300_000)).unwrap();
    fs::hard_link(original.join("deep/er/large"), original.join("link")).unwrap();
    symlink("deep/er", original.join("way")).unwrap();
    let sparse = File::create(original.join("sparse")).unwrap();
    sparse.write_all_at(b"end", 5 << 20).unwrap();
    let copy = |from: &Path, to: &Path| succeeds(Command::new("cp").arg("-aT").args([from, to]));
    let (live, past) = (mount.path("tree"), mount.path(".snapshots/monday/tree"));
    copy(&original, &live);
    rustix::fs::setxattr(live.join("link"), "user.a", b"b", XattrFlags::empty()).unwrap();
    let mut still_open = File::create(mount.path("log")).unwrap();
    still_open.write_all(b"never synced").unwrap();

    let snapshot = machine.snapshot("monday");
    still_open.write_all(b", and later").unwrap();
    drop(still_open);
    fs::write(live.join("link"), noise(2, 300_000)).unwrap();
    fs::remove_file(live.join("sparse")).unwrap();
    assert_eq!(names(mount.root()), ["log", "tree"]);
    assert_eq!(text(mount.path(".snapshots/monday/log")), "never synced");
    assert_same_tree(&original, &past);
    assert!(fs::read(live.join("link")).unwrap() == noise(2, 300_000));

    let number = |path: PathBuf| fs::metadata(path).unwrap().ino();
    assert_ne!(number(past.join("link")), number(live.join("link")));
    assert_eq!(number(past.join("link")), number(past.join("way/large")));
    let mut value = [0; 8];
    let len = rustix::fs::getxattr(past.join("link"), "user.a", &mut value).unwrap();
    assert_eq!(&value[..len], b"b");
    copy(&past, &live);
    assert_same_tree(&original, &live);
    machine.cachefs(&["fsck", &snapshot]);
    mount.unmount();
}

#[test]
fn what_another_process_takes_or_destroys_shows_at_once() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let mount = machine.mount(HOME, &[]);
    let (top, file) = (mount.path(".snapshots"), mount.path(".snapshots/a/file"));
    for content in ["first", "other"] {
        assert!(names(&top).is_empty() && !file.exists());
        fs::write(mount.path("file"), content).unwrap();
        fs::write(mount.path("unread"), content).unwrap();
        let snapshot = machine.snapshot("a");
        assert_eq!(names(&top), ["a"]);
        assert_eq!(text(&file), content);

        let unread = File::open(file.with_file_name("unread")).unwrap();
        machine.jbodadm(&["destroy", &snapshot]);
        assert!(!file.exists());
        assert_eq!(errno(unread.read_at(&mut [0; 5], 0)), Errno::STALE);
    }
    mount.unmount();
}

#[test]
fn more_snapshots_than_stay_open_can_be_read_in_turns() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let mount = machine.mount(HOME, &["--cache-size", "0"]);
    let mut files = Vec::new();
    for number in 0..10 {
        fs::write(mount.path("file"), noise(number, 3 << 18)).unwrap();
        machine.snapshot(&number.to_string());
        files.push(File::open(mount.path(format!(".snapshots/{number}/file"))).unwrap());
    }
    for at in [2 << 18, 0] {
        for (number, file) in (0..).zip(&files) {
            let mut piece = [0; 100];
            file.read_exact_at(&mut piece, at as u64).unwrap();
            assert_eq!(piece, noise(number, 3 << 18)[at..][..100]);
        }
    }
    drop(files);
    let mut find = Command::new("find");
    find.args([mount.root(), &mount.path(".snapshots")]);
    let numbers = succeeds(find.args(["-printf", "%i\n"]));
    assert_eq!(BTreeSet::from_iter(numbers.lines()).len(), 3 + 2 * 10);
    mount.unmount();
}

#[test]
fn nothing_in_it_can_be_changed() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let mount = machine.mount(HOME, &[]);
    let (live, top) = (mount.path("file"), mount.path(".snapshots"));
    fs::write(&live, "kept").unwrap();
    fs::create_dir(mount.path("empty")).unwrap();
    machine.snapshot("a");
    let (root, path) = (top.join("a"), top.join("a/file"));
    let file = File::options().read(true).write(true).open(&path).unwrap();
    let changes = [
        file.write_all_at(b"lost", 0),
        file.set_len(0),
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 9000).map_err(Into::into),
        rustix::fs::fsetxattr(&file, "user.a", b"", XattrFlags::empty()).map_err(Into::into),
        fs::write(&path, ""),
        fs::write(root.join("new"), ""),
        fs::set_permissions(&path, Permissions::from_mode(0o600)),
        fs::set_permissions(&top, Permissions::from_mode(0o700)),
        fs::remove_file(&path),
        fs::remove_dir(root.join("empty")),
        fs::remove_dir(&top),
        fs::rename(&path, mount.path("out")),
        fs::rename(&live, root.join("in")),
        fs::rename(mount.path("empty"), &top),
        fs::hard_link(&live, root.join("in")),
    ];
    for (number, change) in changes.into_iter().enumerate() {
        assert_eq!(errno(change), Errno::ROFS, "change {number}");
    }
    // The kernel refuses these itself, unless root asks.
    for change in [fs::create_dir(top.join("b")), fs::remove_dir(&root)] {
        assert!([Errno::ROFS, Errno::ACCESS].contains(&errno(change)));
    }
    assert_eq!(errno(fs::hard_link(&path, mount.path("out"))), Errno::XDEV);
    assert_eq!(text(&path), "kept");

    let (anywhere, both) = (std::ptr::null_mut(), ProtFlags::READ | ProtFlags::WRITE);
    // SAFETY: the mapping is new, has room for the byte, and is not used after it has ended.
    unsafe {
        let page = mmap(anywhere, 4, both, MapFlags::SHARED, &file, 0).unwrap();
        page.cast::<u8>().write(b'w');
        assert!(msync(page, 4, MsyncFlags::SYNC).is_err());
        munmap(page, 4).unwrap();
    }
    drop(file);
    wait_until("the kernel has dropped the page", || text(&path) == "kept");
    assert_eq!(text(&live), "kept");
    mount.unmount();
}

#[test]
fn the_permissions_are_those_that_the_files_had_then() {
    let Some(machine) = Machine::with_pool().filter(|_| is_root()) else {
        return;
    };
    let mount = machine.mount(HOME, &["--allow-other"]);
    let chmod = |name, mode| fs::set_permissions(mount.path(name), Permissions::from_mode(mode));
    fs::write(mount.path("file"), "").unwrap();
    for (snapshot, root, file) in [
        ("open", 0o755, 0o644),
        ("private-file", 0o755, 0o600),
        ("private-root", 0o700, 0o644),
    ] {
        chmod("", root).and(chmod("file", file)).unwrap();
        machine.snapshot(snapshot);
    }
    chmod("", 0o755).and(chmod("file", 0o666)).unwrap();
    let read = |snapshot: &str| {
        let mut cat = Command::new("cat");
        cat.uid(61_002).gid(61_002).env("LC_ALL", "C");
        cat.arg(mount.path(format!(".snapshots/{snapshot}/file")));
        cat
    };
    succeeds(&mut read("open"));
    for snapshot in ["private-file", "private-root"] {
        assert!(fails(&mut read(snapshot)).contains("Permission denied"));
    }
    mount.unmount();
}

#[test]
fn a_volume_keeps_a_snapshots_folder_of_its_own_until_that_is_renamed() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    let plain = machine.member("plain");
    let mount = machine.mount(&plain, &[]);
    fs::create_dir(mount.path(".snapshots")).unwrap();
    fs::write(mount.path(".snapshots/mine"), "real").unwrap();
    mount.unmount();
    machine.jbodadm(&["export", &plain, "image"]);
    machine.jbodadm(&["create", HOME]);
    machine.jbodadm(&["import", HOME, "image"]);

    let mut mount = machine.mount(HOME, &[]);
    mount.process.wait_for_log("rename it");
    machine.snapshot("a");
    assert_eq!(names(mount.root()), [".snapshots"]);
    assert_eq!(names(mount.path(".snapshots")), ["mine"]);
    fs::write(mount.path(".snapshots/more"), "").unwrap();
    fs::rename(mount.path(".snapshots"), mount.path("old")).unwrap();
    assert_eq!(names(mount.root()), ["old"]);
    assert_eq!(text(mount.path(".snapshots/a/.snapshots/mine")), "real");
    mount.unmount();
}

#[test]
fn a_snapshot_with_no_file_system_fails_alone() {
    let Some(machine) = Machine::with_pool() else {
        return;
    };
    machine.jbodadm(&["create", HOME]);
    machine.snapshot("blank");
    let mut mount = machine.mount(HOME, &[]);
    machine.snapshot("formatted");
    assert_eq!(names(mount.path(".snapshots")), ["blank", "formatted"]);
    let blank = fs::metadata(mount.path(".snapshots/blank"));
    assert_eq!(errno(blank), Errno::IO);
    mount.process.wait_for_log("cannot open the snapshot blank");
    assert!(names(mount.path(".snapshots/formatted")).is_empty());
    mount.unmount();
}
