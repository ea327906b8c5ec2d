//! Members that are away, that return, that have gone their own way, and that come and go.

use jbod_device::{Address, Error};
use jbod_pool::{MemberState, Pool};
use tokio::time::sleep;

use crate::disk::PAGE;
use crate::process::{Fuse, Request};
use crate::rig::{
    NAME, Rig, address, addresses, assert_heals, assert_refused, assert_starts_with, noise,
    settings, store,
};
use crate::{KIB, LABELS, MIB, millis};

fn state_of(pool: &Pool, member: char) -> MemberState {
    let mut members = pool.status().members.into_iter();
    members.find(|it| it.name == address(member)).unwrap().state
}

#[tokio::test(start_paused = true)]
async fn it_opens_with_any_m_members_away_takes_writes_and_heals_when_they_return() {
    for (members, redundancy, aways) in [
        ("ab", "1+1", &["a", "b"][..]),
        ("abc", "2+1", &["a", "b", "c"]),
        ("abcdef", "4+2", &["ab", "cf", "de"]),
        ("abcdefghijk", "8+3", &["afk", "bcd"]),
    ] {
        let (mut rig, mut data) = (Rig::of(members.len()), noise(0, 200 * KIB));
        store(&rig.create(members, redundancy).await, "v", &data).await;
        for (round, away) in (1..).zip(aways) {
            rig.cut_power();
            away.chars().for_each(|member| rig.server(member).kill());
            let pool = rig.open(members).await.unwrap();
            assert!((away.chars()).all(|it| state_of(&pool, it) == MemberState::Missing));
            assert_starts_with(&pool, "v", &data).await;
            data = noise(round, 200 * KIB);
            store(&pool, "v", &data).await;
            away.chars().for_each(|member| rig.server(member).start());
            assert_heals(&pool).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_more_than_m_away_it_is_refused_unchanged_and_names_them() {
    let rig = Rig::of(3);
    rig.create("abc", "2+1").await.close().await.unwrap();
    rig.server('a').kill();
    rig.server('c').kill();
    let before = rig.disks();
    assert_refused(rig.open("abc").await, &["jbod://a", "jbod://c"]);
    assert!(rig.is_as(&before));
    let status = Pool::survey(NAME, None, &addresses("b"), &rig.options()).await;
    assert!(status.unwrap().problem.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_short_outage_of_every_member_only_delays_calls() {
    for (members, redundancy) in [("a", "1+0"), ("abc", "2+1")] {
        let (mut rig, data) = (Rig::of(3), noise(1, 100 * KIB));
        let pool = rig.create(members, redundancy).await;
        store(&pool, "old", &data).await;
        pool.create_volume("v", None).await.unwrap();
        let device = pool.open_volume("v").unwrap();
        device.write(Address(0), data.clone()).await.unwrap();
        sleep(millis(100)).await;
        rig.servers.iter().for_each(|server| server.kill());
        let restart = async {
            sleep(millis(20_000)).await;
            rig.servers.iter().for_each(|server| server.start());
        };
        let read = assert_starts_with(&pool, "old", &data);
        tokio::join!(device.flush(), read, restart).0.unwrap();
        rig.cut_power();
        assert_starts_with(&rig.open(members).await.unwrap(), "v", &data).await;
    }
}

/// Two copies, of which only `b` has the last write, and `b` is away.
async fn left_with_a_stale_member() -> Rig {
    let mut rig = Rig::of(2);
    let pool = rig.create("ab", "1+1").await;
    store(&pool, "v", &"old".into()).await;
    rig.server('a').kill();
    store(&pool, "v", &"new".into()).await;
    rig.crash();
    rig.server('b').kill();
    rig.server('a').start();
    rig
}

#[tokio::test(start_paused = true)]
async fn a_stale_member_alone_is_refused_by_the_machine_that_has_seen_more() {
    let rig = left_with_a_stale_member().await;
    let before = rig.disks();
    assert_refused(rig.open("ab").await, &["jbod://b", "--degraded"]);
    assert!(rig.is_as(&before));
    rig.server('b').start();
    assert_starts_with(&rig.open("a").await.unwrap(), "v", &"new".into()).await;
}

#[tokio::test(start_paused = true)]
async fn members_that_were_written_apart_are_never_mixed() {
    let mut rig = left_with_a_stale_member().await;
    rig.degraded = true;
    let pool = rig.open("ab").await.unwrap();
    assert_starts_with(&pool, "v", &"old".into()).await;
    store(&pool, "v", &"odd".into()).await;

    let other = rig.disks().remove(1);
    rig.server('b').start();
    sleep(millis(60_000)).await;
    assert_eq!(state_of(&pool, 'b'), MemberState::Diverged);
    assert_starts_with(&pool, "v", &"odd".into()).await;
    pool.close().await.unwrap();
    assert!(rig.disks()[1].pages() == other.pages());

    rig.degraded = false;
    rig.change_machine();
    assert_refused(rig.open("ab").await, &["jbod://a", "jbod://b"]);
    assert!(rig.disks()[1].pages() == other.pages());
}

#[tokio::test(start_paused = true)]
async fn a_second_writer_is_refused_and_one_that_was_replaced_cannot_flush() {
    let mut rig = Rig::of(3);
    let old = rig.create("abc", "2+1").await;
    store(&old, "v", &"first".into()).await;
    rig.process = Default::default();
    assert!(matches!(rig.open("abc").await, Err(Error::Busy { .. })));

    // Servers that restart know of no writer, and the old one is idle.
    rig.servers.iter().for_each(|server| server.cut_power());
    let new = rig.open("abc").await.unwrap();
    store(&new, "v", &"second".into()).await;
    let device = old.open_volume("v").unwrap();
    let _ = device.write(Address(0), noise(1, PAGE)).await;
    assert!(matches!(device.flush().await, Err(Error::Fenced { .. })));
    new.close().await.unwrap();
    assert_starts_with(&rig.open("abc").await.unwrap(), "v", &"second".into()).await;
}

#[tokio::test(start_paused = true)]
async fn a_member_whose_disk_was_blanked_is_left_alone_until_it_is_added_again() {
    let (rig, data) = (Rig::of(4), noise(1, 300 * KIB));
    let pool = rig.create("abcd", "2+1").await;
    store(&pool, "v", &data).await;
    pool.close().await.unwrap();
    rig.server('b').state().disk = Default::default();
    let pool = rig.open("abcd").await.unwrap();
    assert_eq!(state_of(&pool, 'b'), MemberState::Foreign);
    pool.remove(&address('b')).await.unwrap();
    assert!(rig.disks()[1].pages().is_empty());
    pool.add(&address('b'), false).await.unwrap();
    assert_heals(&pool).await;
    assert_starts_with(&pool, "v", &data).await;
}

#[tokio::test(start_paused = true)]
async fn either_copy_of_a_label_is_enough() {
    // In its content, and in its version.
    for at in LABELS.into_iter().flat_map(|at| [at + 40, at + 8]) {
        let rig = Rig::of(1);
        let pool = rig.create("a", "1+0").await;
        store(&pool, "v", &"kept".into()).await;
        pool.close().await.unwrap();
        rig.server('a').state().disk.flip(at);
        assert_starts_with(&rig.open("a").await.unwrap(), "v", &"kept".into()).await;
    }
}

#[tokio::test(start_paused = true)]
async fn one_member_grows_into_parity_on_four_others() {
    let (mut rig, data) = (Rig::of(5), noise(1, 2 * MIB));
    let pool = rig.create("a", "1+0").await;
    store(&pool, "v", &data).await;
    pool.snapshot("v", "s", false).await.unwrap();
    for member in addresses("bcde") {
        pool.add(&member, false).await.unwrap();
    }
    pool.set(settings("3+1")).await.unwrap();
    pool.remove(&address('a')).await.unwrap();
    assert_heals(&pool).await;
    let held: usize = "bcde".chars().map(|it| rig.lane_pages(it).len()).sum();
    assert!((held as u64) * PAGE < 4 * MIB, "{held} pages");
    rig.cut_power();
    rig.server('a').kill();
    rig.server('c').kill();
    assert_starts_with(&rig.open("e").await.unwrap(), "v@s", &data).await;
}

#[tokio::test(start_paused = true)]
async fn a_creation_that_is_cut_short_can_be_opened_or_forced_again() {
    for requests in 0.. {
        let mut rig = Rig::new(&[64; 3], requests.into());
        let after = None;
        rig.process.set_fuse(Some(Fuse { after, requests }));
        let is_done = rig.process.run(rig.create("abc", "2+1")).await.is_some();
        rig.cut_power();
        let pool = match rig.open("abc").await {
            Ok(pool) => pool,
            Err(error) if is_done => panic!("{error}"),
            Err(_) => rig.try_create("abc", settings("2+1"), true).await.unwrap(),
        };
        store(&pool, "v", &"works".into()).await;
        if is_done {
            return assert_heals(&pool).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_pool_made_over_another_shows_nothing_of_it() {
    let mut rig = Rig::of(1);
    store(&rig.create("a", "1+0").await, "v", &"old".into()).await;
    rig.crash();
    rig.try_create("a", settings("1+0"), true).await.unwrap();
    rig.cut_power();
    assert_eq!(rig.open("a").await.unwrap().volumes(), []);
}

#[tokio::test(start_paused = true)]
async fn a_pool_that_was_being_erased_is_whole_or_gone() {
    let data = noise(1, 200 * KIB);
    for seed in 0..64 {
        let mut rig = Rig::new(&[64], seed);
        let pool = rig.create("a", "1+0").await;
        store(&pool, "v", &data).await;
        pool.close().await.unwrap();
        let (after, requests) = (Some(Request::Discard), seed as u32 % 4);
        rig.process.set_fuse(Some(Fuse { after, requests }));
        let erasing = rig.try_create("a", settings("1+0"), true);
        assert!(rig.process.run(erasing).await.is_none());
        sleep(millis(100)).await;
        rig.cut_power();
        match rig.open("a").await {
            Ok(pool) => assert_starts_with(&pool, "v", &data).await,
            refusal => assert_refused(refusal, &["no readable label"]),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn closing_fails_if_a_write_cannot_be_made_durable() {
    let rig = Rig::of(1);
    let pool = rig.create("a", "1+0").await;
    store(&pool, "v", &"old".into()).await;
    let device = pool.open_volume("v").unwrap();
    device.write(Address(0), "new".into()).await.unwrap();
    rig.server('a').kill();
    assert_refused(pool.close().await, &["jbod://a"]);
}

#[tokio::test(start_paused = true)]
async fn a_checkpoint_that_fails_frees_nothing_that_is_still_to_be_written() {
    let (rig, data) = (Rig::of(2), noise(1, 200 * KIB));
    let pool = rig.create("a", "1+0").await;
    store(&pool, "v", &data).await;
    pool.add(&address('b'), false).await.unwrap();
    // The mover's copies go to segments that nothing else needs, on a member that takes none.
    rig.server('b').state().full += 1;
    assert_refused(pool.remove(&address('a')).await, &["full"]);
    sleep(millis(120_000)).await;
    rig.server('b').state().full -= 1;
    assert_heals(&pool).await;
    assert_starts_with(&pool, "v", &data).await;
}

#[tokio::test(start_paused = true)]
async fn a_scrub_names_what_is_lost_and_writing_it_again_heals_the_volume() {
    let (rig, data) = (Rig::of(1), noise(1, 128 * KIB));
    let pool = rig.create("a", "1+0").await;
    store(&pool, "v", &data).await;
    pool.wait_idle().await.unwrap();
    {
        let (disk, mark) = (&mut rig.server('a').state().disk, &data[70_000..70_016]);
        let has_mark = |bytes: &[u8]| bytes.windows(mark.len()).any(|it| it == mark);
        let page = *disk.pages().iter().find(|it| has_mark(it.1)).unwrap().0;
        disk.unreadable.insert(page);
    }
    let report = pool.scrub().await.unwrap();
    let covers = |it: &jbod_pool::Loss| (it.start..it.start + it.len).contains(&70_000);
    assert!(report.lost.iter().any(|it| it.name == "v" && covers(it)));
    assert!((1..=64 * KIB).contains(&report.lost_bytes), "{report:?}");
    let read = pool
        .open_volume("v")
        .unwrap()
        .read(Address(70_000), 1)
        .await;
    assert!(matches!(read, Err(Error::Damaged { .. })));

    store(&pool, "v", &data).await;
    assert_starts_with(&pool, "v", &data).await;
    assert_eq!(pool.scrub().await.unwrap().lost, []);
    assert_heals(&pool).await;
}

#[tokio::test(start_paused = true)]
async fn what_a_recovery_has_shown_survives_a_power_cut_and_a_loss() {
    for seed in 0..16 {
        let mut rig = Rig::new(&[64; 2], seed);
        let pool = rig.create("ab", "1+1").await;
        store(&pool, "v", &"old".into()).await;
        rig.servers
            .iter()
            .for_each(|it| it.state().takes_stages = true);
        let (after, requests) = (Some(Request::Write), 0);
        rig.process.set_fuse(Some(Fuse { after, requests }));
        // Only one member is sent the record.
        rig.process.run(store(&pool, "v", &"new".into())).await;
        sleep(millis(100)).await;
        rig.cut_power();
        let device = rig.open("ab").await.unwrap().open_volume("v").unwrap();
        let shown = device.read(Address(0), 3).await.unwrap();
        rig.cut_power();
        rig.servers[seed as usize % 2].kill();
        assert_starts_with(&rig.open("ab").await.unwrap(), "v", &shown).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_new_member_and_new_settings_are_durable_at_once() {
    let mut rig = Rig::of(2);
    let pool = rig.create("a", "1+0").await;
    pool.add(&address('b'), false).await.unwrap();
    rig.cut_power();
    let pool = rig.open("a").await.unwrap();
    pool.set(settings("1+1")).await.unwrap();
    rig.cut_power();
    let status = rig.open("a").await.unwrap().status();
    assert_eq!(status.settings, settings("1+1"));
}
