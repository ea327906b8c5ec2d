//! A mirror that is mounted read-only is still looked after, however many have it mounted.

use std::fs;

use jbod_tests::{Mount, Signal, has_fuse, noise, succeeds, wait_until};
use mdadm_client::array::Health;

use crate::{MIB, Site, flip};

const FILES: u64 = 4;

/// A mirror of the first two servers, with files that are numbered by their seeds.
fn mirror_with_files(servers: usize) -> (Site, String) {
    let site = Site::start(servers, "2M", &[]);
    let name = site.create_mirror(&[0, 1]);
    let mount = Mount::start(&name, &[]);
    (0..FILES).for_each(|number| write(&mount, number));
    mount.unmount();
    (site, name)
}

fn write(mount: &Mount, number: u64) {
    fs::write(mount.path(number.to_string()), noise(number, MIB)).unwrap();
}

#[track_caller]
fn assert_reads(mount: &Mount, number: u64) {
    assert!(fs::read(mount.path(number.to_string())).unwrap() == noise(number, MIB));
}

fn rot(site: &Site, server: usize, number: u64) {
    let directory = site.path(&format!("server{server}"));
    let (stored, content) = (fs::read(directory.join("data-000")), noise(number, MIB));
    let page = (stored.unwrap().chunks(4096)).position(|page| page == &content[..4096]);
    flip(&directory, page.unwrap() * 4096);
}

fn reader(name: &str) -> Mount {
    Mount::start(name, &["--read-only"])
}

#[test]
fn a_read_only_mount_resyncs_repairs_scrubs_and_replaces() {
    if !has_fuse() {
        return;
    }
    let (mut site, name) = mirror_with_files(3);
    site.servers[1].process.stop(Signal::TERM);
    let writer = Mount::start(&name, &["--degraded"]);
    write(&writer, FILES);
    writer.unmount();
    site.servers[1].restart();

    let mount = reader(&name);
    wait_until("it has resynced", || {
        site.status(&name).health == Health::Healthy
    });
    rot(&site, 0, FILES);
    assert_reads(&mount, FILES);
    assert_eq!(site.status(&name).repaired_bytes, 4096);
    rot(&site, 1, 0);
    let said = succeeds(&mut site.jbodadm(["scrub", &name]));
    assert!(said.contains("repaired 4 KiB that failed"), "{said}");
    succeeds(&mut site.jbodadm(["replace", &name, &site.url(0), &site.url(2)]));
    site.servers[0].kill();
    site.servers[1].kill();
    (0..FILES).for_each(|number| assert_reads(&mount, number));
    mount.unmount();
}

#[test]
fn other_readers_follow_the_members_and_one_inherits_the_work() {
    if !has_fuse() {
        return;
    }
    let (mut site, name) = mirror_with_files(4);
    let [first, second] = [(); 2].map(|()| reader(&name));
    for (number, members, old, new) in [(0, [0, 1], 0, 2), (1, [1, 2], 1, 3)] {
        let (name, new) = (site.mirror(&members), site.url(new));
        succeeds(&mut site.jbodadm(["replace", &name, &site.url(old), &new]));
        site.servers[old].kill();
        assert_reads(&first, number);
        assert_reads(&second, number);
    }
    first.unmount();

    let name = site.mirror(&[2, 3]);
    rot(&site, 3, 3);
    let heir = format!("(pid {})", second.process.id());
    wait_until("the other reader has the lease", || {
        (site.status(&name).writer).is_some_and(|writer| writer.contains(&heir))
    });
    wait_until("it scrubs", || {
        let scrub = site.jbodadm(["scrub", &name]).output();
        scrub.unwrap().status.success()
    });
    site.servers[2].kill();
    assert_reads(&second, 3);
    assert!(!second.process.log().contains("taken over"));
    second.unmount();
}

#[test]
fn a_reader_whose_leases_have_passed_to_another_reader_reads_on() {
    if !has_fuse() {
        return;
    }
    let site = Site::start(2, "2M", &["--lease", "2s"]);
    let name = site.create_mirror(&[0, 1]);
    let writer = Mount::start(&name, &[]);
    write(&writer, 0);
    writer.unmount();
    let [mut first, second] = [(); 2].map(|()| reader(&name));
    first.process.signal(Signal::STOP);
    let heir = format!("(pid {})", second.process.id());
    wait_until("the other reader has the leases", || {
        let holds = |server| site.status(&site.url(server)).writer;
        (0..2).all(|server| holds(server).is_some_and(|writer| writer.contains(&heir)))
    });
    first.process.signal(Signal::CONT);
    for mount in [first, second] {
        assert_reads(&mount, 0);
        mount.unmount();
    }
}

#[test]
fn reading_one_member_of_a_crashed_mirror_changes_nothing_on_it() {
    if !has_fuse() {
        return;
    }
    let (site, name) = mirror_with_files(2);
    let mut crashed = Mount::start(&name, &[]);
    write(&crashed, FILES);
    fs::File::open(crashed.root()).unwrap().sync_all().unwrap();
    crashed.process.stop(Signal::KILL);
    let stored = || fs::read(site.path("server1").join("data-000")).unwrap();
    wait_until("the writer has gone", || {
        site.status(&site.url(1)).writer.is_none()
    });
    let before = stored();
    let alone = Mount::start(site.mirror(&[1]), &["--read-only", "--degraded"]);
    assert_reads(&alone, FILES);
    alone.unmount();
    assert!(stored() == before);
}
