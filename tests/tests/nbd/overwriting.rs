//! `jbodadm nbd` of a volume that holds files.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::FromRawFd;
use std::ptr::null_mut;

use jbod_tests::{Signal, program, succeeds};

use crate::{Export, create};

const RISK: &str = "holds a cachefs file system";

/// The user's end of a new terminal, and the program's.
fn terminal() -> (File, File) {
    let (mut user, mut program) = (0, 0);
    // SAFETY: the pointers are valid or null, and the new descriptors have no other owner.
    unsafe {
        let made = libc::openpty(&mut user, &mut program, null_mut(), null_mut(), null_mut());
        assert_eq!(made, 0);
        (File::from_raw_fd(user), File::from_raw_fd(program))
    }
}

#[test]
fn a_script_is_warned_of_a_file_system_that_clients_can_overwrite() {
    let scratch = tempfile::tempdir().unwrap();
    let volume = create(scratch.path());
    let warns = |flags: &[&str]| {
        let mut export = Export::start(&volume, flags);
        assert!(export.process.stop(Signal::TERM).success());
        export.process.log().contains(RISK)
    };
    assert!(!warns(&[]));
    succeeds(program("cachefs").args(["mkfs", &volume]));
    assert!(warns(&[]));
    assert!(!warns(&["--read-only"]) && !warns(&["--force"]));
}

#[test]
fn on_a_terminal_only_a_yes_serves_a_file_system() {
    let scratch = tempfile::tempdir().unwrap();
    let volume = create(scratch.path());
    succeeds(program("cachefs").args(["mkfs", &volume]));
    for (answer, serves) in [("\n", false), ("no\n", false), ("y\n", true)] {
        let (mut user, terminal) = terminal();
        user.write_all(answer.as_bytes()).unwrap();
        let mut command = program("jbodadm");
        command.args(["nbd", &volume, "--listen", "127.0.0.1:0"]);
        command.stdin(terminal.try_clone().unwrap());
        let mut export = command.stderr(terminal).spawn().unwrap();
        drop(command);
        let mut screen = BufReader::new(user).lines().map_while(Result::ok);
        let said = screen.find(|line| line.contains(&volume)).unwrap();
        let served = said.contains("serving");
        if served {
            export.kill().unwrap();
        }
        assert!(!export.wait().unwrap().success());
        assert!(said.contains(RISK) && served == serves, "{said}");
    }
}
