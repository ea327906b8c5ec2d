//! What is stored, what it costs, and what survives.

use std::time::Duration;

use jbod_device::Error;
use jbod_device::testing::contract;
use tokio::time::{Instant, sleep, timeout};

use super::memory::Fate;
use super::*;

#[tokio::test(start_paused = true)]
async fn it_keeps_the_contract_of_a_device() {
    let (objects, _machine, device) = blank().await;
    contract::check_open(&device).await;
    contract::check_close(&device).await;
    assert_eq!(
        objects.keys().len(),
        2,
        "the head, and the ten bytes that are left"
    );
}

#[tokio::test(start_paused = true)]
async fn a_flush_of_many_writes_is_two_requests_and_an_idle_one_is_none() {
    let (_, machine, device) = blank().await;
    let before = machine.bucket.requests().total();
    for page in 0..500 {
        fill(&device, MIB + page * 4096, 4096, 1).await;
    }
    device.flush().await.unwrap();
    discard(&device, 65 * MIB, 1 << 50).await;
    device.flush().await.unwrap();
    assert_eq!(machine.bucket.requests().total() - before, 2);
}

#[tokio::test(start_paused = true)]
async fn large_writes_go_out_side_by_side_and_wait_when_the_store_is_slow() {
    let (objects, machine, device) = blank().await;
    machine
        .client
        .plan(|kind| Fate::After(if kind == "put" { 1000 } else { 0 }));
    let (start, data) = (Instant::now(), Bytes::from(vec![7; MIB as usize]));
    for index in 1..=64 {
        device
            .write(Address(index * MIB), data.clone())
            .await
            .unwrap();
        assert!(
            index * MIB <= objects.bytes() + 33 * MIB,
            "too much is in memory"
        );
    }
    device.flush().await.unwrap();
    assert_eq!(
        (start.elapsed().as_secs(), objects.keys().len()),
        (2, 1 + 16)
    );

    let before = machine.bucket.requests();
    discard(&device, MIB, 64 * MIB).await;
    sleep(Duration::from_secs(6)).await;
    assert_eq!(objects.keys(), ["head"]);
    assert_eq!(machine.bucket.requests().delete - before.delete, 1);
}

#[tokio::test(start_paused = true)]
async fn frequent_flushes_leave_few_objects() {
    let (objects, machine, device) = blank().await;
    for page in 0..320 {
        fill(&device, MIB + page * 4096, 4096, page as u8).await;
        device.flush().await.unwrap();
    }
    device.close().await.unwrap();
    assert_eq!(objects.keys().len(), 1 + 20);
    assert!(machine.bucket.requests().sent_bytes < 2 * 320 * 4096);
    let bytes = read(&machine.connect().await.unwrap(), MIB, 320 * 4096).await;
    assert!(
        bytes
            .chunks(4096)
            .enumerate()
            .all(|(page, it)| it == [page as u8; 4096])
    );
}

#[tokio::test(start_paused = true)]
async fn scattered_reads_are_small_and_dense_ones_are_few() {
    let (_, machine, device) = blank().await;
    fill(&device, MIB, 32 * MIB, 3).await;
    device.close().await.unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let mut shuffled: Vec<_> = (0..1024).map(|it| MIB + it * 8192).collect();
    random.shuffle(&mut shuffled);
    let scattered = (0..8).map(|it| 2 * MIB + it * 4 * MIB).collect();
    let in_order = (0..4096).map(|it| MIB + it * 8192).collect();
    for (addresses, most_requests, most_bytes) in [
        (scattered, 8, MIB),
        (shuffled, 20, 25 * MIB),
        (in_order, 14, 32 * MIB),
    ] {
        let device = machine.connect().await.unwrap();
        let before = machine.bucket.requests();
        for at in addresses {
            assert_eq!(read(&device, at, 8192).await, [3; 8192][..]);
        }
        let after = machine.bucket.requests();
        let cost = (
            after.get - before.get,
            after.received_bytes - before.received_bytes,
        );
        assert!(cost.0 <= most_requests && cost.1 <= most_bytes, "{cost:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_missing_object_is_never_read_as_zeros_unasked() {
    let (objects, mut machine, device) = blank().await;
    fill(&device, MIB, 100, 1).await;
    fill(&device, 9 * MIB, 100, 2).await;
    device.flush().await.unwrap();
    objects.all.lock().pop_first();
    assert!(matches!(
        device.read(Address(MIB), 1).await,
        Err(Error::Damaged { .. })
    ));
    device.close().await.unwrap();

    assert!(
        machine
            .refusal()
            .await
            .contains("lists 1 of the pool's 2 objects")
    );
    machine.bucket.degraded = true;
    assert_eq!(
        read(&machine.connect().await.unwrap(), 9 * MIB, 1).await,
        [2][..]
    );
}

#[tokio::test(start_paused = true)]
async fn a_head_of_an_earlier_writer_is_refused() {
    let (objects, mut machine, device) = blank().await;
    fill(&device, MIB, 100, 1).await;
    device.close().await.unwrap();
    let old = objects.all.lock()["head"].data.clone();
    let device = machine.connect().await.unwrap();
    fill(&device, 9 * MIB, 100, 2).await;
    device.close().await.unwrap();
    objects.put("head", old);
    assert!(machine.refusal().await.contains("is older than"));

    machine.bucket.degraded = true;
    let device = machine.connect().await.unwrap();
    assert_eq!(read(&device, 9 * MIB, 1).await, [0][..]);
    assert_eq!(read(&device, MIB, 1).await, [1][..]);
}

#[tokio::test(start_paused = true)]
async fn an_observer_follows_what_the_writer_has_replaced() {
    let (objects, _machine, device) = blank().await;
    fill(&device, 0, 100, 1).await;
    device.flush().await.unwrap();
    let observer = Machine::new(&objects, "two")
        .bucket
        .connector(Role::Observer);
    let observer = observer.connect().await.unwrap();
    fill(&device, 0, 100, 2).await;
    device.close().await.unwrap();
    assert_eq!(read(&observer, 0, 1).await, [2][..]);
    assert!(matches!(
        observer.write(Address(0), "x".into()).await,
        Err(Error::ReadOnly { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn the_sample_of_format_1_opens_and_a_newer_or_damaged_head_does_not() {
    let (objects, head) = (Arc::<Objects>::default(), include_str!("head-1.json"));
    objects.put("head", head.into());
    objects.put("data/00000000100000-8-1-1", "abcdefgh".into());
    objects.put("data/00000000100000-4-1-2", "void".into());
    objects.put("data/00000000100001-2-2-2", "XY".into());
    let machine = Machine::new(&objects, "one");
    assert_eq!(
        read(&machine.connect().await.unwrap(), MIB, 9).await,
        "aXYde\0\0h\0"
    );

    objects.put(
        "head",
        head.replace("\"version\":1", "\"version\":2").into(),
    );
    assert!(machine.refusal().await.contains("format 2, which is newer"));
    objects.put(
        "head",
        head.replace("\"committed\":3", "\"committed\":4").into(),
    );
    assert!(machine.refusal().await.contains("head is damaged"));
}

/// Writers follow each other, each with requests that fail or come hours late, and none ever ends.
#[tokio::test(start_paused = true)]
async fn every_writer_finds_one_whole_state_from_the_last_flush_on() {
    const SPAN: u64 = 6000;
    /// Around the boundary of a cell.
    const BASE: u64 = 5 * MIB - SPAN / 2;
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    for seed in 0..20 * scale {
        let mut random = fastrand::Rng::with_seed(seed);
        let (objects, machine, device) = blank().await;
        let (mut possible, mut zombies) = (vec![vec![0; SPAN as usize]], Vec::new());
        let mut writer = (machine, device);
        for turn in 0..12 {
            let (machine, device) = &writer;
            let mut model = read(device, BASE, SPAN).await.to_vec();
            assert!(possible.contains(&model), "seed {seed}, turn {turn}");
            possible = vec![model.clone()];
            let mut fates = random.fork();
            machine.client.plan(move |_| match fates.u8(..100) {
                0 => Fate::Lost,
                1 => Fate::Unheard(fates.u64(..300_000)),
                2 => Fate::After(fates.u64(..300_000)),
                3..10 => Fate::Twice,
                _ => Fate::After(fates.u64(..2000)),
            });
            let mut next = 0;
            for _ in 0..80 {
                let start = if random.u8(..8) > 0 {
                    next
                } else {
                    random.u64(..SPAN)
                };
                let end = SPAN.min(start + random.u64(..300));
                let (at, range) = (Address(BASE + start), start as usize..end as usize);
                next = end % SPAN;
                let step = async {
                    if random.u8(..6) == 0 {
                        model[range].fill(0);
                        device.discard(Extent::new(at, end - start)).await?;
                    } else {
                        random.fill(&mut model[range.clone()]);
                        device.write(at, model[range].to_vec().into()).await?;
                    }
                    possible.push(model.clone());
                    if random.u8(..4) > 0 {
                        device.flush().await?;
                        possible = vec![model.clone()];
                    } else {
                        assert!(
                            device.read(Address(BASE), SPAN as usize).await? == model,
                            "seed {seed}"
                        );
                    }
                    Ok::<_, Error>(())
                };
                if !matches!(timeout(Duration::from_secs(20), step).await, Ok(Ok(()))) {
                    break;
                }
            }
            machine.client.plan(|_| Fate::After(60_000));
            let heir = Machine::new(&objects, &format!("heir {turn}"));
            let device = loop {
                match heir.connect().await {
                    Err(Error::Busy { .. }) => {}
                    connected => break connected.unwrap(),
                }
            };
            let zombie = std::mem::replace(&mut writer, (heir, device));
            if zombie
                .1
                .write(Address(BASE), vec![9; 99].into())
                .await
                .is_ok()
            {
                let device = zombie.1.clone();
                zombies.push((zombie, tokio::spawn(async move { device.flush().await })));
            }
        }
        for (_zombie, flush) in zombies {
            assert!(
                flush.await.unwrap().is_err(),
                "seed {seed}: a fenced writer flushed"
            );
        }
    }
}
