//! A mirror gains and drops members, and takes back one whose disk was full.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jbod_device::{Address, ArrayError, Error, Extent};
use tokio::time::{sleep, timeout};

use super::rig::{KIB, MIB, Rig, filled};
use crate::{Health, Kind, MemberState, PAGE};

#[tokio::test(start_paused = true)]
async fn a_member_whose_disk_filled_returns_once_data_is_deleted_even_under_a_busy_writer() {
    let rig = Rig::mirror("ab", 64 * MIB).await;
    let open = rig.open("ab").await;
    open.store(32 * MIB, 6 * MIB, 1).await;
    let used = rig.server('b').state().used(0..64 * MIB);
    rig.server('b').state().capacity = Some(used);
    // What it lacks comes before what is freed.
    open.store(0, MIB, 2).await;
    assert_eq!(open.states()[1], MemberState::Missing);
    let freed = Extent::new(Address(32 * MIB), 6 * MIB);
    open.device.discard(freed).await.unwrap();
    let busy = async {
        loop {
            open.write(2 * MIB, PAGE, 3).await;
        }
    };
    tokio::select! {
        _ = open.until_healthy() => {}
        _ = busy => {}
    }
    open.close().await;
    assert!(rig.read_alone('b', 0, MIB).await == filled(2, MIB));
    assert_eq!(rig.read_alone('b', 2 * MIB, PAGE).await, filled(3, PAGE));
    assert!(rig.server('b').state().used(0..64 * MIB) < 2 * MIB);
}

#[tokio::test(start_paused = true)]
async fn an_addition_that_a_crash_interrupts_at_any_moment_is_finished_by_running_it_again() {
    for millis in (0..).step_by(3) {
        let rig = Rig::mirror("ab", MIB).await;
        let open = rig.open("ab").await;
        open.store(0, 256 * KIB, 1).await;
        let adding = timeout(Duration::from_millis(millis), rig.add(&open, 'c', false));
        let ended = adding.await.map(Result::unwrap).is_ok();
        open.crash();
        for server in &rig.servers {
            server.kill();
            server.start();
        }
        let open = rig.open_to_add("abc", 'c').await;
        assert!(open.read(0, 256 * KIB).await.unwrap() == filled(1, 256 * KIB));
        match rig.add(&open, 'c', false).await {
            Ok(()) | Err(Error::Array(ArrayError::AlreadyAMember { .. })) => {}
            // Its first label reached no other member.
            Err(Error::Array(ArrayError::HoldsData { .. })) => {
                rig.add(&open, 'c', true).await.unwrap();
            }
            Err(error) => panic!("after {millis} ms: {error}"),
        }
        assert_eq!(open.until_healthy().await.members.len(), 3);
        open.close().await;
        assert!(rig.read_alone('c', 0, 256 * KIB).await == filled(1, 256 * KIB));
        if ended {
            break;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_a_crash_interrupts_at_any_moment_leaves_a_mirror_that_status_names() {
    for millis in 0.. {
        let rig = Rig::mirror("abc", MIB).await;
        let open = rig.open("abc").await;
        open.store(0, PAGE, 1).await;
        let removing = timeout(Duration::from_millis(millis), open.mirror.remove("b"));
        let ended = removing.await.map(Result::unwrap).is_ok();
        open.crash();
        for server in &rig.servers {
            server.kill();
            server.start();
        }
        let status = rig.survey("abc", false).await.unwrap().status().unwrap();
        let names = status.name["mirror:".len()..].replace(',', "");
        assert!(names == "ac" || (names == "abc" && !ended), "{names}");
        let open = rig.open(&names).await;
        assert_eq!(open.read(0, PAGE).await.unwrap(), filled(1, PAGE));
        open.until_healthy().await;
        if ended {
            break;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_only_current_member_is_not_removed_and_a_ninth_is_not_added() {
    let rig = Rig::blank(Kind::Mirror, &[MIB; 9], 0);
    rig.create("ab", false).await.unwrap();
    let open = rig.open("ab").await;
    rig.server('b').kill();
    open.store(0, PAGE, 1).await;
    let refused = open.mirror.remove("a").await.unwrap_err().to_string();
    assert!(refused.contains("only current copy"), "{refused}");
    open.mirror.remove("b").await.unwrap();
    assert_eq!(open.mirror.status().health, Health::Healthy);
    for new in "cdefghi".chars() {
        rig.add(&open, new, false).await.unwrap();
    }
    rig.server('b').start();
    let refused = rig.add(&open, 'b', true).await.unwrap_err().to_string();
    assert!(refused.contains("at most 8"), "{refused}");
    rig.replace(&open, 'a', 'b', true).await.unwrap();
    open.close().await;
    rig.open("bcdefghi").await.until_healthy().await;
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(1, PAGE));
}

#[tokio::test(start_paused = true)]
async fn a_writer_that_was_cut_off_and_replaced_never_advises_erasing_a_member() {
    // In the second case it finds the change on a member that cannot show it the takeover.
    for started_without_b in [false, true] {
        let rig = Rig::mirror("ab", MIB).await;
        if started_without_b {
            rig.server('b').kill();
        }
        let old = rig.open_degraded("ab").await;
        old.store(0, PAGE, 1).await;
        old.client.paused.store(true, Relaxed);
        rig.server('a').kill();
        rig.server('a').start();
        if !started_without_b {
            rig.server('b').kill();
        }
        rig.server('b').start();
        let new = rig.open("ab").await;
        new.store(0, PAGE, 2).await;
        new.until_healthy().await;
        if started_without_b {
            rig.server('a').kill();
        }
        old.client.paused.store(false, Relaxed);
        sleep(Duration::from_secs(10)).await;
        let status = old.mirror.status();
        let said = format!("{status:?}");
        assert_eq!(status.health, Health::Unavailable);
        assert!(said.contains("taken over"), "{said}");
        assert!(
            !said.contains("iverged") && !said.contains("--force"),
            "{said}"
        );
    }
}
