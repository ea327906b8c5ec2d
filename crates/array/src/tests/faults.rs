//! What a mirror does about each kind of fault, and what that costs.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, ArrayError, BlockDevice, Error, Extent};
use tokio::time::{Instant, sleep};

use super::rig::{KIB, MIB, Open, Rig, filled};
use super::server::{SILENCE, now};
use crate::{Health, Kind, MemberState, PAGE, Repair, Survey, start};

const GIB: u64 = 1 << 30;
/// Where the data begins on a large member.
const ORIGIN: u64 = MIB;

/// A mirror of a and b, open, with 64 KiB of ones flushed at address 0.
async fn pair() -> (Rig, Open) {
    let rig = Rig::mirror("ab", 16 * GIB).await;
    let open = rig.open("ab").await;
    open.store(0, 64 * KIB, 1).await;
    (rig, open)
}

fn rot(rig: &Rig, member: char, at: u64) {
    let page = (ORIGIN + at) / PAGE;
    rig.server(member).state().damaged.insert(page);
}

fn traffic(rig: &Rig) -> u64 {
    let states = rig.servers.iter().map(|server| server.state());
    states.map(|s| s.bytes_read + s.bytes_written).sum()
}

#[tokio::test(start_paused = true)]
async fn a_killed_member_costs_no_wait_and_a_silent_one_a_single_deadline() {
    let rig = Rig::mirror("abc", GIB).await;
    let open = rig.open("abc").await;
    open.store(0, PAGE, 1).await;
    let start = Instant::now();
    rig.server('a').kill();
    open.store(0, PAGE, 2).await;
    assert!(start.elapsed() < Duration::from_millis(500));
    let start = Instant::now();
    rig.server('b').state().cut_off += 1;
    assert_eq!(open.read(0, PAGE).await.unwrap(), filled(2, PAGE));
    open.store(0, PAGE, 3).await;
    assert!(start.elapsed() < SILENCE + Duration::from_millis(500));
    let states = open.states();
    use MemberState::{Current, Missing};
    assert_eq!(states, [Missing, Missing, Current]);
}

#[tokio::test(start_paused = true)]
async fn a_resync_moves_little_more_than_was_missed_even_under_a_later_writer() {
    let (rig, open) = pair().await;
    open.store(GIB, 4 * MIB, 1).await;
    rig.server('b').kill();
    open.store(5 * GIB - 3 * MIB, 8 * MIB, 2).await;
    open.close().await;
    rig.server('b').start();
    let before = traffic(&rig);
    let status = rig.open("ba").await.until_healthy().await;
    assert_eq!(status.copied_bytes, 8 * MIB);
    assert!(traffic(&rig) - before < 26 * MIB);
    assert!(rig.read_alone('b', 5 * GIB - 3 * MIB, 8 * MIB).await == filled(2, 8 * MIB));
}

#[tokio::test(start_paused = true)]
async fn a_sequential_writer_seldom_waits_for_a_label() {
    let (rig, open) = pair().await;
    let before = rig.server('a').state().flushes;
    for step in 0..512 {
        open.write(step * 4 * MIB, 512, 7).await;
    }
    let flushes = rig.server('a').state().flushes - before;
    assert!(flushes <= 5, "{flushes} flushes for 2 GiB");
}

#[tokio::test(start_paused = true)]
async fn an_idle_mirror_withdraws_its_intent_so_a_crash_leaves_nothing_to_compare() {
    let (rig, open) = pair().await;
    open.write(GIB, 2 * MIB, 2).await;
    sleep(3 * rig.tuning.sweep).await;
    open.crash();
    let before = traffic(&rig);
    let open = rig.open("ab").await;
    sleep(Duration::from_secs(1)).await;
    assert!(traffic(&rig) - before < MIB);
    assert!(open.read(GIB, 2 * MIB).await.unwrap() == filled(2, 2 * MIB));
}

#[tokio::test(start_paused = true)]
async fn after_a_crash_in_mid_write_an_answer_holds_whichever_member_is_left() {
    for loser in ['a', 'b'] {
        let (rig, open) = pair().await;
        open.crash();
        let torn = filled(9, PAGE);
        now(rig.server('b').state().disk.write(Address(ORIGIN), torn));
        let open = rig.open("ab").await;
        let answer = open.read(0, PAGE).await.unwrap();
        rig.server(loser).kill();
        assert_eq!(open.read(0, PAGE).await.unwrap(), answer);
    }
}

#[tokio::test(start_paused = true)]
async fn a_mirror_can_be_made_while_a_server_is_still_starting() {
    let rig = Rig::blank(Kind::Mirror, &[MIB; 2], 0);
    rig.server('b').kill();
    let late = async {
        sleep(Duration::from_millis(500)).await;
        rig.server('b').start();
    };
    tokio::join!(rig.create("ab", false), late).0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn an_empty_range_holds_no_data_even_where_the_copies_are_in_doubt() {
    let (rig, open) = pair().await;
    open.crash();
    let open = rig.open("ab").await;
    let nothing = Extent::new(Address(PAGE), 0);
    assert_eq!(open.device.next_data(nothing).await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn the_labels_of_eight_members_grow_only_into_space_that_they_have() {
    let rig = Rig::blank(Kind::Mirror, &[8 * GIB; 8], 0);
    rig.create("abcdefgh", false).await.unwrap();
    let labels = Extent::new(Address(0), ORIGIN);
    let held = || now(rig.server('a').state().disk.next_data(labels));
    let before = held();
    let alone = rig.open_degraded("a").await;
    alone.store(0, PAGE, 1).await;
    assert_eq!(held(), before);
}

#[tokio::test(start_paused = true)]
async fn when_all_members_restart_at_once_unflushed_writes_are_written_again() {
    for first_back in ['a', 'b'] {
        let (rig, open) = pair().await;
        open.write(0, 64 * KIB, 2).await;
        rig.servers.iter().for_each(|server| server.kill());
        let back = async {
            sleep(Duration::from_secs(20)).await;
            rig.server(first_back).start();
        };
        let (flushed, ()) = tokio::join!(open.device.flush(), back);
        flushed.unwrap();
        let bytes = rig.read_alone(first_back, 0, 64 * KIB).await;
        assert_eq!(bytes, filled(2, 64 * KIB));
    }
}

#[tokio::test(start_paused = true)]
async fn a_stale_member_never_stands_in_for_the_last_current_one() {
    let (rig, open) = pair().await;
    rig.server('b').kill();
    open.store(0, PAGE, 2).await;
    rig.server('a').kill();
    rig.server('b').start();
    let error = open.read(0, PAGE).await.unwrap_err().to_string();
    assert!(error.contains("it needs a"), "{error}");
    assert_eq!(open.mirror.status().health, Health::Unavailable);
    rig.server('a').start();
    open.until_healthy().await;
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(2, PAGE));
}

#[tokio::test(start_paused = true)]
async fn an_interrupted_replacement_resumes_and_stays_sparse() {
    let mut rig = Rig::mirror("ab", 16 << 40).await;
    rig.tuning.batch = MIB;
    let open = rig.open("ab").await;
    for at in 0..8 {
        open.store(at << 40, MIB, 3).await;
    }
    sleep(3 * rig.tuning.sweep).await;
    rig.server('b').kill();
    tokio::select! {
        _ = rig.replace(&open, 'b', 'c', false) => panic!("it was not interrupted"),
        _ = open.until(|status| status.copied_bytes >= 4 * MIB) => open.clone().crash(),
    }
    rig.server('c').kill();
    rig.server('c').start();
    let open = rig.try_open("ab", false, Some('b')).await.unwrap();
    let before = rig.server('a').state().bytes_read;
    rig.replace(&open, 'b', 'c', false).await.unwrap();
    assert!(rig.server('a').state().bytes_read - before <= 6 * MIB);
    open.close().await;
    rig.open("ca").await.until_healthy().await;
    for at in 0..8 {
        assert!(rig.read_alone('c', at << 40, MIB).await == filled(3, MIB));
    }
    let between = Extent::new(Address(ORIGIN + MIB), (1 << 40) - MIB);
    assert_eq!(now(rig.server('c').state().disk.next_data(between)), None);
}

#[tokio::test(start_paused = true)]
async fn a_current_member_that_is_being_replaced_still_serves_as_a_source() {
    let (rig, open) = pair().await;
    rot(&rig, 'a', 0);
    rig.replace(&open, 'b', 'c', false).await.unwrap();
    assert_eq!(open.mirror.array_name(), "mirror:a,c");
    assert_eq!(rig.read_alone('c', 0, PAGE).await, filled(1, PAGE));
}

#[tokio::test(start_paused = true)]
async fn reads_and_partial_writes_heal_damage_even_when_each_copy_has_some() {
    let (rig, open) = pair().await;
    for (member, page) in [('a', 0), ('b', 1), ('a', 8), ('b', 9)] {
        rot(&rig, member, page * PAGE);
    }
    assert_eq!(open.read(5, 2 * PAGE).await.unwrap(), filled(1, 2 * PAGE));
    open.store(8 * PAGE + 100, PAGE, 1).await;
    assert_eq!(open.until_healthy().await.repaired_bytes, 4 * PAGE);
    for member in ['a', 'b'] {
        assert_eq!(
            rig.read_alone(member, 0, 64 * KIB).await,
            filled(1, 64 * KIB)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn damage_on_the_only_source_is_never_papered_over_with_stale_bytes() {
    let (rig, open) = pair().await;
    rig.server('b').kill();
    open.store(0, PAGE, 2).await;
    open.store(GIB, PAGE, 2).await;
    rot(&rig, 'a', 0);
    rig.server('b').start();
    let status = (open.until(|status| status.members[1].state == MemberState::Stale)).await;
    assert!(
        status.members[1]
            .problem
            .as_ref()
            .unwrap()
            .contains("--accept-loss")
    );
    assert_eq!(status.members[1].behind_bytes, 128 * KIB);
    assert!(matches!(open.read(0, 1).await, Err(Error::Damaged { .. })));
    assert_eq!(open.scrub(false).await.lost, [(0, PAGE)]);

    assert_eq!(open.scrub(true).await.lost, [(0, PAGE)]);
    open.until_healthy().await;
    assert_eq!(open.read(0, PAGE).await.unwrap(), filled(1, PAGE));
}

#[tokio::test(start_paused = true)]
async fn scrub_repairs_data_and_labels_and_believes_the_copy_with_a_checksum() {
    let rig = Rig::mirror("ab", GIB).await;
    rig.server('a').state().has_checksums = false;
    let open = rig.open("ab").await;
    open.store(0, 64 * KIB, 1).await;
    now(rig
        .server('a')
        .state()
        .disk
        .write(Address(ORIGIN + 7), filled(9, 1)));
    rig.server('b').state().damaged.extend([0, 100]);
    rot(&rig, 'b', 3 * PAGE);
    let repair = |member: &str, damaged_bytes, differing_bytes| Repair {
        member: member.into(),
        damaged_bytes,
        differing_bytes,
    };
    let expected = [repair("b", 3 * PAGE, 0), repair("a", 0, PAGE)];
    assert_eq!(open.scrub(false).await.repairs, expected);
    assert_eq!(open.scrub(false).await.repairs, []);
    assert_eq!(rig.read_alone('a', 0, 64 * KIB).await, filled(1, 64 * KIB));
}

#[tokio::test(start_paused = true)]
async fn a_full_member_is_dropped_but_when_all_are_full_only_the_write_fails() {
    let (rig, open) = pair().await;
    let fill = |member, full: bool| rig.server(member).state().full_from = full.then_some(ORIGIN);
    fill('b', true);
    open.store(MIB, 64 * KIB, 2).await;
    assert!(
        open.mirror.status().members[1]
            .problem
            .as_ref()
            .unwrap()
            .contains("full")
    );
    fill('a', true);
    let refused = open.device.write(Address(2 * MIB), filled(3, PAGE)).await;
    assert!(matches!(refused, Err(Error::NoSpace { .. })));
    assert_eq!(open.read(MIB, 64 * KIB).await.unwrap(), filled(2, 64 * KIB));
    fill('a', false);
    fill('b', false);
    open.until_healthy().await;
    assert_eq!(
        rig.read_alone('b', MIB, 64 * KIB).await,
        filled(2, 64 * KIB)
    );
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_was_replaced_on_even_one_member_stops_on_all_and_says_so() {
    for taken in ["ab", "b"] {
        let (rig, old) = pair().await;
        old.client.paused.store(true, Relaxed);
        let new = rig.open_degraded(taken).await;
        new.store(0, PAGE, 2).await;
        old.client.paused.store(false, Relaxed);
        old.until(|status| {
            status.health == Health::Unavailable
                && status.problem.as_ref().unwrap().contains("taken over")
        })
        .await;
        let refused = old.device.write(Address(0), filled(3, PAGE)).await;
        assert!(matches!(refused, Err(Error::Fenced { .. })), "{refused:?}");
        assert_ne!(rig.server('a').peek(ORIGIN..ORIGIN + 1), filled(3, 1));
        assert_eq!(new.read(0, PAGE).await.unwrap(), filled(2, PAGE));
    }
}

#[tokio::test(start_paused = true)]
async fn a_second_writer_that_was_refused_does_not_stop_the_first() {
    let (rig, open) = pair().await;
    rig.server('a').kill();
    open.store(0, PAGE, 2).await;
    open.until(|status| status.health == Health::Degraded).await;
    sleep(Duration::from_millis(3300)).await;
    rig.server('a').start();
    let second = rig.try_open("ab", false, None).await;
    assert!(matches!(second, Err(Error::Busy { .. })));
    open.until_healthy().await;
    open.store(0, PAGE, 3).await;
}

#[tokio::test(start_paused = true)]
async fn a_member_that_returns_wiped_swapped_or_rolled_back_stays_out_until_it_is_replaced() {
    use MemberState::{Diverged, Foreign, Wiped};
    for expected in [Wiped, Foreign, Diverged] {
        let (rig, open) = pair().await;
        rig.create("cd", false).await.unwrap();
        let disk = match expected {
            Wiped => MemoryDevice::new(16 * GIB),
            Foreign => rig.server('c').state().disk.after_power_cut(0),
            _ => rig.server('b').state().disk.after_power_cut(0),
        };
        open.store(GIB, PAGE, 2).await;
        rig.server('b').swap_disks(disk);
        open.until(|status| status.members[1].state == expected)
            .await;
        open.store(0, PAGE, 3).await;
        assert_ne!(rig.server('b').peek(ORIGIN..ORIGIN + 1), filled(3, 1));
        if expected != Wiped {
            let refused = rig.replace(&open, 'b', 'b', false).await;
            assert!(matches!(
                refused,
                Err(Error::Array(ArrayError::HoldsData { .. }))
            ));
        }
        rig.replace(&open, 'b', 'b', expected != Wiped)
            .await
            .unwrap();
        assert_eq!(rig.read_alone('b', GIB, PAGE).await, filled(2, PAGE));
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_was_used_alone_is_not_taken_back_by_a_running_mirror() {
    let (rig, open) = pair().await;
    open.close().await;
    let alone = rig.open_degraded("b").await;
    alone.store(0, PAGE, 2).await;
    alone.close().await;
    rig.server('b').kill();
    let open = rig.open_degraded("ab").await;
    rig.server('b').start();
    (open.until(|status| status.members[1].state == MemberState::Diverged)).await;
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(2, PAGE));
}

#[tokio::test(start_paused = true)]
async fn a_linear_array_spans_its_members_in_any_order_and_outlives_a_restart() {
    let rig = Rig::blank(Kind::Linear, &[MIB, 2 * MIB + 100, MIB], 0);
    let size = rig.create("abc", false).await.unwrap();
    assert_eq!(size, 4 * MIB - 3 * 16 * KIB);
    let survey = Survey::observe(&rig.plan("cab", false, &Default::default())).await;
    let device = start(
        survey.unwrap().acquire().await.unwrap(),
        &Default::default(),
    )
    .await
    .unwrap()
    .device;
    let mut data = vec![0; (size - MIB) as usize];
    fastrand::Rng::with_seed(1).fill(&mut data);
    device
        .write(Address(MIB / 2), data.clone().into())
        .await
        .unwrap();
    rig.server('b').kill();
    rig.server('b').start();
    device.close().await.unwrap();

    let device = rig.observe("bca", false).await.unwrap();
    assert!(device.read(Address(MIB / 2), data.len()).await.unwrap() == data);
    let all = Extent::new(Address(0), size);
    assert_eq!(
        device.next_data(all).await.unwrap().unwrap().start,
        Address(MIB / 2)
    );
    rig.server('b').state().damaged.insert(4);
    let second_member = Extent::new(Address(MIB - 16 * KIB), PAGE);
    let damage = device.read(Address(0), size as usize).await;
    assert!(matches!(damage, Err(Error::Damaged { extent, .. }) if extent == second_member));
    assert!(matches!(
        device.read(Address(size), 1).await,
        Err(Error::OutOfRange { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn a_member_that_dies_just_before_the_close_lacks_only_what_was_unflushed() {
    let (rig, open) = pair().await;
    rig.server('b').kill();
    open.clone().close().await;
    let status = rig.survey("ab", false).await.unwrap().status().unwrap();
    assert!(status.members[1].behind_bytes <= 128 * KIB);
}
