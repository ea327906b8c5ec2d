//! Thinning destroys what has expired, and never what a later backup needs.

use jbod_pool_host::SharedPool;
use jbod_pool_stream::Selection::{All, Latest};
use jbod_pool_stream::{Error, Volume};

use crate::pools::*;

/// With rules that keep nothing. Returns how many it destroyed.
async fn try_thin(from: &SharedPool, to: &SharedPool) -> Result<usize, Error> {
    let [from, to] = [from, to].map(|pool| Volume { pool, name: "v" });
    let mut count = 0;
    let thinned = jbod_pool_stream::thin(
        from,
        to,
        |all| all.iter().map(|it| it.name.clone()).collect(),
        |_, _| count += 1,
    );
    thinned.await?;
    Ok(count)
}

async fn thin(from: &SharedPool, to: &SharedPool) -> usize {
    try_thin(from, to).await.unwrap()
}

#[tokio::test]
async fn what_people_took_stays_and_so_does_the_sources_schedule() {
    let (tank, spare) = pools(None).await;
    assert_eq!(thin(&tank, &spare).await, 0);
    snapshot(&tank, "backup-by-hand").await;
    snapshot(&tank, "backup-2031-03-02T09:14:07Z").await;
    tank.snapshot("v", "hourly", true).await.unwrap();
    for _ in 0..3 {
        backup(&tank, &spare, All).await.unwrap();
    }
    let all = snapshots(&tank).await;
    assert_eq!(thin(&tank, &spare).await, 5);
    assert_eq!(snapshots(&tank).await, [0, 1, 2, 5].map(|n| &*all[n]));
    assert_eq!(snapshots(&spare).await, [0, 1, 5].map(|n| &*all[n]));
}

#[tokio::test]
async fn a_second_copy_and_a_copy_of_the_copy_still_get_only_changes() {
    let (tank, spare) = pools(None).await;
    let [second, further] = ["second", "further"].map(|name| pool_of(name, 64 * MIB));
    let (second, further) = (second.await, further.await);
    write(&tank, 0, noise(0, MIB)).await;
    for round in 0..3 {
        write(&tank, 0, noise(round + 1, 4096)).await;
        let moved = [
            backup(&tank, &spare, All).await.unwrap(),
            backup(&tank, &second, All).await.unwrap(),
            backup(&spare, &further, All).await.unwrap(),
        ];
        assert_eq!(moved, [if round == 0 { MIB } else { 4096 }; 3]);
        backup(&tank, &spare, All).await.unwrap();
        for (from, to) in [(&tank, &spare), (&tank, &second), (&spare, &further)] {
            thin(from, to).await;
        }
        assert_eq!(snapshots(&tank).await.len(), 2);
        assert_eq!(snapshots(&spare).await.len(), 2);
    }
}

#[tokio::test]
async fn nothing_is_destroyed_where_the_backup_would_be_refused() {
    let (tank, spare) = pools(None).await;
    tank.snapshot("v", "hourly", true).await.unwrap();
    backup(&tank, &spare, All).await.unwrap();
    assert!(matches!(
        try_thin(&tank, &tank).await,
        Err(Error::Itself(_))
    ));
    // The arguments are the wrong way round.
    write(&tank, 0, noise(1, 4096)).await;
    assert!(matches!(
        try_thin(&spare, &tank).await,
        Err(Error::Written { .. })
    ));
    assert_eq!(snapshots(&tank).await.len(), 2);
}

#[tokio::test]
async fn a_backup_that_failed_costs_no_other_its_base_and_a_copy_keeps_its_note() {
    let (tank, spare) = pools(None).await;
    let further = pool_of("further", 64 * MIB).await;
    backup(&tank, &spare, All).await.unwrap();
    backup(&spare, &further, Latest).await.unwrap();
    // What a second backup leaves if it fails after its snapshot.
    let never_sent = format!("{}.9", snapshots(&further).await[0]);
    snapshot(&spare, &never_sent).await;
    spare.set_note("v", "lent").await.unwrap();
    backup(&tank, &spare, All).await.unwrap();
    assert_eq!(thin(&tank, &spare).await, 2);
    assert_eq!(backup(&spare, &further, Latest).await.unwrap(), 0);
    assert_eq!(spare.volume("v").await.unwrap().note, "lent");

    // Nor does a copy come to depend on a snapshot that another pair will destroy.
    let second = pool_of("second", 64 * MIB).await;
    backup(&tank, &second, All).await.unwrap();
    assert_eq!(snapshots(&second).await.len(), 1);
}
