//! `--timeout` and an export that is not there yet.

use std::net::TcpListener;

use jbod_tests::{Process, program};

use crate::{Export, create};

#[test]
fn with_a_timeout_the_first_connection_waits_for_an_export_that_is_starting() {
    let scratch = tempfile::tempdir().unwrap();
    let volume = create(scratch.path());
    // As a forwarder does while its server is away, this accepts and hangs up.
    let forwarder = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = forwarder.local_addr().unwrap().to_string();
    let mut mkfs = program("cachefs");
    mkfs.args(["mkfs", &format!("nbd://{address}"), "--timeout", "100s"]);
    let mut mkfs = Process::start(&mut mkfs);
    forwarder.set_nonblocking(true).unwrap();
    for _ in 0..3 {
        mkfs.wait_for("it tries again", |_| forwarder.accept().is_ok());
    }
    drop(forwarder);
    let mut export = program("jbodadm");
    export.args(["nbd", &volume, "--listen", &address]);
    let _export = Export::serving(Process::start(&mut export));
    assert!(mkfs.wait().success());
}
