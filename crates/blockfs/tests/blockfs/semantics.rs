//! What the model does not cover: times, owners, limits, listings, holes and holds.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use blockfs::{Changes, Error, Fallocate, Kind, NewNode, Owner, Rename, Seek, SetXattr};

use crate::assert_fails;
use crate::rig::{KIB, MIB, OWNER, ROOT, Shortcuts, fresh, noise};

#[tokio::test]
async fn times_keep_their_nanoseconds_on_both_sides_of_1970() {
    let (rig, fs) = fresh(MIB).await;
    let ino = fs.make(ROOT, "file", NewNode::File).await;
    let mut changes = Changes::default();
    changes.atime = Some(UNIX_EPOCH - Duration::new(1 << 33, 1));
    changes.mtime = Some(UNIX_EPOCH + Duration::new(1 << 40, 999_999_999));
    (changes.uid, changes.gid, changes.mode) = (Some(u32::MAX), Some(7), Some(0o7654));
    let set = fs.set_attributes(ino, changes).await.unwrap();
    assert_eq!(
        (Some(set.atime), Some(set.mtime)),
        (changes.atime, changes.mtime)
    );
    assert_eq!((set.uid, set.gid, set.mode), (u32::MAX, 7, 0o7654));
    fs.close().await.unwrap();
    assert_eq!(rig.mount().await.attributes(ino).await.unwrap(), set);
}

#[tokio::test]
async fn each_operation_moves_the_times_that_posix_says() {
    let (_rig, fs) = fresh(MIB).await;
    let directory = fs.make(ROOT, "directory", NewNode::Directory).await;
    let file = fs.put(ROOT, "file", noise(0, 9000)).await;
    let mut old = Changes::default();
    (old.mtime, old.ctime) = (Some(UNIX_EPOCH), Some(UNIX_EPOCH));
    // For the root, the directory and the file: `m` if both times moved, `c` if ctime alone did.
    let moved = async || {
        let mut marks = String::new();
        for ino in [ROOT, directory, file] {
            let now = fs.attributes(ino).await.unwrap();
            let is_recent = |time: SystemTime| time >= now.btime;
            marks.push(match (is_recent(now.mtime), is_recent(now.ctime)) {
                (true, true) => 'm',
                (false, true) => 'c',
                (false, false) => '-',
                (true, false) => '?',
            });
            fs.set_attributes(ino, old).await.unwrap();
        }
        marks
    };
    moved().await;
    fs.content(file).await;
    fs.write(file, 5, "".into()).await.unwrap();
    assert_eq!(moved().await, "---");
    fs.write(file, 5, "x".into()).await.unwrap();
    assert_eq!(moved().await, "--m");
    fs.truncate(file, 5000).await.unwrap();
    assert_eq!(moved().await, "--m");
    fs.fallocate(file, 1, 9, Fallocate::PunchHole)
        .await
        .unwrap();
    assert_eq!(moved().await, "--m");
    fs.set_xattr(file, b"a", b"", SetXattr::Any).await.unwrap();
    assert_eq!(moved().await, "--c");
    fs.link(file, directory, b"link").await.unwrap();
    assert_eq!(moved().await, "-mc");
    let rename = fs.rename(ROOT, b"file", directory, b"moved", Rename::Replace);
    assert_eq!(rename.await.unwrap(), None);
    assert_eq!(moved().await, "mmc");
    assert_eq!(fs.unlink(directory, b"link").await.unwrap(), file);
    assert_eq!(moved().await, "-mc");
    fs.make(ROOT, "new", NewNode::Socket).await;
    assert_eq!(moved().await, "m--");
}

#[tokio::test]
async fn a_setgid_directory_passes_on_its_group_and_to_directories_its_bit() {
    let (_rig, fs) = fresh(MIB).await;
    let staff = Owner { uid: 1, gid: 50 };
    let shared = fs.create(ROOT, b"shared", NewNode::Directory, 0o2775, staff);
    let shared = shared.await.unwrap().ino;
    for (name, node, mode) in [
        ("f", NewNode::File, 0o644),
        ("d", NewNode::Directory, 0o2644),
    ] {
        fs.make(shared, name, node).await;
        let made = fs.find(shared, name).await;
        assert_eq!((made.uid, made.gid, made.mode), (OWNER.uid, 50, mode));
    }
}

#[tokio::test]
async fn devices_keep_their_numbers_and_listings_give_kinds_and_parents() {
    let (_rig, fs) = fresh(MIB).await;
    let [a, b] = [
        fs.make(ROOT, "a", NewNode::Directory).await,
        fs.make(ROOT, "b", NewNode::Directory).await,
    ];
    let disk = fs.make(a, "disk", NewNode::BlockDevice(u32::MAX)).await;
    fs.rename(ROOT, b"a", b, b"a", Rename::NoReplace)
        .await
        .unwrap();
    assert_eq!(fs.find(a, "disk").await.rdev, u32::MAX);
    assert_eq!(fs.find(a, "..").await.ino, b);
    let listed = fs.readdir(a, 0, 10).await.unwrap();
    let listed: Vec<_> = listed
        .iter()
        .map(|e| (&e.name[..], e.ino, e.kind))
        .collect();
    let (dot, dots) = (
        (&b"."[..], a, Kind::Directory),
        (&b".."[..], b, Kind::Directory),
    );
    assert_eq!(listed, [dot, dots, (b"disk", disk, Kind::BlockDevice)]);
    assert_eq!(fs.readdir(a, u64::MAX, 10).await.unwrap(), []);
}

#[tokio::test]
async fn each_limit_can_be_reached_on_the_smallest_usual_volume_but_not_passed() {
    let (rig, fs) = fresh(MIB).await;
    let create = |name, node| fs.create(ROOT, name, node, 0, OWNER);
    let long = [0xff; 65537];
    let file = create(&long[..255], NewNode::File).await.unwrap().ino;
    assert_fails!(create(&long[..256], NewNode::File), Error::NameTooLong);
    assert_fails!(fs.lookup(ROOT, &long[..256]), Error::NameTooLong);
    for bad in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
        assert_fails!(create(bad, NewNode::File), Error::Invalid(_));
    }
    assert_fails!(
        create(b"l", NewNode::Symlink(&long[..4096])),
        Error::NameTooLong
    );
    let link = create(b"l", NewNode::Symlink(&long[..4095])).await.unwrap();
    assert_eq!(fs.readlink(link.ino).await.unwrap(), long[..4095]);

    let set = |value| fs.set_xattr(file, &long[..255], value, SetXattr::Any);
    assert_fails!(set(&long), Error::AttributeTooLarge);
    set(&long[1..]).await.unwrap();
    assert_eq!(fs.get_xattr(file, &long[..255]).await.unwrap(), long[1..]);
    for index in 1..=256 {
        let name = format!("{index:255}");
        let outcome = fs
            .set_xattr(file, name.as_bytes(), b"", SetXattr::Create)
            .await;
        assert_eq!(outcome.is_ok(), index < 256);
    }
    assert_eq!(fs.list_xattrs(file).await.unwrap().len(), 256);

    let last = i64::MAX as u64 - 1;
    assert_fails!(fs.write(file, last, "ab".into()), Error::FileTooLarge);
    assert_fails!(fs.write(file, u64::MAX, "ab".into()), Error::FileTooLarge);
    assert_fails!(fs.truncate(file, last + 2), Error::FileTooLarge);
    fs.write(file, last, "a".into()).await.unwrap();
    assert_eq!(fs.read(file, last - 1, 9).await.unwrap(), "\0a");
    assert_eq!(fs.read(file, u64::MAX, 9).await.unwrap(), "");
    assert_eq!(
        fs.seek(file, 0, Seek::Data).await.unwrap(),
        Some(last - 4094)
    );
    assert_eq!(
        fs.seek(file, last, Seek::Hole).await.unwrap(),
        Some(last + 1)
    );
    fs.close().await.unwrap();
    rig.assert_clean().await;
}

#[tokio::test]
async fn a_listing_gives_each_lasting_name_once_while_others_come_and_go() {
    let (_rig, fs) = fresh(16 * MIB).await;
    for index in 0..600 {
        fs.make(ROOT, &format!("stays {index}"), NewNode::File)
            .await;
        fs.make(ROOT, &format!("goes {index}"), NewNode::File).await;
    }
    let (mut seen, mut after, mut round) = (Vec::new(), 0, 0);
    while let Some(last) = fs.readdir(ROOT, after, 3).await.unwrap().pop() {
        seen.extend(fs.readdir(ROOT, after, 3).await.unwrap());
        after = last.cookie;
        _ = fs.unlink(ROOT, format!("goes {round}").as_bytes()).await;
        fs.make(ROOT, &format!("comes {round}"), NewNode::File)
            .await;
        round += 1;
    }
    assert!(seen.is_sorted_by(|a, b| a.cookie < b.cookie) && after < 1 << 63);
    seen.retain(|entry| entry.name.starts_with(b"stays"));
    let names: BTreeSet<_> = seen.iter().map(|entry| &entry.name).collect();
    assert_eq!((seen.len(), names.len()), (600, 600));
    for entry in &seen {
        assert_eq!(
            fs.readdir(ROOT, entry.cookie - 1, 1).await.unwrap()[0],
            *entry
        );
    }
}

#[tokio::test]
async fn seeking_tells_data_from_holes_and_from_space_set_aside() {
    let (_rig, fs) = fresh(MIB).await;
    let ino = fs.put(ROOT, "file", "inline".into()).await;
    fs.write(ino, 40 * KIB, noise(0, 20 * KIB)).await.unwrap();
    let punch = fs.fallocate(ino, 44 * KIB - 1, 8 * KIB, Fallocate::PunchHole);
    assert_eq!(punch.await.unwrap().allocated, 20 * KIB);
    let allocate = Fallocate::Allocate { keep_size: false };
    let grown = fs
        .fallocate(ino, 60 * KIB, 40 * KIB, allocate)
        .await
        .unwrap();
    assert_eq!((grown.size, grown.allocated), (100 * KIB, 60 * KIB));
    for (from, data, hole) in [
        (0, Some(0), Some(4)),
        (5, Some(40), Some(5)),
        (41, Some(41), Some(44)),
        (44, Some(48), Some(44)),
        (48, Some(48), Some(60)),
        (60, None, Some(60)),
        (100, None, None),
    ] {
        for (what, expected) in [(Seek::Data, data), (Seek::Hole, hole)] {
            let found = fs.seek(ino, from * KIB, what).await.unwrap();
            assert_eq!(found, expected.map(|at| at * KIB), "{what:?} from {from}K");
        }
    }
}

#[tokio::test]
async fn a_deleted_inode_lives_until_its_last_hold_is_released() {
    let (_rig, fs) = fresh(MIB).await;
    let free = fs.free_blocks().await;
    let ino = fs.put(ROOT, "file", noise(0, 40 * KIB)).await;
    fs.lookup(ROOT, b"file").await.unwrap();
    fs.hold(ino).await.unwrap();
    fs.unlink(ROOT, b"file").await.unwrap();
    fs.release(ino, 1);
    assert_eq!(fs.free_blocks().await, free - 10);
    assert_eq!(fs.attributes(ino).await.unwrap().links, 0);
    assert!(fs.content(ino).await == noise(0, 40 * KIB));
    fs.release(ino, 1);
    assert_fails!(fs.hold(ino), Error::NotFound);
    assert_fails!(fs.read(ino, 0, 1), Error::NotFound);
    assert_eq!(fs.free_blocks().await, free);
}
