//! Whatever opens `jbod://` leaves a server of another edition as it is, and names the edition.

use jbod_protocol::classic::Edition;
use jbod_tests::{MountPoint, Server, fails, program, succeeds};
use mdadm_client::volume::{self, Key, Options};
use mdadm_client::{Address, Error};
use tempfile::TempDir;

use crate::{commands, start, whole_log};

fn new_key() -> (TempDir, String) {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("key").to_str().unwrap().to_owned();
    Key::generate(&path).unwrap();
    (directory, path)
}

#[track_caller]
fn assert_unchanged(server: &Server) {
    let log = whole_log(server);
    assert!(log.contains("received cmd"), "{log}");
    assert!(
        commands(&log).iter().all(|&name| name == "SIGN_BLOCK"),
        "{log}"
    );
}

fn each_program_names_the_edition(server_flags: &[&str], client_flags: &[&str]) {
    let point = MountPoint::create();
    for &edition in &Edition::ALL[1..] {
        let server = start(edition, &[&["-v"], server_flags].concat());
        let (url, point) = (server.url(), point.path().to_str().unwrap());
        let array = format!("linear:{url}");
        for (name, arguments) in [
            ("cachefs", &["mount", &url, point][..]),
            ("cachefs", &["mkfs", &url]),
            ("jbodadm", &["status", &url]),
            ("jbodadm", &["create", &array]),
        ] {
            let message = fails(program(name).args(arguments).args(client_flags));
            let words = format!("{url} speaks edition {edition} of");
            assert!(message.contains(&words), "{arguments:?}: {message}");
            assert_eq!(message.lines().count(), 1, "{message}");
        }
        assert_unchanged(&server);
    }
}

#[test]
fn another_edition_is_named_and_sent_nothing_that_changes_it() {
    each_program_names_the_edition(&[], &[]);
}

#[test]
fn a_tls_handshake_is_not_sent_where_it_would_be_taken_for_commands() {
    let (_directory, key) = new_key();
    each_program_names_the_edition(&[], &["--key", &key]);
}

#[test]
fn another_edition_is_found_under_tls_too() {
    let (_directory, key) = new_key();
    each_program_names_the_edition(&["--key", &key], &["--key", &key]);
}

#[test]
fn the_probes_leave_no_complaint_in_the_log_of_edition_a() {
    let (_directory, key) = new_key();
    for flags in [&[][..], &["--key", &key]] {
        let server = Server::start([&["--disk-size", "1M"], flags].concat());
        let status = succeeds(
            program("jbodadm")
                .args(["status", &server.url()])
                .args(flags),
        );
        assert!(status.contains("16 MiB"), "{status}");
        let log = whole_log(&server);
        let usual = [
            "serving",
            "JBOD server",
            "new client",
            "client closed",
            "closing connection",
        ];
        let is_usual = |line: &str| usual.iter().any(|start| line.starts_with(start));
        assert!(log.lines().all(is_usual), "{log}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_open_volume_does_not_mount_another_edition_that_takes_its_servers_port() {
    let mut server = Server::start(["--disk-size", "1M"]);
    let name = server.url().parse().unwrap();
    let mut options = Options::default();
    options.timeout = std::time::Duration::from_secs(1);
    let device = volume::open(&name, &options).await.unwrap().device();
    server.kill();
    let mut command = program("jbod_server");
    command.args([
        "-v",
        "--edition",
        "b",
        "--listen",
        &server.address.to_string(),
    ]);
    server.process = jbod_tests::Process::start(&mut command);
    server.process.wait_for_log("client closed connection");
    while !matches!(
        device.read(Address(0), 1).await,
        Err(Error::OtherEdition { .. })
    ) {
        tokio::task::yield_now().await;
    }
    drop(device);
    assert_unchanged(&server);
}
