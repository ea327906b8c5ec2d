//! Flags, keys, refusals and statistics.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use jbod_tests::{Server, fails, has_fuse, succeeds};

use crate::*;

/// Requires a refusal of one line that has each of `words`, and nothing mounted.
#[track_caller]
fn refuses(source: &str, flags: &[&str], words: &[&str]) {
    let (point, mut command) = (MountPoint::create(), program("cachefs"));
    let message = fails(
        command
            .args(["mount", source])
            .arg(point.path())
            .args(flags),
    );
    assert_eq!(message.lines().count(), 1, "{message}");
    assert!(words.iter().all(|it| message.contains(it)), "{message}");
    assert!(!point.is_mounted());
}

fn new_key(directory: &TempDir, name: &str) -> String {
    let path = directory.path().join(name);
    jbod_net::tls::Key::generate(&path).unwrap();
    path.to_str().unwrap().into()
}

#[test]
fn a_mistake_is_refused_before_anything_is_made() {
    let scratch = TempDir::new().unwrap();
    let volume = format!("local:{}/volume", scratch.path().display());
    let exposed = ["--key", "--insecure"];
    refuses(&volume, &["--share=0.0.0.0:0"], &exposed);
    refuses(
        &volume,
        &["--share=0.0.0.0:0", "--insecure-metrics"],
        &exposed,
    );
    refuses(&volume, &["--share=127.0.0.1:port"], &["not an address"]);
    let second = ["/", scratch.path().to_str().unwrap(), "--share=:0"];
    refuses(&volume, &second, &["one source"]);
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);

    for name in [
        "share://",
        "share:host",
        "share://127.0.0.1:port",
        "share://127.0.0.1/sub",
    ] {
        refuses(name, &[], &["share://HOST[:PORT]"]);
    }
    let unused = TcpListener::bind("127.0.0.1:0").unwrap().local_addr();
    let nobody = format!("share://{}", unused.unwrap());
    refuses(&nobody, &["--share=:0"], &["shared already"]);
    let cache = format!("--cache-dir={}/cache", scratch.path().display());
    refuses(&nobody, &["--offline", &cache], &["without its owner"]);
    refuses("/", &["--share=:0", "--offline", &cache], &["--share"]);
}

#[test]
fn a_share_and_a_server_are_told_apart_and_neither_is_harmed() {
    if !has_fuse() {
        return;
    }
    let server = Server::start(["--disk-size", "4M"]);
    let owner = Owner::of(server.url(), &[], TempDir::new().unwrap());
    fs::write(owner.mount.path("file"), "kept").unwrap();
    refuses(
        &format!("share://{}", server.address),
        &[],
        &["not a share"],
    );
    refuses(&format!("jbod://{}", owner.address), &[], &[&owner.address]);
    refuses(&server.url(), &[], &["writer", "--share", "share://"]);
    let key = new_key(&owner.scratch, "key");
    refuses(
        &server.url(),
        &["--share=:0", "--key", &key],
        &["--share-key"],
    );
    let client = owner.client();
    assert_eq!(fs::read(client.path("file")).unwrap(), b"kept");
    owner.finish([client]);
}

#[test]
fn a_client_needs_the_key_of_the_share() {
    if !has_fuse() {
        return;
    }
    let keys = TempDir::new().unwrap();
    let [site, team] = ["site", "team"].map(|name| new_key(&keys, name));
    let server = Server::start(["--disk-size", "4M", "--key", &site]);
    for (flags, right, wrong) in [
        (&["--key", &site][..], &site, &team),
        (&["--key", &site, "--share-key", &team], &team, &site),
    ] {
        let owner = Owner::of(server.url(), flags, TempDir::new().unwrap());
        fs::write(owner.mount.path("file"), right).unwrap();
        refuses(&owner.url(), &[], &["--key"]);
        refuses(&owner.url(), &["--key", wrong], &["--key"]);
        let client = owner.client_with(&["--key", right]);
        assert_eq!(fs::read_to_string(client.path("file")).unwrap(), **right);
        client.unmount();
        owner.mount.unmount();
    }
}

#[test]
fn either_side_can_be_read_only() {
    if !has_fuse() {
        return;
    }
    let only_reads = |client: Mount| {
        assert_eq!(fs::read(client.path("file")).unwrap(), b"kept");
        let error = fs::write(client.path("file"), "lost").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ReadOnlyFilesystem);
        let flags = rustix::fs::statvfs(client.root()).unwrap().f_flag;
        assert!(flags.contains(rustix::fs::StatVfsMountFlags::RDONLY));
        client.unmount();
    };
    let mut owner = Owner::start(&[]);
    let reader = owner.client_with(&["--read-only"]);
    fs::write(owner.mount.path("file"), "kept").unwrap();
    only_reads(reader);
    owner.flags.push("--read-only".into());
    owner.restart(Signal::TERM);
    only_reads(owner.client());
    owner.finish([]);
}

#[test]
fn statistics_list_the_clients_and_a_clients_connection() {
    if !has_fuse() {
        return;
    }
    let [b, c] = [0..=255, 1..=254].map(fastrand::u8);
    let unused = TcpListener::bind(format!("127.1.{b}.{c}:0")).unwrap();
    let metrics = unused.local_addr().unwrap().to_string();
    drop(unused);
    let owner = Owner::start(&["--metrics", &metrics]);
    let [a, b] = [owner.client(), owner.client()];
    let mut file = open(a.path("file"));
    file.write_all(&[1; 5000]).unwrap();
    file.sync_all().unwrap();
    file.lock().unwrap();

    let share = report(&owner.mount)["share"].take();
    let clients = share["clients"].as_array().unwrap();
    let writer = clients.iter().find(|it| it["locks"] == 1).unwrap();
    assert_eq!((clients.len(), &writer["written_bytes"]), (2, &5000.into()));
    let address = writer["address"].as_str().unwrap();
    let text = |mount: &Mount| succeeds(program("cachefs").arg("stats").arg(mount.root()));
    assert!(text(&owner.mount).contains(address));
    assert!(text(&a).contains("connected"));
    assert!(report(&a)["connection"]["round_trips"].as_u64() > Some(0));

    let (mut scraper, mut page) = (TcpStream::connect(metrics).unwrap(), String::new());
    scraper.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    scraper.read_to_string(&mut page).unwrap();
    let sample = |name: &str, end: &str| {
        page.lines()
            .any(|it| it.starts_with(name) && it.ends_with(end))
    };
    assert!(sample("cachefs_share_clients{", "} 2"), "{page}");
    let written = format!("client=\"{address}\"}} 5000");
    assert!(
        sample("cachefs_share_client_written_bytes_total{", &written),
        "{page}"
    );
    drop(file);
    owner.finish([a, b]);
}
