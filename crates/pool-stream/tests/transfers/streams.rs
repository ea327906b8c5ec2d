//! A stream gives exactly its snapshot, or changes nothing.

use jbod_device::{Address, Extent};
use jbod_pool_stream::Error;

use crate::pools::*;

#[tokio::test]
async fn any_history_arrives_as_it_was() {
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    for seed in 0..4 * scale {
        let mut random = fastrand::Rng::with_seed(seed);
        let (tank, spare) = pools((seed % 4 > 0).then_some(MIB)).await;
        for step in 0..10 {
            let size = tank.volume("v").await.unwrap().size;
            match (random.u8(..4), size) {
                (0, _) if step > 0 => tank
                    .rollback("v", &random.u8(..step).to_string())
                    .await
                    .unwrap(),
                (1, Some(size)) => tank.resize("v", size + MIB / 4).await.unwrap(),
                _ => {}
            }
            let device = tank.open_volume("v").await.unwrap();
            for _ in 0..random.u8(..6) {
                let len = random.u64(1..200_000);
                let back = len + random.u64(..MIB - len);
                let at = Address(if random.bool() {
                    device.size() - back
                } else {
                    MIB - back
                });
                match random.u8(..3) {
                    0 => device.discard(Extent::new(at, len)).await.unwrap(),
                    _ => device.write(at, noise(random.u64(..), len)).await.unwrap(),
                }
            }
            device.close().await.unwrap();
            tank.snapshot("v", &step.to_string(), random.bool())
                .await
                .unwrap();
            let since = (step > 0).then(|| random.u8(..step).to_string());
            let stream = send(&tank, &step.to_string(), since.as_deref()).await;
            receive(&spare, &stream).await.unwrap();
            assert_arrived(&tank, &spare).await;
        }
    }
}

#[tokio::test]
async fn a_stream_is_compressed_and_one_that_is_cut_or_damaged_leaves_nothing() {
    let (tank, spare) = pools(None).await;
    write(&tank, 0, noise(1, 4096).repeat(1200).into()).await;
    snapshot(&tank, "one").await;
    write(&tank, 1 << 40, noise(2, 4096).repeat(1200).into()).await;
    snapshot(&tank, "two").await;
    for stream in [
        send(&tank, "one", None).await,
        send(&tank, "two", Some("one")).await,
    ] {
        assert!(stream.len() < 100_000, "{}", stream.len());
        let before = spare
            .volumes()
            .await
            .unwrap()
            .into_iter()
            .map(|it| (it.history, it.snapshots));
        let mut damaged = stream.clone();
        damaged[stream.len() - 100] ^= 1;
        assert!(matches!(
            receive(&spare, &damaged).await,
            Err(Error::Damaged { .. })
        ));
        assert!(matches!(
            receive(&spare, &stream[..stream.len() - 1]).await,
            Err(Error::Cut(_))
        ));
        assert!(matches!(
            receive(&spare, &stream.repeat(2)).await,
            Err(Error::Trailing(_))
        ));
        assert!(
            before.eq(spare
                .volumes()
                .await
                .unwrap()
                .into_iter()
                .map(|it| (it.history, it.snapshots)))
        );
        receive(&spare, &stream).await.unwrap();
        assert_arrived(&tank, &spare).await;
    }
}

#[tokio::test]
async fn a_stream_never_replaces_what_only_the_target_has() {
    let (tank, spare) = pools(Some(MIB)).await;
    snapshot(&tank, "one").await;
    snapshot(&tank, "two").await;
    let (whole, changes) = (
        send(&tank, "one", None).await,
        send(&tank, "two", Some("one")).await,
    );
    assert!(matches!(
        receive(&spare, &changes).await,
        Err(Error::NoBase { .. })
    ));
    receive(&spare, &whole).await.unwrap();
    assert!(matches!(
        receive(&spare, &whole).await,
        Err(Error::HasSnapshot { .. })
    ));
    assert!(matches!(
        receive(&spare, &send(&tank, "two", None).await).await,
        Err(Error::Exists(_))
    ));

    let device = spare.open_volume("v").await.unwrap();
    device.write(Address(0), "mine".into()).await.unwrap();
    assert!(matches!(
        receive(&spare, &changes).await,
        Err(Error::InUse(_))
    ));
    device.close().await.unwrap();
    assert!(matches!(
        receive(&spare, &changes).await,
        Err(Error::Written { .. })
    ));
    snapshot(&spare, "kept").await;
    receive(&spare, &changes).await.unwrap();
    assert_arrived(&tank, &spare).await;
    let kept = spare.open_snapshot("v", "kept").await.unwrap();
    assert_eq!(kept.read(Address(0), 4).await.unwrap(), "mine");
}

/// Never make these again: they stand for the streams that users have kept.
#[tokio::test]
async fn the_samples_of_format_1_are_received() {
    let spare = pool_of("spare", 1 << 30).await;
    receive(&spare, include_bytes!("../samples/whole-1.stream"))
        .await
        .unwrap();
    receive(&spare, include_bytes!("../samples/sealed-changes-1.stream"))
        .await
        .unwrap();
    assert_eq!(snapshots(&spare).await, ["monday", "tuesday"]);
    let mut expected = vec![0; MIB as usize];
    expected[..5].copy_from_slice(b"first");
    expected[8192..][..6].copy_from_slice(b"second");
    let monday = spare.open_snapshot("v", "monday").await.unwrap();
    assert!(monday.read(Address(0), MIB as usize).await.unwrap() == expected);
    expected[..5].fill(0);
    expected[65536..][..5].copy_from_slice(b"third");
    let tuesday = spare.open_volume("v").await.unwrap();
    assert!(
        tuesday
            .read(Address(0), tuesday.size() as usize)
            .await
            .unwrap()
            == expected
    );
}
