//! Making and finding a pool, and its file.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use jbod_tests::{Signal, fails, noise, program, succeeds};
use mdadm_client::array::Health;

use crate::{MIB, Machine};

#[test]
fn the_default_redundancy_follows_the_number_of_members() {
    let machine = Machine::new();
    for (name, members, redundancy, most) in [
        ("one", "local:a", "1+0", 128),
        ("two", "local:b local:c", "1+1", 128),
        ("three", "local:d local:e local:f", "2+1", 256),
    ] {
        machine.run(&format!("pool create {name} {members} --size 128M"));
        let status = machine.status(&format!("pool:{name}"));
        let pool = status.pool.unwrap();
        assert_eq!((status.health, status.writer), (Health::Healthy, None));
        assert_eq!((&*pool.redundancy, &*pool.compression), (redundancy, "lz4"));
        assert!(
            (most << 19..most << 20).contains(&pool.free_bytes),
            "{pool:?}"
        );
    }
    let shown = machine.run("status pool:three");
    assert!(
        ["used ", "free ", "2+1", "of 128 MiB taken"]
            .iter()
            .all(|it| shown.contains(it)),
        "{shown}"
    );
    // Other volumes' JSON has none of a pool's fields.
    machine.run("create local:plain --size 1M");
    assert!(
        !machine
            .run("status local:plain --json")
            .contains("used_bytes")
    );
}

#[test]
fn a_refused_pool_leaves_neither_members_nor_a_file() {
    let machine = Machine::new();
    machine.run("create local:used --size 128M");
    machine.import("local:used", &noise(1, 9000));
    for (arguments, word) in [
        ("tank local:a local:./a", "twice"),
        ("tank local:a --size 127M", "128 MiB"),
        ("tank local:a local:b --redundancy 2+1", "needs 3 members"),
        ("tank local:a --redundancy 9+1", "K+M"),
        ("tank local:a --compress gzip", "zstd"),
        ("tank local:a local:used", "--force"),
        ("tank local:used --size 1G", "--size"),
        ("tank local:a s3://bucket", "one member"),
        ("tank /srv/a", "local:DIR"),
        ("tank local:a --passphrase-file none", "none"),
        ("tank local:a --encrypt", "terminal"),
        ("../tank local:a", "tank"),
    ] {
        machine.refused(&format!("pool create {arguments}"), &[word]);
        let left = ["a", "b", "config/tank"].map(|name| machine.path(name).exists());
        assert_eq!(left, [false; 3], "{arguments}");
    }
    machine.assert_holds("local:used", &noise(1, 9000));
    machine.run("pool create tank local:a local:used --force");
    machine.refused(
        "pool create tank local:b",
        &["exists already", "config/tank"],
    );
    machine.refused("pool create other local:a", &["--force"]);
    machine.refused("import local:a in.img", &["member of a pool"]);
}

#[test]
fn any_member_rebuilds_a_file_that_is_lost_or_spoilt() {
    let machine = Machine::new();
    let (servers, urls) = machine.servers(3, &[]);
    machine.run(&format!("pool create tank {urls}"));
    machine.store("pool:tank/a", &noise(1, MIB));
    let (path, member) = (machine.path("config/tank"), servers[2].url());
    let text = fs::read_to_string(&path).unwrap();
    assert!(urls.split(' ').all(|url| text.contains(url)), "{text}");

    fs::write(&path, "what is this\n").unwrap();
    machine.follow(
        &machine.refused("list pool:tank", &["line 1"]),
        ("MEMBER", &member),
    );
    assert_eq!(fs::read_to_string(&path).unwrap(), text);

    let other = Machine::new();
    other.refused(
        "status pool:tank",
        &["not known", "jbodadm pool attach tank MEMBER"],
    );
    other.run(&format!("pool attach theirs {member}"));
    other.assert_holds("pool:theirs/a", &noise(1, MIB));
    other.run("pool create tank local:a");
    other.refused(&format!("pool attach tank {member}"), &["exists already"]);
    other.run("create local:blank --size 128M");
    other.refused("pool attach blank local:blank", &["local:"]);
}

#[test]
fn the_users_folder_is_used_unless_the_environment_names_another() {
    let machine = Machine::new();
    let without_variable = |arguments| {
        let mut command = machine.jbodadm(arguments);
        command
            .env_remove("JBOD_CONFIG_DIR")
            .env("XDG_CONFIG_HOME", machine.path("home"));
        command
    };
    succeeds(&mut without_variable("pool create of-a-test local:a"));
    assert!(machine.path("home/jbod/of-a-test").is_file());
    succeeds(&mut without_variable("list pool:of-a-test"));
    let mut elsewhere = machine.jbodadm("list pool:of-a-test");
    assert!(fails(elsewhere.env("XDG_CONFIG_HOME", machine.path("home"))).contains("not known"));
}

#[test]
fn a_user_who_may_only_read_the_file_uses_the_pool_but_never_together_with_a_stranger() {
    const NOBODY: u32 = 65534;
    if !rustix::process::geteuid().is_root() {
        return eprintln!("did not run: acting as another user needs root");
    }
    let machine = Machine::new();
    let (_servers, urls) = machine.servers(2, &[]);
    machine.run(&format!("pool create tank {urls}"));
    fs::set_permissions(machine.path("config"), fs::Permissions::from_mode(0o755)).unwrap();
    fs::create_dir(machine.path("state")).unwrap();
    chown(machine.path("state"), Some(NOBODY), None).unwrap();
    // A copy made by this process could still be open for writing in a child that is starting.
    succeeds(
        Command::new("install")
            .arg(program("jbodadm").get_program())
            .arg(machine.path("jbodadm")),
    );
    let as_nobody = |arguments| {
        let mut command = machine.prepare(Command::new(machine.path("jbodadm")), arguments);
        command.uid(NOBODY).gid(NOBODY);
        command
    };
    succeeds(&mut as_nobody("create pool:tank/a --size 1M"));
    assert_eq!(fs::read_dir(machine.path("state/jbod")).unwrap().count(), 1);

    let (mut roots, _) = machine.serve("pool:tank/a");
    assert!(succeeds(&mut as_nobody("status pool:tank")).contains("healthy"));
    assert!(fails(&mut as_nobody("list pool:tank")).contains("does not serve this user"));
    assert!(roots.stop(Signal::TERM).success());

    // Anybody can take the pool's socket, so root trusts only the user whose file it reads.
    let mut theirs =
        jbod_tests::Process::start(&mut as_nobody("nbd pool:tank/a --listen 127.0.0.1:0"));
    theirs.wait_for_log("serving");
    machine.refused("create pool:tank/b", &["another user", "65534"]);
    chown(machine.path("config/tank"), Some(NOBODY), None).unwrap();
    machine.run("snapshot pool:tank/a@by-root");
}
