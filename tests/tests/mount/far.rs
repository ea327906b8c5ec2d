//! A server that is a long round trip away.

use std::fs;
use std::io::Read;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use jbod_tests::*;

use crate::*;

const ROUND_TRIP: Duration = Duration::from_millis(100);

fn forward(mut from: TcpStream, mut to: TcpStream, delay: Duration) {
    let (sender, receiver) = mpsc::channel::<(Instant, Vec<u8>)>();
    to.set_nodelay(true).unwrap();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            _ = sender.send((Instant::now() + delay, buffer[..len].to_vec()));
        }
    });
    thread::spawn(move || {
        for (due, bytes) in receiver {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            _ = to.write_all(&bytes);
        }
        _ = to.shutdown(Shutdown::Write);
    });
}

/// The name of a relay that delays the server's replies.
fn far_from(server: &Server) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let name = format!("jbod://{}", listener.local_addr().unwrap());
    let address = server.url().replace("jbod://", "");
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            if let Ok(server) = TcpStream::connect(&address) {
                let copies = (client.try_clone().unwrap(), server.try_clone().unwrap());
                forward(copies.0, copies.1, Duration::ZERO);
                forward(server, client, ROUND_TRIP);
            }
        }
    });
    name
}

#[test]
fn writes_wait_for_the_server_only_if_asked_to_and_fsync_covers_them() {
    if !has_fuse() {
        return;
    }
    for (flags, files) in [(&[][..], 100), (&["--sync-writes"], 10)] {
        let server = Server::start(["--disk-size", "4M"]);
        let mut mount = Mount::start(far_from(&server), flags);
        let began = Instant::now();
        for number in 0..files {
            fs::write(mount.path(number.to_string()), noise(number, 3000)).unwrap();
        }
        let round_trips = began.elapsed().div_duration_f64(ROUND_TRIP) as u64;
        assert_eq!(round_trips >= files, !flags.is_empty(), "{round_trips}");
        write_durably(mount.path("last"), &noise(0, 5 << 20)).unwrap();
        mount.process.stop(Signal::KILL);

        let mount = Mount::start(server.url(), &[]);
        assert!(fs::read(mount.path("last")).unwrap() == noise(0, 5 << 20));
        for number in 0..files {
            assert!(fs::read(mount.path(number.to_string())).unwrap() == noise(number, 3000));
        }
        mount.unmount();
    }
}

#[test]
fn a_small_write_and_its_fsync_take_one_round_trip() {
    if !has_fuse() {
        return;
    }
    let server = Server::start(["--disk-size", "4M"]);
    let mut mount = Mount::start(far_from(&server), &[]);
    let time = |number| {
        let began = Instant::now();
        write_durably(mount.path(format!("{number}")), &noise(number, 3000)).unwrap();
        began.elapsed()
    };
    // A busy machine can only make it slower.
    assert!((0..20).map(time).min().unwrap() < 2 * ROUND_TRIP);
    mount.process.stop(Signal::KILL);
    let mount = Mount::start(server.url(), &[]);
    assert!(fs::read(mount.path("19")).unwrap() == noise(19, 3000));
    mount.unmount();
}
