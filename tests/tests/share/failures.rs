//! An owner that restarts, and clients that die or freeze.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use jbod_tests::{has_fuse, noise, wait_until};
use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync, munmap};

use crate::locks::{is_refused, takes};
use crate::*;

#[test]
fn open_files_locks_and_unsynced_changes_outlive_the_owner() {
    if !has_fuse() {
        return;
    }
    let mut owner = Owner::start(&[]);
    let [a, b] = [owner.client(), owner.client()];
    for (round, signal) in [Signal::KILL, Signal::TERM].into_iter().enumerate() {
        let [here, there] = [&a, &b].map(|it| it.path(round.to_string()));
        fs::create_dir(&here).unwrap();
        let append = |directory: &Path| {
            let mut options = File::options();
            options.append(true).create(true);
            options.open(directory.join("log")).unwrap()
        };
        let [mut ours, mut theirs] = [append(&here), append(&there)];
        ours.write_all(b"1").unwrap();
        theirs.write_all(b"2").unwrap();
        ours.write_all(b"3").unwrap();
        fs::write(there.join("draft"), noise(7, 100_000)).unwrap();
        fs::rename(here.join("draft"), here.join("final")).unwrap();
        ours.lock().unwrap();
        assert!(takes(&theirs, 5, 5));

        owner.restart(signal);
        theirs.write_all(b"4").unwrap();
        ours.write_all(b"5").unwrap();
        assert!(is_refused(theirs.try_lock()) && !takes(&ours, 9, 1));
        ours.sync_all().unwrap();
        theirs.sync_all().unwrap();
        let owners = owner.mount.path(round.to_string());
        assert_eq!(fs::read(owners.join("log")).unwrap(), b"12345");
        assert!(fs::read(owners.join("final")).unwrap() == noise(7, 100_000));
        assert_eq!(fs::read_dir(owners).unwrap().count(), 2);
    }
    assert!(report(&a)["connection"]["reconnects"].as_u64() >= Some(2));
    owner.finish([a, b]);
}

#[test]
fn a_client_that_dies_or_freezes_loses_its_locks_and_does_no_harm() {
    if !has_fuse() {
        return;
    }
    let owner = Owner::start(&[]);
    let [mut dead, mut frozen, mut mapper, other] = [(); 4].map(|()| owner.client());
    fs::write(other.path("mapped"), "old").unwrap();
    let (file, anywhere) = (open(mapper.path("mapped")), std::ptr::null_mut());
    let rights = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, and is used within its length until it is unmapped below.
    let mapped = unsafe { mmap(anywhere, 3, rights, MapFlags::SHARED, &file, 0).unwrap() };
    drop(file);
    fs::write(other.path("read"), "old").unwrap();
    let cached = File::open(frozen.path("read")).unwrap();
    let read = || {
        let mut bytes = [0; 3];
        cached.read_exact_at(&mut bytes, 0).unwrap();
        bytes
    };
    assert_eq!(&read(), b"old");
    let [of_dead, of_frozen] = [(&dead, "dead"), (&frozen, "frozen")].map(|(mount, name)| {
        let file = open(mount.path(name));
        file.lock().unwrap();
        file.write_all_at(b"synced", 0).unwrap();
        file.sync_all().unwrap();
        file
    });
    // SAFETY: as above.
    unsafe { mapped.cast::<u8>().write_volatile(b'O') };
    mapper.process.signal(Signal::STOP);
    frozen.process.signal(Signal::STOP);
    dead.process.stop(Signal::KILL);

    for name in ["dead", "frozen"] {
        let file = open(other.path(name));
        file.lock().unwrap();
        assert_eq!(fs::read(other.path(name)).unwrap(), b"synced");
        file.write_all_at(b"newest", 0).unwrap();
    }
    open(other.path("read")).write_all_at(b"new", 0).unwrap();
    fs::write(other.path("mapped"), "new").unwrap();
    mapper.process.signal(Signal::CONT);
    // SAFETY: as above.
    unsafe {
        // It fails, unless the kernel wrote the page before the client froze.
        let _ = msync(mapped, 3, MsyncFlags::SYNC);
        munmap(mapped, 3).unwrap();
    }
    assert_eq!(fs::read(owner.mount.path("mapped")).unwrap(), b"new");
    thread::scope(|scope| {
        let (sender, thread) = std::sync::mpsc::channel();
        let reader = scope.spawn(move || {
            sender
                .send(fs::read_link("/proc/thread-self").unwrap())
                .unwrap();
            read()
        });
        let call = Path::new("/proc")
            .join(thread.recv().unwrap())
            .join("syscall");
        let is_reading = |call: String| call.starts_with(&format!("{} ", libc::SYS_pread64));
        wait_until("the read waits, or the kernel has answered it", || {
            reader.is_finished() || fs::read_to_string(&call).is_ok_and(is_reading)
        });
        frozen.process.signal(Signal::CONT);
        assert_eq!(&reader.join().unwrap(), b"new");
    });
    let late = of_frozen.write_all_at(b"stale!", 0);
    late.and_then(|()| of_frozen.sync_all())
        .expect_err("its lock has gone");
    assert_eq!(fs::read(owner.mount.path("frozen")).unwrap(), b"newest");
    drop((of_dead, of_frozen, cached));
    assert_eq!(fs::read(frozen.path("frozen")).unwrap(), b"newest");
    fs::write(frozen.path("afterwards"), "it works").unwrap();
    assert_eq!(fs::read(other.path("afterwards")).unwrap(), b"it works");
    assert!(report(&owner.mount)["share"]["evictions"].as_u64() >= Some(2));
    owner.finish([other]);
}

#[test]
fn a_disk_cache_outlives_its_mount_and_shows_no_other_history() {
    if !has_fuse() {
        return;
    }
    let (mut owner, cache) = (Owner::start(&[]), TempDir::new().unwrap());
    let flags = ["--cache-dir", cache.path().to_str().unwrap()];
    let read = |owner: &Owner| {
        let client = owner.client_with(&flags);
        let found = (fs::read(client.path("file")).unwrap(), client.fetched());
        client.unmount();
        found
    };
    let write = |owner: &Owner, seed| {
        let file = open(owner.mount.path("file"));
        file.write_all_at(&noise(seed, 200_000), 0).unwrap();
    };
    write(&owner, 1);
    assert!(read(&owner) == (noise(1, 200_000), 200_000));
    assert!(read(&owner) == (noise(1, 200_000), 0));
    write(&owner, 2);
    assert!(read(&owner).0 == noise(2, 200_000));
    // The crash may undo that write, whose version the next one must not take.
    owner.restart(Signal::KILL);
    write(&owner, 3);
    assert!(read(&owner).0 == noise(3, 200_000));
    owner.finish([]);
}
