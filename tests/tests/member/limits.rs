//! The time that a call waits, and the memory that unflushed writes take.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use jbod_tests::{Mount, Signal, errno, has_fuse, noise, program, succeeds};
use rustix::io::Errno;
use tempfile::TempDir;

use crate::{create, local, server_on};

#[test]
fn the_time_that_it_takes_to_notice_a_stopped_server_counts_towards_the_timeout() {
    if !has_fuse() {
        return;
    }
    for kind in ["", "linear:", "mirror:"] {
        let count = if kind.is_empty() { 1 } else { 2 };
        let data = Vec::from_iter((0..count).map(|_| TempDir::new().unwrap()));
        let mut servers = Vec::from_iter(data.iter().map(|it| server_on(it.path())));
        let urls = Vec::from_iter(servers.iter().map(|it| it.url()));
        let volume = format!("{kind}{}", urls.join(","));
        succeeds(program("jbodadm").args(["create", &volume]));
        let mount = Mount::start(&volume, &[]);
        fs::write(mount.path("file"), noise(1, 1 << 20)).unwrap();
        mount.unmount();

        let mount = Mount::start(&volume, &["--timeout", "3s", "--cache-size", "0"]);
        let file = File::open(mount.path("file")).unwrap();
        for server in &mut servers {
            server.process.signal(Signal::STOP);
        }
        let began = Instant::now();
        assert_eq!(errno(file.read_at(&mut [0; 4096], 512 << 10)), Errno::IO);
        let waited = began.elapsed();
        let allowed = Duration::from_secs(2)..Duration::from_secs(6);
        assert!(allowed.contains(&waited), "{volume}: {waited:?}");
    }
}

#[test]
fn the_members_of_an_array_keep_unflushed_writes_within_the_cache_size() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let members = Vec::from_iter((0..32).map(|it| local(&data.path().join(it.to_string()))));
    let volume = create(format!("linear:{}", members.join(",")), "8M");
    let mount = Mount::start(&volume, &["--cache-size", "16M"]);
    let (file, part) = (File::create(mount.path("file")).unwrap(), noise(1, 1 << 20));
    let before = mount.process.peak_memory();
    // Overwriting is fast, and leaves the file system little to commit.
    for mebibyte in (0..200).chain(0..200) {
        file.write_all_at(&part, mebibyte << 20).unwrap();
    }
    let grown = (mount.process.peak_memory() - before) >> 20;
    println!("it grew by {grown} MiB");
    assert!(grown < 40, "{grown} MiB");
    drop(file);
    mount.unmount();
}
