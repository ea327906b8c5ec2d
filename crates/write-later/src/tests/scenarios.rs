//! Single histories: the ways in which other tools have lost data, each kind of conflict, and limits.

use tokio::time::sleep;

use super::far::Failure;
use super::*;

const FLAVOURS: [Flavour; 3] = [Flavour::Nfs, Flavour::Sshfs, Flavour::Bucket];
const ROOMY: u64 = 1 << 30;
const SECONDS: Duration = Duration::from_secs(3);

#[tokio::test(start_paused = true)]
async fn a_download_that_is_renamed_over_its_empty_placeholder_wins() {
    for (flavour, placeholder_is_sent) in FLAVOURS
        .into_iter()
        .flat_map(|it| [(it, false), (it, true)])
    {
        let rig = Rig::new(flavour, ROOMY, &[]).await;
        rig.write("film", "").await.unwrap();
        rig.write("film.part", "first").await.unwrap();
        if placeholder_is_sent {
            rig.sync().await.unwrap();
        }
        rig.patch("film.part", 5, "+last").await;
        rig.mv("film.part", "film").await;
        rig.sync().await.unwrap();
        assert_eq!(rig.theirs(), ["film=first+last"]);
        assert!(!rig.world().shown.contains(&("film".into(), "first".into())));
    }
}

#[tokio::test(start_paused = true)]
async fn a_directory_that_is_created_renamed_and_removed_is_never_sent_and_stays_gone() {
    for flavour in FLAVOURS {
        let mut rig = Rig::new(flavour, ROOMY, &[]).await;
        rig.mkdir("new").await;
        rig.write("new/file", "x").await.unwrap();
        rig.mv("new", "renamed").await;
        rig.remove("renamed/file").await.unwrap();
        rig.remove("renamed").await.unwrap();
        rig.sync().await.unwrap();
        assert_eq!(rig.world().calls, [""; 0]);
        rig.restart(true).await;
        rig.sync().await.unwrap();
        assert_eq!(
            (rig.list("").await.unwrap(), rig.theirs()),
            (vec![], vec![])
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_unreachable_source_that_lists_as_empty_loses_nothing_on_either_side() {
    for flavour in FLAVOURS {
        let files = [
            ("d/", ""),
            ("d/kept", "pinned"),
            ("other", "seen"),
            ("unseen/", ""),
        ];
        let rig = Rig::new(flavour, ROOMY, &files).await;
        rig.pin("d").await.unwrap();
        rig.stat("other").await.unwrap();
        rig.stat("unseen").await.unwrap();
        for is_hollow in [true, false] {
            rig.world().is_hollow = is_hollow;
            rig.set_away(!is_hollow);
            sleep(SECONDS * 30).await;
            assert_eq!(rig.list("").await.unwrap(), ["d", "other", "unseen"]);
            assert_eq!(rig.read("d/kept").await.unwrap(), "pinned");
            assert_eq!(rig.list("unseen").await, Err(Errno::NETDOWN));
        }
        assert_eq!(rig.read("other").await, Err(Errno::NETDOWN));
        assert_eq!(rig.stat("unseen/x").await.err(), Some(Errno::NETDOWN));
        rig.set_away(false);
        rig.sync().await.unwrap();
        assert_eq!(rig.world().calls, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn heavy_reading_evicts_nothing_that_is_unsent() {
    for flavour in FLAVOURS {
        let mut rig = Rig::new(flavour, 1000, &[]).await;
        rig.write("mine", &"m".repeat(400)).await.unwrap();
        for number in 0..60 {
            let name = format!("theirs{number}");
            rig.put_theirs(&name, &"t".repeat(100));
            rig.pin(&name).await.unwrap();
            assert_eq!(rig.read(&name).await.unwrap().len(), 100);
            rig.mount.unpin(name.as_ref()).await.unwrap();
        }
        assert_eq!(rig.mount.0.db.totals().shared_bytes, 1000);
        assert_eq!(rig.world().disk.0.lock().bytes_in_use(), 1000);
        rig.set_away(true);
        rig.restart(true).await;
        assert_eq!(rig.read("mine").await.unwrap(), "m".repeat(400));
        assert_eq!(rig.read("theirs0").await, Err(Errno::NETDOWN));
    }
}

#[tokio::test(start_paused = true)]
async fn when_two_people_edit_one_file_both_versions_survive() {
    for flavour in FLAVOURS {
        let rig = Rig::new(flavour, ROOMY, &[("plan.txt", "draft")]).await;
        rig.patch("plan.txt", 0, "OU").await;
        rig.put_theirs("plan.txt", "their");
        rig.sync().await.unwrap();
        assert_eq!(rig.theirs(), ["plan.conflict.txt=OUaft", "plan.txt=their"]);
        let conflict = rig.mount.status().conflicts.pop().unwrap();
        assert_eq!(conflict.path, "plan.txt");
        rig.remove(&conflict.kept_as.unwrap()).await.unwrap();
        rig.sync().await.unwrap();
        assert_eq!(rig.mount.status().conflict_count, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_edit_outlives_a_removal_or_a_rename_on_the_other_side() {
    for flavour in FLAVOURS {
        let names = [
            "edited", "moved", "removed", "both", "d/", "d/in", "e/", "e/in", "same",
        ];
        let rig = Rig::new(
            flavour,
            ROOMY,
            &names.map(|it| (it, if it.ends_with('/') { "" } else { "old" })),
        )
        .await;
        rig.write("edited", "ours").await.unwrap();
        rig.remove_theirs("edited");
        rig.mv("moved", "moved2").await;
        rig.put_theirs("moved", "theirs");
        rig.remove("removed").await.unwrap();
        rig.put_theirs("removed", "theirs");
        rig.write("both", "ours").await.unwrap();
        rig.mv("both", "both2").await;
        rig.put_theirs("both", "theirs");
        rig.remove("d/in").await.unwrap();
        rig.remove("d").await.unwrap();
        rig.put_theirs("d/new", "theirs");
        rig.write("e/new", "ours").await.unwrap();
        rig.remove_theirs("e");
        rig.write("same", "alike").await.unwrap();
        rig.put_theirs("same", "alike");
        rig.sync().await.unwrap();
        let expected = "both=theirs both2=ours d/ d/new=theirs e/ e/new=ours edited=ours moved2=theirs removed=theirs same=alike";
        assert_eq!(rig.theirs().join(" "), expected);
        assert_eq!(
            rig.listing(false).await.unwrap(),
            rig.world().fs.listing(false)
        );
    }
}

#[tokio::test(start_paused = true)]
async fn of_a_large_file_whose_base_is_gone_the_written_bytes_are_kept_under_another_name() {
    let rig = Rig::new(
        Flavour::Nfs,
        64,
        &[("a", "0123456789"), ("b", "0123456789")],
    )
    .await;
    rig.patch("a", 2, "XX").await;
    rig.patch("b", 2, "XX").await;
    rig.put_theirs("a", "abcdefgh");
    rig.remove_theirs("b");
    rig.sync().await.unwrap();
    assert_eq!(
        rig.theirs(),
        [
            "a=abcdefgh",
            "a.conflict=abXXefgh__",
            "b.conflict=__XX______"
        ]
    );
    let told = Vec::from_iter(rig.mount.status().conflicts.into_iter().map(|it| it.what));
    assert!(
        told.iter().any(|it| it.ends_with("from theirs"))
            && told.iter().any(|it| it.ends_with("zeros for the rest"))
    );
}

#[tokio::test(start_paused = true)]
async fn a_small_change_of_a_large_file_sends_only_itself() {
    let rig = Rig::new(
        Flavour::Nfs,
        ROOMY,
        &[("large", &"x".repeat(5 << 20)), ("log", "one\n")],
    )
    .await;
    let inodes = rig.world().fs.walk(fs::TOP);
    rig.patch("large", 1 << 20, &"y".repeat(4096)).await;
    rig.patch("log", 4, "two\n").await;
    rig.sync().await.unwrap();
    let world = rig.world();
    assert_eq!(
        (world.written_bytes, world.fs.walk(fs::TOP)),
        (4100, inodes)
    );
    assert!(world.calls.iter().all(|it| !it.contains("rename")));
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_call_of_a_patch_shows_no_mixture_and_leaves_no_conflict() {
    for (flavour, steps) in FLAVOURS
        .into_iter()
        .flat_map(|it| (0..44).map(move |steps| (it, steps)))
    {
        let mut rig = Rig::new(flavour, 64, &[("a", "0123456789")]).await;
        rig.patch("a", 1, "X").await;
        rig.patch("a", 8, "Y").await;
        rig.world().failure = Some((Failure::Crash, steps));
        let _ = tokio::time::timeout(SECONDS, rig.mount.sync(&Progress::default())).await;
        rig.restart(true).await;
        rig.sync().await.unwrap();
        assert_eq!(rig.theirs(), ["a=0X234567Y9"]);
        assert!(
            rig.world()
                .shown
                .iter()
                .all(|it| it.1.contains('X') == it.1.contains('Y'))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_refused_change_is_kept_and_reported_and_holds_up_no_other() {
    for (flavour, errno) in FLAVOURS
        .into_iter()
        .flat_map(|it| [(it, Errno::ACCESS), (it, Errno::NETDOWN)])
    {
        let mut rig = Rig::new(flavour, ROOMY, &[]).await;
        rig.world()
            .forbidden
            .extend([("bad".into(), errno), ("worse".into(), errno)]);
        rig.mkdir("bad").await;
        for name in ["bad/inside", "worse", "good"] {
            rig.write(name, "x").await.unwrap();
        }
        let Err(Error::Refused { count: 3, first }) = rig.sync().await else {
            panic!()
        };
        assert_eq!(
            Vec::from_iter(first.iter().map(|it| &it.path)),
            ["bad", "bad/inside", "worse"]
        );
        assert_eq!(rig.theirs(), ["good=x"]);
        rig.mount.discard("bad".as_ref()).await.unwrap();
        assert!(matches!(
            rig.mount.discard("good".as_ref()).await,
            Err(Error::NotRefused(_))
        ));
        rig.restart(true).await;
        assert_eq!(rig.list("").await.unwrap(), ["good", "worse"]);
        rig.world().forbidden.clear();
        rig.sync().await.unwrap();
        assert_eq!(rig.theirs(), ["good=x", "worse=x"]);
    }
}

#[tokio::test(start_paused = true)]
async fn sync_fails_over_a_refused_file_that_keeps_changing() {
    let rig = Rig::new(Flavour::Nfs, ROOMY, &[]).await;
    rig.world().forbidden.insert("log".into(), Errno::ROFS);
    rig.write("log", "x").await.unwrap();
    let (file, mut progress) = (
        rig.open("log", OFlags::WRONLY).await.unwrap().file,
        rig.mount.0.progress.subscribe(),
    );
    let write = async {
        while progress.changed().await.is_ok() {
            file.write(0, "y".into()).await.unwrap();
        }
    };
    tokio::select! {
        biased;
        () = write => unreachable!(),
        synced = rig.sync() => assert!(matches!(synced, Err(Error::Refused { count: 1, .. }))),
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_half_patched_cannot_be_discarded() {
    let rig = Rig::new(Flavour::Nfs, 64, &[("a", "0123456789")]).await;
    rig.patch("a", 1, "X").await;
    rig.patch("a", 8, "Y").await;
    rig.world().quota = 1;
    assert!(matches!(rig.sync().await, Err(Error::Refused { .. })));
    assert!(matches!(
        rig.mount.discard("a".as_ref()).await,
        Err(Error::HalfSent(_))
    ));
    rig.world().quota = usize::MAX;
    rig.sync().await.unwrap();
    assert_eq!(rig.theirs(), ["a=0X234567Y9"]);
}

#[tokio::test(start_paused = true)]
async fn a_change_is_not_sent_until_the_source_has_flushed_its_directory() {
    let rig = Rig::new(Flavour::Nfs, ROOMY, &[]).await;
    rig.write("a", "x").await.unwrap();
    rig.world().fails_flushes = true;
    assert!(rig.sync().await.is_err());
    assert_eq!(rig.mount.status().unsent_bytes, 1);
    rig.world().fails_flushes = false;
    rig.sync().await.unwrap();
    assert_eq!(rig.theirs(), ["a=x"]);
}

#[tokio::test(start_paused = true)]
async fn writers_wait_for_room_and_get_enospc_only_while_the_source_is_away() {
    for flavour in FLAVOURS {
        let rig = Rig::new(flavour, 100, &[]).await;
        rig.write("large", "").await.unwrap();
        let file = rig.open("large", OFlags::WRONLY).await.unwrap().file;
        for number in 0..20 {
            file.write(number * 30, "x".repeat(30).into())
                .await
                .unwrap();
            rig.write(&format!("small{number}"), "0123456789")
                .await
                .unwrap();
            assert!(rig.mount.0.db.totals().shared_bytes <= 100);
        }
        rig.sync().await.unwrap();
        assert_eq!(
            (rig.theirs().len(), &rig.theirs()[0][6..]),
            (21, &"x".repeat(600)[..])
        );
        rig.list("").await.unwrap();
        rig.set_away(true);
        rig.write("first", &"x".repeat(60)).await.unwrap();
        assert_eq!(
            rig.write("second", &"x".repeat(60)).await,
            Err(Errno::NOSPC)
        );
        rig.remove("first").await.unwrap();
        rig.forget_all();
        rig.write("second", &"x".repeat(60)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_being_rewritten_is_not_sent_before_it_is_closed() {
    let options = Options {
        delay: Duration::ZERO,
        ..Options::default()
    };
    let rig = Rig::with(World::new(Flavour::Nfs, 1), Mode::WriteLater, options, None).await;
    rig.put_theirs("a", "whole");
    let file = rig.open("a", OFlags::WRONLY).await.unwrap().file;
    rig.write("a", "ha").await.unwrap();
    sleep(SECONDS).await;
    assert_eq!(rig.theirs(), ["a=whole"]);
    file.write(2, "lves".into()).await.unwrap();
    drop(file);
    sleep(SECONDS).await;
    assert_eq!(rig.theirs(), ["a=halves"]);
}

#[tokio::test(start_paused = true)]
async fn a_pin_follows_the_source_and_our_renames_and_keeps_the_old_version_through_an_outage() {
    for steps in 0..30 {
        let rig = Rig::new(
            Flavour::Nfs,
            0,
            &[("top/", ""), ("top/d/", ""), ("top/d/a", "old")],
        )
        .await;
        rig.pin("top/d").await.unwrap();
        assert!(matches!(
            rig.mount.unpin("top/d/a".as_ref()).await,
            Err(Error::NotPinned { above: Some(_), .. })
        ));
        rig.mv("top", "moved").await;
        rig.sync().await.unwrap();
        rig.put_theirs("moved/d/a", "newer");
        rig.world().failure = Some((Failure::Outage, steps));
        sleep(rig.options.pin_interval + SECONDS).await;
        rig.world().failure = None;
        rig.set_away(true);
        assert!(["old", "newer"].contains(&&rig.read("moved/d/a").await.unwrap()[..]));
        rig.put_theirs("moved/d/b", "added");
        sleep(SECONDS).await;
        rig.set_away(false);
        sleep(SECONDS).await;
        rig.set_away(true);
        assert_eq!(
            [
                rig.read("moved/d/a").await.unwrap(),
                rig.read("moved/d/b").await.unwrap()
            ],
            ["newer", "added"]
        );
        assert_eq!(rig.mount.status().pins, ["moved/d"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_tree_that_someone_removes_is_forgotten_in_steps() {
    let rig = Rig::new(Flavour::Nfs, ROOMY, &[("d/", "")]).await;
    (0..1100).for_each(|number| rig.put_theirs(&format!("d/{number}"), ""));
    rig.mount
        .0
        .list(caller(), rig.stat("d").await.unwrap().node.into())
        .await
        .unwrap();
    rig.remove_theirs("d");
    rig.stat("d").await.unwrap();
    rig.set_away(true);
    sleep(SECONDS).await;
    assert_eq!(rig.stat("d").await.err(), Some(Errno::NETDOWN));
}

#[tokio::test(start_paused = true)]
async fn an_acl_that_is_not_known_lets_no_other_user_in() {
    let rig = Rig::new(Flavour::Nfs, ROOMY, &[("a", "x")]).await;
    let (node, name) = (
        rig.stat("a").await.unwrap().node,
        "system.posix_acl_access".as_ref(),
    );
    rig.set_away(true);
    assert_eq!(
        rig.mount
            .xattr(
                Caller {
                    uid: 4321,
                    ..caller()
                },
                node,
                name
            )
            .await,
        Err(Errno::NETDOWN)
    );
    assert_eq!(
        rig.mount.xattr(caller(), node, name).await,
        Err(Errno::NODATA)
    );
}

#[tokio::test(start_paused = true)]
async fn an_fsync_fails_while_the_disk_is_full_and_loses_nothing() {
    let mut rig = Rig::new(Flavour::Nfs, ROOMY, &[]).await;
    rig.write("a", "x").await.unwrap();
    let file = rig.open("a", OFlags::RDONLY).await.unwrap().file;
    for is_full in [true, true, false] {
        rig.world().disk.0.lock().is_full = is_full;
        assert_eq!(
            file.sync(false).await.err(),
            is_full.then_some(Errno::NOSPC)
        );
    }
    rig.restart(true).await;
    assert_eq!(rig.read("a").await.unwrap(), "x");
}

#[tokio::test(start_paused = true)]
async fn what_the_source_cannot_move_is_copied() {
    for flavour in FLAVOURS {
        let files = [
            ("to/", ""),
            ("a", "one"),
            ("d/", ""),
            ("d/e/", ""),
            ("d/e/b", "two"),
        ];
        let rig = Rig::new(flavour, ROOMY, &files).await;
        rig.world().is_divided = true;
        rig.mv("a", "to/a").await;
        rig.mv("d", "to/d").await;
        rig.sync().await.unwrap();
        assert_eq!(
            rig.theirs(),
            ["to/", "to/a=one", "to/d/", "to/d/e/", "to/d/e/b=two"]
        );
        assert!(
            rig.world()
                .fs
                .listing(true)
                .values()
                .all(|it| [0o644, 0o755].contains(&it.2))
        );
    }
}

#[tokio::test(start_paused = true)]
async fn the_names_of_a_file_with_two_links_are_found_at_once_and_are_one_file() {
    let rig = Rig::new(Flavour::Nfs, ROOMY, &[("a", "x")]).await;
    let inode = rig.world().fs.find("a").unwrap();
    rig.world().fs.link(inode, fs::TOP, "b").unwrap();
    let (a, b) = (rig.stat("a").await.unwrap(), rig.stat("b").await.unwrap());
    assert_eq!((a.node, a.links), (b.node, 2));
}
