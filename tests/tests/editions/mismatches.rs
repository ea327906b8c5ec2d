//! A client of the wrong edition gets one line in the server's log, which names the flag.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use jbod_extension::Greeting;
use jbod_protocol::classic::Command::{
    Mount, ReadBlock, SeekToBlock, SeekToDisk, SignBlock, Unmount, WriteBlock,
};
use jbod_protocol::classic::{BlockId, DiskId, Edition, Opcode, Operation, Packet};
use jbod_tests::{Server, fails, succeeds};

use crate::{commands, letter, start, tester, trace_file, whole_log};

/// What a C client sends to mount, copy some blocks onto their neighbours and unmount. With
/// `fills`, each opcode has the disk and the block whether or not its command uses them.
fn session(edition: Edition, blocks: u8, fills: bool) -> Vec<Packet> {
    let request = |operation: Operation, (disk, block)| {
        let opcode = edition.opcode(operation, DiskId::new(disk).unwrap(), BlockId(block))?;
        let block = (operation == WriteBlock.into()).then_some([7; 256]);
        Some(Packet {
            block,
            ..Packet::request(opcode)
        })
    };
    let mut requests = vec![
        request(Mount.into(), (0, 0)),
        request(Operation::Grant, (0, 0)),
    ];
    for turn in 0..blocks {
        let (disk, block) = ((3 + turn) % 16, 40 + 7 * turn);
        let fields = |used| if fills { (disk, block) } else { used };
        requests.extend([
            request(SeekToDisk.into(), fields((disk, 0))),
            request(SeekToBlock.into(), fields((0, block))),
            request(ReadBlock.into(), fields((0, 0))),
            request(WriteBlock.into(), fields((0, 0))),
        ]);
    }
    requests.push(request(Unmount.into(), (0, 0)));
    requests.into_iter().flatten().collect()
}

/// Sends `requests` on one connection, and returns the lines about editions that this causes.
fn hints(server: &Server, edition: Edition, requests: &[Packet]) -> Vec<String> {
    let (before, mut wire) = (server.process.log().len(), Vec::new());
    requests
        .iter()
        .for_each(|request| edition.put(request, &mut wire));
    let mut stream = TcpStream::connect(server.address).unwrap();
    // A server that finds a bad length closes at once.
    let _ = stream
        .write_all(&wire)
        .and_then(|()| stream.shutdown(Shutdown::Write));
    let _ = stream.read_to_end(&mut Vec::new());
    let log = whole_log(server);
    let lines = log[before..]
        .lines()
        .filter(|line| line.contains("--edition"));
    lines.map(str::to_owned).collect()
}

#[track_caller]
fn assert_names(hints: &[String], client: Edition, server: Edition) {
    let [hint] = hints else {
        panic!("{client} on {server}: {hints:?}");
    };
    let mut offered = hint.split_once("--edition").unwrap().1.split([' ', ',']);
    assert!(
        offered.any(|word| word == letter(client)),
        "{client} on {server}: {hint}"
    );
}

#[test]
fn every_wrong_pair_gets_one_line_and_no_right_pair_gets_any() {
    for &ours in Edition::ALL {
        let server = start(ours, &[]);
        for &theirs in Edition::ALL {
            for (blocks, fills) in [(1, false), (20, false), (1, true), (20, true)] {
                let hints = hints(&server, theirs, &session(theirs, blocks, fills));
                // With every field filled, each request of D is as good a request of E.
                let is_d_or_e = |edition| matches!(edition, Edition::D | Edition::E);
                if theirs == ours || fills && is_d_or_e(theirs) && is_d_or_e(ours) {
                    assert_eq!(hints, [""; 0], "{theirs} on {ours}");
                } else {
                    assert_names(&hints, theirs, ours);
                }
            }
        }
    }
}

#[test]
fn signing_every_block_tells_d_from_e_even_if_the_client_fills_every_field() {
    for ours in [Edition::D, Edition::E] {
        let server = start(ours, &[]);
        for theirs in [Edition::D, Edition::E] {
            let sign = |block| theirs.opcode(SignBlock, DiskId::default(), block).unwrap();
            let mut requests = session(theirs, 20, true);
            requests.extend(BlockId::all().map(sign).map(Packet::request));
            match hints(&server, theirs, &requests) {
                hints if theirs == ours => assert_eq!(hints, [""; 0]),
                hints => assert_names(&hints, theirs, ours),
            }
        }
    }
}

#[test]
fn a_client_that_stops_at_its_first_failure_gets_the_line_too() {
    use Edition::{A, B, C, D, F};
    for (theirs, ours) in [
        (A, B),
        (A, C),
        (B, A),
        (B, C),
        (C, A),
        (C, B),
        (D, F),
        (F, D),
    ] {
        let hints = hints(&start(ours, &[]), theirs, &session(theirs, 1, false)[..2]);
        assert_names(&hints, theirs, ours);
    }
}

#[test]
fn the_line_comes_while_the_client_is_still_connected() {
    for (theirs, ours) in [
        (Edition::A, Edition::D),
        (Edition::B, Edition::A),
        (Edition::E, Edition::D),
    ] {
        let (mut server, mut wire) = (start(ours, &[]), Vec::new());
        for request in session(theirs, 5, false) {
            theirs.put(&request, &mut wire);
        }
        let mut stream = TcpStream::connect(server.address).unwrap();
        stream.write_all(&wire).unwrap();
        server
            .process
            .wait_for_log(&format!("--edition {}", letter(theirs)));
    }
}

#[test]
fn a_clients_own_mistakes_are_not_blamed_on_its_edition() {
    for &edition in Edition::ALL {
        let right = session(edition, 20, false);
        let (mount, rest) = right.split_at(1);
        let never_mounts_and_then_mounts_often = [rest, mount, mount, mount, mount].concat();
        let hints = hints(
            &start(edition, &[]),
            edition,
            &never_mounts_and_then_mounts_often,
        );
        assert_eq!(hints, [""; 0]);
    }
}

#[test]
fn a_client_that_opens_the_extension_without_probing_is_pointed_to_edition_a() {
    for &ours in &Edition::ALL[1..] {
        let hints = hints(&start(ours, &[]), Edition::A, &[Greeting::opener()]);
        assert_names(&hints, Edition::A, ours);
        assert!(hints[0].ends_with("--edition a"), "{hints:?}");
    }
}

#[test]
fn a_tls_handshake_under_the_short_header_is_pointed_to_edition_a() {
    let start_of_hello = Packet::request(Opcode(0x1603_0100));
    let hints = hints(&start(Edition::D, &[]), Edition::D, &[start_of_hello]);
    assert_names(&hints, Edition::A, Edition::D);
}

#[test]
fn tester_told_the_wrong_edition_changes_nothing_and_both_sides_say_so() {
    let trace = trace_file("MOUNT\nWRITE 0 1 1\nUNMOUNT\n");
    for &ours in Edition::ALL {
        let server = start(ours, &["-v"]);
        for &theirs in Edition::ALL.iter().filter(|&&theirs| theirs != ours) {
            let message = fails(tester(&trace, &server).args(["--edition", &letter(theirs)]));
            assert!(
                message.contains(&format!("edition {ours}, not {theirs};")),
                "{message}"
            );
            let log = whole_log(&server);
            assert!(
                log.contains(&format!("--edition {}\n", letter(theirs))),
                "{log}"
            );
            assert!(
                commands(&log).iter().all(|&name| name == "SIGN_BLOCK"),
                "{log}"
            );
        }
        succeeds(tester(&trace, &server).args(["--edition", &letter(ours)]));
    }
}
