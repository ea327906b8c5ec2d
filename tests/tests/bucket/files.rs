//! Reading and writing the files of a mounted bucket.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::{AsRawFd, IntoRawFd};
use std::os::unix::fs::FileExt;

use hyper::Method;
use jbod_tests::{Signal, noise, wait_until};
use rustix::io::Errno;

use crate::MIB;
use crate::fixture::{Fixture, assert_fails};
use crate::server::{BREAK, DENY, Fault, Seen};

fn close(file: File) -> io::Result<()> {
    // SAFETY: the descriptor is ours, and nothing uses it afterwards.
    match unsafe { libc::close(file.into_raw_fd()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

fn read_at(file: &File, offset: usize, len: usize) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    file.read_exact_at(&mut bytes, offset as u64)
        .map(|()| bytes)
}

#[test]
fn random_changes_read_back_and_reach_the_bucket_with_each_fsync_and_close() {
    let Some(bucket) = Fixture::start(&["--cache-size", "1M"]) else {
        return;
    };
    let mut random = fastrand::Rng::with_seed(1);
    let mut model = noise(0, 700_000);
    bucket.other.put("p/f", &model);
    let mut file = bucket.edit("f");
    for step in 0..300 {
        let at = random.usize(..MIB);
        match random.u8(..20) {
            0 => file.sync_all().unwrap(),
            1 => close(std::mem::replace(&mut file, bucket.edit("f"))).unwrap(),
            2 => {
                model.resize(at, 0);
                file.set_len(at as u64).unwrap();
                continue;
            }
            3..12 => {
                let data = noise(step, random.usize(1..20_000));
                model.resize(model.len().max(at + data.len()), 0);
                model[at..][..data.len()].copy_from_slice(&data);
                file.write_all_at(&data, at as u64).unwrap();
                continue;
            }
            _ => {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                let rest = &model[at.min(model.len())..];
                assert!(
                    read_at(&file, at, rest.len()).unwrap() == rest,
                    "step {step}"
                );
                continue;
            }
        }
        assert!(bucket.other.get("p/f").unwrap() == model, "step {step}");
    }
}

#[test]
fn a_small_read_fetches_one_block_and_a_second_open_nothing() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    let content = noise(1, 2 * MIB);
    bucket.other.put("p/f", &content);
    for _ in 0..2 {
        let file = File::open(bucket.path("f")).unwrap();
        assert_eq!(read_at(&file, MIB + 9, 9).unwrap(), content[MIB + 9..][..9]);
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
    assert_eq!(bucket.server.take_ranges(), ["bytes=1048576-1310719"]);
}

#[test]
fn appending_and_truncating_keep_the_rest_and_the_type() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket
        .other
        .put_with("p/log", "content-type: text/x-log\r\n", "one\n");
    bucket.shell("echo two >> log; : > empty");
    assert_eq!(bucket.other.text("p/log").unwrap(), "one\ntwo\n");
    assert!(bucket.other.head("p/log").contains("text/x-log"));
    assert_eq!(bucket.other.text("p/empty").unwrap(), "");
    bucket.shell("truncate -s 2 log; truncate -s 4 log");
    assert_eq!(bucket.other.text("p/log").unwrap(), "on\0\0");
    assert_fails(bucket.edit("log").set_len(6 << 40), Errno::FBIG);
}

#[test]
fn what_is_written_to_a_mapping_after_close_is_uploaded() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/f", "before");
    let file = bucket.edit("f");
    // SAFETY: a new mapping of six bytes, used only here and before it is unmapped.
    unsafe {
        let (at, access) = (std::ptr::null_mut(), libc::PROT_READ | libc::PROT_WRITE);
        let mapping = libc::mmap(at, 6, access, libc::MAP_SHARED, file.as_raw_fd(), 0);
        assert_ne!(mapping, libc::MAP_FAILED);
        close(file).unwrap();
        mapping.cast::<[u8; 6]>().write(*b"mapped");
        assert_eq!(libc::munmap(mapping, 6), 0);
    }
    wait_until("it is uploaded", || {
        bucket.other.text("p/f").unwrap() == "mapped"
    });
}

#[test]
fn an_open_file_outlives_its_name() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    let content = noise(1, MIB);
    for name in ["p/removed", "p/overwritten"] {
        bucket.other.put(name, &content);
    }
    let files = [bucket.edit("removed"), bucket.edit("overwritten")];
    fs::remove_file(bucket.path("removed")).unwrap();
    fs::write(bucket.path("new"), "new").unwrap();
    fs::rename(bucket.path("new"), bucket.path("overwritten")).unwrap();
    for file in files {
        assert!(read_at(&file, 0, MIB).unwrap() == content);
        file.write_all_at(b"more", MIB as u64).unwrap();
        let again = fs::read(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
        assert!(again.ends_with(b"more"));
        close(file).unwrap();
    }
    assert_eq!(bucket.list(""), ["overwritten"]);
    assert_eq!(bucket.other.text("p/overwritten").unwrap(), "new");
}

#[test]
fn a_failed_upload_is_reported_and_its_data_kept() {
    let Some(bucket) = Fixture::start(&["--attr-ttl", "0s"]) else {
        return;
    };
    let mut file = bucket.create("f");
    file.write_all(b"precious").unwrap();
    bucket.server.fail(Method::PUT, DENY);
    assert_fails(file.sync_all(), Errno::ACCESS);
    assert_fails(file.sync_all(), Errno::ACCESS);
    bucket.server.heal();
    file.sync_all().unwrap();
    assert_eq!(bucket.other.text("p/f").unwrap(), "precious");

    bucket.server.fail(Method::PUT, BREAK);
    file.write_all(b" data").unwrap();
    assert_fails(close(file), Errno::IO);
    assert_eq!(bucket.text("f"), "precious data");
    bucket.server.heal();
    wait_until("it is retried", || {
        bucket.other.text("p/f").unwrap() == "precious data"
    });
}

#[test]
fn an_upload_whose_answer_is_lost_is_not_taken_for_someone_elses() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/f", "0123456789");
    let file = bucket.edit("f");
    file.write_all_at(b"a", 1).unwrap();
    let mut faults = [Fault::LoseAnswer].into_iter();
    let plan =
        move |seen: &Seen| (seen.method == Method::PUT).then(|| faults.next().unwrap_or(BREAK));
    bucket.server.plan(plan);
    assert_fails(file.sync_all(), Errno::IO);
    assert_eq!(bucket.other.text("p/f").unwrap(), "0a23456789");
    bucket.server.heal();
    file.write_all_at(b"b", 2).unwrap();
    close(file).unwrap();
    assert_eq!(bucket.other.text("p/f").unwrap(), "0ab3456789");
}

#[test]
fn stopping_uploads_open_files_or_leaves_them_on_the_local_disk() {
    for works in [true, false] {
        let Some(mut bucket) = Fixture::start(&[]) else {
            return;
        };
        let mut file = bucket.create("f");
        file.write_all(b"open").unwrap();
        if !works {
            bucket.server.fail(Method::PUT, DENY);
        }
        assert_eq!(bucket.mount.process.stop(Signal::TERM).success(), works);
        assert_eq!(bucket.other.text("p/f").as_deref(), works.then_some("open"));
        let log = bucket.mount.process.log();
        let rescued = log.split_once("\"p/f\" is not uploaded; its content is in \"");
        let rescued = rescued.map(|(_, rest)| fs::read(rest.split('"').next().unwrap()).unwrap());
        assert_eq!(rescued, (!works).then(|| b"open".to_vec()));
    }
}

#[test]
fn stopping_fails_if_it_has_to_drop_changes_to_a_replaced_object() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/f", "the first");
    let file = bucket.edit("f");
    file.write_all_at(b"T", 0).unwrap();
    bucket.other.put("p/f", "the other");
    assert!(!bucket.mount.process.stop(Signal::TERM).success());
    assert_eq!(bucket.other.text("p/f").unwrap(), "the other");
}

#[test]
fn a_replaced_object_is_new_to_the_next_open_and_stale_to_the_last() {
    let Some(bucket) = Fixture::start(&["--attr-ttl", "1h"]) else {
        return;
    };
    bucket.other.put("p/f", vec![1; 2 * MIB]);
    let old = File::open(bucket.path("f")).unwrap();
    assert_eq!(read_at(&old, 0, 1).unwrap(), [1]);
    for (byte, len) in [(2, 2 * MIB), (3, 3 * MIB), (4, 10)] {
        bucket.other.put("p/f", vec![byte; len]);
        assert_fails(read_at(&old, 3 * MIB / 2, 1), Errno::STALE);
        assert!(fs::read(bucket.path("f")).unwrap() == vec![byte; len]);
        assert_eq!(read_at(&old, 0, 1).unwrap(), [1]);
    }
    bucket.other.delete("p/f");
    assert_fails(File::open(bucket.path("f")), Errno::NOENT);
}

#[test]
fn someone_elses_version_is_not_overwritten_even_if_the_server_ignores_conditions() {
    let Some(bucket) = Fixture::start(&["--anonymous"]) else {
        return;
    };
    bucket.server.plan(|_| Some(Fault::IgnoreConditions));
    bucket.other.put("p/changed", "the first");
    for (name, mut file) in [
        ("new", bucket.create("new")),
        ("changed", bucket.edit("changed")),
    ] {
        file.write_all(b"ours").unwrap();
        bucket.other.put(&format!("p/{name}"), "the other");
        assert_fails(file.sync_all(), Errno::STALE);
        assert_fails(close(file), Errno::STALE);
        assert_eq!(bucket.text(name), "the other");
    }
    // Only the new file is ours from end to end.
    wait_until("ours is stored beside theirs", || {
        bucket.list("").len() == 3
    });
    let beside = &bucket.list("")[2];
    assert!(beside.starts_with("new.conflict-"), "{beside}");
    assert_eq!(bucket.text(beside), "ours");
}

#[test]
fn our_version_stays_on_the_local_disk_if_its_key_leaves_no_room_beside_theirs() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    // s3s-fs cannot hold a key this long.
    bucket.server.plan(|seen| match seen.method {
        Method::HEAD => Some(Fault::Answer(404, "")),
        Method::PUT if seen.target.ends_with('/') => Some(Fault::Answer(200, "")),
        Method::PUT => Some(Fault::Answer(412, "")),
        _ => None,
    });
    let directory = format!("{}/", "d".repeat(250)).repeat(4);
    fs::create_dir_all(bucket.path(&directory)).unwrap();
    let mut file = bucket.create(&format!("{directory}the last part"));
    file.write_all(b"ours").unwrap();
    assert_fails(close(file), Errno::STALE);
    bucket.mount.process.wait_for_log("our version is in");
    let log = bucket.mount.process.log();
    let (_, rest) = log.split_once("our version is in \"").unwrap();
    assert_eq!(fs::read(rest.split('"').next().unwrap()).unwrap(), b"ours");
}

#[test]
fn a_disk_cache_serves_an_object_after_a_remount_unless_it_was_replaced() {
    let cache = tempfile::TempDir::new().unwrap();
    let flags = ["--cache-dir", cache.path().to_str().unwrap()];
    let Some(mut bucket) = Fixture::start(&flags) else {
        return;
    };
    for name in ["same", "replaced"] {
        bucket.other.put(&format!("p/{name}"), "old");
        assert_eq!(bucket.text(name), "old");
    }
    bucket.remount(&[]);
    bucket.other.put("p/replaced", "new");
    bucket.remount(&flags);
    bucket.server.take_requests();
    assert_eq!(
        [bucket.text("same"), bucket.text("replaced")],
        ["old", "new"]
    );
    assert_eq!(bucket.server.take_ranges().len(), 1);
}

#[test]
fn an_overwritten_object_stays_whole_until_the_new_content_is_uploaded() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/f", "the old content");
    let mut file = bucket.create("f");
    file.write_all(b"new").unwrap();
    assert_eq!(bucket.text("f"), "new");
    assert_eq!(bucket.other.text("p/f").unwrap(), "the old content");
    close(file).unwrap();
    assert_eq!(bucket.other.text("p/f").unwrap(), "new");
    assert_eq!(bucket.server.take_ranges(), [""; 0]);
}

#[test]
fn a_synchronous_write_is_in_the_bucket_when_it_returns() {
    use rustix::fs::OFlags;
    use rustix::io::{ReadWriteFlags, pwritev2};
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    for (name, opened, flags) in [
        ("a", OFlags::empty(), ReadWriteFlags::DSYNC),
        ("b", OFlags::APPEND, ReadWriteFlags::SYNC),
        ("c", OFlags::DIRECT, ReadWriteFlags::DSYNC),
        ("d", OFlags::DSYNC, ReadWriteFlags::empty()),
    ] {
        let opened = opened | OFlags::CREATE | OFlags::WRONLY | OFlags::CLOEXEC;
        let file = rustix::fs::open(bucket.path(name), opened, 0o644.into()).unwrap();
        let write = || pwritev2(&file, &[std::io::IoSlice::new(b"kept")], 0, flags);
        assert_eq!(write(), Ok(4));
        assert_eq!(bucket.other.text(&format!("p/{name}")).unwrap(), "kept");
        bucket.server.fail(Method::PUT, DENY);
        assert_eq!(write(), Err(Errno::ACCESS), "{name}");
        bucket.server.heal();
    }
}
