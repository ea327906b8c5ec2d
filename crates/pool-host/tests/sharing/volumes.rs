//! Volumes in the owner and in guests: the same contract, one writer, and hooks that reach it.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::testing::contract;
use jbod_device::{Address, BlockDevice, Device, Error};
use jbod_pool::PoolError;
use jbod_pool_host::{Access, VolumeUser};

use crate::rig::Machine;

#[test]
fn a_volume_keeps_the_contract_in_the_owner_and_in_a_guest() {
    let machine = Machine::new(None);
    let (owner, guest) = (machine.start(), machine.start());
    assert!(owner.pool.is_owner() && !guest.pool.is_owner());
    for (process, name) in [(&owner, "a"), (&guest, "b")] {
        let device = process.new_volume(name);
        let long = Bytes::from_iter((0..(9 << 20) + 5).map(|at: u32| (at >> 13) as u8));
        process.run(async {
            contract::check_open(&device).await;
            device.write(Address(3), long.clone()).await?;
            assert!(device.read(Address(3), long.len()).await? == long);
            assert!(device.is_copy_on_write() && device.space().await.is_some());
            contract::check_close(&device).await;
            Ok(())
        });
    }
}

#[test]
fn a_writer_and_sharing_readers_keep_each_other_off_and_observers_see_all() {
    let machine = Machine::new(None);
    let (owner, guest) = (machine.start(), machine.start());
    let writer = guest.new_volume("a");
    guest.run(writer.write(Address(0), "new".into()));
    for access in [Access::Write, Access::Share] {
        let refusal = owner.refusal(owner.pool.open("a", None, access));
        assert!(
            matches!(&refusal, Error::Busy { holder, .. } if holder.contains("pid")),
            "{refusal}"
        );
    }
    let observer = owner.run(owner.pool.open("a", None, Access::Observe));
    assert_eq!(owner.run(observer.read(Address(0), 3)), "new");
    let refusal = owner.refusal(observer.write(Address(0), "x".into()));
    assert!(matches!(refusal, Error::ReadOnly { .. }));
    guest.run(writer.close());

    let readers = [&owner, &guest].map(|it| it.run(it.pool.open("a", None, Access::Share)));
    let refusal = guest.refusal(guest.pool.open_volume("a"));
    assert!(
        matches!(&refusal, Error::Busy { holder, .. } if holder.starts_with("read-only")),
        "{refusal}"
    );
    owner.run(readers[0].close());
    guest.run(readers[1].close());
    guest.run(guest.pool.open_volume("a"));
}

#[test]
fn a_guest_gets_the_same_refusals_as_the_owner() {
    let machine = Machine::new(None);
    let (owner, guest) = (machine.start(), machine.start());
    owner.run(owner.pool.create_volume("a", None));
    guest.run(guest.pool.set_note("a", "mine"));
    guest.run(guest.run(guest.pool.open_volume("a")).close());
    let [told, told_guest] = [&owner, &guest].map(|it| {
        assert_eq!(it.run(it.pool.volume("a")).note, "mine");
        let refusals = [
            it.refusal(it.pool.create_volume("a", None)),
            it.refusal(it.pool.open_volume("b")),
            it.refusal(it.pool.open_snapshot("a", "never")),
        ];
        assert!(matches!(
            refusals.each_ref().map(PoolError::of),
            [
                Some(PoolError::Exists { .. }),
                Some(PoolError::NoSuchVolume { .. }),
                Some(PoolError::NoSuchSnapshot { .. })
            ]
        ));
        refusals.map(|it| it.to_string())
    });
    assert_eq!(told, told_guest);
}

/// Keeps one write back until it is told to commit.
struct Cache(Device, Result<(), String>);

#[async_trait]
impl VolumeUser for Cache {
    async fn commit(&self) -> Result<(), String> {
        self.0.write(Address(0), "kept back".into()).await.unwrap();
        self.1.clone()
    }

    async fn grow(&self, size: u64) -> Result<(), String> {
        VolumeUser::grow(&self.0, size).await
    }
}

#[test]
fn the_writer_commits_before_a_snapshot_and_grows_after_a_resize() {
    let machine = Machine::new(None);
    let (owner, guest) = (machine.start(), machine.start());
    for (writer, asker, name) in [(&owner, &guest, "a"), (&guest, &owner, "b")] {
        writer.run(writer.pool.create_volume(name, Some(1 << 20)));
        let volume = writer.run(writer.pool.open(name, None, Access::Write));
        let cache = |outcome| Arc::new(Cache(volume.clone(), outcome)) as Arc<dyn VolumeUser>;
        let (working, failing) = (cache(Ok(())), cache(Err("no room".into())));
        volume.set_user(Arc::downgrade(&working));
        asker.run(asker.pool.snapshot(name, "s", false));
        let snapshot = asker.run(asker.pool.open_snapshot(name, "s"));
        assert_eq!(asker.run(snapshot.read(Address(0), 9)), "kept back");

        asker.run(asker.pool.resize(name, 2 << 20));
        assert_eq!(volume.size(), 2 << 20);
        writer.run(volume.write(Address((2 << 20) - 1), "x".into()));

        volume.set_user(Arc::downgrade(&failing));
        let refusal = asker.refusal(asker.pool.snapshot(name, "t", false));
        assert!(refusal.to_string().contains("no room"), "{refusal}");
        assert_eq!(asker.run(asker.pool.volume(name)).snapshots.len(), 1);
    }
}
