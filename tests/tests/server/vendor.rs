//! What people have recorded of the vendor's server holds for ours.

use std::net::TcpStream;

use jbod_tests::{Server, Signal, reference_dir};

use crate::exchange;

/// The recording has `..` where the vendor sends stale bytes, and we send zeros.
fn from_hex(text: &str) -> Vec<u8> {
    let text = text.trim().replace('.', "0");
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
fn the_recorded_conversation_replays_byte_for_byte() {
    let Some(reference) = reference_dir() else {
        return;
    };
    let recording = std::fs::read_to_string(reference.join("vendor-wire.txt")).unwrap();
    let lines = |mark| {
        recording
            .lines()
            .filter_map(move |line| line.strip_prefix(mark))
            .map(from_hex)
    };
    let server = Server::start(["-v"]);
    let mut stream = TcpStream::connect(server.address).unwrap();
    let replies: Vec<_> = lines('>')
        .map(|request| exchange(&mut stream, &request))
        .collect();
    assert_eq!(replies.len(), 30);
    assert_eq!(replies, lines('<').collect::<Vec<_>>());
}

#[test]
fn the_log_has_the_vendors_lines_and_commands_only_with_v() {
    let write = [from_hex("0108140000000000"), vec![0xaa; 256]].concat();
    let commands = format!(
        "received cmd id = 3 (JBOD_SEEK_TO_BLOCK) [disk id = 0 block id = 200], result = -1\n\
         received cmd id = 0 (JBOD_MOUNT) [disk id = 0 block id = 0], result = 0\n\
         received cmd id = 2 (JBOD_SEEK_TO_DISK) [disk id = 3 block id = 0], result = 0\n\
         received cmd id = 5 (JBOD_WRITE_BLOCK) [disk id = 0 block id = 0], result = 0\n\
         block contents:\n{}",
        format!("{}\n", "0xaa ".repeat(16)).repeat(16)
    );
    for (flag, commands) in [("-v", commands.as_str()), ("--disks=16", "")] {
        let mut server = Server::start([flag]);
        let mut stream = TcpStream::connect(server.address).unwrap();
        for request in ["00080c0000c80000", "0008000000000000", "000808c000000000"] {
            exchange(&mut stream, &from_hex(request));
        }
        exchange(&mut stream, &write);
        let us = stream.local_addr().unwrap();
        drop(stream);
        server.process.wait_for_log("client closed connection");
        assert!(server.process.stop(Signal::INT).success());
        let log = server.process.log();
        let (first, rest) = log.split_once('\n').unwrap();
        assert!(first.contains("MOUNT erases"), "{first}");
        let expected = format!(
            "JBOD server listening on port {}...\nnew client connection from {us}\n\
             {commands}client closed connection\nclosing connection to {us}\n\
             JBOD server stopped\n",
            server.address.port(),
            us = format_args!("{} port {}", us.ip(), us.port()),
        );
        assert_eq!(rest, expected);
    }
}
