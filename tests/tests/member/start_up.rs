//! Clients that are started before their servers.

use std::os::unix::net::UnixDatagram;
use std::process::Stdio;
use std::thread;
use std::time::{Duration, Instant};

use jbod_tests::{MountPoint, Process, Server, Signal, fails, has_fuse, program, succeeds};
use tempfile::TempDir;

use crate::{local, server_on};

/// Well past the second that a client waits unasked.
const BOOT: Duration = Duration::from_secs(2);

/// Starts a client while `server` is down, and the server a while later.
fn start_before(server: &mut Server, name: &str, arguments: &[&str]) -> Process {
    let mut command = program(name);
    command.args(arguments).args(["--timeout", "2m"]);
    server.kill();
    let client = Process::start(command.stdout(Stdio::null()));
    thread::sleep(BOOT);
    server.restart();
    client
}

#[test]
fn with_a_timeout_a_mount_waits_for_its_server_whatever_the_volume() {
    if !has_fuse() {
        return;
    }
    for kind in ["", "linear", "mirror"] {
        let (data, point) = (TempDir::new().unwrap(), MountPoint::create());
        let mut server = server_on(&data.path().join("a"));
        let mut volume = server.url();
        if !kind.is_empty() {
            volume = format!("{kind}:{},{volume}", local(&data.path().join("b")));
            let create = ["create", &volume, "--size", "64M"];
            let mut creator = start_before(&mut server, "jbodadm", &create);
            assert!(creator.wait().success());
        }
        let mount = ["mount", &volume, point.path().to_str().unwrap()];
        let mut client = start_before(&mut server, "cachefs", &mount);
        client.wait_for("it is mounted", |_| point.is_mounted());
        assert!(client.stop(Signal::TERM).success());
    }
}

#[test]
fn with_a_timeout_other_commands_wait_too() {
    let data = TempDir::new().unwrap();
    let mut server = server_on(&data.path().join("a"));
    let (url, [b, c]) = (
        server.url(),
        ["b", "c"].map(|it| local(&data.path().join(it))),
    );
    let (old, new) = (format!("mirror:{b},{c}"), format!("mirror:{b},{url}"));
    succeeds(program("jbodadm").args(["create", &old, "--size", "1M"]));
    for arguments in [
        &["create", &url][..],
        &["status", &url],
        &["replace", &old, &c, &url],
        &["scrub", &new],
    ] {
        let mut client = start_before(&mut server, "jbodadm", arguments);
        assert!(client.wait().success(), "{arguments:?}: {}", client.log());
    }
}

#[test]
fn the_wait_ends_with_the_timeout_in_one_line() {
    let mut server = Server::start(["--disk-size=1M"]);
    server.kill();
    for volume in [server.url(), format!("nbd://{}", server.address)] {
        let mut command = program("cachefs");
        let began = Instant::now();
        let message = fails(command.args(["mkfs", &volume, "--timeout", "3s"]));
        assert!((3..60).contains(&began.elapsed().as_secs()), "{volume}");
        assert_eq!(message.lines().count(), 1, "{message}");
        assert!(message.contains("cannot connect"), "{message}");
    }
}

#[test]
fn the_server_reports_readiness_once_it_listens() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_nonblocking(true).unwrap();
    let mut command = program("jbod_server");
    let mut server = Process::start(command.arg("-p0").env("NOTIFY_SOCKET", &path));
    let mut message = [0; 7];
    server.wait_for("it reports", |_| manager.recv(&mut message).is_ok());
    assert_eq!(&message, b"READY=1");
    assert!(server.log().contains("listening on port"));
}
