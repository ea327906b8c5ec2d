//! Whatever could lose or mix data is refused, with the way out, and the way out works.

use jbod_device::testing::MemoryDevice;
use jbod_device::{Address, BlockDevice, Result};

use super::rig::{MIB, Rig, filled};
use super::server::now;
use crate::{Kind, PAGE, refuse_member};

#[track_caller]
fn refused<T>(result: Result<T>, words: &[&str]) {
    let message = result.err().expect("it was not refused").to_string();
    assert!(!message.contains('\n'));
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

/// Opens the members named, whoever is missing, and writes one page `times` times over.
async fn write_alone(rig: &Rig, names: &str, byte: u8, times: usize) {
    for _ in 0..times {
        let open = rig.open_degraded(names).await;
        open.store(0, PAGE, byte).await;
        open.close().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_of_another_array_is_refused() {
    let rig = Rig::mirror("ab", MIB).await;
    rig.create("cd", false).await.unwrap();
    let words = ["c is a member of another array, mirror:c,d", "replace"];
    refused(rig.try_open("cab", true, None).await, &words);
    refused(
        rig.replace(&rig.open("ab").await, 'b', 'c', false).await,
        &["mirror:c,d", "--force"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_member_named_twice_is_refused_under_any_name() {
    let rig = Rig::mirror("ab", MIB).await;
    for names in ["aa", "abA"] {
        refused(rig.try_open(names, true, None).await, &["named twice"]);
    }
    for names in ["cc", "dcC"] {
        refused(rig.create(names, true).await, &["c and", "named twice"]);
    }
    refused(
        rig.replace(&rig.open("ab").await, 'b', 'A', true).await,
        &["already"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_wiped_member_is_refused_until_it_is_rebuilt() {
    let rig = Rig::mirror("ab", MIB).await;
    write_alone(&rig, "ab", 1, 1).await;
    rig.server('b').swap_disks(MemoryDevice::new(MIB));
    let words = ["wiped", "jbodadm replace mirror:a,b b b", "--degraded"];
    refused(rig.try_open("ab", false, None).await, &words);
    let open = rig.try_open("ab", false, Some('b')).await.unwrap();
    rig.replace(&open, 'b', 'b', false).await.unwrap();
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(1, PAGE));
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_too_small_is_refused() {
    let rig = Rig::blank(Kind::Mirror, &[MIB, 2 * MIB, MIB - PAGE, 2 * PAGE], 0);
    refused(rig.create("ad", false).await, &["d is too small", "larger"]);
    rig.create("ab", false).await.unwrap();
    let open = rig.open("ab").await;
    refused(
        rig.replace(&open, 'b', 'c', true).await,
        &["c is too small", "1 MiB"],
    );
    assert_eq!(open.mirror.array_name(), "mirror:a,b");
}

#[tokio::test(start_paused = true)]
async fn create_over_data_is_refused_and_touches_no_member() {
    let rig = Rig::blank(Kind::Mirror, &[16 * MIB; 3], 0);
    refused(
        rig.try_open("ab", true, None).await,
        &["jbodadm create mirror:a,b"],
    );
    now(rig
        .server('b')
        .state()
        .disk
        .write(Address(8 * MIB), filled(1, 1)));
    refused(
        rig.create("ab", false).await,
        &["b already holds data", "--force"],
    );
    assert_eq!(rig.server('a').state().bytes_written, 0);
    rig.create("ab", true).await.unwrap();
    assert_eq!(rig.server('b').peek(8 * MIB..8 * MIB + 1), filled(0, 1));
    refused(
        rig.create("ab", false).await,
        &["mirror:a,b exists already; use it as it is"],
    );
    refused(
        rig.create("ac", false).await,
        &["a member of mirror:a,b", "--force"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_stale_member_alone_is_refused_and_the_current_one_starts_unasked() {
    let rig = Rig::mirror("ab", MIB).await;
    write_alone(&rig, "a", 1, 1).await;
    let words = ["member a may hold newer data", "--degraded"];
    refused(rig.try_open("b", false, None).await, &words);
    rig.open("a").await.close().await;

    // Once its resync has begun, it knows that it is stale and not even whole.
    rig.server('a').state().damaged.insert(4);
    let open = rig.open("ab").await;
    open.store(MIB / 2, PAGE, 2).await;
    open.close().await;
    refused(
        rig.try_open("b", true, None).await,
        &["b is stale", "name a"],
    );
}

#[tokio::test(start_paused = true)]
async fn members_that_diverged_are_refused_whatever_their_event_counts() {
    for (on_a, on_b) in [(1, 1), (1, 3), (3, 1)] {
        let rig = Rig::mirror("ab", MIB).await;
        write_alone(&rig, "a", 1, on_a).await;
        write_alone(&rig, "b", 2, on_b).await;
        refused(
            rig.try_open("ab", true, None).await,
            &["diverged", "replace", "--force"],
        );
        let open = rig.try_open("ab", false, Some('b')).await.unwrap();
        rig.replace(&open, 'b', 'b', true).await.unwrap();
        assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(1, PAGE));
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_that_was_only_read_alone_has_not_diverged() {
    let rig = Rig::mirror("ab", MIB).await;
    let alone = rig.open_degraded("b").await;
    alone.read(0, PAGE).await.unwrap();
    alone.close().await;
    write_alone(&rig, "a", 1, 1).await;
    rig.open("ba").await.until_healthy().await;
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(1, PAGE));
}

#[tokio::test(start_paused = true)]
async fn a_member_put_back_from_a_backup_is_refused() {
    let rig = Rig::mirror("ab", 1 << 30).await;
    let open = rig.open("ab").await;
    open.store(0, PAGE, 1).await;
    let backup = rig.server('b').state().disk.after_power_cut(0);
    open.store(0, PAGE, 2).await;
    open.close().await;
    rig.server('b').swap_disks(backup);
    refused(rig.try_open("ab", false, None).await, &["backup"]);
    refused(rig.observe("ab", false).await, &["backup"]);
    let open = rig.try_open("ab", false, Some('b')).await.unwrap();
    rig.replace(&open, 'b', 'b', true).await.unwrap();
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(2, PAGE));
    refused(rig.replace(&open, 'b', 'b', true).await, &["already"]);
}

#[tokio::test(start_paused = true)]
async fn a_rebuild_that_has_failed_can_be_tried_again() {
    let rig = Rig::mirror("ab", MIB).await;
    write_alone(&rig, "ab", 1, 1).await;
    rig.server('b').swap_disks(MemoryDevice::new(MIB));
    rig.server('b').state().full_from = Some(0);
    let open = rig.try_open("ab", false, Some('b')).await.unwrap();
    refused(rig.replace(&open, 'b', 'b', false).await, &["full"]);
    open.close().await;
    rig.server('b').state().full_from = None;
    let open = rig.try_open("ab", false, Some('b')).await.unwrap();
    rig.replace(&open, 'b', 'b', false).await.unwrap();
    assert_eq!(rig.read_alone('b', 0, PAGE).await, filled(1, PAGE));
}

#[tokio::test(start_paused = true)]
async fn loss_is_not_accepted_while_a_good_copy_may_come_back() {
    let rig = Rig::mirror("ab", MIB).await;
    write_alone(&rig, "ab", 1, 1).await;
    rig.server('a').state().damaged.insert(4);
    let open = rig.open_degraded("a").await;
    let never = Default::default();
    refused(
        open.mirror.scrub(true, &|_| {}, &never).await,
        &["b is away"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_replaced_member_and_the_only_copy_are_refused() {
    let rig = Rig::mirror("ab", MIB).await;
    let open = rig.open("ab").await;
    refused(
        rig.replace(&open, 'd', 'c', false).await,
        &["d is not a member"],
    );
    rig.replace(&open, 'b', 'c', false).await.unwrap();
    rig.server('c').kill();
    open.store(0, PAGE, 1).await;
    refused(
        rig.replace(&open, 'a', 'a', true).await,
        &["only current copy"],
    );
    open.close().await;
    refused(
        rig.try_open("ab", true, None).await,
        &["b is no longer", "mirror:a,c"],
    );
}

#[tokio::test(start_paused = true)]
async fn either_copy_of_a_label_will_do_and_keeps_the_member_from_passing_as_plain() {
    for damaged in [&[0][..], &[128], &[0, 128]] {
        let rig = Rig::mirror("ab", 1 << 30).await;
        rig.server('b').state().damaged.extend(damaged);
        if damaged.len() == 2 {
            refused(
                rig.try_open("ab", false, None).await,
                &["both copies", "replace"],
            );
            continue;
        }
        rig.open("ab").await.until_healthy().await;
        let member = rig.plan("b", false, &Default::default()).places[0]
            .connector(jbod_member::Role::Observer);
        let device = member.unwrap().connect().await.unwrap();
        refused(
            refuse_member(&device, true).await,
            &["name the array, mirror:a,b"],
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_newer_label_is_refused_by_its_version() {
    let rig = Rig::mirror("ab", MIB).await;
    now(rig.server('b').state().disk.write(Address(8), filled(7, 1)));
    refused(
        rig.try_open("ab", true, None).await,
        &["version 7", "upgrade"],
    );
}

#[tokio::test(start_paused = true)]
async fn a_member_of_a_pool_is_named_as_one_and_erased_only_by_force() {
    for is_over_nbd in [false, true] {
        let rig = Rig::blank(Kind::Mirror, &[MIB; 2], 0);
        let mut head = b"JBODARRY\x02\0\0\0sums\x21\0\0\0\0\x20\0\0JBODPOOL".to_vec();
        head.push(is_over_nbd.into());
        now(rig.server('b').state().disk.write(Address(0), head.into()));
        let words = ["member of a pool", "jbodadm pool attach POOL"];
        refused(rig.observe("ab", true).await, &words);
        refused(rig.create("ab", false).await, &words);
        let member = rig.plan("b", false, &Default::default()).places[0]
            .connector(jbod_member::Role::Observer);
        let device = member.unwrap().connect().await.unwrap();
        refused(refuse_member(&device, false).await, &words);
        refused(crate::refuse_data(&device).await, &words);
        assert_eq!(refuse_member(&device, true).await.is_ok(), is_over_nbd);
        rig.create("ab", true).await.unwrap();
        rig.open("ab").await.until_healthy().await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_linear_array_needs_all_its_members_and_its_own_kind() {
    let mut rig = Rig::blank(Kind::Linear, &[MIB; 2], 0);
    rig.create("ab", false).await.unwrap();
    refused(
        rig.observe("a", true).await,
        &["b is not named", "needs them all"],
    );
    rig.kind = Kind::Mirror;
    refused(rig.observe("ab", true).await, &["name it as linear:a,b"]);
}
