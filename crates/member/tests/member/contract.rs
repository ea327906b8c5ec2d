//! Every kind of member keeps the contracts of `BlockDevice` and `Connector`.

use jbod_device::testing::contract;
use jbod_device::{Address, Connector, Error};
use jbod_member::{Member, Role};

use crate::{SIZE, new_key, options, scratch, serve};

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
    contract::check_open(&device).await;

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
