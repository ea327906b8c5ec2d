//! Volumes, snapshots and clones, and other volumes moving in or growing.

use std::fs;

use jbod_tests::{Signal, bytes_on_disk, has_fuse, noise, program, succeeds};

use crate::{MIB, Machine, unmount};

#[test]
fn snapshots_and_clones_keep_their_content_and_list_says_what_each_would_free() {
    let machine = Machine::with_pool();
    let [old, new, own] = [1, 2, 3].map(|seed| noise(seed, 2 * MIB));
    machine.store("pool:tank/a", &old);
    machine.run("snapshot pool:tank/a@old");
    machine.import("pool:tank/a", &new);
    machine.run("snapshot pool:tank/a@new");
    let mebibytes = |it: &serde_json::Value| {
        ["referenced_bytes", "unique_bytes"].map(|key| it[key].as_u64().unwrap() >> 20)
    };
    let a = &machine.list()[0];
    assert_eq!(
        [a, &a["snapshots"][0], &a["snapshots"][1]].map(mebibytes),
        [[2, 0], [2, 2], [2, 0]]
    );
    assert!(machine.run("list pool:tank").contains("pool:tank/a@old"));

    machine.run("clone pool:tank/a@old pool:tank/b");
    machine.assert_holds("pool:tank/b", &old);
    machine.import("pool:tank/b", &own);
    machine.run("rollback pool:tank/a@old");
    for (name, bytes) in [("a", &old), ("a@old", &old), ("a@new", &new), ("b", &own)] {
        machine.assert_holds(&format!("pool:tank/{name}"), bytes);
    }
    machine.refused("destroy pool:tank/a", &["has snapshots"]);
    machine.run("destroy pool:tank/a@new");
    machine.run("destroy pool:tank/a --snapshots");
    assert_eq!(machine.list().len(), 1);
    machine.assert_holds("pool:tank/b", &own);
}

#[test]
fn destroying_a_volume_gives_its_room_back_to_the_members_disk() {
    let machine = Machine::with_pool();
    machine.store("pool:tank/a", &noise(1, 24 * MIB));
    assert!(bytes_on_disk(&machine.path("a")) > 24 << 20);
    machine.run("destroy pool:tank/a");
    assert!(bytes_on_disk(&machine.path("a")) < 8 << 20);
    assert!(machine.status("pool:tank").pool.unwrap().used_bytes < 2 << 20);
}

#[test]
fn what_makes_no_sense_is_refused_with_the_way_out() {
    let machine = Machine::with_pool();
    machine.store("pool:tank/a", &noise(1, 9000));
    machine.run("snapshot pool:tank/a@s");
    machine.run("create pool:tank/endless");
    for (arguments, word) in [
        ("create pool:tank", "pool:POOL/NAME"),
        ("create pool:tank/a", "exists already"),
        ("create pool:tank/b@s", "pool:POOL/NAME"),
        ("create pool:tank/b%", "pool:POOL/NAME"),
        ("create pool:tank/b --from pool:tank/a --size 1M", "smaller"),
        ("create local:b --from pool:tank/a", "jbodadm export"),
        ("snapshot pool:tank/a", "@SNAPSHOT"),
        ("snapshot pool:tank/a@s", "exists already"),
        ("snapshot pool:tank/b@s", "no volume b"),
        ("snapshot local:a", "--from"),
        ("clone pool:tank/a@t pool:tank/b", "no snapshot"),
        ("clone pool:tank/a@s pool:other/b", "--from"),
        ("rollback pool:tank/a@t", "no snapshot"),
        ("destroy pool:tank", "whole pool"),
        ("destroy pool:tank/a@s --snapshots", "leave it out"),
        ("resize pool:tank/a 1M", "shrink"),
        ("resize pool:tank/a@s 1G", "jbodadm clone"),
        ("resize pool:tank/endless 1G", "no limit"),
        ("import pool:tank/a@s in.img --force", "reading only"),
        ("export pool:tank out.img", "whole pool"),
        ("status pool:tank/a@t", "no snapshot"),
        ("add pool:tank local:b", "jbodadm pool add tank"),
        ("pool set tank", "nothing to set"),
        ("list /", "not a volume"),
    ] {
        machine.refused(arguments, &[word]);
    }
    assert_eq!(machine.list().len(), 2);
    machine.assert_holds("pool:tank/a", &noise(1, 9000));
    machine.run("create pool:tank/a --force");
    machine.assert_holds("pool:tank/a", &[0; 9000]);
    machine.assert_holds("pool:tank/a@s", &noise(1, 9000));
}

#[test]
fn a_volume_without_a_size_exports_up_to_its_data_and_warns_nbd_users() {
    let machine = Machine::with_pool();
    machine.run("create pool:tank/a");
    machine.import("pool:tank/a", &noise(1, MIB));
    machine.run("export pool:tank/a out.img");
    assert!(fs::read(machine.path("out.img")).unwrap() == noise(1, MIB));
    let (export, _) = machine.serve("pool:tank/a");
    assert!(export.log().contains("1 PiB;"), "{}", export.log());
    machine.follow(&export.log().replace("POOL/NAME", "tank/b"), ("SIZE", "8M"));
    let (export, url) = machine.serve("pool:tank/b");
    assert!(!export.log().contains("warning") && machine.status(&url).size == 8 << 20);
}

#[test]
fn an_exported_volume_grows_through_its_export() {
    let machine = Machine::with_pool();
    for volume in ["pool:tank/a", "local:plain", "mirror:local:m,local:n"] {
        machine.run(&format!("create {volume} --size 8M"));
        let (mut export, url) = machine.serve(volume);
        machine.refused(&format!("resize {volume} 1M"), &["shrink"]);
        if volume.starts_with("mirror:") {
            machine.refused("resize local:m 32M", &["local:"]);
        }
        machine.run(&format!("resize {volume} 32M"));
        assert!(machine.status(&url).size >= 32 << 20, "{volume}");
        assert!(export.stop(Signal::TERM).success());
        assert!(machine.status(volume).size >= 32 << 20, "{volume}");
    }
}

#[test]
fn a_file_system_moves_into_a_pool_with_one_command_and_mount_points_name_volumes() {
    if !has_fuse() {
        return;
    }
    let machine = Machine::with_pool();
    machine.run("create local:old --size 16M");
    let old = machine.mount("local:old");
    let point = old.1.path().to_str().unwrap();
    fs::write(old.1.path().join("file"), noise(1, MIB)).unwrap();
    assert_eq!(machine.status(point).size, 16 << 20);
    machine.run(&format!("resize {point} 48M"));
    fs::write(old.1.path().join("large"), vec![1; 24 * MIB]).unwrap();
    machine.refused(
        &format!("create pool:tank/home --from {point}"),
        &["writer"],
    );
    unmount(old);

    machine.run("create pool:tank/home --from local:old");
    assert!(
        machine.list()[0]["snapshots"]
            .as_array()
            .unwrap()
            .is_empty()
    );
    let new = machine.mount("pool:tank/home");
    let (root, point) = (new.1.path(), new.1.path().to_str().unwrap());
    assert!(fs::read(root.join("file")).unwrap() == noise(1, MIB));
    let room = rustix::fs::statvfs(root).unwrap();
    assert!(room.f_bavail * room.f_frsize > 100 << 20);
    assert_eq!(machine.status(point).name, "pool:tank/home");
    for command in [
        "snapshot {}@s",
        "list {}",
        "scrub {}",
        "pool add {} local:b",
        "destroy {}@s",
    ] {
        machine.run(&command.replace("{}", point));
    }
    machine.refused(&format!("destroy {point}"), &["cachefs", "unmount"]);
    unmount(new);
    succeeds(&mut machine.prepare(program("cachefs"), "fsck pool:tank/home"));
}
