//! Recognising, making and opening a file system.

use std::sync::Arc;

use blockfs::{Access, Error, FsckMode, NewNode, Probe, mkfs, probe};
use jbod_device::testing::MemoryDevice;
use parking_lot::Mutex;

use crate::assert_fails;
use crate::rig::{Call, Fate, KIB, MIB, OWNER, ROOT, Rig, Shortcuts, TIB, fresh, noise};

#[tokio::test]
async fn a_device_is_blank_only_if_its_first_and_last_mebibyte_are() {
    let places = [
        (MIB - 1, false),
        (MIB, true),
        (3 * MIB - 1, true),
        (3 * MIB, false),
    ];
    for (at, blank) in places {
        let rig = Rig::over(MemoryDevice::new(4 * MIB));
        rig.poke(at, &[1]).await;
        let expected = if blank { Probe::Blank } else { Probe::Foreign };
        assert_eq!(probe(&rig.device()).await.unwrap(), expected);
        assert_fails!(rig.open(Access::ReadWrite), Error::NotFormatted { .. });
    }
}

#[tokio::test]
async fn a_newer_version_is_refused_by_name() {
    let rig = Rig::formatted(MIB).await;
    let mut superblock = rig.peek(0, 252).await;
    superblock[8] = 4;
    superblock.extend(crc_fast::crc32_iscsi(&superblock).to_le_bytes());
    rig.poke(0, &superblock).await;
    let device = rig.device();
    assert_eq!(probe(&device).await.unwrap(), Probe::Newer { version: 4 });
    assert_fails!(rig.open(Access::ReadOnly), Error::Newer { version: 4, .. });
    assert_fails!(
        blockfs::fsck(&device, FsckMode::Repair),
        Error::Newer { .. }
    );
}

#[tokio::test]
async fn a_device_that_is_too_small_or_has_shrunk_is_refused() {
    for size in [0, 100, 256 * KIB - 1] {
        let device = Rig::over(MemoryDevice::new(size)).device();
        assert_eq!(probe(&device).await.unwrap(), Probe::Blank);
        assert_fails!(mkfs(&device, OWNER), Error::TooSmall { .. });
    }
    let (_, smallest) = fresh(256 * KIB).await;
    smallest.put(ROOT, "file", noise(0, 64 * KIB)).await;

    let shrunk = Rig::over(MemoryDevice::new(MIB));
    let start = Rig::formatted(2 * MIB).await.peek(0, MIB).await;
    shrunk.poke(0, &start).await;
    assert_fails!(shrunk.open(Access::ReadOnly), Error::TooSmall { .. });
}

#[tokio::test]
async fn an_interrupted_mkfs_leaves_a_device_that_can_be_formatted_or_opened() {
    let rig = Rig::over(MemoryDevice::new(MIB));
    let cuts = Arc::new(Mutex::new(Vec::new()));
    let list = cuts.clone();
    rig.hook(move |_, memory| {
        list.lock()
            .extend((0..8).map(|seed| memory.after_power_cut(seed)));
        Fate::Done
    });
    mkfs(&rig.device(), OWNER).await.unwrap();
    let (cuts, mut seen) = (std::mem::take(&mut *cuts.lock()), Vec::new());
    for left in cuts.into_iter().map(Rig::over) {
        let found = probe(&left.device()).await.unwrap();
        match found {
            Probe::Blank | Probe::Unfinished => {}
            Probe::Ours => _ = left.assert_clean().await,
            other => panic!("{other:?}"),
        }
        seen.push(found);
    }
    assert!(seen.contains(&Probe::Unfinished) && seen.contains(&Probe::Ours));
}

#[tokio::test]
async fn nothing_of_an_earlier_file_system_comes_back() {
    let (rig, fs) = fresh(MIB).await;
    fs.make(ROOT, "old", NewNode::File).await;
    fs.sync().await.unwrap();
    let old_id = fs.id();
    drop(fs);
    mkfs(&rig.device(), OWNER).await.unwrap();
    drop(rig.mount().await);

    let fs = rig.mount().await;
    assert_ne!(fs.id(), old_id);
    assert_eq!(fs.readdir(ROOT, 2, 10).await.unwrap(), []);
    let root = fs.attributes(ROOT).await.unwrap();
    assert_eq!(
        (root.uid, root.gid, root.mode),
        (OWNER.uid, OWNER.gid, 0o755)
    );
}

#[tokio::test]
async fn mkfs_and_mount_make_the_same_few_calls_on_any_size() {
    for size in [MIB, 16 * TIB, 1024 * TIB, 1 << 62] {
        let (rig, fs) = fresh(size).await;
        assert!(rig.calls().len() <= 18);
        let usage = fs.statfs().await.unwrap();
        assert!(usage.available_blocks * 4096 > size / 10 * 8, "{usage:?}");
    }
}

#[tokio::test]
async fn a_read_only_mount_and_a_check_see_the_journal_and_write_nothing() {
    let (rig, fs) = fresh(MIB).await;
    let ino = fs.put(ROOT, "file", noise(0, 5000)).await;
    fs.sync().await.unwrap();
    let rig = rig.cut(0);
    rig.assert_clean().await;
    let fs = rig.open(Access::ReadOnly).await.unwrap();
    assert!(fs.content(ino).await == noise(0, 5000));
    assert_fails!(fs.write(ino, 0, "x".into()), Error::ReadOnly);
    assert_fails!(fs.truncate(ino, 6000), Error::ReadOnly);
    assert_fails!(fs.unlink(ROOT, b"file"), Error::ReadOnly);
    fs.sync().await.unwrap();
    fs.close().await.unwrap();
    assert_fails!(fs.attributes(ino), Error::Closed);
    assert!(rig.calls().iter().all(|call| matches!(call, Call::Read(_))));
}
