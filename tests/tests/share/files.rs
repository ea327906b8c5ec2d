//! What one machine has done, the next call on another sees; and what is atomic stays so.

use std::fs::{self, File, Permissions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, symlink};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use jbod_tests::{has_fuse, noise, wait_until};
use rustix::fs::XattrFlags;
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use crate::*;

fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names =
        Vec::from_iter(entries.map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

/// Each step follows a look by `reader`, so that its caches hold what the step makes untrue.
fn sees_each_change(writer: &Path, reader: &Path) {
    fs::create_dir(writer).unwrap();
    let [here, there] = [writer, reader].map(|it| it.join("file"));
    assert!(!there.exists() && names(reader).is_empty());
    fs::write(&here, "first").unwrap();
    assert_eq!(fs::read(&there).unwrap(), b"first");
    assert_eq!(names(reader), ["file"]);

    let (kept_open, mut bytes) = (File::open(&there).unwrap(), [0; 16]);
    let mut read = || {
        let len = kept_open.read_at(&mut bytes, 0).unwrap();
        String::from_utf8(bytes[..len].to_vec()).unwrap()
    };
    assert_eq!(read(), "first");
    let (file, modified) = (open(&here), there.metadata().unwrap().modified().unwrap());
    file.write_all_at(b"F", 0).unwrap();
    file.set_modified(modified).unwrap();
    assert_eq!(read(), "First");
    file.write_all_at(b" time", 5).unwrap();
    assert_eq!(read(), "First time");
    file.set_len(3).unwrap();
    assert_eq!(read(), "Fir");

    fs::set_permissions(&here, Permissions::from_mode(0o640)).unwrap();
    assert_eq!(there.metadata().unwrap().mode() & 0o777, 0o640);
    let colour = || rustix::fs::getxattr(&there, "user.colour", &mut [0; 8][..]).ok();
    assert_eq!(colour(), None);
    rustix::fs::setxattr(&here, "user.colour", b"red", XattrFlags::empty()).unwrap();
    assert_eq!(colour(), Some(3));
    fs::hard_link(&here, writer.join("link")).unwrap();
    assert_eq!(kept_open.metadata().unwrap().nlink(), 2);

    fs::write(writer.join("new"), "second").unwrap();
    fs::rename(writer.join("new"), &here).unwrap();
    assert_eq!(fs::read(&there).unwrap(), b"second");
    fs::remove_file(writer.join("link")).unwrap();
    assert_eq!(read(), "Fir", "it lives on without a name");
    fs::remove_file(&here).unwrap();
    assert!(!there.exists() && names(reader).is_empty());
    symlink("target", &here).unwrap();
    assert_eq!(fs::read_link(&there).unwrap(), Path::new("target"));
}

#[test]
fn a_change_on_any_machine_is_seen_by_the_next_call_on_another() {
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    sees_each_change(&a.path("ab"), &b.path("ab"));
    sees_each_change(&a.path("up"), &owner.mount.path("up"));
    sees_each_change(&owner.mount.path("down"), &b.path("down"));

    fs::write(a.path("mapped"), "old").unwrap();
    let file = File::open(b.path("mapped")).unwrap();
    let (anywhere, len) = (std::ptr::null_mut(), 3);
    // SAFETY: the mapping is read within its length, and only until it is unmapped.
    unsafe {
        let mapped = mmap(anywhere, len, ProtFlags::READ, MapFlags::SHARED, &file, 0).unwrap();
        let shown = || mapped.cast::<[u8; 3]>().read_volatile();
        assert_eq!(&shown(), b"old");
        open(a.path("mapped")).write_all_at(b"new", 0).unwrap();
        wait_until("the mapping shows the change", || &shown() == b"new");
        munmap(mapped, len).unwrap();
    }
    drop(file);
    owner.finish([a, b]);
}

#[test]
fn a_directory_is_shared_as_a_volume_is() {
    if !has_fuse() {
        return;
    }
    let (scratch, directory) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let owner = Owner::of(directory.path().to_str().unwrap().into(), &[], scratch);
    let [a, b] = [owner.client(), owner.client()];
    sees_each_change(&a.path("ab"), &b.path("ab"));
    let content = noise(1, 300_000);
    fs::write(a.path("large"), &content).unwrap();
    [a, b, owner.mount].into_iter().for_each(Mount::unmount);
    assert!(fs::read(directory.path().join("large")).unwrap() == content);
}

#[test]
fn appends_from_three_machines_are_whole_and_in_order() {
    const RECORDS: usize = 60;
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    // They cross the boundaries of pages, where a write through the kernel's cache would be split.
    let record = |writer, number| format!("{writer} {number} {}", "x".repeat(1000 + 97 * number));
    on_each(&[&a, &b, &owner.mount], |writer, root| {
        let log = File::options()
            .append(true)
            .create(true)
            .open(root.join("log"));
        let mut log = log.unwrap();
        for number in 0..RECORDS {
            let line = record(writer, number) + "\n";
            log.write_all(line.as_bytes()).unwrap();
        }
    });
    for mount in [&a, &b, &owner.mount] {
        let mut next = [0; 3];
        for line in fs::read_to_string(mount.path("log")).unwrap().lines() {
            let writer: usize = line[..1].parse().unwrap();
            assert!(line == record(writer, next[writer]), "after {next:?}");
            next[writer] += 1;
        }
        assert_eq!(next, [RECORDS; 3]);
    }
    owner.finish([a, b]);
}

#[test]
fn a_reader_of_a_growing_file_finds_all_that_was_written() {
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    let (mut log, written) = (open(a.path("log")), AtomicUsize::new(0));
    let follower = File::open(b.path("log")).unwrap();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            for _ in 0..60 {
                log.write_all(b"entry").unwrap();
                written.fetch_add(5, SeqCst);
            }
        });
        while !writer.is_finished() {
            let (least, mut bytes) = (written.load(SeqCst), [0; 4096]);
            let len = follower.read_at(&mut bytes, 0).unwrap();
            assert!(len >= least, "{len} of {least} bytes");
            assert!(bytes[..len].chunks(5).all(|it| it == b"entry"));
        }
    });
    drop((log, follower));
    owner.finish([a, b]);
}

#[test]
fn of_machines_that_race_for_a_name_exactly_one_wins() {
    const NAMES: usize = 30;
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    let mounts = [&a, &b, &owner.mount];
    let race = |losing: ErrorKind, step: fn(&Path, usize, usize) -> std::io::Result<()>| {
        let won = on_each(&mounts, |racer, root| {
            let wins = |&name: &usize| match step(root, racer, name) {
                Err(error) if error.kind() == losing => false,
                result => result.map(|()| true).unwrap(),
            };
            Vec::from_iter((0..NAMES).filter(wins))
        });
        let mut won = won.concat();
        won.sort();
        assert_eq!(won, Vec::from_iter(0..NAMES));
    };
    race(ErrorKind::AlreadyExists, |root, _, name| {
        File::create_new(root.join(name.to_string())).map(drop)
    });
    race(ErrorKind::NotFound, |root, racer, name| {
        let mine = root.join(format!("{name} of {racer}"));
        fs::rename(root.join(name.to_string()), mine)
    });
    on_each(&mounts, |racer, root| {
        for name in 0..NAMES {
            let file = open(root.join(format!("common {name}")));
            file.write_all_at(b"x", racer as u64).unwrap();
        }
    });
    for name in 0..NAMES {
        assert_eq!(fs::read(a.path(format!("common {name}"))).unwrap(), b"xxx");
    }
    assert_eq!(names(b.root()).len(), 2 * NAMES);
    owner.finish([a, b]);
}

#[test]
fn a_tree_that_was_read_is_read_again_without_asking_the_owner() {
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    for number in 0..40 {
        fs::write(owner.mount.path(number.to_string()), noise(number, 5000)).unwrap();
    }
    let client = owner.client();
    let round_trips = || {
        report(&client)["connection"]["round_trips"]
            .as_u64()
            .unwrap()
    };
    // On a machine so slow that the lease has to be renewed or has lapsed, the next pass counts.
    wait_until("a pass takes no round trip", || {
        let before = round_trips();
        for name in names(client.root()) {
            let content = fs::read(client.path(&name)).unwrap();
            assert!(content == noise(name.parse().unwrap(), 5000));
        }
        round_trips() == before
    });
    owner.finish([client]);
}
