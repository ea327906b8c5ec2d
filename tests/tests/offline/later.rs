//! Changes that wait in the cache directory, and their way to the source.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use jbod_tests::{MountPoint, Signal};

use crate::*;

/// A mount whose source has left, after all of it was pinned.
fn cut_off(site: &Site, flags: &[&str]) -> Mount {
    let flags = [&["--write-later"], flags].concat();
    let mount = site.mount(&flags);
    succeeds(&mut cachefs("pin", mount.root()));
    site.leave();
    mount
}

#[test]
fn unsent_changes_keep_other_mounts_out_and_the_advice_sends_them() {
    let Some(site) = Site::new() else { return };
    let mut mount = cut_off(&site, &[]);
    fs::write(mount.path("draft"), "unsent").unwrap();
    let unmounted = cachefs("unmount", mount.root()).output().unwrap();
    assert!(unmounted.status.success() && mount.process.wait().success());
    let said = String::from_utf8_lossy(&unmounted.stderr).into_owned();
    for log in [said, mount.process.log()] {
        assert_says(
            &log,
            "stay unsent in the cache directory, because the source is away",
        );
    }

    site.come_back();
    fs::create_dir(site.path("other")).unwrap();
    let (point, mut refusal) = (MountPoint::named("it's here"), String::new());
    let volume = format!("local:{}", site.path("volume").display());
    for (source, flag) in [
        (site.source(), None),
        (site.source(), Some("--offline")),
        (volume.into(), None),
        (site.path("other"), Some("--write-later")),
    ] {
        let mut command = cachefs("mount --daemon", source);
        command.arg(point.path()).args(flag);
        refusal = fails(command.arg("--cache-dir").arg(site.path("cache")));
        assert_says(&refusal, "holds changes that were not sent");
    }
    assert!(!site.path("volume").exists());

    let programs = Path::new(program("cachefs").get_program()).with_file_name("");
    let path = format!("{}:{}", programs.display(), std::env::var("PATH").unwrap());
    let advice = refusal.split('`').nth(1).unwrap();
    succeeds(Command::new("sh").args(["-c", advice]).env("PATH", path));
    assert_eq!(text(site.real("draft")), "unsent");
    wait_until("it is unmounted", || {
        let unmounted = cachefs("unmount", point.path()).output().unwrap();
        unmounted.status.success()
    });
    site.mount(&[]).unmount();
}

#[test]
fn an_unmount_sends_and_a_crash_leaves_it_to_the_next_mount() {
    let Some(site) = Site::new() else { return };
    let mut mount = cut_off(&site, &[]);
    fs::create_dir(mount.path("made")).unwrap();
    let mut file = fs::File::create(mount.path("made/synced")).unwrap();
    file.write_all(b"before the crash").unwrap();
    file.sync_all().unwrap();
    drop(file);
    mount.process.stop(Signal::KILL);
    drop(mount);

    site.come_back();
    let mount = site.mount(&["--write-later", "--timeout=100s"]);
    wait_until("it is sent unasked", || site.real("made/synced").exists());
    assert_eq!(text(site.real("made/synced")), "before the crash");
    fs::write(mount.path("last"), "at the end").unwrap();
    mount.unmount();
    assert_eq!(text(site.real("last")), "at the end");
}

#[test]
fn a_conflict_keeps_both_and_shows_in_the_statistics_and_the_metrics() {
    let Some(site) = Site::new() else { return };
    site.put("notes.txt", "base");
    let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
    let address = free.unwrap();
    let mount = cut_off(&site, &[&format!("--metrics={address}")]);
    let metric = |name: &str| {
        let (mut socket, mut page) = (TcpStream::connect(address).unwrap(), String::new());
        write!(socket, "GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        socket.read_to_string(&mut page).unwrap();
        let line = page
            .lines()
            .find(|line| line.starts_with(&format!("cachefs_{name}{{")));
        line.unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    fs::write(mount.path("notes.txt"), "ours").unwrap();
    assert_says(&fails(&mut cachefs("sync", mount.root())), "away");
    assert_eq!(["source_away", "unsent_changes"].map(metric), [1, 1]);
    assert_says(
        &succeeds(&mut cachefs("stats", mount.root())),
        "unsent: 1 change",
    );

    site.put("notes.txt", "theirs");
    site.come_back();
    succeeds(&mut cachefs("sync", mount.root()));
    let conflict = state(&mount)["conflicts"][0].take();
    let kept_as = conflict["kept_as"].as_str().unwrap();
    assert!(kept_as.starts_with("notes.conflict-") && kept_as.ends_with(".txt"));
    assert_eq!(conflict["path"], "notes.txt");
    for top in [site.source(), mount.root().into()] {
        assert_eq!(text(top.join("notes.txt")), "theirs");
        assert_eq!(text(top.join(kept_as)), "ours");
    }
    assert_says(&succeeds(&mut cachefs("stats", mount.root())), kept_as);
    let metrics = ["source_away", "unsent_changes", "conflicts"];
    assert_eq!(metrics.map(metric), [0, 0, 1]);
    mount.unmount();
}

#[test]
fn a_refused_change_is_kept_and_named_until_it_is_discarded() {
    let Some(site) = Site::new() else { return };
    let far = Mount::start(site.source(), &["--read-only"]);
    let cache = format!("--cache-dir={}", site.path("cache").display());
    let mount = Mount::start(far.root(), &[&cache, "--write-later", "--attr-ttl=0"]);
    fs::write(mount.path("unwanted"), "kept").unwrap();
    assert_says(&fails(&mut cachefs("sync", mount.root())), "unwanted");
    assert_eq!(state(&mount)["refused"][0]["path"], "unwanted");
    let stats = succeeds(&mut cachefs("stats", mount.root()));
    assert_says(&stats, "refused: unwanted: Read-only file system");
    assert_eq!(text(mount.path("unwanted")), "kept");

    succeeds(&mut cachefs("discard", mount.path("unwanted")));
    succeeds(&mut cachefs("sync", mount.root()));
    assert!(names(mount.root()).is_empty());
    mount.unmount();
    far.unmount();
}

#[test]
fn unsent_data_fills_its_share_and_no_more() {
    let Some(site) = Site::new() else { return };
    let mount = cut_off(&site, &["--cache-dir-size=8M"]);
    assert_says(&fails(&mut cachefs("pin", mount.root())), "away");
    let content = noise(4, 3 << 20);
    fs::write(mount.path("fits"), &content).unwrap();
    assert_eq!(errno(fs::write(mount.path("more"), &content)), Errno::NOSPC);

    site.come_back();
    succeeds(&mut cachefs("sync", mount.root()));
    for name in ["more", "and more", "still more"] {
        fs::write(mount.path(name), &content).unwrap();
    }
    succeeds(&mut cachefs("sync", mount.root()));
    for name in ["fits", "more", "and more", "still more"] {
        assert!(fs::read(site.real(name)).unwrap() == content, "{name}");
    }
    mount.unmount();
}
