//! Locks across machines.

use std::time::Duration;

use jbod_source::LockFamily::{Flock, Posix};
use jbod_source::LockKind::{Read, Unlock, Write};
use jbod_source::{CancellationToken, Errno, Lock};

use super::kernel::whole_file;
use super::rig::{KINDS, Rig, pass, timed};
use crate::SourceKind;

#[tokio::test(start_paused = true)]
async fn ranges_conflict_across_machines_also_after_a_restart() {
    for kind in KINDS {
        let rig = Rig::new(kind, 0).await;
        let (a, b) = (rig.connect().await, rig.connect().await);
        let (on_a, on_b) = (a.create("f").await.unwrap(), b.open("f").await.unwrap());
        let range = |kind, first, last| Lock {
            first,
            last,
            ..whole_file(Posix, 1, kind)
        };
        for lock in [
            range(Write, 0, 99),
            range(Unlock, 10, 19),
            range(Read, 50, 59),
        ] {
            a.sharing().lock(on_a.inode.node, lock, None).await.unwrap();
        }
        for _ in 0..2 {
            let try_on_b = |lock| b.sharing().lock(on_b.inode.node, lock, None);
            assert_eq!(try_on_b(range(Read, 9, 10)).await, Err(Errno::AGAIN));
            assert_eq!(try_on_b(range(Write, 55, 55)).await, Err(Errno::AGAIN));
            for free in [
                range(Write, 10, 19),
                range(Read, 50, 59),
                range(Write, 100, Lock::END),
                whole_file(Flock, 1, Write),
            ] {
                assert_eq!(try_on_b(free).await, Ok(()));
            }
            let found = b
                .sharing()
                .test_lock(on_b.inode.node, range(Read, 15, 30))
                .await;
            assert_eq!(
                found,
                Ok(Some(Lock {
                    pid: 0,
                    ..range(Write, 20, 49)
                }))
            );
            rig.restart().await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_wait_ends_with_the_unlock_or_with_a_signal() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (a, b) = (rig.own_mount().unwrap(), rig.connect().await);
    let (on_a, on_b) = (a.create("f").await.unwrap(), b.open("f").await.unwrap());
    a.flock(&on_a, Write).await.unwrap();
    let signal = CancellationToken::new();
    let waiting = b.sharing().lock(
        on_b.inode.node,
        whole_file(Flock, 1, Read),
        Some(signal.clone()),
    );
    let ((outcome, time), ()) = tokio::join!(timed(waiting), async {
        pass(40_000).await;
        signal.cancel();
    });
    assert!(
        outcome == Err(Errno::INTR) && time < Duration::from_millis(40_200),
        "{time:?}"
    );
    let ((outcome, time), _) = tokio::join!(timed(b.flock(&on_b, Write)), async {
        pass(1_000).await;
        a.flock(&on_a, Unlock).await
    });
    assert!(
        outcome.is_ok() && (1_000..1_010).contains(&time.as_millis()),
        "{time:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn two_that_upgrade_a_shared_flock_both_get_their_turn() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (a, b) = (rig.connect().await, rig.connect().await);
    let files = [
        (&a, a.create("f").await.unwrap()),
        (&b, b.open("f").await.unwrap()),
    ];
    for (client, file) in &files {
        client.flock(file, Read).await.unwrap();
    }
    let upgrades = files.iter().map(async |(client, file)| {
        client.flock(file, Write).await?;
        client.flock(file, Unlock).await
    });
    let all = tokio::time::timeout(
        Duration::from_secs(5),
        futures_util::future::try_join_all(upgrades),
    );
    assert_eq!(all.await.unwrap(), Ok(vec![(), ()]));
}

#[tokio::test(start_paused = true)]
async fn an_unlock_whose_answer_a_crash_has_lost_is_not_taken_back() {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let (a, b) = (
        rig.connect_with(Duration::from_millis(100), false).await,
        rig.connect().await,
    );
    let (on_a, on_b) = (a.create("f").await.unwrap(), b.open("f").await.unwrap());
    a.flock(&on_a, Write).await.unwrap();
    let (unlocked, ()) = tokio::join!(a.flock(&on_a, Unlock), async {
        b.flock(&on_b, Write).await.unwrap();
        a.link.cut();
        b.link.wire.freeze(Duration::from_secs(3));
        rig.restart().await;
    });
    assert_eq!(
        (unlocked, b.write(&on_b, None, b"x").await),
        (Ok(()), Ok(()))
    );
    assert_eq!(
        (on_a.file.sync(false).await, on_b.file.sync(false).await),
        (Ok(()), Ok(()))
    );
}

#[tokio::test(start_paused = true)]
async fn a_try_is_answered_whenever_the_silent_holder_returns() {
    for silence in (8_000..8_300).step_by(50) {
        let rig = Rig::new(SourceKind::Volume, 0).await;
        let (a, b) = (rig.connect().await, rig.connect().await);
        let (on_a, on_b) = (a.create("f").await.unwrap(), b.open("f").await.unwrap());
        a.flock(&on_a, Write).await.unwrap();
        a.freezer().freeze(Duration::from_millis(silence));
        pass(silence - 20).await;
        let trying = b
            .sharing()
            .lock(on_b.inode.node, whole_file(Flock, 1, Write), None);
        let outcome = tokio::time::timeout(Duration::from_secs(1), trying).await;
        assert!(
            matches!(outcome, Ok(Ok(()) | Err(Errno::AGAIN))),
            "{outcome:?}"
        );
    }
}
