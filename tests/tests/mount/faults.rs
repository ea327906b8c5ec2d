//! Crashes, servers that go away, full volumes and damage.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, symlink};
use std::path::Path;
use std::thread;

use jbod_tests::*;
use tempfile::TempDir;

use crate::*;

fn free_blocks(mount: &Mount) -> u64 {
    rustix::fs::statvfs(mount.root()).unwrap().f_bfree
}

fn plant_tree(root: &Path) {
    for number in 0..60 {
        let directory = root.join(format!("d{}/e{}", number % 4, number % 3));
        fs::create_dir_all(&directory).unwrap();
        fs::write(
            directory.join(format!("f{number}")),
            noise(number, (number as usize).pow(3)),
        )
        .unwrap();
        symlink(format!("f{number}"), directory.join(format!("l{number}"))).unwrap();
    }
    fs::write(root.join("large"), noise(99, 9_000_001)).unwrap();
}

#[test]
fn what_was_fsynced_survives_killing_both_programs() {
    if !has_fuse() {
        return;
    }
    let original = TempDir::new().unwrap();
    plant_tree(original.path());
    for flags in [&[][..], &["--write-back"], &["--cache-size", "0"]] {
        let data = TempDir::new().unwrap();
        let mut server = stored_server(data.path(), "16M");
        let mut mount = Mount::start(server.url(), flags);
        plant_tree(mount.root());
        File::open(mount.root()).unwrap().sync_all().unwrap();
        server.kill();
        mount.process.stop(Signal::KILL);
        server.restart();
        assert_clean(&server.url());
        assert_same_tree(original.path(), Mount::start(server.url(), flags).root());
    }
}

#[test]
fn a_file_unlinked_while_open_is_freed_after_a_crash() {
    if !has_fuse() {
        return;
    }
    let volume = Local::new();
    let mut mount = volume.mount();
    let empty = free_blocks(&mount);
    let mut file = File::create(mount.path("file")).unwrap();
    fs::remove_file(mount.path("file")).unwrap();
    file.write_all(&noise(1, 4 << 20)).unwrap();
    file.sync_all().unwrap();
    assert!(free_blocks(&mount) <= empty - 1024);
    mount.process.stop(Signal::KILL);
    let mount = volume.mount();
    wait_until("its space is free", || free_blocks(&mount) == empty);
}

#[test]
fn a_full_volume_lets_files_go_and_gets_all_its_space_back() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let server = stored_server(data.path(), "2M");
    let mount = Mount::start(server.url(), &[]);
    let empty = free_blocks(&mount);
    let full = (0..)
        .map(|n| fs::write(mount.path(n.to_string()), noise(n, 700_000)))
        .find(Result::is_err);
    assert_eq!(errno(full.unwrap()), Errno::NOSPC);
    wait_until("the window is written", || {
        bytes_on_disk(data.path()) > 24 << 20
    });
    let filled = bytes_on_disk(data.path());
    assert!(fs::read(mount.path("7")).unwrap() == noise(7, 700_000));
    for entry in fs::read_dir(mount.root()).unwrap() {
        fs::remove_file(entry.unwrap().path()).unwrap();
    }
    wait_until("all space is free", || free_blocks(&mount) == empty);
    wait_until("it is discarded", || {
        bytes_on_disk(data.path()) < filled / 4
    });
    mount.unmount();
    assert_clean(&server.url());
}

#[test]
fn io_waits_for_a_server_that_restarts() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let mut server = stored_server(data.path(), "4M");
    let mount = Mount::start(server.url(), &["--timeout", "2m"]);
    fs::write(mount.path("before"), noise(1, 1 << 20)).unwrap();
    server.kill();
    thread::scope(|scope| {
        scope.spawn(|| write_durably(mount.path("during"), &noise(2, 1 << 20)).unwrap());
        server.restart();
    });
    mount.unmount();
    let mount = Mount::start(server.url(), &[]);
    assert!(fs::read(mount.path("before")).unwrap() == noise(1, 1 << 20));
    assert!(fs::read(mount.path("during")).unwrap() == noise(2, 1 << 20));
}

#[test]
fn calls_fail_past_the_timeout_and_the_mount_still_unmounts() {
    if !has_fuse() {
        return;
    }
    for signal in [Signal::KILL, Signal::STOP] {
        let data = TempDir::new().unwrap();
        let mut server = stored_server(data.path(), "4M");
        let mut mount = Mount::start(server.url(), &["--timeout", "2s"]);
        write_durably(mount.path("before"), b"kept").unwrap();
        server.process.signal(signal);
        assert_eq!(
            errno(write_durably(mount.path("after"), &noise(1, 1 << 20))),
            Errno::IO
        );
        mount.point.unmount();
        assert_eq!(mount.process.wait().code(), Some(1));
        assert!(mount.process.log().contains(&server.url()));
        server.restart();
        assert_clean(&server.url());
        assert_eq!(
            fs::read(Mount::start(server.url(), &[]).path("before")).unwrap(),
            b"kept"
        );
    }
}

#[test]
fn a_mount_goes_on_when_the_server_returns_after_the_timeout() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let mut server = stored_server(data.path(), "4M");
    let mount = Mount::start(server.url(), &["--timeout", "2s"]);
    fs::write(mount.path("before"), noise(1, 1 << 20)).unwrap();
    server.kill();
    assert_eq!(
        errno(write_durably(mount.path("during"), &noise(2, 1 << 20))),
        Errno::IO
    );
    server.restart();
    wait_until("it writes again", || {
        write_durably(mount.path("after"), &noise(3, 1 << 20)).is_ok()
    });
    mount.unmount();
    assert_clean(&server.url());
    assert!(fs::read(Mount::start(server.url(), &[]).path("before")).unwrap() == noise(1, 1 << 20));
}

#[test]
fn a_damaged_block_gives_eio_and_spares_the_rest() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let mut server = stored_server(data.path(), "1M");
    let mount = Mount::start(server.url(), &[]);
    let content = noise(1, 1 << 20);
    fs::write(mount.path("damaged"), &content).unwrap();
    fs::write(mount.path("whole"), noise(2, 50_000)).unwrap();
    mount.unmount();
    assert!(server.process.stop(Signal::TERM).success());
    for entry in fs::read_dir(data.path()).unwrap() {
        let path = entry.unwrap().path();
        let stored = fs::read(&path).unwrap_or_default();
        if let Some(block) = stored
            .chunks(4096)
            .position(|block| *block == content[409_600..413_696])
        {
            File::options()
                .write(true)
                .open(path)
                .unwrap()
                .write_all_at(b"rot", block as u64 * 4096)
                .unwrap();
        }
    }
    server.restart();
    let mount = Mount::start(server.url(), &[]);
    assert_eq!(errno(fs::read(mount.path("damaged"))), Errno::IO);
    assert!(mount.process.log().contains("checksum"));
    let mut rest = vec![0; 500_000];
    File::open(mount.path("damaged"))
        .unwrap()
        .read_exact_at(&mut rest, 500_000)
        .unwrap();
    assert!(rest == content[500_000..1_000_000]);
    assert!(fs::read(mount.path("whole")).unwrap() == noise(2, 50_000));
    write_durably(mount.path("damaged"), &content).unwrap();
    mount.unmount();
}

#[test]
fn a_mount_warns_of_a_server_that_keeps_nothing() {
    if !has_fuse() {
        return;
    }
    let data = TempDir::new().unwrap();
    let servers = [
        (Server::start(["--disk-size", "1M"]), true),
        (stored_server(data.path(), "1M"), false),
    ];
    for (server, is_scratch) in servers {
        let mount = Mount::start(server.url(), &[]);
        assert_eq!(mount.process.log().contains("--data DIR"), is_scratch);
        mount.unmount();
    }
}
