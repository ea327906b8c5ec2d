//! What holds for a mount of every kind of volume: its health, its writer and its readers.

use std::fs::{self, File};
use std::thread;

use jbod_tests::{
    Mount, MountPoint, Process, Signal, errno, fails, has_fuse, noise, program, succeeds,
    wait_until,
};
use rustix::io::Errno;

use crate::{MIB, Site};

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum Kind {
    Jbod,
    Local,
    Nbd,
    Linear,
    Mirror,
}

use Kind::*;

/// A volume with one file in it.
struct Volume {
    site: Site,
    name: String,
    export: Option<Process>,
}

impl Volume {
    fn create(kind: Kind, server_flags: &[&str]) -> Self {
        let servers = match kind {
            Local | Nbd => 0,
            Jbod => 1,
            Linear | Mirror => 2,
        };
        let (site, mut export) = (Site::start(servers, "2M", server_flags), None);
        let local = format!("local:{}", site.path("disks").display());
        let name = match kind {
            Jbod => site.url(0),
            Linear => format!("linear:{},{}", site.url(0), site.url(1)),
            Mirror => site.mirror(&[0, 1]),
            Local | Nbd => local,
        };
        succeeds(
            &mut site.jbodadm(["create", &name].into_iter().chain(match servers {
                0 => vec!["--size", "32M"],
                _ => vec![],
            })),
        );
        let mount = Mount::start(&name, &[]);
        fs::write(mount.path("file"), noise(1, 4 * MIB)).unwrap();
        mount.unmount();
        let name = match kind {
            Nbd => {
                let serve = ["nbd", &name, "--listen", "127.0.0.1:0"];
                let process = export.insert(Process::start(&mut site.jbodadm(serve)));
                process.wait_for("it serves", |it| {
                    (it.log().split_once("nbd://")).is_some_and(|(_, rest)| rest.contains('\n'))
                });
                let log = process.log();
                let url = log.split_whitespace().find(|it| it.starts_with("nbd://"));
                url.unwrap().to_owned()
            }
            _ => name,
        };
        Self { site, name, export }
    }

    fn signal_last_server(&mut self, signal: Signal) {
        let server = self.site.servers.last_mut().map(|it| &mut it.process);
        server.or(self.export.as_mut()).unwrap().signal(signal);
    }

    /// Mounts for writing as soon as the lease of a silent holder has run out.
    fn take_over(&self) -> Mount {
        let point = MountPoint::create();
        let mut command = program("cachefs");
        command.args(["mount", &self.name]).arg(point.path());
        let mut process = Process::start(&mut command);
        wait_until("another writer has mounted it", || {
            if process.log().contains("already has a writer") {
                process = Process::start(&mut command);
            }
            point.is_mounted()
        });
        Mount { process, point }
    }

    fn assert_keeps_writers_off(&self) {
        let mut writer = program("cachefs");
        let refusal = fails(writer.args(["mkfs", "--force", &self.name]));
        assert!(refusal.contains("read-only cachefs"), "{refusal}");
    }
}

fn for_each(kinds: &[Kind], test: impl Fn(Kind) + Sync) {
    if has_fuse() {
        thread::scope(|scope| {
            for &kind in kinds {
                let (named, test) = (thread::Builder::new().name(format!("{kind:?}")), &test);
                named.spawn_scoped(scope, move || test(kind)).unwrap();
            }
        });
    }
}

fn health(mount: &Mount) -> String {
    let stats = mount.stats();
    let health = stats["sources"][0]["volume"]["health"].as_str();
    health.unwrap().to_owned()
}

fn table(mount: &Mount) -> String {
    succeeds(program("cachefs").arg("stats").arg(mount.root()))
}

#[test]
fn an_idle_mount_shows_that_its_server_is_dead_and_that_it_is_back() {
    for_each(&[Jbod, Nbd, Linear], |kind| {
        let mut volume = Volume::create(kind, &[]);
        let mount = Mount::start(&volume.name, &[]);
        wait_until("it is healthy", || health(&mount) == "healthy");
        volume.signal_last_server(Signal::STOP);
        wait_until("it shows", || health(&mount) == "unavailable");
        volume.signal_last_server(Signal::CONT);
        wait_until("it is back", || health(&mount) == "healthy");

        volume.signal_last_server(Signal::KILL);
        wait_until("it says why", || table(&mount).contains("cannot connect"));
        assert_eq!(health(&mount), "unavailable");
        fails(&mut volume.site.jbodadm(["status", &volume.name]));
        if kind == Linear {
            let members = &mount.stats()["sources"][0]["volume"]["members"];
            assert_eq!(members[1]["state"], "missing");
        }
    });
}

#[test]
fn a_mount_shows_that_its_local_disks_have_been_deleted() {
    for_each(&[Local], |kind| {
        let volume = Volume::create(kind, &[]);
        let mount = Mount::start(&volume.name, &[]);
        assert_eq!(health(&mount), "healthy");
        fs::remove_dir_all(volume.site.path("disks")).unwrap();
        wait_until("it shows", || health(&mount) == "degraded");
        assert!(table(&mount).contains("moved or deleted"));
    });
}

#[test]
fn a_mount_that_was_taken_over_accepts_no_change_and_says_why() {
    for_each(&[Jbod, Nbd, Linear, Mirror], |kind| {
        let volume = Volume::create(kind, &["--lease", "2s"]);
        let mut old = Mount::start(&volume.name, &[]);
        old.process.signal(Signal::STOP);
        let new = volume.take_over();
        fs::write(new.path("new"), "kept").unwrap();
        old.process.signal(Signal::CONT);
        assert_eq!(errno(File::create(old.path("late"))), Errno::IO);
        assert_eq!(errno(fs::create_dir(old.path("later"))), Errno::IO);
        assert_eq!(errno(fs::remove_file(old.path("file"))), Errno::IO);
        wait_until("it says why", || table(&old).contains("taken over"));
        let said = table(&old);
        assert!(
            !said.contains("diverged") && !said.contains("--force"),
            "{said}"
        );
        assert_eq!(health(&old), "unavailable");
        succeeds(&mut volume.site.jbodadm(["status", &volume.name]));
        new.unmount();
    });
}

#[test]
fn read_only_mounts_coexist_and_keep_writers_off_until_the_last_has_gone() {
    for_each(&[Jbod, Local, Nbd, Linear, Mirror], |kind| {
        let volume = Volume::create(kind, &[]);
        let [first, second, third] = [(); 3].map(|()| Mount::start(&volume.name, &["--read-only"]));
        let assert_reads = |mount: &Mount| {
            assert!(fs::read(mount.path("file")).unwrap() == noise(1, 4 * MIB));
        };
        assert_reads(&first);
        assert_reads(&second);
        volume.assert_keeps_writers_off();
        first.unmount();
        second.unmount();
        let heir = format!("(pid {})", third.process.id());
        wait_until("the last reader has the lease", || {
            let writer = volume.site.status(&volume.name).writer;
            writer.is_some_and(|writer| writer.contains(&heir))
        });
        volume.assert_keeps_writers_off();
        assert_reads(&third);
        third.unmount();

        let writer = Mount::start(&volume.name, &[]);
        let (point, mut reader) = (MountPoint::create(), program("cachefs"));
        reader.args(["mount", "--read-only", &volume.name]);
        assert!(fails(reader.arg(point.path())).contains("already has a writer"));
        writer.unmount();
    });
}

#[test]
fn a_reader_that_a_writer_has_got_past_fails_rather_than_show_its_bytes() {
    for_each(&[Jbod, Local, Nbd, Linear, Mirror], |kind| {
        let volume = Volume::create(kind, &["--lease", "2s"]);
        let first = Mount::start(&volume.name, &["--read-only"]);
        let mut second = Mount::start(&volume.name, &["--read-only"]);
        // The first close on a mount waits for it, and each child that we start closes our files.
        drop(File::open(second.path("file")).unwrap());
        let file = File::open(second.path("file")).unwrap();
        second.process.signal(Signal::STOP);
        first.unmount();
        let writer = volume.take_over();
        let same = File::options().write(true).open(writer.path("file"));
        std::io::Write::write_all(&mut same.unwrap(), &noise(2, 4 * MIB)).unwrap();
        writer.unmount();
        second.process.signal(Signal::CONT);
        assert_eq!(errno(std::io::read_to_string(file)), Errno::IO);
        wait_until("it says why", || table(&second).contains("taken over"));
    });
}
