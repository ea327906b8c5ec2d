//! Passphrases and keys: from flags, through the pool's file, and from a terminal.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::FromRawFd;
use std::os::unix::process::CommandExt;
use std::process::Output;
use std::ptr::null_mut;

use jbod_tests::{Signal, noise};

use crate::Machine;

#[test]
fn the_file_leads_to_the_passphrase_and_follows_a_change_of_it() {
    let machine = Machine::new();
    for name in ["first", "second", "third"] {
        fs::write(machine.path(name), format!("{name} words\n")).unwrap();
    }
    machine.run("pool create tank local:a --size 128M --passphrase-file first");
    assert!(
        !fs::read_to_string(machine.path("config/tank"))
            .unwrap()
            .contains("words")
    );
    machine.store("pool:tank/a", &noise(1, 9000));
    machine.refused(
        "list pool:tank --passphrase-file second",
        &["another passphrase"],
    );
    machine.run("pool set tank --passphrase-file second");
    fs::rename(machine.path("second"), machine.path("moved")).unwrap();
    machine.refused("list pool:tank", &["second", "--passphrase-file"]);
    machine.refused(
        "pool set tank --passphrase-file third",
        &["--old-passphrase-file"],
    );

    // Once one process has it open, the others need no passphrase.
    let (mut export, _) = machine.serve("pool:tank/a --passphrase-file moved");
    machine.run("snapshot pool:tank/a@s");
    assert!(export.stop(Signal::TERM).success());
    machine.run("pool set tank --passphrase-file third --old-passphrase-file moved");

    let (other, member) = (Machine::new(), machine.path("a"));
    let attach = |flag: &str| format!("pool attach tank local:{}{flag}", member.display());
    let with = |name| {
        attach(&format!(
            " --passphrase-file {}",
            machine.path(name).display()
        ))
    };
    other.refused(&attach(""), &["--passphrase-file"]);
    other.refused(&with("first"), &["another passphrase"]);
    assert!(!other.path("config/tank").exists());
    other.run(&with("third"));
    other.assert_holds("pool:tank/a@s", &noise(1, 9000));

    machine.run("pool create plain local:b");
    machine.refused("pool set plain --passphrase-file first", &["not encrypted"]);
    machine.refused(
        "list pool:plain --passphrase-file first",
        &["not encrypted"],
    );
}

/// Runs `jbodadm` with a terminal of its own, on which `typed` has been typed.
fn on_terminal(machine: &Machine, arguments: &str, typed: &str) -> Output {
    let (mut user, mut program) = (0, 0);
    let mut command = machine.jbodadm(arguments);
    // SAFETY: the pointers are valid or null, the new descriptors have no other owner, and the two
    // system calls are safe after a fork.
    let (mut user, program) = unsafe {
        assert_eq!(
            libc::openpty(&mut user, &mut program, null_mut(), null_mut(), null_mut()),
            0
        );
        command.pre_exec(|| {
            libc::setsid();
            libc::ioctl(2, libc::TIOCSCTTY as _, 0);
            Ok(())
        });
        (File::from_raw_fd(user), File::from_raw_fd(program))
    };
    user.write_all(typed.as_bytes()).unwrap();
    command.stderr(program).output().unwrap()
}

#[test]
fn a_terminal_is_asked_and_gives_the_same_passphrase_as_a_file() {
    let machine = Machine::new();
    let works = |arguments, typed| on_terminal(&machine, arguments, typed).status.success();
    assert!(!works(
        "pool create tank local:a --encrypt",
        "open sesame\nopen seasame\n"
    ));
    assert!(works(
        "pool create tank local:a --encrypt",
        "open sesame\nopen sesame\n"
    ));
    machine.refused("create pool:tank/a", &["--passphrase-file"]);
    assert!(!works("create pool:tank/a", "barley\n"));
    assert!(works("create pool:tank/a", "open sesame\n"));
    fs::write(machine.path("words"), "open sesame\n").unwrap();
    assert!(
        machine
            .run("list pool:tank --passphrase-file words")
            .contains("pool:tank/a")
    );
}

#[test]
fn the_file_leads_to_the_servers_key_also_for_an_owner_that_began_without_one() {
    let machine = Machine::with_pool();
    machine.run("keygen site.key");
    let (_servers, url) =
        machine.servers(1, &["--key", machine.path("site.key").to_str().unwrap()]);
    machine.store("pool:tank/a", &noise(1, 9000));
    let (mut export, _) = machine.serve("pool:tank/a");
    machine.refused(&format!("pool add tank {url}"), &["--key"]);
    machine.run(&format!("pool add tank {url} --key site.key"));
    machine.run("pool remove tank local:a");
    assert!(export.stop(Signal::TERM).success());
    machine.assert_holds("pool:tank/a", &noise(1, 9000));
}
