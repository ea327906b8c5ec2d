//! An owner that is killed, or stopped, and starts again.

use std::time::Duration;

use jbod_source::{Errno, NewNode, RenameFlags};

use super::rig::{KINDS, Rig, options, pass, timed};
use crate::{OwnerOptions, SourceKind};

#[tokio::test(start_paused = true)]
async fn whichever_changes_a_volume_has_kept_the_rest_are_made_once() {
    for kept in 0..8 {
        let rig = Rig::new(SourceKind::Volume, 0).await;
        let client = rig.connect().await;
        let mut steps = 0..;
        let mut step = async || {
            pass(10).await;
            if steps.next() == Some(kept) {
                rig.memory.commit();
            }
        };
        step().await;
        client.make("d", NewNode::Directory).await.unwrap();
        step().await;
        let first = client.put("d/a", b"first").await.unwrap();
        step().await;
        client
            .rename("d/a", "d/b", RenameFlags::empty())
            .await
            .unwrap();
        step().await;
        client.put("d/a", b"second").await.unwrap();
        step().await;
        client
            .rename("d/a", "d/b", RenameFlags::EXCHANGE)
            .await
            .unwrap();
        step().await;
        client.write(&first, None, b"+").await.unwrap();
        client.make("gone", NewNode::Directory).await.unwrap();
        step().await;
        client.rmdir("gone").await.unwrap();
        step().await;
        rig.restart().await;
        client.write(&first, None, b"+").await.unwrap();
        client.sync().await.unwrap();
        let found = ["d/a", "d/b", "gone"].map(|path| rig.memory.content(path));
        assert_eq!(
            found,
            [Some(b"first++".into()), Some(b"second".into()), None],
            "{kept}"
        );
        assert_eq!(client.walk("d/a").await.unwrap().node, first.inode.node);
    }
}

#[tokio::test(start_paused = true)]
async fn a_change_whose_answer_was_lost_is_not_made_again() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let client = rig.connect_with(Duration::from_millis(10), false).await;
        client.put("a", b"a").await.unwrap();
        client.put("b", b"b").await.unwrap();
        client.walk("c").await.err().unwrap();
        let crash = async || {
            pass(15).await;
            client.link.cut();
            rig.memory.commit();
            rig.restart().await;
        };
        let (made, ()) = tokio::join!(client.create("c"), crash());
        client.write(&made.unwrap(), None, b"c").await.unwrap();
        // Each change gets its leases first, with one that the crash is not about.
        for _ in 0..2 {
            client
                .rename("a", "b", RenameFlags::EXCHANGE)
                .await
                .unwrap();
        }
        assert_eq!(
            tokio::join!(client.rename("a", "b", RenameFlags::EXCHANGE), crash()).0,
            Ok(())
        );
        client.link("c", "d").await.unwrap();
        assert_eq!(tokio::join!(client.unlink("c"), crash()).0, Ok(()));
        client.sync().await.unwrap();
        let found = ["a", "b", "c", "d"].map(|path| rig.memory.content(path));
        assert_eq!(
            found,
            [
                Some(b"b".into()),
                Some(b"a".into()),
                None,
                Some(b"c".into())
            ]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn what_another_machine_has_seen_outlives_its_writer_and_the_owner() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (writer, reader) = (rig.connect().await, rig.connect().await);
    writer.put("f", b"seen").await.unwrap();
    assert_eq!(reader.cat("f").await.unwrap(), "seen");
    writer.client.tasks().stop();
    rig.restart().await;
    let (read, time) = timed(rig.own_mount().unwrap().cat("f")).await;
    assert!(
        read.unwrap() == "seen" && time < Duration::from_secs(10),
        "{time:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn the_grace_period_lasts_only_until_the_clients_are_back() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let (stays, leaves) = (rig.connect().await, rig.connect().await);
        stays.put("f", b"x").await.unwrap();
        leaves.source.close().await.unwrap();
        pass(10).await;
        rig.restart().await;
        let (read, time) = timed(rig.own_mount().unwrap().cat("f")).await;
        assert!(
            read.unwrap() == "x" && time < Duration::from_millis(100),
            "{time:?}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_volume_takes_removals_and_they_outlive_a_crash() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    client.put("a", b"a").await.unwrap();
    client.put("b", b"b").await.unwrap();
    pass(10).await;
    rig.memory.disk().is_full = true;
    client.unlink("b").await.unwrap();
    client.rename("a", "b", RenameFlags::empty()).await.unwrap();
    rig.restart().await;
    assert_eq!(
        (client.sync().await, client.list("").await.unwrap()),
        (Ok(()), vec!["b".into()])
    );
    assert_eq!(rig.memory.content("b").unwrap(), b"a");
}

#[tokio::test(start_paused = true)]
async fn a_directorys_machine_that_went_down_fails_the_fsync_of_what_was_not_synced() {
    for away in [0, 100_000] {
        let rig = Rig::new(SourceKind::Directory, 0).await;
        let client = rig.connect().await;
        let (synced, unsynced) = (
            client.put("a", b"x").await.unwrap(),
            client.put("b", b"x").await.unwrap(),
        );
        synced.file.sync(false).await.unwrap();
        rig.kill().await;
        rig.machine.reboot();
        pass(away).await;
        rig.start().await;
        pass(1_000).await;
        assert_eq!(unsynced.file.sync(false).await, Err(Errno::IO));
        assert_eq!(client.read(&synced).await.unwrap(), "x");
    }
}

#[tokio::test(start_paused = true)]
async fn a_bucket_keeps_closed_files_and_fails_the_close_of_one_that_was_being_written() {
    let rig = Rig::new(SourceKind::Bucket, 0).await;
    let client = rig.connect().await;
    let (closed, open) = (
        client.put("closed", b"x").await.unwrap(),
        client.put("open", b"x").await.unwrap(),
    );
    closed.file.flush().await.unwrap();
    rig.kill().await;
    client.write(&open, None, b"y").await.unwrap();
    rig.start().await;
    assert_eq!(open.file.flush().await, Err(Errno::IO));
    assert_eq!(
        (
            client.read(&closed).await.unwrap(),
            closed.file.flush().await
        ),
        ("x".into(), Ok(()))
    );
    assert_eq!(rig.memory.content("open").unwrap(), b"");
}

#[tokio::test(start_paused = true)]
async fn an_owner_that_stops_cleanly_leaves_its_clients_nothing_to_lose() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    client.put("f", b"x").await.unwrap();
    pass(10).await;
    rig.owner().source().close().await.unwrap();
    rig.kill().await;
    assert_eq!(rig.memory.content("f").unwrap(), b"x");
    let (closed, time) = timed(client.source.close()).await;
    assert!(closed.is_ok() && time < Duration::from_secs(2), "{time:?}");
}

#[tokio::test(start_paused = true)]
async fn another_source_at_the_same_address_gets_none_of_the_changes() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    let file = client.put("f", b"x").await.unwrap();
    rig.kill().await;
    rig.start_with(OwnerOptions {
        storage_id: b"other".into(),
        ..options(rig.kind)
    })
    .await;
    assert_eq!(
        (file.file.sync(false).await, rig.memory.content("f")),
        (Err(Errno::IO), None)
    );
}

#[tokio::test(start_paused = true)]
async fn an_fsync_covers_what_another_machine_has_written_to_the_file() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (writer, syncer) = (rig.connect().await, rig.connect().await);
    let (written, synced) = (
        writer.create("f").await.unwrap(),
        syncer.open("f").await.unwrap(),
    );
    writer.write(&written, None, b"x").await.unwrap();
    synced.file.sync(false).await.unwrap();
    rig.kill().await;
    assert_eq!(rig.memory.content("f").unwrap(), b"x");
}

#[tokio::test(start_paused = true)]
async fn an_open_file_that_another_client_has_moved_is_found_again() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let (holder, mover) = (rig.connect().await, rig.connect().await);
        let _directory = holder.make("d", NewNode::Directory).await.unwrap();
        let file = holder.put("f", b"one").await.unwrap();
        mover
            .rename("f", "d/g", RenameFlags::empty())
            .await
            .unwrap();
        pass(10).await;
        rig.restart().await;
        holder.write(&file, None, b" two").await.unwrap();
        assert_eq!(mover.cat("d/g").await.unwrap(), "one two");
    }
}
