//! Members against a real server on loopback, a real directory, and peers that misbehave.

mod contract;
mod peers;
mod reconnecting;

use jbod_enclosure::{Enclosure, Geometry};
use jbod_member::{Key, Member, Options, Role};
use tokio::net::TcpListener;

const SIZE: u64 = 1 << 40;

fn scratch() -> Enclosure {
    Enclosure::scratch(Geometry::new(16, SIZE / 16).unwrap())
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

/// Serves until the test ends.
async fn serve(enclosure: Enclosure, key: Option<Key>) -> String {
    let ((listener, address), mut options) = (listen().await, jbod_server::Options::default());
    options.key = key;
    tokio::spawn(jbod_server::run(
        listener,
        enclosure,
        options,
        std::future::pending::<()>(),
    ));
    address
}

fn options(role: Role, key: Option<Key>) -> Options {
    let mut options = Options::default();
    (options.role, options.key, options.create) = (role, key, Some(SIZE));
    options
}

fn writer_of(address: &str) -> Member {
    Member::remote(address, &Options::default()).unwrap()
}

fn new_key() -> Key {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("key");
    Key::generate(&path)
        .and_then(|()| Key::load(&path))
        .unwrap()
}
