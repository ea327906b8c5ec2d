//! What leases save, and that it costs no truth.

use std::ffi::OsStr;
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use jbod_source::{AttributeChanges, Errno, NewNode, NodeId, RenameFlags, TimeOrNow, XattrFlags};

use super::kernel::CALLER;
use super::rig::{KINDS, Rig, options, pass, timed};
use crate::{OwnerOptions, SourceKind};

/// Each way.
const FAR: Duration = Duration::from_millis(5);

#[tokio::test(start_paused = true)]
async fn a_new_file_costs_one_round_trip_and_a_warm_one_none() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let client = rig.connect_with(FAR, false).await;
        let _directory = client.make("d", NewNode::Directory).await.unwrap();
        let paths = Vec::from_iter((0..20).map(|number| format!("d/{number}")));
        let unpack = async {
            for path in &paths {
                assert_eq!(client.walk(path).await.err(), Some(Errno::NOENT));
                let file = client.put(path, path.as_bytes()).await.unwrap();
                let capabilities = OsStr::new("security.capability");
                assert_eq!(
                    client
                        .source
                        .xattr(CALLER, file.inode.node, capabilities)
                        .await,
                    Err(Errno::NODATA)
                );
                let changes = AttributeChanges {
                    permissions: Some(0o600),
                    modified: Some(TimeOrNow::SpecificTime(UNIX_EPOCH)),
                    ..AttributeChanges::default()
                };
                assert_eq!(client.set(&file, changes).await.unwrap().permissions, 0o600);
                file.file.flush().await.unwrap();
            }
        };
        assert_eq!(timed(unpack).await.1, 20 * 2 * FAR);
        let search = async || {
            assert_eq!(client.list("d").await.unwrap().len(), paths.len());
            for path in &paths {
                assert_eq!(client.cat(path).await.unwrap(), path.as_bytes());
            }
        };
        search().await;
        pass(60_000).await;
        let before = client.round_trips();
        assert_eq!(
            (timed(search()).await.1, client.round_trips()),
            (Duration::ZERO, before)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn large_writes_and_reads_are_pipelined_and_the_log_stays_short() {
    const PIECE: usize = 1 << 20;
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect_with(FAR, false).await;
    let file = client.create("f").await.unwrap().file;
    let piece = |number: usize| Bytes::from(vec![number as u8; PIECE]);
    let writing = async {
        for number in 0..160 {
            file.write((number % 8 * PIECE) as u64, piece(number))
                .await
                .unwrap();
            assert!(client.client.status().unconfirmed_bytes < 64 << 20);
        }
        file.sync(false).await.unwrap();
    };
    assert!(timed(writing).await.1 < 160 / 4 * 2 * FAR);
    let (read, time) = timed(try_join_all(
        (0..8).map(|it| file.read((it * PIECE) as u64, PIECE)),
    ))
    .await;
    assert!(time <= 2 * 2 * FAR, "{time:?}");
    assert!(
        read.unwrap()
            .iter()
            .zip(152..)
            .all(|(read, number)| read.bytes == piece(number))
    );
}

#[tokio::test(start_paused = true)]
async fn a_listing_brings_the_attributes_of_its_entries_and_follows_changes() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (writer, reader) = (rig.connect().await, rig.connect().await);
    writer.make("d", NewNode::Directory).await.unwrap();
    let mut names = Vec::from_iter((0..450).map(|number| format!("{number:03}")));
    for name in &names {
        writer.create(&format!("d/{name}")).await.unwrap();
    }
    writer.source.close().await.unwrap();
    assert_eq!(reader.list("d").await.unwrap(), names);
    let before = reader.round_trips();
    for name in &names {
        reader.walk(&format!("d/{name}")).await.unwrap();
    }
    assert_eq!(
        (reader.walk("d/none").await.err(), reader.round_trips()),
        (Some(Errno::NOENT), before)
    );
    rig.own_mount()
        .unwrap()
        .rename("d/000", "d/none", RenameFlags::empty())
        .await
        .unwrap();
    names.remove(0);
    names.push("none".into());
    assert_eq!(reader.list("d").await.unwrap(), names);
}

#[tokio::test(start_paused = true)]
async fn extended_attributes_are_kept_until_recalled_and_the_ledger_is_hidden() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (a, b) = (rig.connect().await, rig.connect().await);
    let (root, name, flags) = (NodeId::ROOT, OsStr::new("user.x"), XattrFlags::empty());
    assert_eq!(b.source.xattr(CALLER, root, name).await, Err(Errno::NODATA));
    a.source
        .set_xattr(CALLER, root, name, b"1", flags)
        .await
        .unwrap();
    assert_eq!(b.source.xattr(CALLER, root, name).await.unwrap(), b"1");
    let before = b.round_trips();
    assert_eq!(
        (
            b.source.xattr(CALLER, root, name).await.unwrap(),
            b.round_trips()
        ),
        (b"1".into(), before)
    );
    assert_eq!(b.source.xattr_names(CALLER, root).await.unwrap(), [name]);
    let reserved = OsStr::new("trusted.jbod.share.0");
    assert_eq!(
        b.source.set_xattr(CALLER, root, reserved, b"", flags).await,
        Err(Errno::PERM)
    );
}

#[tokio::test(start_paused = true)]
async fn renames_that_cross_between_directories_do_not_deadlock() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let clients = join_all([(); 4].map(|()| rig.connect())).await;
    for directory in ["0", "1"] {
        clients[0]
            .make(directory, NewNode::Directory)
            .await
            .unwrap();
        clients[0]
            .put(&format!("{directory}/f"), directory.as_bytes())
            .await
            .unwrap();
    }
    let swapping = clients.iter().enumerate().map(async |(index, client)| {
        let [from, to] = [index % 2, 1 - index % 2].map(|it| format!("{it}/f"));
        for _ in 0..10 + usize::from(index == 0) {
            client
                .rename(&from, &to, RenameFlags::EXCHANGE)
                .await
                .unwrap();
        }
    });
    assert!(timed(join_all(swapping)).await.1 < Duration::from_secs(2));
    assert_eq!(
        (
            rig.memory.content("0/f").unwrap(),
            rig.owner().status().evictions
        ),
        (b"1".into(), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn a_file_that_another_client_removes_lives_while_it_is_open_and_no_longer() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let (a, b) = (rig.connect().await, rig.connect().await);
        a.put("f", b"one").await.unwrap();
        let file = b.open("f").await.unwrap();
        a.unlink("f").await.unwrap();
        pass(20_000).await;
        b.write(&file, None, b" two").await.unwrap();
        assert_eq!(b.read(&file).await.unwrap(), "one two");
        // The kernel goes on referring to it.
        drop(file.file);
        pass(5_000).await;
        assert_eq!(rig.memory.disk().references.len(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn either_side_can_be_read_only() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    rig.own_mount().unwrap().put("f", b"x").await.unwrap();
    let reader = rig.connect_with(FAR, true).await;
    assert_eq!(reader.list("").await.unwrap(), ["f"]);
    assert_eq!(
        (reader.unlink("f").await, reader.open("f").await.err()),
        (Err(Errno::ROFS), Some(Errno::ROFS))
    );
    reader.source.close().await.unwrap();
    rig.kill().await;
    rig.start_with(OwnerOptions {
        read_only: true,
        ..options(rig.kind)
    })
    .await;
    let writer = rig.connect().await;
    assert!(writer.client.is_read_only());
    assert_eq!(
        (writer.unlink("f").await, writer.list("").await.unwrap()),
        (Err(Errno::ROFS), vec!["f".into()])
    );
}
