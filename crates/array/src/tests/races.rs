//! Schedules that the simulation once found, step by step, so that they outlive its generator.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jbod_device::{Address, ArrayError};
use tokio::time::sleep;

use super::rig::{KIB, MIB, Rig, filled};
use crate::PAGE;
use crate::label::Label;

const ORIGIN: u64 = 16 * KIB;

fn label_on(rig: &Rig, member: char) -> Option<Label> {
    Label::decode(&rig.server(member).peek(0..PAGE)).ok()
}

#[tokio::test(start_paused = true)]
async fn a_replacement_whose_label_reached_only_the_new_member_is_undone() {
    let rig = Rig::mirror("ab", MIB).await;
    let open = rig.open("ab").await;
    open.store(0, PAGE, 1).await;
    // The old members go silent once the mirror has last looked at them.
    "ab".chars()
        .for_each(|old| rig.server(old).state().cut_off += 1);
    let labelled = async {
        while label_on(&rig, 'c').is_none() {
            sleep(Duration::from_millis(1)).await;
        }
    };
    tokio::select! {
        _ = rig.replace(&open, 'b', 'c', false) => panic!("it was not interrupted"),
        () = labelled => open.clone().crash(),
    }
    for old in ['a', 'b'] {
        rig.server(old).kill();
        assert_eq!(label_on(&rig, old).unwrap().entries.len(), 2);
        rig.server(old).state().cut_off -= 1;
        rig.server(old).start();
    }
    assert_eq!(label_on(&rig, 'c').unwrap().entries.len(), 3);

    let open = rig.open("ab").await;
    assert_eq!(open.read(0, PAGE).await.unwrap(), filled(1, PAGE));
    open.store(0, PAGE, 2).await;
    assert_eq!(open.until_healthy().await.name, "mirror:a,b");
    open.close().await;
    for names in ["ac", "abc"] {
        let refused = rig.try_open(names, true, None).await.err().unwrap();
        assert!(
            matches!(&refused, jbod_device::Error::Array(ArrayError::Replaced { member, array })
                if member == "c" && array == "mirror:a,b"),
            "{refused}"
        );
    }
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(2, PAGE));
}

#[tokio::test(start_paused = true)]
async fn a_replaced_writer_cannot_come_back_through_a_member_that_it_started_without() {
    let rig = Rig::mirror("ab", MIB).await;
    rig.server('b').kill();
    // It writes nothing, so the labels go on calling b current.
    let old = rig.open_degraded("ab").await;
    old.client.paused.store(true, Relaxed);
    let new = rig.open_degraded("a").await;
    new.store(0, PAGE, 2).await;
    new.close().await;

    // Only a could tell the old writer that it has been replaced.
    rig.server('a').kill();
    rig.server('b').start();
    old.client.paused.store(false, Relaxed);
    assert!(old.device.write(Address(0), filled(3, PAGE)).await.is_err());
    assert_eq!(rig.server('b').peek(ORIGIN..ORIGIN + 1), filled(0, 1));
    old.crash();

    rig.server('a').start();
    rig.open("ab").await.until_healthy().await;
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(2, PAGE));
}
