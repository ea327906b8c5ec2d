//! `cachefs sync` on any source, and what the commands and flags refuse.

use std::ptr::null_mut;

use jbod_tests::{MountPoint, Signal};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::*;

#[test]
fn a_sync_of_a_volume_covers_mapped_pages_and_outlasts_a_crash() {
    let Some(site) = Site::new() else { return };
    let volume = format!("local:{}", site.path("volume").display());
    let mut mount = Mount::start(&volume, &["--write-back"]);
    fs::write(mount.path("mapped"), "old").unwrap();
    let mut options = fs::File::options();
    let file = options.read(true).write(true).open(mount.path("mapped"));
    let both = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, covers the three bytes, and is used by nothing else.
    let page = unsafe {
        let page = mmap(null_mut(), 3, both, MapFlags::SHARED, file.unwrap(), 0).unwrap();
        page.cast::<[u8; 3]>().write(*b"new");
        page
    };
    succeeds(&mut cachefs("sync", mount.root()));
    mount.process.stop(Signal::KILL);
    // SAFETY: it is not used again.
    unsafe { munmap(page, 3) }.unwrap();
    drop(mount);

    let mount = Mount::start(&volume, &[]);
    assert_eq!(text(mount.path("mapped")), "new");
    assert_says(
        &fails(&mut cachefs("pin", mount.root())),
        "has no --offline",
    );
    mount.unmount();
}

#[test]
fn a_sync_of_a_directory_reaches_files_that_syncfs_cannot() {
    let Some(site) = Site::new() else { return };
    let far = Mount::start(site.source(), &[]);
    let mount = Mount::start(far.root(), &[]);
    let fsyncs = || {
        let operations = far.stats()["sources"][0]["operations"].take();
        let mut operations = operations.as_array().unwrap().iter();
        operations.find(|it| it["operation"] == "fsync").unwrap()["calls"].clone()
    };
    for name in ["one", "two", "gone"] {
        fs::write(mount.path(name), name).unwrap();
    }
    fs::rename(mount.path("two"), mount.path("moved")).unwrap();
    fs::remove_file(mount.path("gone")).unwrap();
    for _ in 0..2 {
        succeeds(&mut cachefs("sync", mount.root()));
        assert_eq!(fsyncs(), 2);
    }
    site.leave();
    fails(&mut cachefs("sync", mount.root()));
    mount.unmount();
    far.unmount();
}

#[test]
fn mistakes_are_refused_with_the_way_out() {
    let Some(site) = Site::new() else { return };
    let point = MountPoint::create();
    for (source, flags, expected) in [
        (
            "local:volume",
            "--offline --cache-dir cache",
            "a directory or a bucket",
        ),
        (
            "pool:tank/home",
            "--write-later --cache-dir cache",
            "a directory or a bucket",
        ),
        ("the source", "--offline", "add --cache-dir"),
        (
            "the source",
            "--write-later --cache-dir cache --read-only",
            "use --offline",
        ),
        (
            "the source",
            "--write-later --cache-dir cache --sync-writes",
            "leave one out",
        ),
        (".", "--offline --cache-dir cache", "is inside the source"),
        ("typo", "--offline --cache-dir cache", "never seen"),
    ] {
        assert_eq!(
            names(site.path("")),
            ["the source"],
            "before {source} {flags}"
        );
        let mut command = cachefs("mount --daemon", source);
        command.arg(point.path()).args(flags.split(' '));
        assert_says(&fails(command.current_dir(site.path(""))), expected);
    }
    for command in ["pin", "pin --list", "unpin", "discard", "sync"] {
        assert_says(&fails(&mut cachefs(command, point.path())), "findmnt");
    }
}

#[test]
fn a_daemon_keeps_its_changes_in_a_cache_directory_that_was_named_relatively() {
    let Some(site) = Site::new() else { return };
    let point = MountPoint::create();
    let mut command = cachefs(
        "mount --daemon --write-later --cache-dir cache",
        "the source",
    );
    succeeds(command.arg(point.path()).current_dir(site.path("")));
    fs::write(point.path().join("file"), "sent").unwrap();
    succeeds(&mut cachefs("sync", point.path()));
    assert_eq!(text(site.real("file")), "sent");
    wait_until("it is unmounted", || {
        let unmounted = cachefs("unmount", point.path()).output().unwrap();
        unmounted.status.success()
    });
}
