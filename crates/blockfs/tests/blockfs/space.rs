//! A full volume refuses cleanly, lets things be deleted, and gets all its space back.

use blockfs::{Error, Fallocate, FileSystem, Ino, NewNode};
use jbod_device::{Address, Extent};

use crate::assert_fails;
use crate::rig::{Call, KIB, MIB, OWNER, ROOT, Shortcuts, fresh, noise};
use crate::workload::empty;

/// Appends to a file until no block is left, and gives its size.
async fn fill(fs: &FileSystem, ino: Ino) -> u64 {
    let mut size = 0;
    for len in [64 * KIB, 4 * KIB] {
        while fs.write(ino, size, noise(size, len)).await.is_ok() {
            size += len;
        }
    }
    assert_fails!(fs.write(ino, size, noise(0, 4 * KIB)), Error::NoSpace);
    size
}

#[tokio::test]
async fn space_that_is_deleted_can_be_used_at_once_and_is_discarded() {
    let (rig, fs) = fresh(MIB).await;
    let available = fs.statfs().await.unwrap().available_blocks * 4096;
    assert!(available > 800 * KIB);
    for _ in 0..3 {
        let ino = fs.make(ROOT, "file", NewNode::File).await;
        assert_eq!(fill(&fs, ino).await, available);
        fs.write(ino, 100, noise(1, 99 * KIB)).await.unwrap();
        fs.unlink(ROOT, b"file").await.unwrap();
    }
    fs.close().await.unwrap();
    let middle = Extent::new(Address(200 * KIB), 700 * KIB);
    assert_eq!(rig.device().next_data(middle).await.unwrap(), None);
}

#[tokio::test]
async fn a_volume_full_of_names_lets_them_all_be_deleted_while_they_are_held() {
    let (rig, fs) = fresh(MIB).await;
    let free = fs.free_blocks().await;
    let big = fs.put(ROOT, "big", noise(0, 600 * KIB)).await;
    let mut held = Vec::new();
    let refusal = loop {
        let name = held.len().to_string();
        match fs
            .create(ROOT, name.as_bytes(), NewNode::File, 0, OWNER)
            .await
        {
            Ok(made) => held.push(made.ino),
            Err(error) => break error,
        }
    };
    assert!(matches!(refusal, Error::NoSpace) && held.len() > 1000);
    for index in 0..held.len() {
        fs.unlink(ROOT, index.to_string().as_bytes()).await.unwrap();
    }
    fs.truncate(big, 5).await.unwrap();
    held.into_iter().for_each(|ino| fs.release(ino, 1));
    empty(&fs, ROOT).await;
    assert_eq!(fs.free_blocks().await, free);
    fs.close().await.unwrap();
    rig.assert_clean().await;
}

#[tokio::test]
async fn space_set_aside_can_be_written_on_a_full_volume_and_too_much_is_refused_whole() {
    let (_rig, fs) = fresh(MIB).await;
    let ino = fs.put(ROOT, "kept", "inline".into()).await;
    let (allocate, free) = (
        Fallocate::Allocate { keep_size: true },
        fs.free_blocks().await,
    );
    assert_fails!(fs.fallocate(ino, 0, MIB, allocate), Error::NoSpace);
    assert_fails!(fs.write(ino, 0, noise(0, MIB)), Error::NoSpace);
    assert_eq!(fs.free_blocks().await, free);
    assert_eq!(fs.content(ino).await, "inline");

    fs.fallocate(ino, 0, 400 * KIB, allocate).await.unwrap();
    fill(&fs, fs.make(ROOT, "filler", NewNode::File).await).await;
    for block in (0..100).step_by(2).chain((1..100).step_by(2)) {
        let written = fs.write(ino, block * 4 * KIB, noise(block, 4 * KIB));
        written.await.unwrap();
    }
}

#[tokio::test]
async fn freed_blocks_are_neither_used_nor_discarded_before_their_freeing_is_durable() {
    let (rig, fs) = fresh(MIB).await;
    fill(&fs, fs.make(ROOT, "old", NewNode::File).await).await;
    let new = fs.make(ROOT, "new", NewNode::File).await;
    fs.sync().await.unwrap();
    rig.calls();
    fs.unlink(ROOT, b"old").await.unwrap();
    fs.write(new, 0, noise(0, 200 * KIB)).await.unwrap();
    let calls = rig.calls();
    let is_large = |extent: &Extent| extent.len >= 100 * KIB;
    let order: String = (calls.iter())
        .filter_map(|call| match call {
            Call::Flush => Some('f'),
            Call::Discard(extent) if is_large(extent) => Some('d'),
            Call::Write(extent) if is_large(extent) => Some('w'),
            _ => None,
        })
        .collect();
    assert!(order.ends_with("fdw"), "{calls:?}");
}
