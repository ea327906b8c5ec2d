//! Each mistake gets one line with its cause, and the flags do what they say.

use std::io::{Read, Write};
use std::net::TcpStream;

use jbod_device::Connector;
use jbod_member::{Key, Member, Options};
use jbod_tests::{Server, Signal, fails, program, succeeds};
use mdadm_client::Address;

use crate::{member, start_on};

#[track_caller]
fn refuses(arguments: &[&str], cause: &str) {
    let message = fails(program("jbod_server").args(arguments));
    assert!(
        message.contains(cause) && message.lines().count() == 1,
        "{message}"
    );
}

#[test]
fn mistaken_flags_are_refused_in_one_line() {
    assert!(succeeds(program("jbod_server").arg("--help")).contains("Examples:"));
    refuses(&["--listen", "0.0.0.0"], "--insecure");
    refuses(&["-p0", "--metrics", "[::]:0"], "--insecure-metrics");
    refuses(&["--listen", "127.0.0.1:1", "-p2"], "two ports");
    refuses(&["-p0", "--disk-size", "1000"], "multiple of 256");
    refuses(&["-p0", "--disk-size", "big"], "not a size");
    refuses(&["-p0", "--latency", "read=slow"], "read=2ms");
    refuses(&["-p0", "--key", "/dev/null"], "not a key");
    refuses(&["-p0", "--key", "/dev/zero"], "not a key");
    let running = Server::start(["-v"]);
    refuses(
        &["--listen", &running.address.to_string()],
        "stop the program that has the port",
    );
}

#[test]
fn a_directory_is_reopened_as_it_was_made_or_refused() {
    let directory = tempfile::tempdir().unwrap();
    let (mut server, path) = (
        start_on(directory.path()),
        directory.path().to_str().unwrap(),
    );
    refuses(
        &["-p0", "--data", path],
        &format!("in use by jbod_server (pid {})", server.process.id()),
    );
    assert!(server.process.stop(Signal::TERM).success());
    refuses(
        &["-p0", "--data", path, "--disks=8"],
        "holds 16 disks of 64 MiB",
    );
    assert!(
        Server::start(["--data", path])
            .process
            .log()
            .contains("16 disks of 64 MiB")
    );
    std::fs::write(directory.path().join("enclosure"), b"JBODENCL\x09\0\0\0").unwrap();
    refuses(&["-p0", "--data", path], "format version 9");
}

#[tokio::test]
async fn with_a_key_nothing_is_answered_without_it_and_the_log_says_why() {
    let directory = tempfile::tempdir().unwrap();
    let [ours, theirs] = ["ours", "theirs"].map(|name| directory.path().join(name));
    let connect = async |server: &Server, path| {
        let options = Options {
            key: Some(Key::load(path).unwrap()),
            ..Options::default()
        };
        Member::remote(&server.address.to_string(), &options)
            .unwrap()
            .connect()
            .await
    };
    Key::generate(&ours)
        .and_then(|()| Key::generate(&theirs))
        .unwrap();
    let mut server = Server::start(["--key", ours.to_str().unwrap()]);

    let (mut plain, mut answer) = (TcpStream::connect(server.address).unwrap(), Vec::new());
    plain
        .write_all(&[0, 8, 0x18, 0, 0, 0, 0, 0])
        .and_then(|()| plain.read_to_end(&mut answer))
        .unwrap();
    assert_eq!(
        answer,
        [0x15, 3, 3, 0, 2, 2, 116],
        "a SIGN gets a TLS alert and no more"
    );
    server.process.wait_for_log("it sends plain bytes");
    assert!(connect(&server, &theirs).await.is_err());
    server.process.wait_for_log("it has another key");
    connect(&server, &ours)
        .await
        .unwrap()
        .close()
        .await
        .unwrap();
}

#[tokio::test]
async fn metrics_count_what_was_done() {
    let server = Server::start(["--metrics", "127.0.0.1:0"]);
    let device = member(&server).connect().await.unwrap();
    device
        .write(Address(0), vec![1; 3000].into())
        .await
        .unwrap();
    device.read(Address(0), 500).await.unwrap();

    let log = server.process.log();
    let address = log
        .split_once("http://")
        .and_then(|(_, rest)| rest.split_once('/'))
        .unwrap()
        .0;
    let (mut scraper, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    scraper
        .write_all(b"GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n")
        .unwrap();
    scraper.read_to_string(&mut page).unwrap();
    for line in [
        "HTTP/1.1 200 OK",
        "jbod_written_bytes_total 3000",
        "jbod_read_bytes_total 500",
        "jbod_writer_present 1",
        r#"jbod_requests_total{command="ext_write",result="ok"} 1"#,
    ] {
        assert!(
            page.lines().any(|found| found == line),
            "{line} is not in {page}"
        );
    }
}
