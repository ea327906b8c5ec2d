//! A busy mount is frozen and replaced, and wakes with its writes still on their way.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::thread;

use jbod_tests::{Mount, Process, Signal, has_fuse, noise, program, succeeds, wait_until};

use crate::{Export, create};

/// Set on the way to the export, it keeps what is sent, from the next large write on.
#[derive(Default)]
struct Relay {
    armed: bool,
    held: Option<(Vec<u8>, TcpStream)>,
}

impl Relay {
    fn start(export: &Export) -> (String, Arc<Mutex<Self>>) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("nbd://{}", listener.local_addr().unwrap());
        let (relay, address) = (Arc::<Mutex<Self>>::default(), export.address.clone());
        let shared = relay.clone();
        thread::spawn(move || -> io::Result<()> {
            loop {
                let (near, far) = (listener.accept()?.0, TcpStream::connect(&address)?);
                let (mut to, mut from, relay) =
                    (near.try_clone()?, far.try_clone()?, shared.clone());
                thread::spawn(move || Self::forward(&relay, near, far));
                thread::spawn(move || {
                    let _ = io::copy(&mut from, &mut to);
                    to.shutdown(Shutdown::Write)
                });
            }
        });
        (url, relay)
    }

    fn forward(relay: &Mutex<Self>, mut near: TcpStream, mut far: TcpStream) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 20];
        while let Ok(len @ 1..) = near.read(&mut buffer) {
            let mut relay = relay.lock().unwrap();
            if relay.armed && buffer[..len].ends_with(&[b'y', b'\n'].repeat(2048)) {
                (relay.armed, relay.held) = (false, Some((Vec::new(), far.try_clone()?)));
            }
            match &mut relay.held {
                Some((held, _)) => held.extend_from_slice(&buffer[..len]),
                None => far.write_all(&buffer[..len])?,
            }
        }
        far.shutdown(Shutdown::Write)
    }
}

#[test]
fn a_frozen_mount_that_wakes_after_a_takeover_changes_no_file() {
    if !has_fuse() {
        return;
    }
    let scratch = tempfile::tempdir().unwrap();
    let export = Export::start(&create(scratch.path()), &[]);
    let (url, relay) = Relay::start(&export);
    let mut old = Mount::start(url, &[]);
    let content = scratch.path().join("content");
    fs::write(&content, b"y\n".repeat(4 << 20)).unwrap();
    relay.lock().unwrap().armed = true;
    let _copy = Process::start(Command::new("cp").arg(content).arg(old.path("old")));
    wait_until("a write is held up", || {
        relay.lock().unwrap().held.is_some()
    });
    old.process.signal(Signal::STOP);

    let new = Mount::start(export.url(), &[]);
    let _ = fs::remove_file(new.path("old"));
    let data = noise(1, 16 << 20);
    fs::write(new.path("new"), &data).unwrap();
    File::open(new.path("new")).unwrap().sync_all().unwrap();

    let mut relay = relay.lock().unwrap();
    let (held, mut far) = relay.held.take().unwrap();
    far.write_all(&held).unwrap();
    drop(relay);
    old.process.signal(Signal::CONT);
    old.process.wait_for_log("another writer has taken over");

    new.unmount();
    succeeds(program("cachefs").args(["fsck", &export.url()]));
    let again = Mount::start(export.url(), &[]);
    assert!(fs::read(again.path("new")).unwrap() == data);
    assert!(export.process.log().contains("has been replaced"));
    again.unmount();
}
