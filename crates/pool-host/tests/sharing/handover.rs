//! The owner ends, or is killed, while guests are at work.

use std::sync::mpsc;

use jbod_device::{Address, BlockDevice, Error};
use jbod_pool::{Passphrase, PoolError};
use jbod_pool_host::Access;

use crate::rig::{Machine, Process, Trap};

#[test]
fn guests_lose_no_unflushed_write_however_one_owner_after_another_ends() {
    for end in [Process::end, drop] {
        let machine = Machine::new(None);
        let mut processes = Vec::from_iter(["a", "b", "c", "d"].map(|name| {
            let process = machine.start();
            let device = process.new_volume(name);
            (process, device, name)
        }));
        for round in 0..3 {
            for (process, device, name) in &processes {
                process.run(device.write(Address(round), (*name).into()));
            }
            let owner = processes
                .iter()
                .position(|it| it.0.pool.is_owner())
                .unwrap();
            end(processes.remove(owner).0);
            for (process, device, name) in &processes {
                let expected = name.repeat(round as usize + 1);
                assert_eq!(
                    process.run(device.read(Address(0), expected.len())),
                    expected
                );
            }
        }
        let (last, device, name) = processes.remove(0);
        last.run(device.close());
        last.end();
        let next = machine.start();
        let device = next.run(next.pool.open_volume(name));
        assert_eq!(next.run(device.read(Address(0), 3)), name.repeat(3));
    }
}

#[test]
fn a_change_whose_owner_is_killed_before_it_answers_is_made_exactly_once() {
    for trap in [Trap::BeforeWrite, Trap::AfterFlush] {
        let (machine, mut histories) = (Machine::new(None), Vec::new());
        for step in 0..6 {
            let (owner, guest) = (machine.start(), machine.start());
            owner.run(owner.pool.wait_idle());
            *owner.traps.armed.lock() = Some(trap);
            let pool = guest.pool.clone();
            let change = guest.runtime.spawn(async move {
                match step {
                    0 => pool.create_volume("a", None).await,
                    1 => pool
                        .snapshot("a", "s", false)
                        .await
                        .map(|it| assert_eq!(it.name, "s")),
                    2 => pool.clone_snapshot("a", "s", "b").await,
                    3 => pool.rollback("a", "s").await,
                    4 => pool.destroy_snapshot("a", "s").await,
                    _ => pool.destroy_volume("b").await,
                }
            });
            guest.runtime.block_on(owner.traps.sprung.notified());
            drop(owner);
            guest.run(async { change.await.unwrap() });
            let volumes = guest.run(guest.pool.volumes());
            let a = volumes.iter().find(|it| it.name == "a").unwrap();
            let expected = [(1, 0), (1, 1), (2, 1), (2, 1), (2, 0), (1, 0)][step];
            assert_eq!(
                (volumes.len(), a.snapshots.len()),
                expected,
                "{trap:?}, step {step}"
            );
            histories.push(a.history);
            guest.end();
        }
        histories.dedup();
        assert_eq!(histories.len(), 2);
    }
}

#[test]
fn a_guest_that_slept_while_its_volume_was_written_elsewhere_is_fenced() {
    let machine = Machine::new(None);
    let (owner, sleeper) = (machine.start(), machine.start());
    owner.run(owner.pool.create_volume("a", None));
    let stale = sleeper.run(sleeper.pool.open_volume("a"));
    sleeper.run(stale.write(Address(0), "old".into()));
    // Its one thread stands still until it is woken.
    let ((asleep, is_asleep), (wake, woken)) = (mpsc::channel(), mpsc::channel::<()>());
    sleeper
        .runtime
        .spawn(async move { asleep.send(()).map(|()| woken.recv()) });
    is_asleep.recv().unwrap();
    owner.end();
    machine.write_elsewhere("a", "new");
    drop(wake);
    let refusal = sleeper.refusal(stale.flush());
    assert!(matches!(refusal, Error::Fenced { .. }), "{refusal}");
    sleeper.refusal(stale.close());
    let device = sleeper.run(sleeper.pool.open_volume("a"));
    assert_eq!(sleeper.run(device.read(Address(0), 3)), "new");
}

#[test]
fn a_reader_keeps_writers_off_even_before_it_has_reached_the_next_owner() {
    let machine = Machine::new(None);
    let (owner, sleeper) = (machine.start(), machine.start());
    owner.run(owner.pool.create_volume("a", None));
    owner.run(owner.pool.snapshot("a", "s", false));
    let reader = sleeper.run(sleeper.pool.open("a", None, Access::Share));
    drop(owner);
    let next = machine.start();
    let refusal = next.refusal(next.pool.destroy_volume_and_snapshots("a"));
    assert!(matches!(refusal, Error::Busy { .. }), "{refusal}");
    assert_eq!(sleeper.run(reader.read(Address(0), 1)), "\0");
    sleeper.run(reader.close());
    let _observer = sleeper.run(sleeper.pool.open("a", None, Access::Observe));
    next.refusal(next.pool.destroy_volume_and_snapshots("a"));
    assert_eq!(next.run(next.pool.volume("a")).snapshots.len(), 1);
}

#[test]
fn a_guest_needs_no_passphrase_and_takes_over_with_one_that_was_changed_meanwhile() {
    let machine = Machine::new(Some("first"));
    let refusal =
        |passphrase| PoolError::of(&machine.try_start(passphrase).err().unwrap()).cloned();
    assert!(matches!(
        refusal(None),
        Some(PoolError::PassphraseRequired { .. })
    ));
    let (owner, guest) = (machine.try_start(Some("first")).unwrap(), machine.start());
    assert!(matches!(
        refusal(Some("wrong")),
        Some(PoolError::WrongPassphrase { .. })
    ));
    let key = owner.run(owner.pool.derive_key("test"));
    owner.run(owner.pool.set_passphrase(&Passphrase::new("second".into())));
    guest.run(guest.pool.status());
    drop(owner);
    assert!(key.is_some() && guest.run(guest.pool.derive_key("test")) == key);
    assert!(guest.pool.is_owner());
    assert_eq!(guest.pool.passphrase().unwrap().as_bytes(), b"second");
    guest.end();
    assert!(matches!(
        refusal(Some("first")),
        Some(PoolError::WrongPassphrase { .. })
    ));
}
