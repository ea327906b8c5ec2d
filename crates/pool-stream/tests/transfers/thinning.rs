//! Thinning destroys what has expired, and never what a later backup needs.

use jbod_pool_host::SharedPool;
use jbod_pool_stream::Selection::All;
use jbod_pool_stream::Volume;

use crate::pools::*;

/// With rules that keep nothing. Returns how many it destroyed.
async fn thin(from: &SharedPool, to: &SharedPool) -> usize {
    let [from, to] = [from, to].map(|pool| Volume { pool, name: "v" });
    let mut count = 0;
    let thinned = jbod_pool_stream::thin(
        from,
        to,
        |all| all.iter().map(|it| it.name.clone()).collect(),
        |_, _| count += 1,
    );
    thinned.await.unwrap();
    count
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
        assert_eq!(snapshots(&spare).await.len(), 3);
    }
}
