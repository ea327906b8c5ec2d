//! What a pool refuses. Each message names the thing, the cause and the way out, and the way out works.

use jbod_device::Address;
use jbod_pool::{Guid, Passphrase, Pool, SnapshotInfo, UNLIMITED_SIZE};

use crate::disk::PAGE;
use crate::rig::{
    Rig, address, assert_heals, assert_refused, assert_starts_with, noise, settings, store,
};
use crate::{LABELS, MIB};

/// With a volume `v` of 1 MiB, and its snapshot `s`.
async fn small_pool() -> Pool {
    let pool = Rig::of(1).create("a", "1+0").await;
    pool.create_volume("v", Some(MIB)).await.unwrap();
    store(&pool, "v", &"kept".into()).await;
    pool.snapshot("v", "s", false).await.unwrap();
    pool
}

#[tokio::test(start_paused = true)]
async fn names_that_are_missing_taken_or_ill_formed_are_refused() {
    let pool = small_pool().await;
    let before = pool.volumes();
    let no_volume = ["no volume w", "jbodadm list pool:tank"];
    assert_refused(pool.open_volume("w"), &no_volume);
    assert_refused(pool.snapshot("w", "s", false).await, &no_volume);
    assert_refused(pool.resize("w", MIB).await, &no_volume);
    assert_refused(pool.destroy_volume("w").await, &no_volume);
    let no_snapshot = ["no snapshot v@t", "jbodadm list pool:tank"];
    assert_refused(pool.open_snapshot("v", "t"), &no_snapshot);
    assert_refused(pool.rollback("v", "t").await, &no_snapshot);
    assert_refused(pool.clone_snapshot("v", "t", "w").await, &no_snapshot);
    assert_refused(pool.destroy_snapshot("v", "t").await, &no_snapshot);
    let since = pool.differences("v", "s", Some("t"), Address(0));
    assert_refused(since.await, &no_snapshot);

    assert_refused(pool.create_volume("v", None).await, &["tank/v exists"]);
    assert_refused(pool.clone_snapshot("v", "s", "v").await, &["tank/v exists"]);
    assert_refused(pool.snapshot("v", "s", false).await, &["tank/v@s exists"]);
    for name in ["", "-v", "..", "a/b", "a@b", "é", "%", &"v".repeat(129)] {
        assert_refused(pool.create_volume(name, None).await, &["1 to 128 letters"]);
        assert_refused(pool.snapshot("v", name, false).await, &["1 to 128 letters"]);
    }
    assert_eq!(pool.volumes(), before);
}

#[tokio::test(start_paused = true)]
async fn sizes_and_notes_have_limits() {
    let pool = small_pool().await;
    for size in [0, UNLIMITED_SIZE + 1, u64::MAX] {
        assert_refused(pool.create_volume("w", Some(size)).await, &["1 PiB"]);
    }
    assert_refused(pool.resize("v", u64::MAX).await, &["1 PiB"]);
    assert_refused(pool.resize("v", PAGE).await, &["1 MiB", "cannot shrink"]);
    assert_refused(pool.set_note("v", &"n".repeat(1025)).await, &["1 KiB"]);
    pool.set_note("v", &"n".repeat(1024)).await.unwrap();
    pool.resize("v", UNLIMITED_SIZE).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_volume_is_not_destroyed_or_rolled_back_under_its_user_or_its_snapshots() {
    let pool = small_pool().await;
    let device = pool.open_volume("v").unwrap();
    let in_use = ["pool:tank/v is in use", "unmount"];
    assert_refused(pool.open_volume("v"), &in_use);
    assert_refused(pool.rollback("v", "s").await, &in_use);
    device.close().await.unwrap();
    pool.rollback("v", "s").await.unwrap();
    assert_refused(pool.destroy_volume("v").await, &["v@s", "jbodadm destroy"]);

    let snapshot = pool.open_snapshot("v", "s").unwrap();
    let write = snapshot.write(Address(0), "no".into());
    assert_refused(write.await, &["pool:tank/v@s", "reading only"]);
    pool.clone_snapshot("v", "s", "clone").await.unwrap();
    pool.destroy_snapshot("v", "s").await.unwrap();
    assert_refused(snapshot.read(Address(0), 4).await, &["v@s"]);

    let device = pool.open_volume("v").unwrap();
    assert_refused(pool.destroy_volume("v").await, &in_use);
    drop(device);
    pool.destroy_volume("v").await.unwrap();
    assert_heals(&pool).await;
    assert_starts_with(&pool, "clone", &"kept".into()).await;
}

#[tokio::test(start_paused = true)]
async fn adopting_never_drops_what_no_snapshot_holds() {
    let pool = small_pool().await;
    let adopt = |from| {
        let snapshot = SnapshotInfo {
            name: "new".into(),
            guid: Guid::random(),
            size: Some(MIB),
            created: 1,
            scheduled: false,
        };
        pool.adopt(from, "v", snapshot)
    };
    store(&pool, "stranger", &"other".into()).await;
    assert_refused(adopt("stranger").await, &["tank/v has another history"]);
    pool.clone_snapshot("v", "s", "v%").await.unwrap();
    store(&pool, "v", &"more".into()).await;
    let written = ["tank/v has been written", "jbodadm snapshot"];
    assert_refused(adopt("v%").await, &written);
    for name in ["a", "b"] {
        pool.snapshot("v", name, false).await.unwrap();
    }
    for name in ["a", "b"] {
        pool.destroy_snapshot("v", name).await.unwrap();
    }
    assert_refused(adopt("v%").await, &written);
    pool.snapshot("v", "more", false).await.unwrap();
    adopt("v%").await.unwrap();
    assert_starts_with(&pool, "v@new", &"kept".into()).await;
    assert_starts_with(&pool, "v@more", &"more".into()).await;
}

#[tokio::test(start_paused = true)]
async fn members_that_are_too_few_too_small_or_not_blank_are_refused_unchanged() {
    let rig = Rig::new(&[64, 64, 2, 64], 0);
    rig.server('d').state().disk.flip(100);
    let before = rig.disks();
    let create = |members, redundancy| rig.try_create(members, settings(redundancy), false);
    assert_refused(create("ab", "2+1").await, &["needs 3", "--redundancy"]);
    assert_refused(create("ac", "1+1").await, &["jbod://c", "needs 2 MiB"]);
    assert_refused(
        create("ad", "1+1").await,
        &["jbod://d already holds", "--force"],
    );
    assert_refused(create("aa", "1+1").await, &["jbod://a"]);
    assert_refused(rig.open("a").await, &["jbod://a", "no readable label"]);
    assert!(rig.is_as(&before));

    let pool = create("ab", "1+1").await.unwrap();
    let [a, c, d] = ['a', 'c', 'd'].map(address);
    assert_refused(pool.add(&a, true).await, &["jbod://a is a member"]);
    assert_refused(pool.add(&c, true).await, &["jbod://c", "needs 2 MiB"]);
    assert_refused(
        pool.add(&d, false).await,
        &["jbod://d already holds", "--force"],
    );
    assert_refused(pool.remove(&d).await, &["jbod://d is no member"]);
    assert_refused(pool.remove(&a).await, &["needs 2", "add a member"]);
    assert_refused(pool.set(settings("2+1")).await, &["needs 3"]);
    let passphrase = Passphrase::new("new".into());
    assert_refused(pool.set_passphrase(&passphrase).await, &["not encrypted"]);
    pool.add(&d, true).await.unwrap();
    pool.remove(&a).await.unwrap();
    pool.close().await.unwrap();
    assert_refused(create("b", "1+0").await, &["jbod://b holds", "pool"]);
}

#[tokio::test(start_paused = true)]
async fn a_removal_or_a_setting_that_would_not_leave_room_is_refused() {
    let (rig, data) = (Rig::new(&[48, 48, 100], 0), noise(1, 7 * MIB));
    let pool = rig.create("ab", "1+0").await;
    store(&pool, "v", &data).await;
    let no_room = ["too little room", "add a member"];
    assert_refused(pool.remove(&address('a')).await, &no_room);
    assert_refused(pool.set(settings("1+1")).await, &no_room);
    pool.add(&address('c'), false).await.unwrap();
    pool.remove(&address('a')).await.unwrap();
    assert_starts_with(&pool, "v", &data).await;
}

#[tokio::test(start_paused = true)]
async fn a_new_passphrase_needs_every_member() {
    let rig = Rig::of(3).encrypted();
    rig.create("abc", "2+1").await.close().await.unwrap();
    rig.server('b').kill();
    let (pool, new) = (rig.open("abc").await, Passphrase::new("new".into()));
    let refused = pool.unwrap().set_passphrase(&new).await;
    assert_refused(refused, &["needs every member", "jbod://b"]);
}

#[tokio::test(start_paused = true)]
async fn a_newer_format_on_any_member_is_refused_by_name_and_left_unchanged() {
    for member in ['a', 'b', 'c'] {
        let rig = Rig::of(3);
        rig.create("abc", "2+1").await.close().await.unwrap();
        for at in LABELS {
            // The version follows the magic number, and becomes 17. The checksum follows suit.
            rig.server(member).state().disk.flip(at + 8);
            rig.server(member).state().disk.flip(at + 16);
        }
        let before = rig.disks();
        let words = [&address(member), "format 17", "newer release"];
        assert_refused(rig.open("abc").await, &words);
        assert!(rig.is_as(&before));
    }
}
