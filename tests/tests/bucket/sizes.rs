//! A large file, a long directory, and one pool shared with a volume.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use jbod_tests::{MountPoint, assert_same_tree, noise, program, succeeds, wait_until};
use serde_json::Value;
use tempfile::TempDir;

use crate::fixture::Fixture;
use crate::{MIB, is_full};

#[test]
fn a_tree_copies_in_and_reads_back_equal_through_the_mount_and_another_client() {
    let Some(mut bucket) = Fixture::start(&["--attr-ttl", "1h"]) else {
        return;
    };
    let (large, keys) = if is_full() {
        (300 * MIB, 2500)
    } else {
        (9 * MIB, 30)
    };
    let scratch = TempDir::new().unwrap();
    let tree = scratch.path().join("tree");
    fs::create_dir_all(tree.join("many")).unwrap();
    let small = (0..keys).map(|key| (format!("many/{key}"), key * 7));
    let files: Vec<_> = small.chain([("large".to_owned(), large)]).collect();
    for (name, len) in &files {
        fs::write(tree.join(name), noise(*len as u64, *len)).unwrap();
    }

    succeeds(
        Command::new("cp")
            .arg("-a")
            .arg(&tree)
            .arg(bucket.mount.root()),
    );
    for (name, len) in &files {
        let stored = bucket.other.get(&format!("p/tree/{name}")).unwrap();
        assert!(stored == noise(*len as u64, *len), "{name}");
    }
    bucket.remount(&[]);
    assert_same_tree(&tree, &bucket.path("tree"));
    if is_full() {
        let (mut aws, copy) = (Command::new("aws"), scratch.path().join("copy"));
        let aws = bucket
            .server
            .aim(&mut aws)
            .env("AWS_EC2_METADATA_DISABLED", "true");
        aws.args(["--endpoint-url", &bucket.server.endpoint()]);
        succeeds(
            aws.args(["s3", "sync", "--quiet", "s3://bucket/p/tree"])
                .arg(&copy),
        );
        assert_same_tree(&tree, &copy);
    }
}

#[test]
fn a_listing_of_several_pages_shows_each_name_once_and_can_be_rewound() {
    let Some(bucket) = Fixture::start(&[]) else {
        return;
    };
    let names: Vec<_> = (0..2500).map(|number| format!("{number:04}")).collect();
    bucket.server.add_empty("p", &names);
    bucket.server.take_requests();
    assert_eq!(bucket.list(""), names);
    assert_eq!(bucket.server.take_requests().len(), 3);

    let mut listing = rustix::fs::Dir::new(File::open(bucket.mount.root()).unwrap()).unwrap();
    let cookie = listing.nth(11).unwrap().unwrap().offset();
    assert_eq!(listing.by_ref().count(), 2490);
    listing.seek(cookie).unwrap();
    assert_eq!(listing.next().unwrap().unwrap().file_name(), c"0010");
}

/// Reads the start of a file, and not from the kernel's pages.
fn read_cold(path: &Path, len: usize) -> Vec<u8> {
    let (file, mut bytes) = (File::open(path).unwrap(), vec![0; len]);
    file.sync_all().unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    file.read_exact_at(&mut bytes, 0).unwrap();
    bytes
}

#[test]
fn a_volume_and_a_bucket_share_one_pool() {
    let (pool, large) = if is_full() {
        (64 * MIB, 300 * MIB)
    } else {
        (4 * MIB, 12 * MIB)
    };
    let (scratch, point) = (TempDir::new().unwrap(), MountPoint::create());
    let volume = format!("local:{}/volume", scratch.path().display());
    let flags = [
        &volume,
        point.path().to_str().unwrap(),
        "--cache-size",
        &pool.to_string(),
    ];
    let Some(bucket) = Fixture::start(&flags) else {
        return;
    };
    let stats = || {
        let mut stats = program("cachefs");
        let output = stats.arg("stats").arg(point.path()).arg("--json").output();
        serde_json::from_slice::<Value>(&output.unwrap().stdout).unwrap_or_default()
    };
    wait_until("both are mounted", || stats()["sources"][1].is_object());
    let figure = |source: usize, name: &str| {
        stats()["sources"][source]["tiers"][0][name]
            .as_u64()
            .unwrap() as usize
    };
    let (of_bucket, of_volume) = (0, 1);

    let mut content = noise(1, large);
    bucket.other.put("p/large", &content);
    let (object, file, hot) = (
        bucket.path("large"),
        point.path().join("file"),
        point.path().join("hot"),
    );
    fs::write(&file, &content[..2 * pool]).unwrap();
    fs::write(&hot, &content[..pool / 2]).unwrap();
    for (source, path) in [(of_volume, &file), (of_bucket, &object)] {
        assert!(read_cold(path, 2 * pool) == content[..2 * pool]);
        let held = figure(source, "held_bytes");
        println!("{} holds {held} of {pool} bytes", path.display());
        assert!(held > pool / 100 * 85 && held <= pool, "{held}");
    }

    (0..2).for_each(|_| drop(read_cold(&hot, pool / 2)));
    let (hits, loads) = (figure(of_volume, "hits"), figure(of_volume, "loads"));
    let edited = bucket.edit("large");
    content[large / 2..][..4096].fill(7);
    edited.write_all_at(&[7; 4096], large as u64 / 2).unwrap();
    edited.sync_all().unwrap();
    assert!(read_cold(&hot, pool / 2) == content[..pool / 2]);
    assert!(figure(of_volume, "hits") > hits);
    assert_eq!(figure(of_volume, "loads"), loads);
    assert_eq!(figure(of_bucket, "write_backs"), 1);
    assert!(bucket.other.get("p/large").unwrap() == content);

    let peak = bucket.mount.process.peak_memory();
    println!("the process took at most {} MiB", peak / MIB);
    assert!(peak < pool + 100 * MIB);
}
