//! Directories far below the top.

use std::os::fd::OwnedFd;

use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, renameat, statat};

use crate::*;

fn descend(top: &Path, name: &str, depth: usize) -> OwnedFd {
    (0..depth).fold(File::open(top).unwrap().into(), |above, _| {
        mkdirat(&above, name, Mode::RWXU).unwrap();
        openat(&above, name, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).unwrap()
    })
}

fn open(directory: &OwnedFd, flags: OFlags) -> File {
    let opened = openat(directory, "f", flags | OFlags::CLOEXEC, Mode::RWXU);
    opened.unwrap().into()
}

/// The `read` calls of all kinds that its program has made.
fn reads(mount: &Mount) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{}/io", mount.process.id())).unwrap();
    let count = counts.lines().find_map(|line| line.strip_prefix("syscr: "));
    count.unwrap().parse().unwrap()
}

#[test]
fn a_path_longer_than_the_kernel_takes_works_through_renames_above_it() {
    let Some(site) = Site::new() else { return };
    let (mount, name) = (site.mount(&["--attr-ttl=0"]), "n".repeat(200));
    let deepest = descend(mount.root(), &name, 50);
    let file = open(&deepest, OFlags::CREATE | OFlags::WRONLY);
    file.write_all_at(b"deep", 0).unwrap();
    drop(file);
    fs::rename(mount.path(&name), mount.path("moved")).unwrap();
    assert_eq!(read_at(&open(&deepest, OFlags::RDONLY), 0, 9), b"deep");
    renameat(&deepest, "f", &deepest, "g").unwrap();
    assert_eq!(statat(&deepest, "g", AtFlags::empty()).unwrap().st_size, 4);
}

#[test]
fn opening_a_deep_file_reads_no_more_of_the_cache_disk_than_opening_a_shallow_one() {
    let Some(site) = Site::new() else { return };
    // On a FUSE mount, the cache disk remembers each directory on the way.
    let inner = site.mount(&[FOR_EVER]);
    let mount = site.cache_for(inner.root(), &[FOR_EVER]);
    let [shallow, deep] = [("a", 1), ("b", 100)].map(|(name, depth)| {
        let directory = descend(mount.root(), name, depth);
        open(&directory, OFlags::CREATE);
        let before = reads(&mount);
        (0..200).for_each(|_| _ = open(&directory, OFlags::RDONLY));
        reads(&mount) - before
    });
    assert!(deep < 2 * shallow, "{deep} against {shallow}");
}

#[test]
fn questions_far_down_do_not_ask_the_source_about_each_directory_above() {
    const DEPTH: usize = 100;
    let Some(site) = Site::new() else { return };
    let deep = "d/".repeat(DEPTH);
    site.put(&format!("{deep}f"), 1, 1);
    // Each step of a walk is a request to this one, and each request is a `read`.
    let inner = site.mount(&["--attr-ttl=0"]);
    let mount = Mount::start(inner.root(), &[FOR_EVER]);
    let directory = rustix::fs::open(mount.path(&deep), OFlags::PATH, Mode::empty()).unwrap();
    let before = reads(&inner);
    for name in 0..100 {
        statat(&directory, name.to_string(), AtFlags::empty()).unwrap_err();
    }
    let each = (reads(&inner) - before) / 100;
    assert!(each < DEPTH as u64, "{each} requests for each");
    // Nothing stays open there.
    inner.unmount();
}

#[test]
fn far_down_too_an_open_sees_a_replaced_directory_and_a_question_our_own_rename() {
    let Some(site) = Site::new() else { return };
    let deep = |top: &str| format!("{top}/{}f", "d/".repeat(70));
    for (len, top) in (1..).zip(["a", "b", "c"]) {
        site.put(&deep(top), 1, len);
    }
    let mount = site.mount(&[FOR_EVER]);
    let len = |top| mount.path(deep(top)).metadata().unwrap().len();
    assert_eq!(len("a"), 1);
    fs::rename(mount.path("a"), mount.path("old")).unwrap();
    fs::rename(mount.path("b"), mount.path("a")).unwrap();
    assert_eq!(len("a"), 2);
    fs::rename(site.real("a"), site.real("b")).unwrap();
    fs::rename(site.real("c"), site.real("a")).unwrap();
    assert_reads(&mount, &deep("a"), &noise(1, 3));
}
