//! What a mount serves while its source cannot be reached.

use std::os::unix::fs::symlink;

use jbod_tests::{MountPoint, Signal, cannot_run};

use crate::*;

#[test]
fn what_was_read_is_served_and_the_rest_is_down_not_missing() {
    let Some(site) = Site::new() else { return };
    let content = noise(1, 700_000);
    site.put("seen/read", &content);
    site.put("seen/unread", "unread");
    site.put("unseen/file", "unseen");
    symlink("read", site.real("seen/link")).unwrap();
    let mut mount = site.mount(&["--offline"]);
    assert_eq!(names(mount.path("seen")), ["link", "read", "unread"]);
    assert_eq!(fs::read(mount.path("seen/link")).unwrap(), content);
    fs::write(mount.path("written"), "at once").unwrap();
    assert_eq!(text(site.real("written")), "at once");

    site.leave();
    for is_remounted in [false, true] {
        if is_remounted {
            mount.unmount();
            mount = site.mount(&["--offline"]);
        }
        assert_eq!(names(mount.path("seen")), ["link", "read", "unread"]);
        assert_eq!(fs::read(mount.path("seen/link")).unwrap(), content);
        assert_eq!(errno(fs::read(mount.path("seen/unread"))), Errno::NETDOWN);
        assert_eq!(errno(fs::read(mount.path("unseen/file"))), Errno::NETDOWN);
        assert_eq!(errno(fs::write(mount.path("seen/new"), "")), Errno::NETDOWN);
        assert_eq!(
            errno(fs::remove_file(mount.path("seen/read"))),
            Errno::NETDOWN
        );
        assert_says(&succeeds(&mut cachefs("stats", mount.root())), "away");
    }

    site.come_back();
    wait_until("the return is noticed", || state(&mount)["away"].is_null());
    assert_eq!(text(mount.path("unseen/file")), "unseen");
    let fetched = mount.fetched();
    assert_eq!(fs::read(mount.path("seen/read")).unwrap(), content);
    assert_eq!(mount.fetched(), fetched);
    mount.unmount();
}

#[test]
fn a_pin_outlasts_a_small_cache_and_an_outage() {
    let Some(site) = Site::new() else { return };
    let content = noise(2, 3 << 20);
    site.put("work/deep/large", &content);
    site.put("other", noise(3, 3 << 20));
    let flags = ["--offline", "--cache-size=0", "--cache-dir-size=1M"];
    let mount = site.mount(&flags);
    let pinned = cachefs("pin", mount.path("work")).output().unwrap();
    assert_says(&String::from_utf8_lossy(&pinned.stderr), "3 MiB");
    let pins = |mount: &Mount| succeeds(&mut cachefs("pin --list", mount.root()));
    assert_eq!(pins(&mount), format!("{}\n", mount.path("work").display()));
    assert_says(&fails(&mut cachefs("pin", mount.path("typo"))), "typo");
    fs::read(mount.path("other")).unwrap();
    mount.unmount();

    site.leave();
    let mount = site.mount(&flags);
    assert_eq!(names(mount.root()), ["other", "work"]);
    assert_eq!(fs::read(mount.path("work/deep/large")).unwrap(), content);
    assert_says(&fails(&mut cachefs("pin", mount.path("other"))), "away");
    succeeds(&mut cachefs("unpin", mount.path("work")));
    assert_eq!(pins(&mount), format!("{}\n", mount.path("other").display()));
    mount.unmount();
}

#[test]
fn a_bare_mount_point_is_away_also_at_mount_time() {
    // It is the source itself, or lies under it.
    for inside in ["", "mnt"] {
        let Some(site) = Site::new() else { return };
        site.put("file", "far");
        let point = MountPoint::create();
        let bind = || {
            let mut mount = Command::new("mount");
            mount.arg("--bind").arg(site.source()).arg(point.path());
            mount.output().unwrap().status.success()
        };
        if !bind() {
            return cannot_run("the right to make a bind mount");
        }
        let source = point.path().ancestors().nth(inside.len().min(1)).unwrap();
        let cache = format!("--cache-dir={}", site.path("cache").display());
        let start = || Mount::start(source, &[&cache, "--write-later", "--attr-ttl=0"]);
        let mut mount = start();
        succeeds(&mut cachefs("pin", mount.root()));
        point.unmount();
        for name in ["during", "later"] {
            assert_eq!(text(mount.path(inside).join("file")), "far");
            fs::write(mount.path(inside).join(name), name).unwrap();
            fails(&mut cachefs("sync", mount.root()));
            mount.process.wait_for_log("nothing is mounted on");
            mount.unmount();
            mount = start();
        }
        assert_eq!(state(&mount)["away"].is_string(), inside.is_empty());
        assert!(names(point.path()).is_empty());

        assert!(bind());
        succeeds(&mut cachefs("sync", mount.root()));
        assert_eq!(names(site.source()), ["during", "file", "later"]);
        mount.unmount();
    }
}

#[test]
fn a_source_that_is_silent_is_away_until_it_answers() {
    let Some(site) = Site::new() else { return };
    site.put("file", "far");
    let mut far = Mount::start(site.source(), &["--attr-ttl=0"]);
    let cache = format!("--cache-dir={}", site.path("cache").display());
    let start = |timeout| Mount::start(far.root(), &[&cache, "--write-later", timeout]);
    let mount = start("--timeout=100s");
    succeeds(&mut cachefs("pin", mount.root()));
    mount.unmount();

    let (root, flags) = (
        far.root().to_owned(),
        [&cache, "--write-later", "--timeout=1s"],
    );
    far.process.signal(Signal::STOP);
    let mount = Mount::start(root, &flags);
    assert_says(state(&mount)["away"].as_str().unwrap(), "no answer");
    assert_eq!(text(mount.path("file")), "far");
    fs::write(mount.path("new"), "near").unwrap();
    far.process.signal(Signal::CONT);
    wait_until("it is sent", || {
        fs::read(site.real("new")).is_ok_and(|it| it == b"near")
    });
    mount.unmount();
    far.unmount();
}
