//! The six editions of the classic protocol, between whole programs.

mod mismatches;
mod recordings;
mod traces;
mod volumes;

use std::io::Write;
use std::process::Command;

use jbod_protocol::classic::Edition;
use jbod_tests::{Server, program, wait_until};
use tempfile::NamedTempFile;

/// The edition as `--edition` has it.
fn letter(edition: Edition) -> String {
    edition.to_string().to_lowercase()
}

fn start(edition: Edition, flags: &[&str]) -> Server {
    Server::start([&["--edition", &letter(edition)], flags].concat())
}

/// The server's log, once it has seen the end of every connection that it has logged.
fn whole_log(server: &Server) -> String {
    let mut log = String::new();
    wait_until("every connection has ended", || {
        log = server.process.log();
        let count = |start| log.lines().filter(|line| line.starts_with(start)).count();
        let ended = count("closing connection to") + count("closing the connection from");
        ended > 0 && ended == count("new client connection")
    });
    log
}

/// The names of the commands in a `-v` log that the server's edition defines.
fn commands(log: &str) -> Vec<&str> {
    let names = log.lines().filter_map(|line| line.split_once(" (JBOD_"));
    names
        .map(|(_, rest)| rest.split_once(')').unwrap().0)
        .collect()
}

fn trace_file(text: &str) -> NamedTempFile {
    let mut file = NamedTempFile::new().unwrap();
    file.write_all(text.as_bytes()).unwrap();
    file
}

fn tester(trace: &NamedTempFile, server: &Server) -> Command {
    let mut command = program("tester");
    command.arg("-w").arg(trace.path());
    command.args(["--server", &server.address.to_string()]);
    command
}
