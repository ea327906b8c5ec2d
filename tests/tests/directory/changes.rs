//! Our own changes, and other people's: what is fetched, kept and noticed.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use jbod_tests::{noise, wait_until};
use rustix::io::Errno;

use crate::*;

/// Overwrites a file in place, at a time that the source can tell from its last change.
fn overwrite(path: &Path, content: &[u8]) {
    let changed = || path.metadata().map(|it| (it.ctime(), it.ctime_nsec())).ok();
    let before = changed();
    wait_until("the clock has moved", || {
        open_for_writing(path).write_all_at(content, 0).unwrap();
        changed() != before
    });
}

#[test]
fn the_last_byte_of_a_huge_file_costs_one_block() {
    let Some(site) = Site::new() else { return };
    let huge = File::create(site.real("huge")).unwrap();
    huge.write_all_at(b"!", (1 << 40) - 1).unwrap();
    let mount = site.mount_with_disk(&["--block-size=4K"]);
    let file = File::open(mount.path("huge")).unwrap();
    assert_eq!(read_at(&file, (1 << 40) - 1, 100), b"!");
    assert_eq!(mount.fetched(), 4096);
}

#[test]
fn a_sequential_reader_is_read_ahead_of_even_with_no_memory_cache() {
    let Some(site) = Site::new() else { return };
    let content = site.put("f", 1, 12 * MIB);
    let mount = site.mount_with_disk(&["--cache-size=0"]);
    let file = File::open(mount.path("f")).unwrap();
    for (number, piece) in content.chunks(BLOCK / 2).enumerate() {
        assert!(read_at(&file, number * BLOCK / 2, BLOCK / 2) == piece);
        if number == 16 {
            wait_until("it is ahead", || mount.fetched() >= 3 * MIB);
        }
    }
    assert_eq!(mount.fetched(), content.len());
}

#[test]
fn a_write_costs_only_its_blocks_and_a_change_of_name_or_mode_none() {
    let Some(site) = Site::new() else { return };
    let mut content = site.put("d/f", 1, 2 * MIB);
    let mount = site.mount_with_disk(&[]);
    assert_reads(&mount, "d/f", &content);
    let file = open_for_writing(mount.path("d/f"));
    file.write_all_at(b"new", 3 * BLOCK as u64 - 1).unwrap();
    content[3 * BLOCK - 1..][..3].copy_from_slice(b"new");
    assert!(fs::read(site.real("d/f")).unwrap() == content);
    assert_reads(&mount, "d/f", &content);
    assert_eq!(mount.fetched(), content.len() + 2 * BLOCK);
    drop(file);
    mount.unmount();

    let mount = site.mount_with_disk(&[]);
    set_mode(mount.path("d/f"), 0o600);
    fs::hard_link(mount.path("d/f"), mount.path("d/g")).unwrap();
    fs::remove_file(mount.path("d/f")).unwrap();
    fs::rename(mount.path("d/g"), mount.path("d/h")).unwrap();
    fs::rename(mount.path("d"), mount.path("e")).unwrap();
    let file = File::open(mount.path("e/h")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    drop(file);
    mount.unmount();

    let mount = site.mount_with_disk(&[]);
    assert_reads(&mount, "e/h", &content);
    assert_eq!(mount.fetched(), 0);
}

#[test]
fn the_next_open_sees_what_others_did() {
    let Some(site) = Site::new() else { return };
    let mount = site.mount_with_disk(&[FOR_EVER]);
    let check = |content: &[u8]| {
        let file = File::open(mount.path("f")).unwrap();
        assert_eq!(file.metadata().unwrap().len(), content.len() as u64);
        assert_reads(&mount, "f", content);
        // This goes through the kernel's page cache.
        let copy = File::create(site.real("copy")).unwrap();
        while rustix::fs::sendfile(&copy, &file, None, MIB).unwrap() > 0 {}
        assert!(fs::read(site.real("copy")).unwrap() == content);
    };
    check(&site.put("f", 1, 300_000));

    let modified = site.real("f").metadata().unwrap().modified().unwrap();
    overwrite(&site.real("f"), &noise(2, 300_000));
    let real = File::open(site.real("f")).unwrap();
    real.set_modified(modified).unwrap();
    check(&noise(2, 300_000));
    check(&site.put("f", 3, 500_000));
    check(&site.put("f", 4, 10));

    let old = File::open(mount.path("f")).unwrap();
    let content = site.put("g", 5, 10);
    fs::rename(site.real("g"), site.real("f")).unwrap();
    check(&content);
    assert_eq!(read_at(&old, 0, 10), noise(4, 10));

    fs::remove_file(site.real("f")).unwrap();
    let gone = File::open(mount.path("f")).unwrap_err();
    assert_eq!(Errno::from_io_error(&gone), Some(Errno::NOENT));
    // The kernel now remembers that there is no such file.
    site.put("f", 6, 100);
    fs::write(mount.path("f"), "short").unwrap();
    check(b"short");
}

#[test]
fn truncating_a_name_spares_the_open_file_that_had_it() {
    let Some(site) = Site::new() else { return };
    let history = site.put("log", 1, 100);
    let mount = site.mount(&[FOR_EVER]);
    let _held = File::open(mount.path("log")).unwrap();
    fs::rename(site.real("log"), site.real("log.1")).unwrap();
    site.put("log", 2, 10);
    let path = CString::new(mount.path("log").to_str().unwrap()).unwrap();
    // SAFETY: the string ends in a zero, and outlives the call.
    assert_eq!(unsafe { libc::truncate(path.as_ptr(), 0) }, 0);
    assert_eq!(fs::read(site.real("log.1")).unwrap(), history);
    assert_eq!(site.real("log").metadata().unwrap().len(), 0);
}

#[test]
fn an_open_that_found_its_file_gone_does_not_blind_the_next() {
    let Some(site) = Site::new() else { return };
    site.put("gone", 1, 10);
    site.put("f", 2, 10);
    let mount = site.mount(&[FOR_EVER]);
    mount.path("gone").metadata().unwrap();
    fs::remove_file(site.real("gone")).unwrap();
    assert!(File::open(mount.path("gone")).is_err());

    let path = mount.path("f");
    path.metadata().unwrap();
    let _held = thread::spawn(move || File::open(path).unwrap())
        .join()
        .unwrap();
    let content = site.put("g", 3, 10);
    fs::rename(site.real("g"), site.real("f")).unwrap();
    assert_reads(&mount, "f", &content);
}

#[test]
fn a_replaced_name_does_not_lead_to_its_old_files_other_link() {
    let Some(site) = Site::new() else { return };
    let old = site.put("a", 1, 10);
    fs::hard_link(site.real("a"), site.real("b")).unwrap();
    let mount = site.mount(&[FOR_EVER]);
    assert_reads(&mount, "a", &old);
    assert_reads(&mount, "b", &old);
    site.put("new", 2, 10);
    fs::rename(site.real("new"), site.real("a")).unwrap();
    assert_reads(&mount, "b", &old);
    fs::write(mount.path("a"), "ours").unwrap();
    assert_eq!(fs::read(site.real("a")).unwrap(), b"ours");
    assert_eq!(fs::read(site.real("b")).unwrap(), old);
}

#[test]
fn one_read_never_mixes_two_versions() {
    let Some(site) = Site::new() else { return };
    let mount = site.mount_with_disk(&[FOR_EVER]);
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let numbers = release.split(['.', '-']).map_while(|it| it.parse().ok());
    if Vec::<u32>::from_iter(numbers) < vec![6, 6] {
        return jbod_tests::cannot_run("Linux 6.6");
    }
    // The kernel splits the second into several requests, of which the first is all cached.
    for (name, cached, len) in [("small", BLOCK, 3 * BLOCK), ("large", MIB, 4 * MIB)] {
        let old = site.put(name, 1, len);
        let file = File::open(mount.path(name)).unwrap();
        for offset in (0..cached).step_by(BLOCK).rev() {
            assert_eq!(read_at(&file, offset, 1), [old[offset]]);
        }
        overwrite(&site.real(name), &noise(2, len));
        let read = read_at(&file, 0, len);
        assert!(read == old || read == noise(2, len), "{name}");
    }
}

#[test]
fn an_open_file_catches_up_after_the_ttl() {
    let Some(site) = Site::new() else { return };
    fs::write(site.real("log"), "one").unwrap();
    let mount = site.mount(&["--attr-ttl=50ms"]);
    let file = File::open(mount.path("log")).unwrap();
    assert_eq!(read_at(&file, 0, 9), b"one");
    fs::write(site.real("log"), "one two").unwrap();
    wait_until("it has grown", || read_at(&file, 0, 9) == b"one two");
}

#[test]
fn with_the_page_cache_small_reads_stay_in_the_kernel_and_others_changes_still_show() {
    let Some(site) = Site::new() else { return };
    let content = site.put("f", 1, BLOCK);
    // With no cache of our own, each byte that the kernel asks for is fetched.
    let mount = site.mount(&["--page-cache", "--cache-size=0", "--attr-ttl=50ms"]);
    let file = File::open(mount.path("f")).unwrap();
    for _ in 0..100 {
        assert!(read_at(&file, 0, BLOCK) == content);
    }
    assert!(mount.fetched() < 10 * BLOCK);
    overwrite(&site.real("f"), &noise(2, BLOCK));
    wait_until("the ttl is over", || {
        read_at(&file, 0, BLOCK) == noise(2, BLOCK)
    });
    overwrite(&site.real("f"), &noise(3, BLOCK));
    assert_reads(&mount, "f", &noise(3, BLOCK));
}

#[test]
fn an_append_never_overwrites_another_writers() {
    let Some(site) = Site::new() else { return };
    let mount = site.mount(&[FOR_EVER]);
    let appender = |path| File::options().append(true).create(true).open(path);
    let mut ours = appender(mount.path("log")).unwrap();
    let mut theirs = appender(site.real("log")).unwrap();
    for _ in 0..2 {
        ours.write_all(b"ours ").unwrap();
        theirs.write_all(b"theirs ").unwrap();
    }
    assert_reads(&mount, "log", b"ours theirs ours theirs ");
}

#[test]
fn attributes_and_listings_are_kept_for_the_ttl() {
    let Some(site) = Site::new() else { return };
    site.put("d/a", 1, 1);
    let (lasting, brief) = (site.mount(&[FOR_EVER]), site.mount(&["--attr-ttl=50ms"]));
    let seen = |mount: &Mount| {
        let count = fs::read_dir(mount.path("d")).unwrap().count();
        (count, mount.path("d/a").metadata().unwrap().len())
    };
    // The first listing makes the kernel ask for the directory's times once more.
    assert_eq!([&lasting, &lasting, &brief].map(seen), [(1, 1); 3]);
    site.put("d/a", 1, 2);
    site.put("d/b", 1, 1);
    wait_until("the change shows", || seen(&brief) == (2, 2));
    assert_eq!(seen(&lasting), (1, 1));
    fs::write(lasting.path("d/c"), "").unwrap();
    assert_eq!(seen(&lasting).0, 3);
}

#[test]
fn a_long_listing_has_each_name_once_with_the_number_of_its_file() {
    let Some(site) = Site::new() else { return };
    let names = BTreeSet::from_iter((0..2500).map(|n| format!("{n:0>40}")));
    site.put(names.first().unwrap(), 0, 0);
    for name in names.iter().skip(1) {
        File::create(site.real(name)).unwrap();
    }
    let inner = site.mount(&[]);
    // A FUSE mount's numbers are not relied on, so this one goes by names.
    let outer = Mount::start(inner.root(), &[]);
    for mount in [&inner, &outer] {
        let entries = Vec::from_iter(fs::read_dir(mount.root()).unwrap().flatten());
        let listed = entries
            .iter()
            .map(|it| it.file_name().into_string().unwrap());
        assert_eq!(entries.len(), names.len());
        assert_eq!(BTreeSet::from_iter(listed), names);
        for entry in entries.iter().step_by(100) {
            assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
        }
    }
}

#[test]
fn files_stay_within_reach_while_their_directory_is_renamed_and_they_are_replaced() {
    let Some(site) = Site::new() else { return };
    site.put("a/inner/f", 1, 10);
    let mount = site.mount(&["--attr-ttl=0"]);
    let (inner, done) = (
        File::open(mount.path("a/inner")).unwrap(),
        AtomicBool::new(false),
    );
    let open = |name, flags| rustix::fs::openat(&inner, name, flags, 0o644.into());
    thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let file = File::from(open("f", rustix::fs::OFlags::RDONLY).unwrap());
                assert_eq!(read_at(&file, 0, 99), noise(1, 10));
            }
        });
        let moved = (0..100).try_for_each(|_| {
            fs::rename(mount.path("a"), mount.path("b"))?;
            fs::write(mount.path("b/inner/new"), noise(1, 10))?;
            fs::rename(mount.path("b/inner/new"), mount.path("b/inner/f"))?;
            fs::rename(mount.path("b"), mount.path("a"))
        });
        done.store(true, Ordering::Relaxed);
        moved.unwrap();
    });
}
