//! Writes whose flags are not those that their file was opened with.

use std::io::{IoSlice, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use jbod_tests::{Signal, cannot_run, wait_until};
use rustix::fs::{OFlags, fcntl_setfl};
use rustix::io::{Errno, ReadWriteFlags, pwritev2};

use crate::*;

const NOAPPEND: ReadWriteFlags = ReadWriteFlags::from_bits_retain(libc::RWF_NOAPPEND as _);

fn appender(path: PathBuf) -> File {
    File::options()
        .append(true)
        .create(true)
        .open(path)
        .unwrap()
}

fn syncs(mount: &Mount) -> u64 {
    let stats = mount.stats();
    let operations = stats["sources"][0]["operations"].as_array().unwrap();
    let syncs = operations.iter().find(|it| it["operation"] == "fsync");
    syncs.unwrap()["calls"].as_u64().unwrap()
}

#[test]
fn a_synchronous_write_reaches_the_source_with_one_sync_and_a_plain_write_with_none() {
    let Some(site) = Site::new() else { return };
    let volume = Mount::start(format!("local:{}", site.real("volume").display()), &[]);
    let directory = Mount::start(volume.root(), &[]);
    let plain = ReadWriteFlags::empty();
    for mount in [&directory, &volume] {
        for (opened, flags, expected) in [
            (OFlags::empty(), plain, 0),
            (OFlags::empty(), ReadWriteFlags::DSYNC, 1),
            (OFlags::empty(), ReadWriteFlags::SYNC, 1),
            (OFlags::APPEND, ReadWriteFlags::DSYNC, 1),
            (OFlags::DIRECT, ReadWriteFlags::DSYNC, 1),
            (OFlags::DSYNC, plain, 1),
            (OFlags::SYNC, plain, 1),
        ] {
            let opened = opened | OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC;
            let file = rustix::fs::open(mount.path("f"), opened, 0o644.into()).unwrap();
            let before = syncs(&volume);
            assert_eq!(pwritev2(&file, &[IoSlice::new(b"kept")], 0, flags), Ok(4));
            assert_eq!(syncs(&volume) - before, expected, "{opened:?} {flags:?}");
        }
    }
}

#[test]
fn a_write_appends_just_when_it_would_in_the_directory_itself() {
    let Some(site) = Site::new() else { return };
    let probe = pwritev2(
        appender(site.real("probe")),
        &[IoSlice::new(b"?")],
        0,
        NOAPPEND,
    );
    if probe == Err(Errno::OPNOTSUPP) {
        return cannot_run("Linux 6.9");
    }
    let volume = format!("local:{}", site.0.path().join("volume").display());
    let (directory, volume) = (site.mount_with_disk(&[]), Mount::start(volume, &[]));
    let flags = [
        ReadWriteFlags::empty(),
        NOAPPEND,
        NOAPPEND,
        ReadWriteFlags::APPEND,
    ];
    for (name, mount) in [("plain", &directory), ("again", &volume)] {
        let files = [appender(site.real(name)), appender(mount.path("f"))];
        let mut random = fastrand::Rng::with_seed(1);
        for step in 0..300 {
            let size = files[0].metadata().unwrap().len();
            let (action, offset) = (random.usize(..8), random.u64(..size + 9));
            let data = noise(step, random.usize(1..9));
            for file in &files {
                match action {
                    0..4 => {
                        _ = pwritev2(file, &[IoSlice::new(&data)], offset, flags[action]).unwrap()
                    }
                    4 => file.set_len(offset).unwrap(),
                    5 => fcntl_setfl(file, OFlags::empty()).unwrap(),
                    _ => fcntl_setfl(file, OFlags::APPEND).unwrap(),
                }
            }
            assert_reads(mount, "f", &fs::read(site.real(name)).unwrap());
        }
    }
}

#[test]
fn no_append_is_taken_for_a_plain_write_while_others_append_and_look() {
    const LINES: usize = 500;
    let Some(site) = Site::new() else { return };
    let mount = site.mount(&["--attr-ttl=0"]);
    let (mut ours, mut theirs) = (appender(mount.path("log")), appender(site.real("log")));
    let (done, mut their_lines) = (AtomicBool::new(false), 0);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                theirs.write_all(b"t\n").unwrap();
                their_lines += 1;
                mount.path("log").metadata().unwrap();
            }
        });
        let written = (0..LINES).try_for_each(|_| ours.write_all(b"o\n"));
        done.store(true, Ordering::Relaxed);
        written.unwrap();
    });
    let log = fs::read_to_string(site.real("log")).unwrap();
    assert_eq!(
        ["o", "t"].map(|it| log.matches(it).count()),
        [LINES, their_lines]
    );
}

#[test]
fn an_append_after_one_that_timed_out_and_landed_overwrites_nothing() {
    let Some(site) = Site::new() else { return };
    let mut inner = site.mount(&["--attr-ttl=0"]);
    let mount = Mount::start(inner.root(), &[FOR_EVER, "--timeout=5s"]);
    let mut ours = appender(mount.path("log"));
    ours.write_all(b"first ").unwrap();
    inner.process.signal(Signal::STOP);
    wait_until("the source has stopped", || {
        let threads = fs::read_dir(format!("/proc/{}/task", inner.process.id())).unwrap();
        let mut states = threads.flat_map(|it| fs::read_to_string(it?.path().join("stat")));
        states.all(|state| state.contains(") T "))
    });
    let late = ours.write_all(b"late ");
    inner.process.signal(Signal::CONT);
    late.unwrap_err();
    let log = || fs::read_to_string(site.real("log")).unwrap();
    wait_until("it has landed", || log() == "first late ");
    appender(site.real("log")).write_all(b"theirs ").unwrap();
    ours.write_all(b"and the last").unwrap();
    assert_eq!(log(), "first late theirs and the last");
}
