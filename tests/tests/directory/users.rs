//! Under `--allow-other`, a user can do just what that user could do in the directory itself.

use std::os::unix::fs::{MetadataExt, chown, symlink};
use std::process::Command;

use jbod_tests::cannot_run;
use rustix::fs::XattrFlags;

use crate::*;

const USER: u32 = 61_001;
const TEAM: u32 = 61_002;

fn shared_site() -> Option<Site> {
    let is_root = rustix::process::geteuid().is_root();
    if !is_root || Command::new("setpriv").arg("-V").output().is_err() {
        cannot_run("root and setpriv");
        return None;
    }
    Site::new()
}

/// Tells whether a shell command succeeds in `directory` for [`USER`], who is also in [`TEAM`].
fn user_can(directory: &Path, script: &str) -> bool {
    let mut command = Command::new("setpriv");
    command.args([format!("--reuid={USER}"), format!("--regid={USER}")]);
    command.args([&format!("--groups={TEAM}"), "sh", "-ec", script]);
    let output = command.current_dir(directory).output().unwrap();
    output.status.success()
}

/// Gives [`USER`] these rights, the owner all, and everyone else those of `others`.
fn set_acl(path: &Path, user: u16, others: u16) {
    let entries = [(1, 7), (2, user), (4, others), (0x10, 7), (0x20, others)];
    let mut value = 2u32.to_le_bytes().to_vec();
    for (tag, rights) in entries {
        value.extend([tag, rights].map(u16::to_le_bytes).as_flattened());
        value.extend(USER.to_le_bytes());
    }
    rustix::fs::setxattr(path, "system.posix_acl_access", &value, XattrFlags::empty()).unwrap();
}

#[test]
fn modes_groups_and_acls_hold_for_cached_content_too() {
    let Some(site) = shared_site() else { return };
    let names = ["private", "team", "denied", "granted", "closed/f", "later"];
    for name in names {
        site.put(name, 1, 100);
        set_mode(site.real(name), 0o644);
    }
    set_mode(site.real("private"), 0o600);
    set_mode(site.real("team"), 0o640);
    chown(site.real("team"), None, Some(TEAM)).unwrap();
    set_acl(&site.real("denied"), 0, 4);
    set_acl(&site.real("granted"), 4, 0);
    set_acl(&site.real("closed"), 0, 5);
    let mount = site.mount_with_disk(&["--allow-other", FOR_EVER]);
    for name in names {
        assert_reads(&mount, name, &noise(1, 100));
    }
    assert!(user_can(mount.root(), "cat later"));
    set_mode(site.real("later"), 0o600);
    for (script, allowed) in [
        ("cat team granted", true),
        ("cat private", false),
        ("cat denied", false),
        ("cat closed/f", false),
        ("stat closed/f", false),
        ("ls closed", false),
        ("cat later", false),
        ("echo >>team", false),
        ("touch new", false),
        ("chmod 666 team", false),
    ] {
        assert_eq!(user_can(&site.real(""), script), allowed, "{script}");
        assert_eq!(user_can(mount.root(), script), allowed, "{script}");
    }
}

#[test]
fn new_files_are_their_makers_and_a_write_drops_set_id_bits() {
    let Some(site) = shared_site() else { return };
    site.put("team/program", 1, 10);
    chown(site.real("team"), None, Some(TEAM)).unwrap();
    set_mode(site.real("team"), 0o2770);
    set_mode(site.real("team/program"), 0o4777);
    set_mode(site.real(""), 0o777);
    let mount = site.mount(&["--allow-other"]);
    let script = "umask 002; touch own team/f; mkdir team/d; echo >>team/program";
    assert!(user_can(mount.root(), script));
    let found = ["own", "team/f", "team/d", "team/program"].map(|name| {
        let it = site.real(name).metadata().unwrap();
        (it.uid(), it.gid(), it.mode() & 0o7777)
    });
    let expected = [
        (USER, USER, 0o664),
        (USER, TEAM, 0o664),
        (USER, TEAM, 0o2775),
        (0, 0, 0o777),
    ];
    assert_eq!(found, expected);
}

#[test]
fn a_name_that_has_become_a_link_is_never_followed_by_the_mount() {
    let Some(site) = Site::new() else { return };
    let outside = site.0.path().join("outside");
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("f"), "outside").unwrap();
    site.put("d/f", 1, 10);
    let inner = site.mount(&["--attr-ttl=0"]);
    let mounts = [
        site.mount(&[FOR_EVER]),
        Mount::start(inner.root(), &[FOR_EVER]),
    ];
    let held = mounts.each_ref().map(|mount| {
        assert_reads(mount, "d/f", &noise(1, 10));
        rustix::fs::open(mount.path("d"), rustix::fs::OFlags::PATH, 0.into()).unwrap()
    });
    fs::rename(site.real("d"), site.real("e")).unwrap();
    symlink(&outside, site.real("d")).unwrap();
    for directory in &held {
        for (name, flags) in [("f", 0), ("f", 0o1001), ("new", 0o101)] {
            let flags = rustix::fs::OFlags::from_bits_retain(flags);
            assert!(rustix::fs::openat(directory, name, flags, 0o644.into()).is_err());
        }
    }
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 1);
    assert_eq!(fs::read(outside.join("f")).unwrap(), b"outside");
}
