//! One writer at a time.

use std::time::Duration;

use jbod_enclosure::{ClassicSession, Enclosure, Error, Geometry};
use jbod_protocol::classic::{Command, Packet};
use tokio::time::{Instant, sleep};

use crate::{create, writer};

#[tokio::test(start_paused = true)]
async fn a_writer_is_replaced_only_after_its_lease_of_silence_and_then_told_so() {
    let enclosure = Enclosure::scratch(Geometry::CLASSIC);
    let old = writer(&enclosure).await;
    for _ in 0..5 {
        sleep(Duration::from_secs(6)).await;
        let refusal = enclosure.acquire("new", None).await.err();
        assert!(matches!(refusal, Some(Error::Busy(holder)) if holder.starts_with("the test")));
        old.renew().unwrap();
    }
    sleep(enclosure.lease()).await;
    let _new = enclosure.acquire("new", None).await.unwrap();
    for outcome in [
        old.write(0, "x".into()).await,
        old.flush().await,
        old.read(0, 1).await.map(drop),
    ] {
        assert!(matches!(outcome, Err(Error::Fenced)));
    }
    drop(old);
    assert_eq!(enclosure.status().writer.as_deref(), Some("new"));
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_goes_while_another_asks_is_replaced_at_that_moment() {
    let enclosure = Enclosure::scratch(Geometry::CLASSIC);
    let (old, start, dying) = (
        writer(&enclosure).await,
        Instant::now(),
        Duration::from_millis(200),
    );
    let (new, ()) = tokio::join!(writer(&enclosure), async {
        sleep(dying).await;
        drop(old);
    });
    assert_eq!((new.generation().get(), start.elapsed()), (2, dying));
}

#[tokio::test]
async fn nothing_of_an_earlier_grant_takes_effect_after_a_resume() {
    let directory = tempfile::tempdir().unwrap();
    let enclosure = create(directory.path(), 1, 1 << 20).await.unwrap();
    let old = std::sync::Arc::new(writer(&enclosure).await);
    let mut stragglers = tokio::task::JoinSet::new();
    for _ in 0..50 {
        let old = old.clone();
        stragglers.spawn(async move { old.write(0, vec![1; 65536].into()).await });
    }
    tokio::task::yield_now().await;
    let new = enclosure
        .acquire("again", Some(old.generation()))
        .await
        .unwrap();
    new.write(0, vec![2; 65536].into()).await.unwrap();
    stragglers.join_all().await;
    assert!(matches!(old.write(0, "x".into()).await, Err(Error::Ended)));
    assert_eq!(new.read(0, 65536).await.unwrap(), [2; 65536][..]);
}

#[tokio::test(start_paused = true)]
async fn a_classic_mount_lasts_through_silence_and_ends_with_its_session() {
    let (enclosure, mount) = (
        Enclosure::scratch(Geometry::CLASSIC),
        Packet::request(Command::Mount),
    );
    let [mut first, mut second] =
        ["first", "second"].map(|name| ClassicSession::new(enclosure.clone(), name));
    assert!(!first.execute(&mount).await.failed);
    sleep(Duration::from_secs(3600)).await;
    assert!(second.execute(&mount).await.failed);
    drop(first);
    assert!(!second.execute(&mount).await.failed);
}
