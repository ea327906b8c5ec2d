//! Images of each version, which every later release must read. `docs/formats/blockfs.md` says how
//! they were made. They are never made again.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use blockfs::{Access, FileSystem, Kind, Probe, Seek};
use jbod_device::BlockDevice;
use jbod_device::testing::MemoryDevice;

use crate::rig::*;

async fn load(name: &str) -> Arc<Rig> {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples");
    let image = std::fs::read(samples.join(name)).unwrap();
    let rig = Rig::over(MemoryDevice::new(image.len() as u64));
    rig.poke(0, &image).await;
    assert_eq!(blockfs::probe(&rig.device()).await.unwrap(), Probe::Ours);
    rig
}

/// A sparse sample is its blocks that are not zero, each after its number. The last is there.
async fn load_sparse(name: &str) -> Arc<Rig> {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/samples");
    let rig = Rig::over(MemoryDevice::new(0));
    for entry in std::fs::read(samples.join(name)).unwrap().chunks(8 + 4096) {
        let (number, block) = entry.split_first_chunk().unwrap();
        let at = u64::from_le_bytes(*number) * 4096;
        rig.grow(at + 4096).await.unwrap();
        rig.poke(at, block).await;
    }
    rig
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|offset| (offset % 251) as u8).collect()
}

async fn check_files(fs: &FileSystem) {
    let data = fs.find(ROOT, "data").await;
    assert!(fs.content(data.ino).await == pattern(40_000));
    assert_eq!(
        (data.mode, data.uid, data.gid, data.links),
        (0o4750, 10, 20, 2)
    );
    assert_eq!(data.atime, UNIX_EPOCH - Duration::new(1_000_000_000, 1));
    assert_eq!(data.mtime, UNIX_EPOCH + Duration::new(1_600_000_000, 2));
    assert_eq!(data.ctime, UNIX_EPOCH + Duration::new(1_700_000_000, 3));
    let directory = fs.find(ROOT, "directory").await;
    assert_eq!(fs.find(directory.ino, "второе имя").await.ino, data.ino);

    let names = BTreeSet::from_iter(fs.list_xattrs(data.ino).await.unwrap());
    assert!(names.iter().eq([&b"user.empty"[..], b"user.long"]));
    assert_eq!(fs.get_xattr(data.ino, b"user.empty").await.unwrap(), b"");
    assert!(fs.get_xattr(data.ino, b"user.long").await.unwrap() == pattern(2500));

    let inline = fs.find(ROOT, "inline").await.ino;
    assert_eq!(fs.content(inline).await, "kept in the tree\n");

    // A hole, a block, a hole, and two unwritten blocks.
    let sparse = fs.find(ROOT, "sparse").await;
    assert_eq!(
        (sparse.size, sparse.allocated),
        (2 * TIB + 8 * KIB, 12 * KIB)
    );
    assert_eq!(fs.seek(sparse.ino, 0, Seek::Data).await.unwrap(), Some(TIB));
    assert!(fs.read(sparse.ino, TIB, 4096).await.unwrap() == pattern(4096));
    assert!(fs.read(sparse.ino, 2 * TIB, 8192).await.unwrap() == vec![0; 8192]);
}

async fn check_other_kinds(fs: &FileSystem) {
    for (name, target) in [
        ("short link", "data".into()),
        ("long link", "../".repeat(500)),
    ] {
        let link = fs.find(ROOT, name).await.ino;
        assert_eq!(fs.readlink(link).await.unwrap(), target.as_bytes());
    }
    for (name, kind, rdev) in [
        ("fifo", Kind::Fifo, 0),
        ("socket", Kind::Socket, 0),
        ("character", Kind::CharDevice, 0x103),
        ("block", Kind::BlockDevice, 0x801),
    ] {
        let found = fs.find(ROOT, name).await;
        assert_eq!((found.kind, found.rdev), (kind, rdev));
    }
}

/// Checks what the two samples share. `many` has the files with these numbers.
async fn check(fs: &FileSystem, numbers: std::ops::Range<u32>) {
    check_files(fs).await;
    check_other_kinds(fs).await;
    let many = fs.find(ROOT, "many").await.ino;
    let listing = fs.readdir(many, 0, usize::MAX).await.unwrap();
    let files = listing.iter().filter(|entry| entry.kind == Kind::File);
    assert_eq!(files.count(), numbers.len());
    for number in numbers {
        let file = fs.find(many, &format!("file-{number:03}")).await;
        assert_eq!(fs.content(file.ino).await, number.to_string());
    }
}

#[tokio::test]
async fn the_clean_sample_has_every_kind_of_item_and_can_be_changed() {
    let rig = load("v1-clean.img").await;
    assert_eq!(rig.assert_clean().await.inodes, 162);
    let fs = rig.mount().await;
    check(&fs, 0..150).await;
    fs.put(ROOT, "new", noise(1, 50 * KIB)).await;
    fs.close().await.unwrap();
    rig.assert_clean().await;
    check(&rig.mount().await, 0..150).await;
}

#[tokio::test]
async fn the_crashed_sample_is_replayed_and_its_orphan_and_sweep_are_finished() {
    let rig = load("v1-crashed.img").await;
    let before = rig.assert_clean().await;
    for access in [Access::ReadOnly, Access::ReadWrite] {
        let fs = rig.open(access).await.unwrap();
        check(&fs, 0..110).await;
        let late = fs.find(ROOT, "only in the journal").await.ino;
        assert!(fs.content(late).await == pattern(5000));
        let cut = fs.find(ROOT, "being cut").await;
        assert_eq!(cut.size, 0);
        assert_eq!(cut.allocated > 0, access == Access::ReadOnly);
        fs.close().await.unwrap();
    }
    assert_eq!((before.inodes, rig.assert_clean().await.inodes), (125, 124));
}

#[tokio::test]
async fn both_samples_of_version_1_grow_into_version_2() {
    for (name, numbers) in [("v1-clean.img", 0..150), ("v1-crashed.img", 0..110)] {
        let rig = load(name).await;
        rig.grow(TIB).await.unwrap();
        rig.mount().await.close().await.unwrap();
        assert_eq!(rig.peek(8, 1).await, [2]);
        rig.assert_clean().await;
        check(&rig.mount().await, numbers).await;
    }
}

#[tokio::test]
async fn the_grown_sample_is_replayed_from_its_moved_journal() {
    let rig = load_sparse("v2-crashed.blocks").await;
    rig.assert_clean().await;
    let fs = rig.mount().await;
    check(&fs, 0..150).await;
    for name in ["past the first summary", "only in the journal"] {
        assert!(fs.content(fs.find(ROOT, name).await.ino).await == pattern(5000));
    }
    fs.close().await.unwrap();
    rig.assert_clean().await;
}

#[tokio::test]
async fn the_sample_of_version_3_has_its_access_control_lists() {
    use crate::acls::{ACCESS, DEFAULT};
    let rig = load_sparse("v3-clean.blocks").await;
    rig.assert_clean().await;
    let fs = rig.mount().await;
    // user::rwx user:1000:rw- group::--- mask::rw- other::---
    let list = b"\x02\0\0\0\x01\0\x07\0\xff\xff\xff\xff\x02\0\x06\0\xe8\x03\0\0\
        \x04\0\0\0\xff\xff\xff\xff\x10\0\x06\0\xff\xff\xff\xff\x20\0\0\0\xff\xff\xff\xff";
    let team = fs.find(ROOT, "team").await.ino;
    assert_eq!(fs.acl(team, DEFAULT).await.unwrap().0, list);
    let notes = fs.find(team, "notes").await.ino;
    assert_eq!(fs.acl(notes, ACCESS).await.unwrap(), (list.into(), 0o660));
}
