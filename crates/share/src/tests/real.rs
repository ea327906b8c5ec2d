//! A real directory, real sockets and real keys. The clock runs, so nothing here is timed.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jbod_net::tls::Key;
use jbod_source::directory::{DirectoryOptions, DirectorySource};
use jbod_source::{Errno, NewNode, RenameFlags, Source};
use tempfile::{TempDir, tempdir};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::kernel::Kernel;
use super::memory::Memory;
use super::network::{Acceptor, Link};
use super::raw::{Raw, change, name};
use super::rig::{Machine, options};
use crate::client::Role;
use crate::owner::{StateFile, Store};
use crate::wire::*;
use crate::{Client, ClientOptions, Owner, OwnerOptions};

const TIMEOUT: Duration = Duration::from_secs(300);

/// `shared`, with a file beside it that no client may reach.
fn folders() -> TempDir {
    let top = tempdir().unwrap();
    fs::create_dir(top.path().join("shared")).unwrap();
    fs::write(top.path().join("secret"), "secret").unwrap();
    top
}

fn directory(top: &Path) -> Arc<dyn Source> {
    let options = DirectoryOptions {
        attribute_ttl: Duration::from_secs(1),
        block_size: 4096,
        follows_path: true,
    };
    Arc::new(DirectorySource::open(&top.join("shared"), options).unwrap())
}

async fn start(top: &Path, acceptor: &Acceptor) -> Owner {
    let store = Box::new(StateFile::new(&top.join("state"), b"test"));
    let owner = Owner::unreachable(directory(top), store, options(SourceKind::Directory));
    let owner = owner.await.unwrap();
    *acceptor.lock() = Some(Box::new(owner.acceptor()));
    owner
}

async fn listen(top: &Path, key: Option<Key>) -> (Owner, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let options = OwnerOptions {
        key,
        state_dir: top.join("state"),
        ..options(SourceKind::Directory)
    };
    (
        Owner::start(directory(top), listener, options)
            .await
            .unwrap(),
        address,
    )
}

async fn connect(address: &str, key: Option<Key>) -> Result<Client, String> {
    let options = ClientOptions {
        key,
        read_only: false,
        timeout: TIMEOUT,
    };
    Client::connect(address, options)
        .await
        .map_err(|it| it.to_string())
}

#[tokio::test]
async fn nothing_outside_the_shared_directory_is_reached() {
    let (top, acceptor) = (folders(), Acceptor::default());
    symlink("..", top.path().join("shared/up")).unwrap();
    symlink("../secret", top.path().join("shared/out")).unwrap();
    let mode = || {
        fs::metadata(top.path().join("secret"))
            .unwrap()
            .permissions()
    };
    let (_owner, mode_before) = (start(top.path(), &acceptor).await, mode());
    let mut raw = Raw::connect(&*Link::new(&acceptor, Duration::ZERO)).await;
    let (up, out) = (raw.take("up").await, raw.take("out").await);
    let create = |at, new| {
        change(Change::Create {
            at,
            new,
            permissions: 0o666,
            umasked: 0,
            uid: 0,
            gid: 0,
        })
    };
    let paths = ["..", ".", "", "../secret", "up/secret", "/", "a\0"]
        .map(|it| (name(Node::ROOT, it), Errno::INVAL));
    let others = [
        (name(up, "secret"), Errno::NOTDIR),
        (name(Node::ROOT, [b'x'; 256]), Errno::NAMETOOLONG),
    ];
    for (at, errno) in paths.into_iter().chain(others) {
        let (here, kind) = (
            name(Node::ROOT, "out"),
            Kind(jbod_source::Kind::RegularFile),
        );
        for request in [
            Request::Lookup(at.clone()),
            Request::Reclaim {
                node: out,
                file: 0,
                kind,
                at: Some(at.clone()),
                is_open: false,
            },
            create(at.clone(), New::Directory),
            change(Change::Link {
                node: out,
                at: at.clone(),
            }),
            change(Change::Remove {
                at: at.clone(),
                victim: None,
                is_directory: false,
            }),
            change(Change::Rename {
                node: out,
                from: here.clone(),
                to: at.clone(),
                victim: None,
                flags: 0,
            }),
            change(Change::Rename {
                node: out,
                from: at.clone(),
                to: here,
                victim: None,
                flags: 0,
            }),
        ] {
            assert_eq!(raw.refusal(request.clone()).await, errno, "{request:?}");
        }
    }
    let set = |settings| {
        change(Change::SetAttributes {
            node: out,
            settings,
            is_open: false,
        })
    };
    for (request, errno) in [
        (
            Request::Read {
                node: out,
                offset: 0,
                len: 9,
            },
            Errno::INVAL,
        ),
        (
            Request::List {
                node: up,
                reader: 0,
                cookie: 0,
            },
            Errno::NOTDIR,
        ),
        (
            change(Change::Write {
                node: out,
                offset: 0,
            }),
            Errno::INVAL,
        ),
        (
            set(Settings {
                size: Some(0),
                ..Settings::default()
            }),
            Errno::INVAL,
        ),
        (
            set(Settings {
                permissions: Some(0o777),
                ..Settings::default()
            }),
            Errno::OPNOTSUPP,
        ),
        (
            create(name(Node::ROOT, "out"), New::File { opens: true }),
            Errno::EXIST,
        ),
    ] {
        assert_eq!(raw.refusal(request.clone()).await, errno, "{request:?}");
    }
    raw.call(create(name(Node::ROOT, "fifo"), New::Fifo))
        .await
        .unwrap();
    let node = raw.take("fifo").await;
    assert_eq!(
        raw.refusal(Request::Read {
            node,
            offset: 0,
            len: 9
        })
        .await,
        Errno::INVAL
    );
    assert_eq!(
        (fs::read(top.path().join("secret")).unwrap(), mode()),
        (b"secret".into(), mode_before)
    );
    assert_eq!(fs::read_dir(top.path()).unwrap().count(), 3);
}

#[tokio::test]
async fn an_open_file_of_a_directory_is_found_again_after_a_restart() {
    let (top, acceptor) = (folders(), Acceptor::default());
    let owner = start(top.path(), &acceptor).await;
    let client = Client::start(
        Link::new(&acceptor, Duration::ZERO),
        Role::Remote,
        false,
        TIMEOUT,
    );
    let client = Kernel::new(Arc::new(client.await.unwrap()));
    client.make("d", NewNode::Directory).await.unwrap();
    let file = client.put("d/log", b"one").await.unwrap();
    client.rename("d", "e", RenameFlags::empty()).await.unwrap();
    let own_mount = Kernel::new(owner.source());
    own_mount
        .rename("e/log", "e/log.1", RenameFlags::empty())
        .await
        .unwrap();
    own_mount.put("e/log", b"other").await.unwrap();
    *acceptor.lock() = None;
    owner.tasks().join().await;
    let _owner = start(top.path(), &acceptor).await;
    let written = client
        .write(&file, None, b" two")
        .await
        .and(file.file.sync(false).await);
    let found = ["log", "log.1"]
        .map(|it| fs::read_to_string(top.path().join("shared/e").join(it)).unwrap());
    assert_eq!(
        (written, found),
        (Ok(()), ["other".into(), "one two".into()])
    );
}

#[tokio::test]
async fn a_client_without_the_key_learns_nothing_and_is_told_why() {
    let top = folders();
    let [key, other] = ["key", "other"].map(|name| {
        Key::generate(top.path().join(name)).unwrap();
        Key::load(top.path().join(name)).ok()
    });
    let (owner, address) = listen(top.path(), key.clone()).await;
    let (mut socket, mut answer) = (TcpStream::connect(&address).await.unwrap(), Vec::new());
    write_opening(
        &mut socket,
        &Hello {
            session: SessionId(1),
            known: None,
            read_only: false,
            attempt: 0,
        },
    )
    .await
    .unwrap();
    socket.read_to_end(&mut answer).await.unwrap();
    assert_eq!(
        answer,
        [0x15, 3, 3, 0, 2, 2, 116],
        "all that it gets is TLS's alert"
    );
    assert!(
        connect(&address, None)
            .await
            .err()
            .unwrap()
            .contains("requires a key")
    );
    assert!(
        connect(&address, other)
            .await
            .err()
            .unwrap()
            .contains("another key")
    );
    assert_eq!(owner.status().clients.len(), 0);
    let client = Kernel::new(Arc::new(connect(&address, key.clone()).await.unwrap()));
    client.put("f", b"x").await.unwrap();
    client.source.close().await.unwrap();
    assert_eq!(fs::read(top.path().join("shared/f")).unwrap(), b"x");

    let top = folders();
    let (_owner, address) = listen(top.path(), None).await;
    assert!(
        connect(&address, key)
            .await
            .err()
            .unwrap()
            .contains("uses no key")
    );
}

#[tokio::test]
async fn another_version_and_another_protocol_are_named() {
    for (answer, message) in [
        (&b"JBODSHAR\x02\0\0\0"[..], "version 2"),
        (b"SSH-2.0-", "not a share"),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (refused, _socket) = tokio::join!(connect(&address, None), async {
            let (mut socket, _) = listener.accept().await.unwrap();
            socket.write_all(answer).await.map(|()| socket)
        });
        assert!(refused.err().unwrap().contains(message));
    }
    let top = folders();
    let (_owner, address) = listen(top.path(), None).await;
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(b"JBODSHAR\x02\0\0\0").await.unwrap();
    let mut answer = [0; 10];
    socket.read_exact(&mut answer).await.unwrap();
    assert_eq!(&answer, b"JBODSHAR\x01\0");
}

/// Version 1 is for good. Fields and variants are sent by position, and these would move.
#[test]
fn messages_have_the_bytes_that_the_protocols_page_shows() {
    let lookup = ToOwner::Call(CallId(7), Request::Lookup(name(Node::ROOT, "a")));
    assert_eq!(encode(&lookup), [0, 7, 4, 1, 1, b'a']);
    let absent = ToClient::Reply(CallId(7), Err(Errno::NOENT.into()));
    assert_eq!(encode(&absent), [0, 7, 1, 2]);
    let write = change(Change::Write {
        node: Node(5),
        offset: 4096,
    });
    assert_eq!(
        encode(&ToOwner::Call(CallId(8), write)),
        [0, 8, 12, 1, 0, 0, 5, 0x80, 0x20]
    );
}

#[tokio::test(start_paused = true)]
async fn the_sample_ledger_is_read_and_a_later_version_is_refused() {
    let sample = include_bytes!("../../samples/ledger-1");
    let start = async |bytes: &[u8]| {
        let (memory, machine) = (Memory::new(SourceKind::Directory, 0), Machine::default());
        machine.save(Some(bytes.into())).await.unwrap();
        Owner::unreachable(
            Arc::new(memory),
            Box::new(machine),
            options(SourceKind::Directory),
        )
        .await
    };
    let owner = start(sample).await.unwrap();
    Kernel::new(owner.source()).list("").await.unwrap();
    assert_eq!(
        owner.status().evictions,
        1,
        "it has waited for the one client"
    );
    let later = [&sample[..7], &[2], &sample[8..]].concat();
    assert!(
        start(&later)
            .await
            .err()
            .unwrap()
            .to_string()
            .contains("later release")
    );
}
