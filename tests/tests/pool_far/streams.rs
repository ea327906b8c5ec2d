//! `send`, `receive` and `backup`, with mounted volumes.

use std::fs::{self, File};
use std::io::IsTerminal;

use jbod_tests::{closed_pipe, fails, has_fuse, noise};

use crate::machine::{Machine, contains};
use crate::store::Store;

/// The figure on a backup's last line.
fn moved(output: &str) -> u64 {
    let last = output.lines().last().unwrap();
    last.split(' ').nth(1).unwrap().parse().unwrap()
}

#[test]
fn a_mounted_volume_is_backed_up_to_a_bucket_and_restored() {
    if !has_fuse() {
        return;
    }
    let store = Store::start();
    let machine = store.machine();
    machine.run("pool create tank local:tank");
    machine.run("pool create far s3://b --passphrase-file secret");
    let (mount, mut content) = (machine.mount("pool:tank/home"), noise(1, 5 << 20));
    fs::write(mount.path("file"), &content).unwrap();
    assert!(moved(&machine.run("backup pool:tank/home pool:far/home")) > 5 << 20);

    content[..1 << 20].copy_from_slice(&noise(2, 1 << 20));
    let mut file = File::options()
        .write(true)
        .open(mount.path("file"))
        .unwrap();
    std::io::Write::write_all(&mut file, &content[..1 << 20]).unwrap();
    let output = machine.run(&format!("backup {} pool:far/home", mount.root().display()));
    assert!((1 << 20..3 << 20).contains(&moved(&output)), "{output}");
    drop(file);
    mount.unmount();

    machine.refuses("backup pool:far/home pool:tank/restored", "would expose it");
    let snapshot = output
        .split([' ', '\n'])
        .nth(1)
        .unwrap()
        .trim_end_matches(':');
    let mount = machine.mount(snapshot);
    assert!(fs::read(mount.path("file")).unwrap() == content);
    mount.unmount();
}

#[test]
fn a_sealed_stream_shows_nothing_and_needs_its_passphrase() {
    let (machine, content) = (Machine::new(), noise(1, 1 << 20));
    fs::write(machine.path("image"), &content).unwrap();
    machine.run("pool create tank local:tank --passphrase-file secret");
    machine.run("pool create spare local:spare --passphrase-file other");
    machine.run("create pool:tank/payroll --size 1M");
    machine.run("snapshot pool:tank/payroll@monday");
    machine.run("import pool:tank/payroll image --force");
    machine.run("snapshot pool:tank/payroll@tuesday");
    machine.send("pool:tank/payroll@monday", "whole");
    let stream = machine.send("pool:tank/payroll@tuesday --since monday", "changes");
    assert!(
        ![&b"payroll"[..], b"tuesday", &content[..16]]
            .iter()
            .any(|it| contains(&stream, it))
    );

    let receive = "receive pool:spare/copy --stream-passphrase-file";
    machine.refuses(
        "receive pool:spare/copy < whole",
        "add --stream-passphrase-file",
    );
    machine.refuses(&format!("{receive} other < whole"), "another passphrase");
    machine.run(&format!("{receive} secret < whole"));
    assert_eq!(
        machine.run(&format!("{receive} secret < changes")),
        "received pool:spare/copy@tuesday\n"
    );
    machine.run("export pool:spare/copy copy");
    assert!(fs::read(machine.path("copy")).unwrap() == content);
}

#[test]
fn mistakes_are_named_and_the_advice_works() {
    let machine = Machine::new();
    fs::write(machine.path("image"), noise(1, 1 << 20)).unwrap();
    machine.run("pool create tank local:tank");
    machine.run("create pool:tank/a --size 1M");
    machine.run("snapshot pool:tank/a@one");
    machine.refuses("send pool:tank/a", "names no snapshot");
    machine.refuses("send pool:tank/a@two", "has no snapshot two");
    machine.refuses("send pool:tank/a@one --since b@one", "of another volume");
    machine.refuses("receive pool:tank/b", "the input is empty");
    machine.refuses("receive pool:tank/b < image", "not a stream");
    machine.refuses("backup local:tank pool:tank/b", "is in no pool");
    machine.refuses("backup pool:tank/a pool:tank/a", "its own backup");
    let message = fails(
        machine
            .jbodadm("send pool:tank/a@one")
            .stdout(closed_pipe()),
    );
    assert!(message.contains("cannot write the stream"), "{message}");
    let terminal = File::options()
        .read(true)
        .write(true)
        .open("/dev/ptmx")
        .unwrap();
    assert!(terminal.is_terminal());
    assert!(fails(machine.jbodadm("send pool:tank/a@one").stdout(terminal)).contains("terminal"));

    machine.send("pool:tank/a@one", "stream");
    machine.refuses(
        "receive pool:tank/b --stream-passphrase-file secret < stream",
        "is not sealed",
    );
    machine.run("receive pool:tank/b < stream");
    machine.run("import pool:tank/b image --force");
    machine.refuses(
        "backup pool:tank/a pool:tank/b",
        "`jbodadm rollback pool:tank/b@one`",
    );
    machine.run("rollback pool:tank/b@one");
    assert_eq!(moved(&machine.run("backup pool:tank/a pool:tank/b")), 0);
}

#[test]
fn each_pool_of_a_backup_gets_its_own_passphrase() {
    let machine = Machine::new();
    machine.run("pool create plain local:plain");
    machine.run("pool create tank local:tank --passphrase-file secret");
    machine.run("pool create spare local:spare --passphrase-file other");
    machine.run("create pool:plain/v");
    machine.run("snapshot pool:plain/v@one");
    machine.send("pool:plain/v@one", "stream");
    machine.refuses("receive pool:tank/v < stream", "add --unsealed");
    machine.run("receive pool:tank/v --unsealed < stream");
    // The pools' files now lead nowhere.
    fs::rename(machine.path("secret"), machine.path("first")).unwrap();
    fs::rename(machine.path("other"), machine.path("second")).unwrap();
    machine.run("backup pool:plain/v pool:tank/v --passphrase-file first");
    let backup = "backup pool:tank/v pool:spare/v --passphrase-file first";
    machine.refuses(backup, "--target-passphrase-file");
    machine.run(&format!("{backup} --target-passphrase-file second"));
}
