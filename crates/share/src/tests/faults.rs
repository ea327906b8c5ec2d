//! Clients that die or stand still, and a source that refuses.

use std::time::Duration;

use jbod_source::{Errno, LockKind};

use super::rig::{KINDS, Rig, TIMEOUT, pass, timed};
use crate::SourceKind;

const LONGEST_DELAY: Duration = Duration::from_secs(10);

#[tokio::test(start_paused = true)]
async fn a_frozen_client_delays_others_for_one_lease_and_does_no_harm_when_it_wakes() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let (frozen, other) = (rig.connect().await, rig.connect().await);
        let locked = frozen.put("locked", b"old").await.unwrap();
        let journal = frozen.put("journal", b"old").await.unwrap();
        frozen.put("cached", b"old").await.unwrap();
        frozen.flock(&locked, LockKind::Write).await.unwrap();
        frozen.sync().await.unwrap();
        assert_eq!(frozen.cat("cached").await.unwrap(), "old");
        frozen.freezer().freeze(Duration::from_secs(20));
        frozen.write(&locked, Some(0), b"bad").await.unwrap();

        let overwriting = async {
            for path in ["locked", "journal", "cached"] {
                let file = other.open(path).await.unwrap();
                other.flock(&file, LockKind::Write).await.unwrap();
                other.write(&file, Some(0), b"new").await.unwrap();
            }
        };
        assert!(timed(overwriting).await.1 < LONGEST_DELAY);
        assert_eq!(frozen.cat("cached").await.unwrap(), "new");
        assert_eq!(frozen.write(&locked, Some(0), b"bad").await, Err(Errno::IO));
        assert_eq!(
            frozen.write(&journal, Some(0), b"bad").await,
            Err(Errno::IO)
        );
        assert_eq!(frozen.read(&locked).await, Err(Errno::IO));
        for _ in 0..2 {
            assert_eq!(locked.file.sync(false).await, Err(Errno::IO));
        }
        assert_eq!(frozen.cat("locked").await.unwrap(), "new");
        assert_eq!(other.cat("journal").await.unwrap(), "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_killed_clients_lock_is_free_after_one_lease() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (killed, other) = (rig.connect().await, rig.connect().await);
    let (on_killed, on_other) = (
        killed.create("f").await.unwrap(),
        other.open("f").await.unwrap(),
    );
    killed.flock(&on_killed, LockKind::Write).await.unwrap();
    killed.client.tasks().stop();
    let (locked, time) = timed(other.flock(&on_other, LockKind::Write)).await;
    assert!(locked.is_ok() && time < LONGEST_DELAY, "{time:?}");
    assert_eq!(
        (
            rig.owner().status().clients.len(),
            rig.owner().status().evictions
        ),
        (1, 1)
    );
}

#[tokio::test(start_paused = true)]
async fn a_long_pause_costs_nothing_if_nobody_waited() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    let file = client.put("f", b"one").await.unwrap();
    client.flock(&file, LockKind::Write).await.unwrap();
    client.freezer().freeze(Duration::from_secs(300));
    pass(299_000).await;
    client.write(&file, None, b" two").await.unwrap();
    file.file.sync(false).await.unwrap();
    assert_eq!(rig.memory.content("f").unwrap(), b"one two");
}

#[tokio::test(start_paused = true)]
async fn an_owner_that_stood_still_evicts_nobody() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (a, b) = (rig.connect().await, rig.connect().await);
    a.put("f", b"x").await.unwrap();
    a.link.wire.freeze(Duration::from_millis(500));
    let (read, ()) = tokio::join!(b.cat("f"), async {
        pass(100).await;
        rig.owner().tasks().freezer.freeze(Duration::from_secs(20));
    });
    assert_eq!(
        (
            read.unwrap(),
            a.sync().await,
            rig.owner().status().evictions
        ),
        ("x".into(), Ok(()), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn calls_fail_after_the_timeout_and_work_again_when_the_owner_returns() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    let kept = client.put("kept", b"x").await.unwrap();
    client.sync().await.unwrap();
    let lost = client.put("lost", b"x").await.unwrap();
    rig.kill().await;
    let (made, time) = timed(client.create("new")).await;
    assert_eq!(made.err(), Some(Errno::IO));
    assert!(
        (TIMEOUT..TIMEOUT + Duration::from_secs(2)).contains(&time),
        "{time:?}"
    );
    assert_eq!(
        timed(client.read(&kept)).await,
        (Err(Errno::IO), Duration::ZERO)
    );
    rig.start().await;
    pass(1_000).await;
    assert_eq!(client.read(&kept).await.unwrap(), "x");
    assert_eq!(lost.file.sync(false).await, Err(Errno::IO));
    assert_eq!(client.list("").await.unwrap(), ["kept"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_refused_later_fails_the_close_and_every_fsync() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let client = rig.connect().await;
        let (open, closed) = (
            client.put("open", b"a").await.unwrap(),
            client.create("closed").await.unwrap(),
        );
        client.sync().await.unwrap();
        rig.memory.disk().is_full = true;
        client.write(&open, None, b"b").await.unwrap();
        client.write(&closed, None, b"b").await.unwrap();
        drop(closed);
        assert_eq!(open.file.sync(false).await, Err(Errno::NOSPC));
        pass(100).await;
        rig.memory.disk().is_full = false;
        assert_eq!(client.read(&open).await.unwrap(), "a");
        assert_eq!(
            (open.file.flush().await, open.file.sync(false).await),
            (Err(Errno::NOSPC), Err(Errno::NOSPC))
        );
        assert_eq!(
            client.create("other").await.unwrap().file.sync(false).await,
            Ok(())
        );
        assert!(client.source.close().await.is_err());
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_commit_reaches_each_client_whose_changes_it_held() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (a, b) = (rig.connect().await, rig.connect().await);
    let (on_a, on_b) = (a.create("a").await.unwrap(), b.create("b").await.unwrap());
    a.write(&on_a, None, b"x").await.unwrap();
    b.write(&on_b, None, b"x").await.unwrap();
    pass(20).await;
    rig.memory.disk().fails_syncs = true;
    assert_eq!(on_a.file.sync(false).await, Err(Errno::IO));
    rig.memory.disk().fails_syncs = false;
    assert_eq!(on_b.file.sync(false).await, Err(Errno::IO));
}

#[tokio::test(start_paused = true)]
async fn a_failed_commit_covers_a_write_that_was_not_yet_answered() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect_with(Duration::from_millis(10), false).await;
    let (first, second) = (
        client.create("a").await.unwrap(),
        client.create("b").await.unwrap(),
    );
    client.sync().await.unwrap();
    client.write(&first, None, b"x").await.unwrap();
    rig.memory.disk().fails_syncs = true;
    let (synced, written) = tokio::join!(first.file.sync(false), async {
        pass(15).await;
        client.write(&second, None, b"x").await
    });
    rig.memory.disk().fails_syncs = false;
    assert_eq!(
        (synced, written, second.file.sync(false).await),
        (Err(Errno::IO), Ok(()), Err(Errno::IO))
    );
}

#[tokio::test(start_paused = true)]
async fn a_directorys_failed_sync_reaches_every_writer_and_is_not_hidden_later() {
    let rig = Rig::new(SourceKind::Directory, 0).await;
    let (a, b) = (rig.connect().await, rig.connect().await);
    let (on_a, on_b) = (a.put("f", b"x").await.unwrap(), b.open("f").await.unwrap());
    rig.memory.disk().fails_syncs = true;
    assert_eq!(on_b.file.sync(false).await, Err(Errno::IO));
    rig.memory.disk().fails_syncs = false;
    for file in [&on_b, &on_a, &on_a] {
        assert_eq!(file.file.sync(false).await, Err(Errno::IO));
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_client_that_the_ledger_still_lists_cannot_replay_over_a_later_write() {
    let rig = Rig::new(SourceKind::Directory, 0).await;
    let (frozen, other) = (rig.connect().await, rig.connect().await);
    let (on_other, on_frozen) = (
        other.put("f", b"old").await.unwrap(),
        frozen.open("f").await.unwrap(),
    );
    frozen.write(&on_frozen, Some(0), b"one").await.unwrap();
    frozen.freezer().freeze(Duration::from_secs(25));
    frozen.write(&on_frozen, Some(0), b"two").await.unwrap();
    rig.machine.set_full(true);
    let (written, ()) = tokio::join!(other.write(&on_other, Some(0), b"new"), async {
        pass(15_000).await;
        rig.machine.set_full(false);
    });
    pass(5_000).await;
    rig.restart().await;
    assert_eq!(
        (written, on_frozen.file.sync(false).await),
        (Ok(()), Err(Errno::IO))
    );
    assert_eq!(rig.memory.content("f").unwrap(), b"new");
}

#[tokio::test(start_paused = true)]
async fn a_write_that_is_likely_to_fail_is_not_sent_behind() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    rig.own_mount().unwrap().create("old").await.unwrap();
    let (old, new) = (
        client.open("old").await.unwrap(),
        client.put("new", b"x").await.unwrap(),
    );
    client.sync().await.unwrap();
    rig.memory.disk().is_full = true;
    assert_eq!(
        client.write(&old, None, b"x").await,
        Err(Errno::NOSPC),
        "the first to a file"
    );
    assert_eq!(
        client.write(&new, None, b"x").await,
        Err(Errno::NOSPC),
        "any while room is short"
    );
    rig.memory.disk().is_full = false;
    pass(2_000).await;
    client.write(&new, None, b"x").await.unwrap();
    assert_eq!(
        timed(client.write(&new, None, b"x")).await,
        (Ok(()), Duration::ZERO)
    );
    assert_eq!(client.sync().await, Ok(()));
}

#[tokio::test(start_paused = true)]
async fn after_an_eviction_no_old_page_is_written_and_no_other_file_is_taken_for_an_open_one() {
    let rig = Rig::new(SourceKind::Directory, 0).await;
    rig.memory.disk().has_no_identities = true;
    let (frozen, other) = (rig.connect().await, rig.connect().await);
    let [mapped, plain, replaced] = [
        frozen.create("a").await,
        frozen.create("b").await,
        frozen.create("c").await,
    ]
    .map(Result::unwrap);
    frozen.freezer().freeze(Duration::from_secs(20));
    other.unlink("c").await.unwrap();
    other.create("c").await.unwrap();
    mapped.file.writes_mapped_pages();
    for (file, outcome) in [
        (mapped, Err(Errno::IO)),
        (plain, Ok(())),
        (replaced, Err(Errno::IO)),
    ] {
        assert_eq!(frozen.write(&file, Some(0), b"x").await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_link_finishes_a_frame_that_takes_longer_than_a_lease() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let client = rig.connect().await;
    *client.link.slowness.lock() = Duration::from_millis(100);
    client.link.cut();
    let file = client.put("f", &vec![7; 1 << 20]).await.unwrap();
    assert_eq!(
        (
            file.file.sync(false).await,
            client.client.status().reconnects
        ),
        (Ok(()), 1)
    );
    assert_eq!(
        file.file.read(0, 1 << 20).await.unwrap().bytes,
        vec![7; 1 << 20]
    );
}

#[tokio::test(start_paused = true)]
async fn a_file_that_lacks_a_write_is_not_renamed_over_a_whole_one() {
    for errno in [Errno::IO, Errno::NOSPC] {
        let rig = Rig::new(SourceKind::Volume, 0).await;
        let (writer, other) = (rig.connect().await, rig.connect().await);
        writer.put("f", b"old").await.unwrap();
        let draft = writer.create("draft").await.unwrap();
        writer.sync().await.unwrap();
        rig.memory.disk().is_full = errno == Errno::NOSPC;
        if errno == Errno::IO {
            writer.freezer().freeze(Duration::from_secs(20));
        }
        writer.write(&draft, None, b"new").await.unwrap();
        drop(draft);
        other.cat("f").await.unwrap();
        let renamed = writer.rename("draft", "f", jbod_source::RenameFlags::empty());
        assert_eq!(renamed.await, Err(errno));
        assert_eq!(rig.memory.content("f").unwrap(), b"old");
    }
}
