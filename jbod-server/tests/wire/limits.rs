//! The limits on connections, sizes and time.

use std::time::Duration;

use bytes::Bytes;
use jbod_extension::{Reason, Request, Span};
use jbod_protocol::classic::Command::{Mount, ReadBlock, SignBlock};
use jbod_server::Options;
use tokio::io::AsyncWriteExt;

use crate::{Classic, Extended, scratch, serve, span, write};

fn impatient() -> Options {
    let mut options = Options::default();
    options.deadline = Duration::from_millis(200);
    options
}

fn unhurried() -> Options {
    let mut options = Options::default();
    options.deadline = Duration::from_secs(3600);
    options
}

fn large_read() -> Request {
    Request::Read(span(0, 1 << 20))
}

/// Returns once the server, which runs on this thread, can do no more: only then does a paused
/// clock move.
async fn wait_idle() {
    tokio::time::pause();
    for _ in 0..500 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    tokio::time::resume();
}

#[tokio::test]
async fn the_oldest_idle_connection_gives_way_and_the_writer_never_does() {
    let mut options = Options::default();
    options.max_connections = 3;
    let address = serve(scratch(), options).await;
    let (mut writer, mut others) = (Classic::connect(address).await, Vec::new());
    assert!(writer.succeeds(Mount).await);
    for _ in 0..3 {
        others.push(Classic::connect(address).await);
        assert!(others.last_mut().unwrap().succeeds(SignBlock).await);
    }
    others[0].closed().await;
    assert!(writer.succeeds(ReadBlock).await && others[1].succeeds(SignBlock).await);
}

#[tokio::test]
async fn a_packet_that_is_begun_must_be_finished_but_idleness_is_allowed() {
    let address = serve(scratch(), impatient()).await;
    let (mut idle, mut classic) = (
        Classic::connect(address).await,
        Classic::connect(address).await,
    );
    let mut extended = Extended::connect(address).await;
    classic.0.write_all(&[1, 8, 0]).await.unwrap();
    extended.sink.write_all(&[0, 32, 0]).await.unwrap();
    classic.closed().await;
    assert!(matches!(extended.frames.header().await, Ok(None)));
    assert!(idle.succeeds(Mount).await);
}

#[tokio::test]
async fn a_client_that_never_reads_is_slowed_until_it_does() {
    const READS: usize = 200;
    let enclosure = scratch();
    let mut client = Extended::writer(serve(enclosure.clone(), unhurried()).await).await;
    for _ in 0..READS {
        client.send(1, &large_read()).await.unwrap();
    }
    client.send(2, &write(0, 1)).await.unwrap();
    wait_idle().await;
    assert_eq!(enclosure.read(0, 1).await.unwrap(), [0][..], "it read on");
    for _ in 0..=READS {
        client.reply().await.1.unwrap();
    }
    assert_eq!(enclosure.read(0, 1).await.unwrap(), [7][..]);
}

#[tokio::test]
async fn a_client_that_never_reads_is_dropped_after_the_deadline() {
    let address = serve(scratch(), impatient()).await;
    let mut client = Extended::writer(address).await;
    while client.send(1, &large_read()).await.is_ok() {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    Extended::writer(address).await;
}

#[tokio::test]
async fn a_payload_past_the_limit_ends_the_connection_and_writes_nothing() {
    let enclosure =
        jbod_enclosure::Enclosure::scratch(jbod_enclosure::Geometry::new(1, 1 << 30).unwrap());
    let mut client = Extended::writer(serve(enclosure.clone(), Options::default()).await).await;
    let _ = client.send(1, &write(0, (1 << 20) + 1)).await;
    assert!(!matches!(client.frames.header().await, Ok(Some(_))));
    assert_eq!(enclosure.next_data(0, 1 << 30).await.unwrap(), None);
}

#[tokio::test]
async fn connections_that_never_speak_give_way_before_an_older_reader() {
    let mut options = Options::default();
    options.max_connections = 8;
    let address = serve(scratch(), options).await;
    let (mut reader, mut mute) = (Extended::connect(address).await, Vec::new());
    for _ in 0..30 {
        mute.push(Classic::connect(address).await);
    }
    mute[20].closed().await;
    reader.call(Request::Status).await.unwrap();
}

#[tokio::test]
async fn readers_that_take_no_replies_hold_up_no_other_read() {
    let (enclosure, mut deaf) = (scratch(), Vec::new());
    let content = Bytes::from_iter((0..1 << 20).map(|at| (at % 251) as u8));
    let writer = enclosure.acquire("the test", None).await.unwrap();
    writer.write(0, content.clone()).await.unwrap();
    let address = serve(enclosure, unhurried()).await;
    for _ in 0..40 {
        let mut client = Extended::connect(address).await;
        for _ in 0..16 {
            client.send(1, &large_read()).await.unwrap();
        }
        deaf.push(client);
    }
    wait_idle().await;

    let spans = [span(0, 64 << 10), span(0, 1 << 20), span(777, 700_001)];
    let mut client = Extended::connect(address).await;
    let reads = async {
        for (tag, span) in (0..).zip(spans) {
            client.send(tag, &Request::Read(span)).await.unwrap();
        }
        for _ in spans {
            let (tag, reply) = client.reply().await;
            let Span { address, len } = spans[tag as usize];
            assert!(reply.unwrap().payload == content[address as usize..][..len as usize]);
        }
        let outside = client.call(Request::Read(span(1, 1 << 20))).await;
        assert_eq!(outside, Err(Reason::OutOfRange));
        // They have lost nothing themselves.
        for _ in 0..16 {
            assert!(deaf[39].reply().await.1.unwrap().payload == content);
        }
    };
    let in_time = tokio::time::timeout(Duration::from_secs(60), reads).await;
    in_time.expect("the reads were starved");
}
