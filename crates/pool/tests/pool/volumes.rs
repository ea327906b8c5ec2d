//! What a volume promises as a device, and what a full pool still does.

use jbod_device::testing::contract;
use jbod_device::{Address, Device, Error, Extent};
use jbod_pool::Pool;

use crate::rig::{Rig, assert_heals, assert_starts_with, noise, store};
use crate::{KIB, MIB, scale};

#[tokio::test(start_paused = true)]
async fn a_volume_keeps_the_contract_of_a_device() {
    for (rig, redundancy, size) in [
        (Rig::of(3), "1+0", None),
        (Rig::of(3).encrypted(), "2+1", Some(2 * MIB)),
    ] {
        let pool = rig.create("abc", redundancy).await;
        pool.create_volume("v", size).await.unwrap();
        let device = pool.open_volume("v").unwrap();
        assert_eq!(device.to_string(), "pool:tank/v");
        contract::check_open(&device).await;
        contract::check_close(&device).await;
        pool.snapshot("v", "s", false).await.unwrap();
        contract::check_bounds(&pool.open_snapshot("v", "s").unwrap()).await;
        assert_heals(&pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn zeros_take_no_room_and_text_takes_little() {
    let pool = Rig::of(1).create("a", "1+0").await;
    store(&pool, "zeros", &vec![0; MIB as usize].into()).await;
    let text = "all work and no play ".repeat(50_000).into();
    store(&pool, "text", &text).await;
    store(&pool, "noise", &noise(1, MIB)).await;
    pool.wait_idle().await.unwrap();
    let usage = pool.usage().await.unwrap();
    let taken = |name| usage.iter().find(|it| it.volume == name).unwrap();
    assert_eq!(taken("zeros").unique_bytes, 0);
    assert!((1..100 * KIB).contains(&taken("text").unique_bytes));
    assert!((MIB..MIB + 20 * KIB).contains(&taken("noise").unique_bytes));
    let zeros = pool.open_volume("zeros").unwrap();
    let all = Extent::new(Address(0), zeros.size());
    assert_eq!(zeros.next_data(all).await.unwrap(), None);
    assert_starts_with(&pool, "text", &text).await;
}

#[tokio::test(start_paused = true)]
async fn usage_tells_what_destroying_would_free() {
    let pool = Rig::of(1).create("a", "1+0").await;
    store(&pool, "v", &noise(1, 512 * KIB)).await;
    pool.snapshot("v", "s", false).await.unwrap();
    store(&pool, "v", &noise(2, 128 * KIB)).await;
    for usage in pool.usage().await.unwrap() {
        let kib = [usage.unique_bytes, usage.referenced_bytes].map(|bytes| bytes / KIB);
        assert!(matches!(kib, [128..134, 512..524]), "{usage:?}");
    }
    pool.wait_idle().await.unwrap();
    let before = pool.status().used_bytes;
    pool.destroy_snapshot("v", "s").await.unwrap();
    pool.wait_idle().await.unwrap();
    let freed = before - pool.status().used_bytes;
    assert!((120 * KIB..140 * KIB).contains(&freed), "{freed}");
}

#[tokio::test(start_paused = true)]
async fn destroying_a_snapshot_that_has_a_clone_frees_what_only_it_held() {
    let pool = Rig::of(1).create("a", "1+0").await;
    store(&pool, "v", &noise(1, 256 * KIB)).await;
    pool.snapshot("v", "s", false).await.unwrap();
    pool.clone_snapshot("v", "s", "clone").await.unwrap();
    for name in ["v", "clone"] {
        store(&pool, name, &noise(2, 256 * KIB)).await;
    }
    pool.wait_idle().await.unwrap();
    pool.destroy_snapshot("v", "s").await.unwrap();
    assert_heals(&pool).await;
    assert!(pool.status().used_bytes < 520 * KIB);
}

#[tokio::test(start_paused = true)]
async fn an_open_volume_grows_when_it_is_resized() {
    let pool = Rig::of(1).create("a", "1+0").await;
    pool.create_volume("v", Some(5000)).await.unwrap();
    let device = pool.open_volume("v").unwrap();
    assert_eq!(device.size(), 8 * KIB);
    pool.resize("v", MIB).await.unwrap();
    device.write(Address(MIB - 3), "end".into()).await.unwrap();
    assert_eq!(device.read(Address(MIB - 4), 4).await.unwrap(), "\0end");
}

/// The bytes that were taken before the pool was full.
async fn fill(device: &Device) -> u64 {
    let (data, mut end) = (noise(1, 64 * KIB), 0);
    loop {
        match device.write(Address(end), data.clone()).await {
            Ok(()) => end += data.len() as u64,
            Err(Error::NoSpace { .. }) => return end,
            Err(error) => panic!("{error}"),
        }
    }
}

async fn offered(pool: &Pool, device: &Device) -> u64 {
    pool.wait_idle().await.unwrap();
    device.space().await.unwrap().limit().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_pool_fills_to_about_what_it_offered_again_and_again() {
    for (lanes, members, redundancy) in
        [(&[64][..], "a", "1+0"), (&[30, 30, 45, 60], "abcd", "2+1")]
    {
        let rig = Rig::new(lanes, 0);
        let pool = rig.create(members, redundancy).await;
        pool.create_volume("v", None).await.unwrap();
        let device = pool.open_volume("v").unwrap();
        let at_first = offered(&pool, &device).await;
        for round in 0..2 * scale() {
            let offered = offered(&pool, &device).await;
            let taken = fill(&device).await;
            for other in [offered, at_first] {
                assert!(taken.abs_diff(other) < other / 5, "{taken} of {other}");
            }
            device.flush().await.unwrap();
            let has_snapshot = round % 2 == 1;
            if has_snapshot {
                pool.snapshot("v", "s", false).await.unwrap();
            }
            let all = Extent::new(Address(0), device.size());
            device.discard(all).await.unwrap();
            if has_snapshot {
                pool.destroy_snapshot("v", "s").await.unwrap();
            }
        }
        assert_heals(&pool).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_takes_a_journal_from_its_reserve_for_ever() {
    let pool = Rig::new(&[32, 32], 0).create("ab", "1+1").await;
    pool.create_volume("v", None).await.unwrap();
    let device = pool.open_volume("v").unwrap();
    let end = fill(&device).await;
    for round in 0..300 {
        let at = Address(end + round % 8 * 16 * KIB);
        let written = device.write_from_reserve(at, noise(round, 16 * KIB)).await;
        written.unwrap();
        device.flush().await.unwrap();
    }
    assert_heals(&pool).await;
}
