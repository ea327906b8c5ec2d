//! `cachefs stats` and `--metrics`.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use jbod_tests::*;
use serde_json::Value;

use crate::*;

fn row<'a>(rows: &'a Value, key: &str, name: &str) -> &'a Value {
    rows.as_array()
        .unwrap()
        .iter()
        .find(|row| row[key] == name)
        .unwrap()
}

#[test]
fn a_second_read_shows_as_hits_and_fetches_nothing() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mount = volume.mount();
    let point = mount.root().to_str().unwrap();
    fs::write(mount.path("file"), noise(1, 1 << 20)).unwrap();
    let read_and_count = || {
        let file = fs::File::open(mount.path("file")).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert!(fs::read(mount.path("file")).unwrap() == noise(1, 1 << 20));
        let stats = mount.stats();
        let source = &stats["sources"][0];
        assert_eq!(source["source"], volume.name());
        assert_eq!(
            row(&source["operations"], "operation", "write")["bytes"],
            1 << 20
        );
        assert_eq!(
            row(&source["operations"], "operation", "fetch")["bytes"],
            1 << 20
        );
        let memory = row(&source["tiers"], "tier", "memory");
        assert_eq!(memory["held_bytes"], 1 << 20);
        (
            memory["hits"].as_u64().unwrap(),
            memory["misses"].as_u64().unwrap(),
        )
    };
    let (first, second) = (read_and_count(), read_and_count());
    assert!(
        second.0 > first.0 && second.1 == first.1,
        "{first:?} {second:?}"
    );
    let table = succeeds(&mut cachefs(&["stats", point]));
    assert!(
        table.contains("HIT RATIO") && table.contains("1 MiB"),
        "{table}"
    );
    assert!(fails(&mut cachefs(&["top", point])).contains("needs a terminal"));
    assert!(fails(&mut cachefs(&["stats", "/"])).contains("not a cachefs mount"));
}

#[test]
fn metrics_are_served_on_loopback_and_no_name_forges_one() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let name = format!("{}\"}} 1\nforged 1", volume.name());
    let address = TcpListener::bind("127.77.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let mount = Mount::start(name, &["--metrics", &address.to_string()]);
    fs::write(mount.path("file"), "12345").unwrap();
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    let (_, page) = response.split_once("\r\n\r\n").unwrap();
    assert!(
        page.lines()
            .all(|line| line.starts_with("# ") || line.starts_with("cachefs_")),
        "{page}"
    );
    let written = |line: &str| {
        line.starts_with("cachefs_operation_bytes_total")
            && line.ends_with("operation=\"write\"} 5")
    };
    assert!(page.lines().any(written), "{page}");

    // 192.0.2.0/24 is reserved for documentation, so nothing could listen there even by mistake.
    let point = MountPoint::create();
    let elsewhere = [
        "mount",
        &volume.name(),
        point.path().to_str().unwrap(),
        "--metrics",
        "192.0.2.1:9100",
    ];
    assert!(fails(&mut cachefs(&elsewhere)).contains("--insecure-metrics"));
}

#[test]
fn a_mount_answers_although_the_last_one_with_its_device_number_is_slow_to_end() {
    if !has_fuse() || !rustix::process::geteuid().is_root() {
        return;
    }
    let (first, second) = (Local::new(), Local::new());
    let mut slow = first.mount();
    slow.process.signal(rustix::process::Signal::STOP);
    rustix::mount::unmount(slow.root(), rustix::mount::UnmountFlags::DETACH).unwrap();
    let mount = second.mount();
    slow.process.signal(rustix::process::Signal::CONT);
    assert_eq!(mount.stats()["sources"][0]["source"], second.name());
    assert!(slow.process.wait().success());
}
