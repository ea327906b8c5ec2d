//! A program that reads a whole tree has it fetched in batches, and no other pays for that.

use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{fs, thread};

use jbod_tests::*;

use crate::*;

const FILES: usize = 600;

fn content(number: usize) -> Vec<u8> {
    noise(number as u64, [500, 3000, 9000, 40_000][number % 4])
}

fn name(number: usize) -> String {
    format!("{}/{}/{number}", number / 100, number / 10 % 10)
}

/// A server whose volume has the tree.
fn planted() -> Server {
    let server = Server::start(["--disk-size", "16M"]);
    let mount = Mount::start(server.url(), &[]);
    for number in 0..FILES {
        let path = mount.path(name(number));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content(number)).unwrap();
    }
    mount.unmount();
    server
}

/// A slow way to `server`, and the count of the times that a client has sent something over it.
fn relay(server: &Server) -> (String, Arc<AtomicUsize>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("jbod://{}", listener.local_addr().unwrap());
    let (address, trips) = (server.address, Arc::<AtomicUsize>::default());
    let counted = trips.clone();
    thread::spawn(move || {
        for mut near in listener.incoming().flatten() {
            let mut far = TcpStream::connect(address).unwrap();
            let [mut to, mut from] = [&near, &far].map(|it| it.try_clone().unwrap());
            let _ = (near.set_nodelay(true), far.set_nodelay(true));
            thread::spawn(move || io::copy(&mut from, &mut to));
            let (trips, mut buffer) = (counted.clone(), vec![0; 1 << 20]);
            thread::spawn(move || {
                while let Ok(len @ 1..) = near.read(&mut buffer) {
                    trips.fetch_add(1, Ordering::SeqCst);
                    thread::sleep(Duration::from_millis(10));
                    let _ = far.write_all(&buffer[..len]);
                }
                far.shutdown(Shutdown::Write)
            });
        }
    });
    (url, trips)
}

/// Calls `visit` with each file and its number, in the order of `grep -r`.
fn walk(directory: &Path, visit: &mut impl FnMut(PathBuf, usize)) {
    for entry in Vec::from_iter(fs::read_dir(directory).unwrap().flatten()) {
        match entry.file_type().unwrap().is_dir() {
            true => walk(&entry.path(), visit),
            false => visit(
                entry.path(),
                entry.file_name().to_str().unwrap().parse().unwrap(),
            ),
        }
    }
}

#[test]
fn a_tree_takes_far_fewer_round_trips_than_it_has_files() {
    if !has_fuse() {
        return;
    }
    let server = planted();
    let (url, trips) = relay(&server);
    let mount = Mount::start(url, &["--read-only"]);
    let (before, mut files) = (trips.load(Ordering::SeqCst), 0);
    walk(mount.root(), &mut |path, number| {
        assert!(fs::read(path).unwrap() == content(number));
        files += 1;
    });
    let trips = trips.load(Ordering::SeqCst) - before;
    assert!(files == FILES && trips < FILES / 4, "{files} {trips}");
    let bytes: usize = (0..FILES).map(|number| content(number).len()).sum();
    assert_eq!(mount.fetched(), bytes);
}

#[test]
fn a_reader_of_one_listed_file_has_nothing_else_fetched() {
    if !has_fuse() {
        return;
    }
    let server = planted();
    let mount = Mount::start(server.url(), &[]);
    walk(mount.root(), &mut |_, _| {});
    fs::read(mount.path(name(1))).unwrap();
    assert_eq!(mount.fetched(), content(1).len());
}

#[test]
fn files_that_change_ahead_of_a_scan_are_read_as_they_are_now() {
    if !has_fuse() {
        return;
    }
    let server = planted();
    for size in ["0", "2M", "64M"] {
        let mount = Mount::start(server.url(), &["--cache-size", size]);
        let mut order = Vec::new();
        walk(mount.root(), &mut |path, number| order.push((path, number)));
        let changed = |number: usize| [size.as_bytes(), &content(number + 1)].concat();
        for pair in order.chunks(2).take(100) {
            fs::write(&pair[1].0, changed(pair[1].1)).unwrap();
            assert!(fs::read(&pair[0].0).unwrap() == content(pair[0].1));
            let file = File::open(&pair[1].0).unwrap();
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            assert!(fs::read(&pair[1].0).unwrap() == changed(pair[1].1));
        }
        mount.unmount();
    }
}
