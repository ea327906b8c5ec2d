//! Any trace runs on any edition, at one cost.

use std::fs;
use std::path::Path;
use std::process::Command;

use jbod_protocol::classic::Edition;
use jbod_tests::{fails, program, reference_dir, repository, succeeds};

use crate::{commands, letter, start, tester, trace_file, whole_log};

fn read(folder: &Path, name: &str) -> (String, Vec<u8>) {
    let trace = fs::read_to_string(folder.join(format!("{name}-input")));
    let expected = fs::read(folder.join(format!("{name}-expected-output")));
    (trace.unwrap(), expected.unwrap())
}

/// Runs a command that must print `expected`, and returns its cost and hit rate.
#[track_caller]
fn report(command: &mut Command, expected: &[u8]) -> String {
    let output = command.output().unwrap();
    let report = String::from_utf8(output.stderr).unwrap();
    assert!(report.starts_with("Cost: "), "{command:?}: {report}");
    assert!(
        output.status.success() && output.stdout == expected,
        "{command:?}"
    );
    report
}

#[test]
fn the_vendors_traces_print_their_signatures_at_one_cost_in_every_edition() {
    let Some(folder) = reference_dir().map(|dir| dir.join("traces")) else {
        return;
    };
    let servers: Vec<_> = Edition::ALL.iter().map(|&it| start(it, &[])).collect();
    for name in ["simple", "linear", "random"] {
        let (plain, expected) = read(&folder, name);
        let permitted = plain.replacen("MOUNT\n", "MOUNT\nWRITE_PERMIT\n", 1);
        let mut reports = Vec::new();
        for trace in [trace_file(&plain), trace_file(&permitted)] {
            let run = |server| report(&mut tester(&trace, server), &expected);
            reports.extend(servers.iter().map(run));
        }
        reports.dedup();
        assert_eq!(reports.len(), 1, "{name}: {reports:?}");
    }
    for log in servers.iter().map(whole_log) {
        assert!(!log.contains("--edition"), "{log}");
    }
}

#[test]
fn our_traces_with_permission_lines_cost_the_same_in_every_edition() {
    let folder = repository().join("traces");
    for (name, cache) in [("permit", "-s 0"), ("revoke", "-s 64 --write-back")] {
        let (trace, expected) = read(&folder, name);
        let (trace, mut reports) = (trace_file(&trace), Vec::new());
        for &edition in Edition::ALL {
            let server = start(edition, &[]);
            let mut local = program("tester");
            local.args(["--local", "--edition", &letter(edition), "-w"]);
            for command in [&mut tester(&trace, &server), local.arg(trace.path())] {
                reports.push(report(command.args(cache.split(' ')), &expected));
            }
        }
        reports.dedup();
        assert_eq!(reports.len(), 1, "{name}: {reports:?}");
    }
}

#[test]
fn the_server_is_sent_each_grant_and_revoke_and_a_grant_that_the_trace_lacks() {
    let (grant, revoke, write) = ("WRITE_PERMISSION", "REVOKE_WRITE_PERMISSION", "WRITE_BLOCK");
    for (lines, flags, expected) in [
        ("WRITE 0 512 1", "-s 0", &[grant, write, write][..]),
        ("READ 0 1 0", "-s 0", &["READ_BLOCK"]),
        (
            "WRITE_PERMIT\nWRITE_PERMIT_REVOKE\nWRITE_PERMIT",
            "-s 0",
            &[grant, revoke, grant],
        ),
        // This revoke fails, as there is nothing to take back.
        (
            "WRITE_PERMIT_REVOKE\nWRITE_PERMIT\nWRITE 0 256 1",
            "-s 0",
            &[revoke, grant, write],
        ),
        (
            "WRITE 0 256 1\nWRITE_PERMIT_REVOKE",
            "-s 2 --write-back",
            &[grant, write, revoke],
        ),
    ] {
        let (server, trace) = (
            start(Edition::F, &["-v"]),
            format!("MOUNT\n{lines}\nUNMOUNT"),
        );
        succeeds(tester(&trace_file(&trace), &server).args(flags.split(' ')));
        let expected = [&["MOUNT"], expected, &["UNMOUNT"]].concat();
        assert_eq!(commands(&whole_log(&server)), expected, "{lines}");
    }
}

#[test]
fn a_write_after_a_revoke_stops_the_run_in_every_edition() {
    let trace = trace_file("MOUNT\nWRITE_PERMIT\nWRITE_PERMIT_REVOKE\nWRITE 0 1 1\nUNMOUNT\n");
    for &edition in Edition::ALL {
        let message = fails(&mut tester(&trace, &start(edition, &[])));
        assert!(
            message.contains("line 4: \"WRITE 0 1 1\": the write permit"),
            "{message}"
        );
    }
}

#[test]
fn a_server_that_will_not_sign_is_not_guessed_at() {
    let server = start(Edition::E, &["-v", "--disks=2"]);
    let message = fails(&mut tester(&trace_file("MOUNT"), &server));
    assert!(
        message.contains("edition D or E") && message.contains("16 disks"),
        "{message}"
    );
    assert_eq!(commands(&whole_log(&server)), ["SIGN_BLOCK"]);
    let message = fails(tester(&trace_file("MOUNT"), &server).args(["--edition", "E"]));
    assert!(message.contains("refused JBOD_MOUNT"), "{message}");
}

#[test]
fn an_unknown_edition_is_refused_with_the_known_ones() {
    for (name, flag) in [("jbod_server", "-p0"), ("tester", "-w-")] {
        let message = fails(program(name).args([flag, "--edition", "g"]));
        assert!(message.contains("a, b, c, d, e or f"), "{message}");
        assert_eq!(message.lines().count(), 1, "{message}");
    }
}
