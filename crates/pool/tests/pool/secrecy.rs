//! What members can neither learn nor do to an encrypted pool.

use bytes::Bytes;
use jbod_device::{Address, Error};
use jbod_pool::{Compression, Passphrase, Pool, PoolError, Settings};

use crate::disk::{Disk, PAGE};
use crate::process::Fuse;
use crate::rig::{Rig, assert_heals, assert_refused, assert_starts_with, noise, settings, store};
use crate::{KIB, LANES};

const SECRETS: [&str; 4] = ["payroll", "layoffs", "confidential", "attack at dawn"];

/// Those of the secrets that show on any member, in the log or after a checkpoint.
async fn secrets_shown(rig: Rig) -> Vec<&'static str> {
    let settings = Settings {
        compression: Compression::None,
        ..settings("1+1")
    };
    let pool = rig.try_create("ab", settings, false).await.unwrap();
    let [volume, snapshot, note, content] = SECRETS;
    store(&pool, volume, &content.repeat(999).into()).await;
    pool.snapshot(volume, snapshot, false).await.unwrap();
    pool.set_note(volume, note).await.unwrap();
    let mut disks = rig.disks();
    pool.close().await.unwrap();
    disks.extend(rig.disks());
    let pages = disks.iter().flat_map(|disk| disk.pages().values());
    let text: String = pages.map(|page| String::from_utf8_lossy(page)).collect();
    assert!(!text.contains("correct horse"));
    SECRETS.into_iter().filter(|it| text.contains(it)).collect()
}

#[tokio::test(start_paused = true)]
async fn members_hold_no_name_and_no_content() {
    assert_eq!(secrets_shown(Rig::of(2)).await, SECRETS);
    assert_eq!(secrets_shown(Rig::of(2).encrypted()).await, [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_wrong_or_missing_passphrase_changes_nothing() {
    let (mut rig, data) = (Rig::of(3).encrypted(), noise(1, 64 * KIB));
    let pool = rig.create("abc", "2+1").await;
    store(&pool, "v", &data).await;
    rig.cut_power();
    let (right, before) = (rig.passphrase, rig.disks());

    rig.passphrase = Some("battery staple");
    let error = rig.open("abc").await.err().unwrap();
    let cause = PoolError::of(&error);
    assert!(matches!(cause, Some(PoolError::WrongPassphrase { .. })));
    rig.passphrase = None;
    assert_refused(rig.open("abc").await, &["tank", "--passphrase-file"]);
    assert!(rig.is_as(&before));

    rig.passphrase = right;
    assert_starts_with(&rig.open("abc").await.unwrap(), "v", &data).await;
}

/// Or else members could have a client write plain text, by showing it a pool of their own making.
#[tokio::test(start_paused = true)]
async fn a_pool_that_is_not_encrypted_refuses_a_passphrase() {
    let rig = Rig::of(1);
    rig.create("a", "1+0").await.close().await.unwrap();
    assert_refused(rig.encrypted().open("a").await, &["tank", "encrypted"]);
}

#[tokio::test(start_paused = true)]
async fn a_new_passphrase_rewrites_no_data_and_a_power_cut_leaves_one_that_works() {
    let data = noise(1, 512 * KIB);
    for requests in 0.. {
        let mut rig = Rig::new(&[64; 3], requests.into()).encrypted();
        let pool = rig.create("abc", "2+1").await;
        store(&pool, "v", &data).await;
        pool.wait_idle().await.unwrap();
        let written = || pool.status().counters.member_written_bytes;
        let (before, after) = (written(), None);
        rig.process.set_fuse(Some(Fuse { after, requests }));
        let new = Passphrase::new("new".into());
        let is_done = rig.process.run(pool.set_passphrase(&new)).await;
        let is_done = is_done.map(Result::unwrap).is_some();
        assert!(written() - before < 256 * KIB);
        rig.cut_power();

        let old = rig.open("abc").await;
        assert!(!is_done || old.is_err(), "the old one still works");
        rig.passphrase = Some("new");
        let pool = match old {
            Ok(pool) => pool,
            Err(_) => rig.open("abc").await.unwrap(),
        };
        assert_starts_with(&pool, "v", &data).await;
        if is_done {
            break;
        }
    }
}

/// What a member may do to the pages of its lanes, given what they were before.
type Tampering = fn(&mut Disk, &Disk, &[u64]);

const TAMPERINGS: [Tampering; 3] = [
    |disk, _, pages| pages.iter().for_each(|page| disk.flip(page * PAGE + 999)),
    // Extents change places with their neighbours.
    |disk, _, pages| {
        let held = disk.pages().clone();
        for (page, other) in pages.iter().zip(pages.iter().cycle().skip(8)) {
            disk.set(*page, held.get(other).cloned());
        }
    },
    // Earlier records come back in place of later ones.
    |disk, earlier, pages| {
        let earlier = earlier.pages().range(LANES / PAGE..);
        for (page, (_, old)) in pages.iter().zip(earlier.cycle()) {
            disk.set(*page, Some(old.clone()));
        }
    },
];

/// An open pool whose volume `v` was written twice, and whose member `a` has then tampered with it.
async fn tampered(members: &str, redundancy: &str, tamper: Tampering) -> (Rig, Pool, Bytes) {
    let (rig, data) = (Rig::of(members.len()).encrypted(), noise(2, 256 * KIB));
    let pool = rig.create(members, redundancy).await;
    store(&pool, "v", &noise(1, 256 * KIB)).await;
    let earlier = rig.disks().remove(0);
    store(&pool, "v", &data).await;
    pool.wait_idle().await.unwrap();
    // The tree is then in the cache, so that reads get as far as the data.
    assert_starts_with(&pool, "v", &data).await;
    let mut pages = rig.lane_pages('a');
    let mut state = rig.server('a').state();
    pages.retain(|page| earlier.pages().get(page) != state.disk.pages().get(page));
    tamper(&mut state.disk, &earlier, &pages);
    drop(state);
    (rig, pool, data)
}

#[tokio::test(start_paused = true)]
async fn an_altered_swapped_or_replayed_block_is_an_error_without_parity() {
    for tamper in TAMPERINGS {
        let (_rig, pool, data) = tampered("a", "1+0", tamper).await;
        let (device, mut errors) = (pool.open_volume("v").unwrap(), 0);
        for (page, right) in (0..).zip(data.chunks(PAGE as usize)) {
            match device.read(Address(page * PAGE), right.len()).await {
                Ok(read) => assert!(read == right),
                Err(Error::Damaged { .. }) => errors += 1,
                Err(error) => panic!("{error}"),
            }
        }
        assert!(errors > 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_altered_swapped_or_replayed_block_is_repaired_from_parity() {
    for (members, redundancy) in [("ab", "1+1"), ("abc", "2+1"), ("abcdef", "4+2")] {
        for tamper in TAMPERINGS {
            let (mut rig, pool, data) = tampered(members, redundancy, tamper).await;
            assert_starts_with(&pool, "v", &data).await;
            assert_eq!(pool.scrub().await.unwrap().lost_bytes, 0);
            assert_heals(&pool).await;
            assert!(pool.status().counters.repaired_bytes > 0);
            assert_eq!(pool.scrub().await.unwrap().repaired_bytes, 0);

            rig.cut_power();
            rig.server('b').kill();
            assert_starts_with(&rig.open(members).await.unwrap(), "v", &data).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_whole_pool_that_is_put_back_in_time_is_refused_by_the_machine_that_knows_better() {
    let rig = Rig::of(1).encrypted();
    rig.create("a", "1+0").await.close().await.unwrap();
    let earlier = rig.disks().remove(0);
    let pool = rig.open("a").await.unwrap();
    store(&pool, "v", &noise(1, PAGE)).await;
    pool.close().await.unwrap();
    rig.server('a').state().disk = earlier;
    assert_refused(rig.open("a").await, &["tank", "--degraded"]);
}
