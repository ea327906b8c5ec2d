//! `jbod_server` as a whole program: its command line, its log, signals, crashes and limits.

mod command_line;
mod crashes;
mod limits;
mod vendor;

use std::ffi::OsStr;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use jbod_member::{Member, Options};
use jbod_tests::Server;

/// A server of 1 GiB in `directory`.
fn start_on(directory: &Path) -> Server {
    Server::start([
        OsStr::new("--disk-size=64M"),
        OsStr::new("--data"),
        directory.as_os_str(),
    ])
}

fn member(server: &Server) -> Member {
    Member::remote(&server.address.to_string(), &Options::default()).unwrap()
}

/// Sends classic bytes, and returns the reply.
fn exchange(stream: &mut TcpStream, request: &[u8]) -> Vec<u8> {
    let mut reply = vec![0; 2];
    stream
        .write_all(request)
        .and_then(|()| stream.read_exact(&mut reply))
        .unwrap();
    reply.resize(u16::from_be_bytes([reply[0], reply[1]]).into(), 0);
    stream.read_exact(&mut reply[2..]).unwrap();
    reply
}
