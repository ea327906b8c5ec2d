//! Several processes on one pool, and which of them may end first.

use std::fs;
use std::process::Command;
use std::thread;

use jbod_tests::{Signal, has_fuse, noise, program, succeeds};
use mdadm_client::Address;
use mdadm_client::volume::{self, Options};

use crate::{MIB, Machine, unmount};

#[tokio::test(flavor = "multi_thread")]
async fn a_guest_keeps_its_unflushed_writes_when_the_owner_ends_or_is_killed() {
    for signal in [Signal::TERM, Signal::KILL] {
        let machine = Machine::new();
        let (_servers, urls) = machine.servers(2, &[]);
        machine.run(&format!("pool create tank {urls}"));
        machine.store("pool:tank/a", &noise(1, MIB));
        machine.run("create pool:tank/b --size 64M");
        let ((mut owner, _), (mut guest, url)) =
            (machine.serve("pool:tank/a"), machine.serve("pool:tank/b"));
        let writer = |volume| machine.status(volume).writer.unwrap();
        assert!(writer("pool:tank").contains(&format!("pid {})", owner.id())));
        assert!(writer("pool:tank/b").contains(&format!("pid {})", guest.id())));

        let (client, data) = (
            volume::open(&url.parse().unwrap(), &Options::default())
                .await
                .unwrap()
                .device(),
            noise(2, 3 * MIB),
        );
        client.write(Address(0), data.clone().into()).await.unwrap();
        assert_eq!(owner.stop(signal).success(), signal == Signal::TERM);
        machine.run("snapshot pool:tank/b@s");
        assert!(client.read(Address(0), data.len()).await.unwrap() == data);
        machine.assert_holds("pool:tank/b@s", &data);
        machine.assert_holds("pool:tank/a", &noise(1, MIB));
        client.close().await.unwrap();
        assert!(guest.stop(Signal::TERM).success());
        machine.assert_holds("pool:tank/b", &data);
    }
}

#[test]
fn commands_that_run_at_once_each_do_their_work_once() {
    let machine = Machine::with_pool();
    thread::scope(|scope| {
        for number in 0..4 {
            let (machine, volume) = (&machine, format!("pool:tank/v{number}"));
            scope.spawn(move || {
                let (image, data) = (format!("{number}.img"), noise(number, MIB));
                fs::write(machine.path(&image), &data).unwrap();
                for command in [
                    "create {}",
                    "import {} IMAGE",
                    "snapshot {}@s",
                    "scrub {}",
                    "clone {}@s {}c",
                    "destroy {} --snapshots",
                    "export {}c IMAGE",
                ] {
                    machine.run(&command.replace("{}", &volume).replace("IMAGE", &image));
                }
                assert!(fs::read(machine.path(&image)).unwrap() == data);
            });
        }
    });
    assert_eq!(
        Vec::from_iter(machine.list().iter().map(|it| it["name"].clone())),
        ["v0c", "v1c", "v2c", "v3c"]
    );
}

#[test]
fn only_the_very_volume_that_is_open_refuses_and_names_its_user() {
    let machine = Machine::with_pool();
    machine.store("pool:tank/a", &noise(1, 9000));
    machine.run("snapshot pool:tank/a@s");
    let (mut export, _) = machine.serve("pool:tank/a");
    let user = format!("pid {})", export.id());
    for command in [
        "rollback pool:tank/a@s",
        "import pool:tank/a in.img",
        "export pool:tank/a out.img",
    ] {
        machine.refused(command, &["pool:tank/a", &user]);
    }
    assert!(machine.run("list pool:tank").contains(&user));
    machine.assert_holds("pool:tank/a --force", &noise(1, 9000));
    for command in [
        "clone pool:tank/a@s pool:tank/b",
        "bench pool:tank/b --time 1ms",
        "destroy pool:tank/b",
        "destroy pool:tank/a@s",
    ] {
        machine.run(command);
    }
    export.stop(Signal::KILL);
    machine.run("destroy pool:tank/a");
}

#[test]
fn another_machine_is_refused_by_name_but_may_attach_and_look() {
    // It sees none of this machine's sockets, and so can only share a directory with it.
    let apart = || {
        let mut command = Command::new("unshare");
        command.arg("--net").arg(program("jbodadm").get_program());
        command
    };
    if !apart()
        .arg("--version")
        .output()
        .is_ok_and(|it| it.status.success())
    {
        return eprintln!("did not run: it needs a network namespace");
    }
    let (machine, other) = (Machine::with_pool(), Machine::new());
    machine.run("create pool:tank/a --size 1M");
    let (mut export, _) = machine.serve("pool:tank/a");
    let user = format!("pid {})", export.id());
    succeeds(&mut other.prepare(
        apart(),
        &format!("pool attach tank local:{}", machine.path("a").display()),
    ));
    assert!(succeeds(&mut other.prepare(apart(), "status pool:tank")).contains(&user));
    let refusal = jbod_tests::fails(&mut other.prepare(apart(), "create pool:tank/b"));
    assert!(refusal.contains(&user), "{refusal}");
    assert!(export.stop(Signal::TERM).success());
    succeeds(&mut other.prepare(apart(), "create pool:tank/b"));
    assert_eq!(machine.list().len(), 2);
}

#[test]
fn a_mount_goes_on_whole_when_the_mount_that_ran_the_pool_is_killed() {
    if !has_fuse() {
        return;
    }
    let machine = Machine::with_pool();
    let (mut first, second) = (machine.mount("pool:tank/a"), machine.mount("pool:tank/b"));
    let file = |number: u64| second.1.path().join(number.to_string());
    for number in 0..40 {
        fs::write(file(number), noise(number, 70_000)).unwrap();
        match number {
            20 => drop(first.0.stop(Signal::KILL)),
            30 => drop(machine.run("snapshot pool:tank/b@s")),
            _ => {}
        }
    }
    unmount(second);
    for (volume, count) in [
        ("pool:tank/b", 40),
        ("pool:tank/b@s", 31),
        ("pool:tank/a", 0),
    ] {
        succeeds(&mut machine.prepare(program("cachefs"), &format!("fsck {volume}")));
        let mount = machine.mount(volume);
        assert_eq!(
            fs::read_dir(mount.1.path()).unwrap().count(),
            count,
            "{volume}"
        );
        for number in 0..count as u64 {
            assert!(
                fs::read(mount.1.path().join(number.to_string())).unwrap() == noise(number, 70_000)
            );
        }
        unmount(mount);
    }
}
