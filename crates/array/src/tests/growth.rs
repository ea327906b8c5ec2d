//! A mirror grows while it is in use, and keeps what was flushed whatever interrupts that.

use std::collections::BTreeSet;
use std::time::Duration;

use jbod_device::{Address, BlockDevice};
use tokio::time::sleep;

use super::rig::{KIB, MIB, Rig, filled};
use super::server::now;
use crate::{Health, Kind};

const TIB: u64 = 1 << 40;

#[tokio::test(start_paused = true)]
async fn a_mirror_grows_many_times_and_still_resyncs_and_takes_members() {
    let rig = Rig::mirror("ab", MIB).await;
    let open = rig.open("ab").await;
    let sizes = [MIB, 5 * MIB, 9 << 30, 100 * TIB];
    for (byte, size) in (1..).zip(sizes) {
        open.device.grow(size - 1).await.unwrap();
        assert_eq!(
            (open.device.size(), open.mirror.status().size),
            (size, size)
        );
        open.write(size - KIB, KIB, byte).await;
    }
    rig.server('b').kill();
    open.store(50 * TIB, KIB, 9).await;
    rig.server('b').start();
    open.until_healthy().await;
    now(rig.server('c').state().disk.grow(101 * TIB));
    rig.add(&open, 'c', false).await.unwrap();
    open.close().await;
    for member in ['a', 'b', 'c'] {
        assert_eq!(rig.read_alone(member, 50 * TIB, KIB).await, filled(9, KIB));
        for (byte, size) in (1..).zip(sizes) {
            assert_eq!(
                rig.read_alone(member, size - KIB, KIB).await,
                filled(byte, KIB)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn members_of_a_fixed_size_give_the_room_that_they_have_and_none_of_their_old_bytes() {
    let rig = Rig::blank(Kind::Mirror, &[MIB, MIB, 4 * MIB, 5 * MIB], 0);
    rig.servers
        .iter()
        .for_each(|it| it.state().has_fixed_size = true);
    let size = rig.create("ab", false).await.unwrap();
    let open = rig.open("ab").await;
    let refusal = open.device.grow(2 * MIB).await.unwrap_err().to_string();
    assert!(refusal.contains("jbodadm replace"), "{refusal}");
    rig.replace(&open, 'a', 'c', false).await.unwrap();
    rig.replace(&open, 'b', 'd', false).await.unwrap();
    now(rig
        .server('d')
        .state()
        .disk
        .write(Address(2 * MIB), filled(7, MIB)));
    let refusal = open.device.grow(4 * MIB).await.unwrap_err().to_string();
    let room = size + 3 * MIB;
    assert!(
        refusal.contains(&format!("give the size {room}")),
        "{refusal}"
    );
    open.device.grow(room).await.unwrap();
    open.close().await;
    assert!(rig.read_alone('d', 0, room).await == filled(0, room));
}

#[tokio::test(start_paused = true)]
async fn a_mirror_does_not_grow_without_one_of_its_members() {
    let rig = Rig::mirror("ab", MIB).await;
    let open = rig.open("ab").await;
    rig.server('b').kill();
    open.store(0, KIB, 1).await;
    let refusal = open.device.grow(2 * MIB).await.unwrap_err().to_string();
    assert!(refusal.contains("b is away"), "{refusal}");
    assert_eq!(rig.server('a').state().disk.size(), MIB);
    open.mirror.remove("b").await.unwrap();
    open.device.grow(2 * MIB).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn power_cuts_at_any_moment_of_a_growth_leave_equal_copies_of_either_size() {
    let mut outcomes = BTreeSet::new();
    for seed in 0..240 {
        let rig = Rig::blank(Kind::Mirror, &[MIB; 2], seed);
        let old = rig.create("ab", false).await.unwrap();
        let open = rig.open("ab").await;
        open.store(0, KIB, 1).await;
        let mut is_stored = false;
        let growing = async {
            let write = open.device.write(Address(8 * KIB), filled(2, KIB));
            if let (Ok(()), Ok(())) = tokio::join!(open.device.grow(TIB), write) {
                open.store(TIB - KIB, KIB, 3).await;
                is_stored = true;
            }
        };
        let moment = sleep(Duration::from_millis(seed / 2));
        if seed % 2 == 0 {
            // One member loses power, and the writer goes on.
            tokio::join!(growing, async {
                moment.await;
                rig.server('b').kill();
            });
            open.crash();
        } else {
            tokio::select! { biased; () = growing => {}, () = moment => {} }
            open.crash();
            rig.server('b').kill();
        }
        rig.server('a').kill();
        rig.servers.iter().for_each(|server| server.start());

        let open = rig.open("ab").await;
        let size = open.until_healthy().await.size;
        assert!(size == TIB || (size == old && !is_stored), "seed {seed}");
        // A copy of a label may be torn, which counts as damage.
        let repairs = open.scrub(false).await.repairs;
        assert!(
            repairs.iter().all(|it| it.differing_bytes == 0),
            "seed {seed}"
        );
        outcomes.insert((seed % 2, size, is_stored));
        open.device.grow(TIB).await.unwrap();
        open.close().await;
        assert_eq!(
            rig.survey("ab", false)
                .await
                .unwrap()
                .status()
                .unwrap()
                .health,
            Health::Healthy
        );
        for member in ['a', 'b'] {
            assert_eq!(rig.read_alone(member, 0, KIB).await, filled(1, KIB));
            let last = rig.read_alone(member, TIB - KIB, KIB).await;
            assert!(!is_stored || last == filled(3, KIB), "seed {seed}");
        }
    }
    assert_eq!(outcomes.len(), 5, "{outcomes:?}");
}
