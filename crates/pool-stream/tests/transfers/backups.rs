//! A backup sends what is lacking, once.

use jbod_pool_stream::Selection::{All, Latest};
use jbod_pool_stream::{Error, Event};
use tokio::sync::Notify;

use crate::pools::*;

#[tokio::test]
async fn only_what_the_other_lacks_is_moved() {
    let (tank, spare) = pools(None).await;
    write(&tank, 0, noise(1, 2 * MIB)).await;
    snapshot(&tank, "nightly").await;
    write(&tank, MIB, noise(2, 4096)).await;
    assert_eq!(backup(&tank, &spare, All).await.unwrap(), 2 * MIB + 4096);
    assert_eq!(backup(&tank, &spare, All).await.unwrap(), 0);
    assert_eq!(snapshots(&spare).await, snapshots(&tank).await);

    tank.destroy_snapshot("v", "nightly").await.unwrap();
    snapshot(&tank, "nightly").await;
    write(&tank, MIB, noise(3, MIB)).await;
    assert_eq!(backup(&tank, &spare, All).await.unwrap(), MIB);
    let names = snapshots(&spare).await;
    assert!(
        names[0] == "nightly" && names[3].starts_with("nightly-"),
        "{names:?}"
    );

    write(&tank, 0, noise(4, MIB)).await;
    snapshot(&tank, "passed-over").await;
    write(&tank, 0, noise(5, MIB)).await;
    assert_eq!(backup(&tank, &spare, Latest).await.unwrap(), MIB);
    assert_eq!(snapshots(&spare).await.len(), names.len() + 1);
    assert_arrived(&tank, &spare).await;
}

#[tokio::test]
async fn a_refused_backup_takes_no_snapshot() {
    let (tank, spare) = pools(None).await;
    spare.create_volume("v", None).await.unwrap();
    assert!(matches!(
        backup(&tank, &spare, All).await,
        Err(Error::Unrelated { .. })
    ));
    assert!(snapshots(&tank).await.is_empty());
}

#[tokio::test]
async fn a_cut_stream_and_a_killed_backup_are_resumed() {
    let (tank, spare) = pools(None).await;
    write(&tank, 0, noise(1, 26 * MIB)).await;
    snapshot(&tank, "one").await;
    let stream = send(&tank, "one", None).await;
    let error = receive(&spare, &stream[..13 * MIB as usize])
        .await
        .unwrap_err();
    assert!(
        error.to_string().contains("12 MiB that arrived are kept"),
        "{error}"
    );
    assert_eq!(volumes(&spare).await, ["v%"]);
    assert_eq!(backup(&tank, &spare, Latest).await.unwrap(), 14 * MIB);
    assert_arrived(&tank, &spare).await;

    write(&tank, 0, noise(2, 18 * MIB)).await;
    let killed = Notify::new();
    let report = |event: Event<'_>| {
        if event == Event::Moved(12 * MIB) {
            killed.notify_one();
        }
    };
    tokio::select! {
        biased;
        () = killed.notified() => {}
        ended = backup_telling(&tank, &spare, All, &report) => panic!("{ended:?}"),
    }
    while let Err(jbod_device::Error::Busy { .. }) =
        async { spare.open_volume("v%").await?.close().await }.await
    {
        tokio::task::yield_now().await;
    }
    assert!(backup(&tank, &spare, All).await.unwrap() <= 10 * MIB);
    assert_arrived(&tank, &spare).await;
}

#[tokio::test]
async fn a_snapshot_that_is_destroyed_on_its_way_is_passed_over() {
    let (tank, spare) = pools(None).await;
    write(&tank, 0, noise(1, 21 * MIB)).await;
    snapshot(&tank, "hourly").await;
    let begun = Notify::new();
    let report = |_: Event<'_>| begun.notify_one();
    let meddle = async {
        begun.notified().await;
        assert!(matches!(
            backup(&tank, &spare, All).await,
            Err(Error::Receiving(_))
        ));
        tank.destroy_snapshot("v", "hourly").await.unwrap();
    };
    tokio::join!(backup_telling(&tank, &spare, All, &report), meddle)
        .0
        .unwrap();
    assert_arrived(&tank, &spare).await;
}

#[tokio::test]
async fn a_backup_that_does_not_fit_gives_the_room_back() {
    let ((tank, _), small) = (pools(None).await, pool_of("small", 32 * MIB).await);
    write(&tank, 0, noise(1, 33 * MIB)).await;
    let error = backup(&tank, &small, All).await.unwrap_err();
    assert!(
        matches!(error, Error::Pool(jbod_device::Error::NoSpace { .. })),
        "{error}"
    );
    assert!(volumes(&small).await.is_empty());
}
