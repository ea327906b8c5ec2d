//! Every kind of member keeps the contracts of `BlockDevice` and `Connector`.

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use mdadm_client::member::{Member, Role};
use mdadm_client::{Address, Connector, Device, Error, Extent};

use crate::{SIZE, new_key, options, scratch, serve};

async fn moves_bytes(device: &Device) {
    let mut noise = vec![0; (3 << 20) + 777];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let (data, at) = (Bytes::from(noise), Address((5 << 30) - 1234));
    device.write(at, data.clone()).await.unwrap();
    assert!(device.read(at, data.len()).await.unwrap() == data);

    // More at once than a window holds, sharing pages, and some of them abandoned.
    let part = |index: usize| {
        (
            Address(index as u64 * 1000),
            data.slice(index * 1000..(index + 1) * 1000),
        )
    };
    (0..20).for_each(|_| drop(device.read(at, 1 << 20).now_or_never()));
    try_join_all((0..600).map(part).map(|(at, part)| device.write(at, part)))
        .await
        .unwrap();
    let parts = try_join_all((0..600).map(|index| device.read(part(index).0, 1000)))
        .await
        .unwrap();
    assert!(parts.concat() == data[..600_000]);

    let rest = Extent::new(Address(10), SIZE - 10);
    assert_eq!(
        device.next_data(rest).await.unwrap().unwrap().start,
        rest.start
    );
    device.discard(rest).await.unwrap();
    assert_eq!(
        device.read(Address(8), 4).await.unwrap(),
        [data[8], data[9], 0, 0][..]
    );
    assert_eq!(device.read(at + (1 << 20), 2).await.unwrap(), [0, 0][..]);
    assert!(device.read(Address(SIZE), 0).await.unwrap().is_empty());
    assert!(matches!(
        device.write(Address(u64::MAX), data).await,
        Err(Error::OutOfRange { .. })
    ));
    device.flush().await.unwrap();
}

async fn keeps_the_contract(member: impl Fn(Role) -> Member) {
    let (first, second, watcher) = (
        member(Role::Writer),
        member(Role::Writer),
        member(Role::Observer),
    );
    let stale = first.connect().await.unwrap();
    let device = first.connect().await.unwrap();
    assert!(matches!(
        stale.write(Address(0), "x".into()).await,
        Err(Error::Disconnected { .. })
    ));
    assert!(stale.close().await.is_err());
    moves_bytes(&device).await;

    let us = jbod_enclosure::process_name();
    assert!(
        matches!(second.connect().await, Err(Error::Busy { holder, .. }) if holder.starts_with(&us))
    );
    let (status, view) = (
        watcher.status().await.unwrap(),
        watcher.connect().await.unwrap(),
    );
    assert_eq!((status.size, status.generation), (SIZE, 1));
    assert!(status.writer.unwrap().starts_with(&us));
    device.write(Address(0), "label".into()).await.unwrap();
    assert_eq!(view.read(Address(0), 5).await.unwrap(), "label");
    assert!(matches!(
        view.write(Address(0), "x".into()).await,
        Err(Error::ReadOnly { .. })
    ));

    drop((stale, device));
    let device = second.connect().await.unwrap();
    device.close().await.unwrap();
    assert!(matches!(
        device.read(Address(0), 1).await,
        Err(Error::Closed { .. })
    ));
    assert_eq!(watcher.status().await.unwrap().writer, None);
    assert!(matches!(first.connect().await, Err(Error::Fenced { .. })));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_keeps_the_contract() {
    let address = serve(scratch(), None).await;
    keeps_the_contract(|role| Member::remote(&address, &options(role, None)).unwrap()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_with_a_key_keeps_the_contract() {
    let key = Some(new_key());
    let address = serve(scratch(), key.clone()).await;
    keeps_the_contract(|role| Member::remote(&address, &options(role, key.clone())).unwrap()).await;
}

#[tokio::test]
async fn a_directory_keeps_the_contract() {
    let directory = tempfile::tempdir().unwrap();
    keeps_the_contract(|role| Member::local(directory.path().join("a/b"), &options(role, None)))
        .await;
}

#[tokio::test]
async fn only_a_first_writer_makes_a_missing_directory() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("volume");
    let member = |role| Member::local(&path, &options(role, None));
    let first = member(Role::Writer);
    assert!(matches!(
        first.status().await,
        Err(Error::Unreachable { .. })
    ));
    assert!(member(Role::Observer).connect().await.is_err() && !path.exists());

    first.connect().await.unwrap().close().await.unwrap();
    std::fs::remove_dir_all(&path).unwrap();
    assert!(first.connect().await.is_err() && !path.exists());
    member(Role::Writer)
        .connect()
        .await
        .unwrap()
        .close()
        .await
        .unwrap();
    assert!(matches!(first.connect().await, Err(Error::Swapped { .. })));
}
