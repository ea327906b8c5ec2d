//! Claims, waiters, and changes that race with loads.

use buffer_cache::{Admission, Budget, Buffers, Claim, Class, Lookup, Pool, Wait};
use bytes::Bytes;

use crate::{key, policy};

fn device(entries: u64) -> Buffers {
    Pool::new(Budget::Entries(entries), policy("fbr:0.5:0")).attach(Class::Content)
}

fn two_misses(buffers: &Buffers) -> (Claim, Wait) {
    match (buffers.lookup(key(0)), buffers.lookup(key(0))) {
        (Lookup::Miss(claim), Lookup::Loading(wait)) => (claim, wait),
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn concurrent_misses_share_one_load_even_with_no_budget() {
    for entries in [0, 4] {
        let buffers = device(entries);
        let (claim, wait) = two_misses(&buffers);
        assert!(buffers.claim(key(0)).is_none() && buffers.holds(0));
        assert_eq!(claim.fill(b"data".to_vec()), "data");
        assert_eq!(wait.await.unwrap(), "data");
        assert_eq!(buffers.contains(key(0)), entries > 0);
        assert_eq!(buffers.holds(0), entries > 0);
        let counters = buffers.counters();
        assert_eq!((counters.misses, counters.loads), (2, 1));
    }
}

#[tokio::test]
async fn a_failed_load_passes_to_a_waiter() {
    let buffers = device(4);
    let failing = buffers.get_or_load(key(0), async {
        tokio::task::yield_now().await;
        Err::<Bytes, _>("broken")
    });
    let waiting = buffers.get_or_load(key(0), async { Ok::<_, ()>(Bytes::from("data")) });
    let results = tokio::join!(biased; failing, waiting);
    assert_eq!(results, (Err("broken"), Ok("data".into())));
}

#[tokio::test]
async fn every_kind_of_change_stops_a_stale_fill() {
    let changes: [fn(&Buffers); 6] = [
        |buffers| buffers.insert(key(0), b"new".to_vec()),
        |buffers| assert!(!buffers.patch(key(0), 0, b"new")),
        |buffers| buffers.remove(key(0)),
        |buffers| buffers.remove_blocks(0, ..),
        |buffers| buffers.remove_blocks(0, 0..1),
        |buffers| buffers.invalidate(),
    ];
    for change in changes {
        let buffers = device(4);
        let (stale, wait) = two_misses(&buffers);
        change(&buffers);
        let fresh = buffers.claim(key(0));
        stale.fill(b"old".to_vec());
        assert_eq!(wait.await, None);
        fresh.map(|claim| claim.fill(b"new".to_vec()));
        assert_eq!(buffers.get(key(0)).unwrap(), "new");
    }
}

#[test]
fn the_first_read_of_a_block_read_ahead_is_its_first_reference() {
    let buffers = device(4);
    for block in 0..2 {
        let claim = buffers.claim(key(block)).unwrap();
        claim.fill_as(vec![0], Admission::ReadAhead);
    }
    assert!(buffers.contains(key(0)) && buffers.peek(key(0)).is_some());
    assert_eq!(buffers.dump(), [(key(0), 1), (key(1), 1)]);
    buffers.get(key(0));
    assert_eq!(buffers.dump(), [(key(1), 1), (key(0), 1)]);
    buffers.get(key(0));
    assert_eq!(buffers.dump(), [(key(1), 1), (key(0), 2)]);
}

#[test]
fn a_patch_extends_a_buffer_and_leaves_its_readers_alone() {
    let buffers = device(4);
    buffers.insert(key(0), b"abc".to_vec());
    let before = buffers.get(key(0)).unwrap();
    assert!(buffers.patch(key(0), 1, b"X") && buffers.patch(key(0), 4, b"Y"));
    assert_eq!(before, "abc");
    assert_eq!(buffers.get(key(0)).unwrap(), "aXc\0Y");
    assert_eq!(buffers.counters().bytes_held, 5);
}

#[test]
fn a_slice_does_not_keep_its_whole_allocation_alive() {
    let buffers = device(4);
    let range = Bytes::from(vec![7; 1 << 20]);
    buffers.insert(key(0), range.slice(..4096));
    assert!(range.is_unique());
    let address = range.as_ptr();
    buffers.insert(key(1), range);
    assert_eq!(buffers.get(key(1)).unwrap().as_ptr(), address);
}
