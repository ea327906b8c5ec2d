//! Changes that a bucket did not take stay on the local disk, and the next mount names them.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Instant;

use hyper::Method;
use jbod_tests::{Signal, bytes_on_disk, noise};

use crate::MIB;
use crate::fixture::Fixture;
use crate::server::{BUSY, DENY, Fault};

const IMPATIENT: [&str; 2] = ["--timeout", "3s"];

#[test]
fn changes_to_part_of_an_object_outlive_an_unmount_while_the_bucket_is_away() {
    let Some(mut bucket) = Fixture::start(&IMPATIENT) else {
        return;
    };
    let mut content = noise(1, 4 * MIB);
    bucket.other.put("p/log", &content);
    let file = bucket.edit("log");
    file.write_all_at(b"edit", 10).unwrap();
    file.write_all_at(b"appended", content.len() as u64)
        .unwrap();
    content[10..14].copy_from_slice(b"edit");
    content.extend(b"appended");
    bucket.server.plan(|_| Some(Fault::LoseAnswer));
    assert!(!bucket.mount.process.stop(Signal::TERM).success());
    drop(file);
    let [kept] = &bucket.server.unsaved()[..] else {
        panic!("{}", bucket.mount.process.log());
    };
    assert!(fs::read(kept).unwrap().ends_with(b"\0appended"));
    assert!(bytes_on_disk(kept) < MIB as u64);
    assert_eq!(fs::metadata(kept).unwrap().mode() & 0o777, 0o600);

    // The next mount fills the rest in, and its advice works.
    bucket.server.heal();
    bucket.mount_again(&[]);
    let named = format!("\"p/log\" is not uploaded; its content is in {kept:?}");
    bucket.mount.process.wait_for_log(&named);
    bucket.remount(&["--read-only"]);
    bucket.mount.process.wait_for_log(&named);
    bucket.remount(&[]);
    bucket.shell(&format!("cp {kept:?} log; rm {kept:?}"));
    assert!(bucket.other.get("p/log").unwrap() == content);
    bucket.remount(&[]);
    bucket.mount.process.wait_for_log("is mounted");
    assert!(!bucket.mount.process.log().contains("cachefs-unsaved"));
}

#[test]
fn a_change_is_kept_whole_if_the_bucket_can_still_be_read() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/log", "one two");
    let file = bucket.edit("log");
    file.set_len(3).unwrap();
    file.write_all_at(b"!", 4).unwrap();
    bucket.server.fail(Method::PUT, DENY);
    assert!(!bucket.mount.process.stop(Signal::TERM).success());
    assert_eq!(fs::read(&bucket.server.unsaved()[0]).unwrap(), b"one\0!");
}

#[test]
fn a_change_to_a_replaced_object_is_kept_and_never_mixed_with_the_new_one() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    bucket.other.put("p/f", "first");
    let file = bucket.edit("f");
    file.write_all_at(b"ours", 5).unwrap();
    bucket.other.put("p/f", "other");
    drop(file);
    bucket.mount.process.wait_for_log("bytes 5..9");
    bucket.remount(&[]);
    bucket.mount.process.wait_for_log("cannot be filled in");
    let kept = fs::read(&bucket.server.unsaved()[0]).unwrap();
    assert_eq!(kept, b"\0\0\0\0\0ours");
}

#[test]
fn an_unmount_waits_for_an_absent_bucket_once_however_many_files_it_has() {
    let Some(mut bucket) = Fixture::start(&IMPATIENT) else {
        return;
    };
    let files: Vec<_> = (0..100).map(|n| bucket.create(&n.to_string())).collect();
    for mut file in &files {
        file.write_all(b"new").unwrap();
    }
    bucket.server.take_requests();
    bucket.server.plan(|_| Some(BUSY));
    let start = Instant::now();
    assert!(!bucket.mount.process.stop(Signal::TERM).success());
    let requests = bucket.server.take_requests().into_iter();
    let tried: std::collections::HashSet<_> = requests.map(|seen| seen.target).collect();
    assert!(tried.len() < 40, "{} in {:?}", tried.len(), start.elapsed());
    drop(files);

    bucket.server.heal();
    bucket.mount_again(&[]);
    let has_all = |log: String| log.matches("is not uploaded; its content is in").count() == 100;
    (bucket.mount.process).wait_for("each is named", |process| has_all(process.log()));
}

#[test]
fn a_file_that_has_no_note_is_named_too() {
    let Some(mut bucket) = Fixture::start(&[]) else {
        return;
    };
    let staging = bucket.server.staging();
    fs::write(staging.join("cachefs-unsaved-abcdef"), "old").unwrap();
    fs::write(staging.join("cachefs-unsaved-ghijkl"), "new").unwrap();
    fs::write(
        staging.join("cachefs-note-ghijkl.json"),
        "{\"cachefs-unsaved\": 2}",
    )
    .unwrap();
    bucket.remount(&[]);
    for name in ["cachefs-unsaved-abcdef", "cachefs-unsaved-ghijkl"] {
        bucket.mount.process.wait_for_log(name);
    }
}
