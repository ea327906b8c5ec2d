//! A mirror's members come and go, and every name and every advice that is printed works.

use std::fs;
use std::process::Command;

use jbod_tests::{Mount, MountPoint, cannot_run, fails, has_fuse, noise, succeeds, wait_until};
use mdadm_client::array::{Health, MemberState};

use crate::{MIB, Site};

/// Runs the last command that a message gives between backquotes, and returns the name it prints.
#[track_caller]
fn follow(site: &Site, message: &str) -> String {
    let command = message.rsplit('`').nth(1).expect(message);
    let said = succeeds(&mut site.jbodadm(command.split(' ').skip(1)));
    said.split_whitespace().last().unwrap().to_owned()
}

#[test]
fn the_advice_for_a_third_member_adds_it() {
    let (site, bytes) = (Site::start(0, "", &[]), noise(1, MIB));
    for (case, command) in ["scrub", "status", "create", "foreign"].iter().enumerate() {
        let [a, b, c] = ["a", "b", "c"].map(|member| format!("local:{member}{case}"));
        let (two, three) = (format!("mirror:{a},{b}"), format!("mirror:{a},{b},{c}"));
        succeeds(&mut site.jbodadm(["create", &two, "--size", "2M"]));
        site.import(&two, &bytes);
        let other = format!("mirror:{c},local:other");
        let third = if *command == "foreign" { &other } else { &c };
        succeeds(&mut site.jbodadm(["create", third, "--size", "2M"]));
        let message = match *command {
            "status" => succeeds(&mut site.jbodadm(["status", &three])),
            "foreign" => fails(&mut site.jbodadm(["scrub", &three])),
            command => fails(&mut site.jbodadm([command, &three])),
        };
        let status = site.status(&follow(&site, &message));
        assert_eq!((status.health, status.members.len()), (Health::Healthy, 3));
        site.assert_holds(&format!("mirror:{c}"), &bytes);
    }
}

#[test]
fn a_mounted_mirror_gains_and_drops_members_and_status_names_what_mounts() {
    if !has_fuse() {
        return;
    }
    let mut site = Site::start(4, "2M", &[]);
    let name = site.create_mirror(&[0, 1]);
    let (mount, bytes) = (Mount::start(&name, &[]), noise(1, MIB));
    fs::write(mount.path("before"), &bytes).unwrap();
    let is_named = |site: &Site, servers: &[usize]| {
        assert_eq!(site.status(&name).name, site.mirror(servers));
        let volume = &mount.stats()["sources"][0]["volume"];
        assert_eq!(volume["name"], site.mirror(servers));
        assert_eq!(volume["health"], "healthy");
    };
    succeeds(&mut site.jbodadm(["replace", &name, &site.url(1), &site.url(2)]));
    is_named(&site, &[0, 2]);
    succeeds(&mut site.jbodadm(["add", &site.mirror(&[0, 2]), &site.url(3)]));
    is_named(&site, &[0, 2, 3]);
    site.servers[2].kill();
    succeeds(&mut site.jbodadm(["remove", &site.mirror(&[0, 2, 3]), &site.url(2)]));
    is_named(&site, &[0, 3]);
    fs::write(mount.path("after"), &bytes).unwrap();
    mount.unmount();

    let outdated = site.jbodadm(["status", &name, "--json"]).output().unwrap();
    let outdated: serde_json::Value = serde_json::from_slice(&outdated.stdout).unwrap();
    let name = outdated["name"].as_str().unwrap();
    assert_eq!(name, site.mirror(&[0, 3]));
    succeeds(&mut site.jbodadm(["remove", name, &site.url(0)]));
    let refusal = fails(&mut site.jbodadm(["remove", &site.mirror(&[3]), &site.url(3)]));
    assert!(refusal.contains("only current copy"), "{refusal}");
    let mount = Mount::start(site.mirror(&[3]), &[]);
    for file in ["before", "after"] {
        assert!(fs::read(mount.path(file)).unwrap() == bytes);
    }
    mount.unmount();
}

#[test]
fn a_refused_command_leaves_no_directory_behind() {
    let site = Site::start(0, "", &[]);
    succeeds(&mut site.jbodadm(["create", "mirror:local:a,local:b", "--size", "1M"]));
    fs::create_dir(site.path("empty")).unwrap();
    for arguments in [
        "create mirror:local:new/deep/disks,local:empty,local:a",
        "create linear:local:new,local:empty --size 4K",
        "create mirror:local:new,local:a/enclosure/x",
        "create mirror:local:a,local:b,local:new",
        "replace mirror:local:a,local:b local:stranger local:new",
    ] {
        fails(&mut site.jbodadm(arguments.split(' ')));
        assert!(!site.path("new").exists(), "{arguments}");
        assert_eq!(fs::read_dir(site.path("empty")).unwrap().count(), 0);
    }
    assert_eq!(
        site.status("mirror:local:a,local:b").health,
        Health::Healthy
    );
}

#[test]
fn a_member_whose_disk_filled_returns_once_files_are_deleted() {
    let small = MountPoint::create();
    let mut tmpfs = Command::new("mount");
    tmpfs.args(["-t", "tmpfs", "-o", "size=20m", "tmpfs"]);
    if !has_fuse() {
        return;
    }
    if !tmpfs.arg(small.path()).status().unwrap().success() {
        return cannot_run("the right to mount a tmpfs");
    }
    let site = Site::start(0, "", &[]);
    let member = format!("local:{}/disks", small.path().display());
    let name = format!("mirror:local:{},{member}", site.path("large").display());
    succeeds(&mut site.jbodadm(["create", &name, "--size", "128M"]));
    let mount = Mount::start(&name, &[]);
    let state = || site.status(&name).members[1].state;
    let store = |file: &str, len| {
        fs::write(mount.path(file), noise(len as u64, len)).unwrap();
        fs::File::open(mount.root()).unwrap().sync_all().unwrap();
    };
    // The start of the file is written last, so what the member lacks lies before what is freed.
    let first = fs::File::create(mount.path("kept")).unwrap();
    rustix::fs::fallocate(&first, rustix::fs::FallocateFlags::empty(), 0, 4 << 20).unwrap();
    store("deleted", 24 * MIB);
    assert_ne!(state(), MemberState::Current);
    std::os::unix::fs::FileExt::write_all_at(&first, &noise(7, 4 * MIB), 0).unwrap();
    drop(first);
    fs::remove_file(mount.path("deleted")).unwrap();
    store("later", MIB);
    wait_until("it is back", || state() == MemberState::Current);
    mount.unmount();
    let alone = Mount::start(format!("mirror:{member}"), &["--degraded", "--read-only"]);
    assert!(fs::read(alone.path("kept")).unwrap() == noise(7, 4 * MIB));
    alone.unmount();
}
