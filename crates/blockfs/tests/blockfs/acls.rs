//! Access control lists as they are stored. Their meaning is tested on mounts.

use std::sync::Arc;

use blockfs::{Access, Error, FileSystem, FsckMode, Inheritance, Ino, NewNode, Verdict};
use parking_lot::Mutex;

use crate::assert_fails;
use crate::rig::*;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";
const LIST: &[u8] = b"any bytes will do";

async fn inherit(fs: &FileSystem, directory: Ino, name: &str, node: NewNode<'_>) -> Ino {
    let inherit = |_: &[u8]| {
        let (mode, is_extended) = (0o660, true);
        Ok(Inheritance { mode, is_extended })
    };
    let made = fs.create_inheriting(directory, name.as_bytes(), node, 0o600, OWNER, inherit);
    made.await.unwrap().ino
}

async fn versions(rig: &Rig) -> [u8; 2] {
    [
        rig.peek(8, 1).await[0],
        rig.peek(MIB - 4 * KIB + 8, 1).await[0],
    ]
}

#[tokio::test]
async fn version_3_comes_with_the_first_list_and_survives_growth() {
    let (rig, fs) = fresh(MIB).await;
    let file = inherit(&fs, ROOT, "file", NewNode::File).await;
    fs.set_acl(file, ACCESS, None, Some(0o640)).await.unwrap();
    assert_eq!(fs.attributes(file).await.unwrap().mode, 0o640);
    fs.close().await.unwrap();
    let fs = rig.open(Access::ReadOnly).await.unwrap();
    assert_fails!(fs.set_acl(file, ACCESS, Some(LIST), None), Error::ReadOnly);
    assert_eq!(versions(&rig).await, [1, 1]);

    let fs = rig.mount().await;
    fs.set_acl(file, ACCESS, Some(LIST), None).await.unwrap();
    assert_eq!(versions(&rig).await, [3, 3]);
    fs.close().await.unwrap();
    jbod_device::BlockDevice::grow(&*rig, TIB).await.unwrap();
    rig.mount().await.close().await.unwrap();
    assert_eq!(rig.peek(8, 1).await, [3]);
    rig.assert_clean().await;
    let found = rig.mount().await.acl(file, ACCESS).await.unwrap();
    assert_eq!(found, (LIST.to_vec(), 0o640));
}

#[tokio::test]
async fn no_power_cut_leaves_a_wider_mode_without_its_list_or_a_list_in_an_old_version() {
    let (rig, fs) = fresh(MIB).await;
    let cuts = Arc::new(Mutex::new(Vec::new()));
    let (list, mut seeds) = (cuts.clone(), 0..);
    rig.hook(move |_, memory| {
        let some = seeds.by_ref().take(3 * scale() as usize);
        (list.lock()).extend(some.map(|seed| Rig::over(memory.after_power_cut(seed))));
        Fate::Done
    });
    let first = inherit(&fs, ROOT, "first", NewNode::File).await;
    fs.sync().await.unwrap();
    (fs.set_acl(first, ACCESS, Some(LIST), Some(0o660)).await).unwrap();
    fs.set_acl(ROOT, DEFAULT, Some(LIST), None).await.unwrap();
    for (name, node) in [("file", NewNode::File), ("folder", NewNode::Directory)] {
        fs.sync().await.unwrap();
        inherit(&fs, ROOT, name, node).await;
    }
    fs.close().await.unwrap();

    let (cuts, mut with_lists) = (std::mem::take(&mut *cuts.lock()), 0);
    for left in cuts {
        left.assert_clean().await;
        let fs = left.open(Access::ReadOnly).await.unwrap();
        for entry in fs.readdir(ROOT, 2, 10).await.unwrap() {
            let mode = fs.attributes(entry.ino).await.unwrap().mode;
            let has = async |name| fs.acl(entry.ino, name).await.is_ok();
            assert_eq!(has(ACCESS).await, mode == 0o660);
            assert_eq!(has(DEFAULT).await, entry.name == b"folder");
            if mode == 0o660 {
                assert_eq!(versions(&left).await, [3, 3]);
                with_lists += 1;
            }
        }
    }
    assert!(with_lists > 10);
}

#[tokio::test]
async fn a_repair_closes_a_file_that_may_have_lost_its_list() {
    let (rig, fs) = fresh(MIB).await;
    let file = fs.make(ROOT, "file", NewNode::File).await;
    // The middle of it has a leaf to itself.
    let list = [vec![1; 8000], vec![0x77; 1000], vec![1; 8000]].concat();
    (fs.set_acl(file, ACCESS, Some(&list), Some(0o664)).await).unwrap();
    fs.close().await.unwrap();
    for (number, block) in (0..).zip(rig.peek(0, MIB).await.chunks(4096)) {
        if block.windows(400).any(|bytes| bytes == [0x77; 400]) {
            rig.poke(number * 4096, b"scribble").await;
        }
    }
    let report = rig.fsck(FsckMode::Repair).await;
    assert_eq!(report.verdict(), Verdict::Repaired);
    let fs = rig.mount().await;
    assert_fails!(fs.acl(file, ACCESS), Error::NoAttribute);
    assert_eq!(fs.attributes(file).await.unwrap().mode, 0o600);
}
