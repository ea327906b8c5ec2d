//! Many clients, and clients that are idle, slow, greedy or wrong.

use std::time::Duration;

use futures_util::future::join_all;
use jbod_source::{Errno, LockKind, NewNode};
use tokio::io::AsyncWriteExt;

use super::heap;
use super::network::Link;
use super::raw::{Raw, change, name};
use super::rig::{Rig, options, pass, timed};
use crate::client::{Dial, DialError, Role};
use crate::wire::*;
use crate::{Client, OwnerOptions};

const MIB: isize = 1 << 20;

async fn raw(rig: &Rig) -> Raw {
    Raw::connect(&*Link::new(&rig.acceptor, Duration::ZERO)).await
}

/// The owner serves a good client at once.
async fn assert_unharmed(rig: &Rig) {
    let working = async {
        let client = rig.connect().await;
        client.put("good/f", b"x").await.unwrap();
        assert_eq!(client.cat("good/f").await.unwrap(), "x");
        client.unlink("good/f").await.unwrap();
        client.source.close().await.unwrap();
    };
    assert!(timed(working).await.1 < Duration::from_millis(100));
}

async fn rig_with_a_file() -> Rig {
    let rig = Rig::new(SourceKind::Volume, 0).await;
    let kernel = rig.own_mount().unwrap();
    kernel.make("good", NewNode::Directory).await.unwrap();
    kernel.put("f", &vec![1; MOST_DATA]).await.unwrap();
    rig
}

/// The same, with a shared lease on the root, so that others can pass through it.
async fn reader_of_the_file(rig: &Rig) -> (Raw, Node) {
    let mut raw = raw(rig).await;
    raw.call(Request::Acquire(vec![(Node::ROOT, Mode::Shared)]))
        .await
        .unwrap();
    let Ok(Reply::Found(found)) = raw.call(Request::Lookup(name(Node::ROOT, "f"))).await else {
        panic!("it was not found");
    };
    raw.acquire(found.node).await;
    (raw, found.node)
}

#[tokio::test(start_paused = true)]
async fn a_hundred_clients_work_at_once_in_memory_that_does_not_grow() {
    let rig = Rig::new(SourceKind::Directory, 0).await;
    rig.own_mount().unwrap().create("log").await.unwrap();
    let start = heap::in_use();
    let clients = join_all((0..100).map(|_| rig.connect())).await;
    let mut sizes = Vec::new();
    for _ in 0..3 {
        let working = clients.iter().zip(0u8..).map(async |(client, number)| {
            let path = format!("{number}");
            if client.walk(&path).await.is_err() {
                client.create(&path).await.unwrap();
            }
            let (own, log) = (
                client.open(&path).await.unwrap(),
                client.open("log").await.unwrap(),
            );
            client.write(&own, Some(0), &[number; 4096]).await.unwrap();
            client.flock(&log, LockKind::Read).await.unwrap();
            client.write(&log, None, &[number]).await.unwrap();
            client.flock(&log, LockKind::Unlock).await.unwrap();
            client.sync().await.unwrap();
        });
        join_all(working).await;
        sizes.push(heap::in_use() - start);
    }
    println!("heap of the owner and 100 clients after each round: {sizes:?}");
    assert!(
        sizes[2] < 32 * MIB && sizes[2] - sizes[1] < MIB,
        "{sizes:?}"
    );
    let mut log = rig.memory.content("log").unwrap();
    log.sort();
    assert!(log.into_iter().eq((0..100).flat_map(|number| [number; 3])));
    let status = rig.owner().status();
    assert_eq!((status.clients.len(), status.evictions), (100, 0));
    assert!(status.clients.iter().all(|it| it.bytes_written == 3 * 4097));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_takes_no_replies_holds_little_memory_and_is_dropped() {
    let rig = rig_with_a_file().await;
    let ((mut greedy, node), start) = (reader_of_the_file(&rig).await, heap::in_use());
    let read = Request::Read {
        node,
        offset: 0,
        len: MOST_DATA as u32,
    };
    for _ in 0..MOST_CALLS - 1 {
        greedy.send(read.clone(), &[]).await;
    }
    pass(100).await;
    // The link's own buffers are in this too.
    assert!(
        heap::in_use() - start < 48 * MIB,
        "{}",
        heap::in_use() - start
    );
    assert_unharmed(&rig).await;
    for _ in 0..2 {
        greedy.send(read.clone(), &[]).await;
    }
    pass(100).await;
    assert_eq!(rig.owner().status().evictions, 1);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_renews_but_ignores_a_recall_is_dropped_within_one_lease() {
    let rig = rig_with_a_file().await;
    let ((mut deaf, _), other) = (reader_of_the_file(&rig).await, rig.connect().await);
    let renewing = async {
        while deaf.send(Request::Renew, &[]).await && deaf.reply().await.is_some() {
            pass(500).await;
        }
    };
    let ((read, time), ()) = tokio::join!(timed(other.cat("f")), renewing);
    assert!(read.is_ok() && time < Duration::from_secs(10), "{time:?}");
}

#[tokio::test(start_paused = true)]
async fn idle_slow_and_oversized_requests_end_only_their_own_connection() {
    let rig = rig_with_a_file().await;
    let link = Link::new(&rig.acceptor, Duration::ZERO);
    let (mut idle, mut slow) = (link.dial().await.unwrap(), raw(&rig).await);
    slow.connection.writer.write_all(&[9, 0, 0]).await.unwrap();
    assert_unharmed(&rig).await;
    for (message, data, received) in [
        (u32::MAX, 0, 0),
        (MOST_REQUEST as u32 + 1, 0, 0),
        (1, MOST_DATA as u32 + 1, 0),
        (0, 0, 7),
    ] {
        let (mut wrong, header) = (
            raw(&rig).await,
            Header {
                message,
                data,
                received,
            },
        );
        wrong
            .connection
            .writer
            .write_all(&header.to_bytes())
            .await
            .unwrap();
        let (reply, time) = timed(wrong.reply()).await;
        assert!(reply.is_none() && time.is_zero());
    }
    assert!(slow.reply().await.is_none() && idle.reader.array::<1>().await.is_err());
    assert_unharmed(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_node_is_reached_only_through_a_reference_and_changed_only_under_a_lease() {
    let rig = rig_with_a_file().await;
    let (mut holder, node) = reader_of_the_file(&rig).await;
    let mut stranger = raw(&rig).await;
    let read = |offset, len| Request::Read { node, offset, len };
    assert_eq!(stranger.refusal(read(0, 1)).await, Errno::STALE);
    assert_eq!(
        stranger
            .refusal(Request::Acquire(vec![(node, Mode::Shared)]))
            .await,
        Errno::STALE
    );
    assert_eq!(
        stranger
            .refusal(Request::Lookup(name(Node::ROOT, "f")))
            .await,
        Errno::PROTO
    );
    let removal = Change::Remove {
        at: name(Node::ROOT, "f"),
        victim: None,
        is_directory: false,
    };
    assert_eq!(holder.refusal(change(removal)).await, Errno::PROTO);
    assert_eq!(holder.refusal(read(0, u32::MAX)).await, Errno::INVAL);
    assert_eq!(
        holder
            .refusal(Request::Acquire(vec![(node, Mode::Shared); 2]))
            .await,
        Errno::INVAL
    );
    holder
        .send(
            change(Change::Write {
                node,
                offset: u64::MAX,
            }),
            b"x",
        )
        .await;
    assert_eq!(holder.reply().await.unwrap().err(), Some(Errno::FBIG));
    let lock = |start, end| {
        let (owner, mode) = (
            LockOwner {
                is_flock: false,
                number: 0,
            },
            Some(Mode::Shared),
        );
        Request::Lock {
            node,
            lock: Lock {
                owner,
                mode,
                start,
                end,
                pid: 0,
            },
            waits: false,
        }
    };
    assert_eq!(holder.refusal(lock(5, 5)).await, Errno::INVAL);
    for number in 0..1 << 14 {
        holder.send(lock(2 * number, 2 * number + 1), &[]).await;
        for _ in 0..if number % 256 == 255 { 256 } else { 0 } {
            holder.reply().await.unwrap().unwrap();
        }
    }
    assert_eq!(holder.refusal(lock(1 << 40, 1 << 41)).await, Errno::NOLCK);
    assert_unharmed(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_read_only_owner_refuses_a_client_that_tries_anyway() {
    let rig = rig_with_a_file().await;
    rig.own_mount().unwrap().sync().await.unwrap();
    rig.kill().await;
    rig.start_with(OwnerOptions {
        read_only: true,
        ..options(rig.kind)
    })
    .await;
    let mut raw = raw(&rig).await;
    let node = raw.take("f").await;
    assert_eq!(
        raw.refusal(change(Change::Write { node, offset: 0 })).await,
        Errno::ROFS
    );
}

#[tokio::test(start_paused = true)]
async fn a_full_owner_says_so_and_takes_the_place_of_a_dead_client() {
    let rig = Rig::new(SourceKind::Directory, 0).await;
    drop(join_all((0..256).map(|_| raw(&rig))).await);
    let link = Link::new(&rig.acceptor, Duration::ZERO);
    let connect = || Client::start(link.clone(), Role::Remote, false, LEASE);
    assert!(matches!(connect().await, Err(DialError::Full)));
    pass(9_000).await;
    assert!(connect().await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn garbage_and_mangled_requests_harm_nobody() {
    let rig = rig_with_a_file().await;
    let scale = std::env::var("JBOD_TEST_SCALE").map_or(1, |it| it.parse().unwrap());
    for seed in 0..60 * scale {
        let mut random = fastrand::Rng::with_seed(seed);
        let (mut raw, node) = reader_of_the_file(&rig).await;
        let settings = Settings {
            size: Some(9),
            modified: Some(Some(std::time::UNIX_EPOCH.into())),
            ..Settings::default()
        };
        let owner = LockOwner {
            is_flock: true,
            number: 1,
        };
        let requests = [
            Request::Read {
                node,
                offset: 1,
                len: 300,
            },
            Request::List {
                node: Node::ROOT,
                reader: 1,
                cookie: 1,
            },
            Request::Lookup(name(Node::ROOT, "f")),
            Request::Xattr(node, b"user.x".into()),
            Request::Reclaim {
                node,
                file: 3,
                kind: Kind(jbod_source::Kind::RegularFile),
                at: None,
                is_open: true,
            },
            Request::TestLock(
                node,
                Lock {
                    owner,
                    mode: None,
                    start: 0,
                    end: 9,
                    pid: 1,
                },
            ),
            change(Change::Write { node, offset: 300 }),
            change(Change::SetAttributes {
                node,
                settings,
                is_open: true,
            }),
        ];
        for _ in 0..30 {
            let request = requests[random.usize(..requests.len())].clone();
            let mut message = encode(&ToOwner::Call(CallId(1), request));
            let (place, byte) = (
                random.usize(2..message.len()),
                random.u8(..) >> random.u8(..8),
            );
            message[place] = byte;
            fuzz(&message);
            fuzz(&Vec::from_iter(
                (0..random.usize(..200)).map(|_| random.u8(..) >> random.u8(..8)),
            ));
            if decode::<ToOwner>(&message).is_ok() || random.u8(..30) == 0 {
                raw.send_frame(&message, b"data").await;
            }
        }
        raw.send_frame(&encode(&ToOwner::Goodbye), &[]).await;
        while raw.reply().await.is_some() {}
    }
    assert_unharmed(&rig).await;
}

#[tokio::test(start_paused = true)]
async fn a_hello_that_comes_late_does_not_displace_a_later_one() {
    let rig = rig_with_a_file().await;
    let link = Link::new(&rig.acceptor, Duration::ZERO);
    let greet = async |attempt| {
        let mut connection = link.dial().await.unwrap();
        let hello = Hello {
            session: SessionId(1),
            known: None,
            read_only: false,
            attempt,
        };
        write_opening(&mut connection.writer, &hello).await.unwrap();
        read_opening::<Greeting>(&mut connection.reader)
            .await
            .map(|_| connection)
    };
    let (later, earlier) = (greet(2).await, greet(1).await);
    assert!(later.is_ok() && earlier.is_err() && rig.owner().status().clients[0].is_connected);
}
