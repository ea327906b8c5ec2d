//! No client can make the export wait or buffer without end, or keep others out.

use std::time::Duration;

use jbod_device::Connector;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout};

use super::raw::Raw;
use super::{MIB, PIPE, exercise, memory, plug, remote};
use crate::Options;
use crate::export::shared::Export;
use crate::wire::command::{FLUSH, READ, WRITE};
use crate::wire::{Request, answer, magic};

#[tokio::test(start_paused = true)]
async fn a_handshake_and_a_started_request_have_deadlines_but_idling_has_none() {
    let export = Export::new(memory(MIB), Options::default());
    let start = Instant::now();
    Raw::greet(plug(&export), 3).await.rest().await;
    assert_eq!(start.elapsed().as_secs(), 10);
    let write = [&Request::new(WRITE, 0, 4096).encode()[..], &[0; 100]].concat();
    for sent in [5, 100] {
        let mut client = Raw::open(plug(&export), false).await;
        sleep(Duration::from_secs(100_000)).await;
        let start = Instant::now();
        client.put(&write[..sent]).await;
        sleep(Duration::from_secs(20)).await;
        client.put(&write[sent..][..1]).await;
        assert_eq!(client.rest().await, b"");
        assert_eq!(start.elapsed().as_secs(), 30);
    }
}

#[tokio::test(start_paused = true)]
async fn a_length_past_the_limit_ends_the_connection_at_once() {
    let export = Export::new(memory(1 << 40), Options::default());
    let start = Instant::now();
    let mut client = Raw::open(plug(&export), false).await;
    client.send(0, Request::new(WRITE, 0, u32::MAX), &[]).await;
    assert_eq!(client.rest().await, b"");
    let mut client = Raw::greet(plug(&export), 3).await;
    client
        .put(&[magic::OPTION.to_be_bytes(), [255; 8]].concat())
        .await;
    assert_eq!(client.rest().await[12..16], answer::TOO_BIG.to_be_bytes());
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_never_reads_is_no_longer_read_from() {
    let export = Export::new(memory(MIB), Options::default());
    for request in [Request::new(READ, 0, 1 << 20), Request::new(FLUSH, 0, 0)] {
        let mut client = Raw::open(plug(&export), true).await;
        let (bytes, mut sent) = (request.encode(), 0);
        while (timeout(Duration::from_secs(1), client.0.write_all(&bytes)).await).is_ok() {
            sent += 1;
            assert!(sent < (2 * PIPE + (128 << 10)) / bytes.len());
        }
        assert_eq!(client.reply().await.errno(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_is_served_at_once_while_others_hold_all_the_shared_room() {
    let export = Export::new(memory(MIB), Options::default());
    let mut stalled = Vec::new();
    for _ in 0..100 {
        let mut client = Raw::open(plug(&export), true).await;
        client.send(0, Request::new(WRITE, 0, 1 << 20), &[1]).await;
        stalled.push(client);
    }
    sleep(Duration::from_secs(1)).await;
    let start = Instant::now();
    let mut reader = Raw::open(plug(&export), true).await;
    let first = reader.call(Request::new(READ, 0, 1 << 20), &[]).await;
    assert!(matches!(first, super::raw::Seen::Chunk { data, .. } if data.len() == 8 + (32 << 10)));
    let device = remote(move || plug(&export)).connect().await.unwrap();
    exercise(&device, 1, 100).await;
    assert_eq!(start.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn forty_clients_that_take_no_replies_leave_a_reader_large_pieces() {
    let export = Export::new(memory(MIB), Options::default());
    let read = Request::new(READ, 0, 1 << 20);
    let mut stalled = Vec::new();
    for _ in 0..40 {
        let mut client = Raw::open(plug(&export), true).await;
        client.put(&read.encode().repeat(20)).await;
        stalled.push(client);
    }
    sleep(Duration::from_secs(1)).await;
    let mut reader = Raw::open(plug(&export), true).await;
    let first = reader.call(read, &[]).await;
    assert!(matches!(first, super::raw::Seen::Chunk { data, .. } if data.len() > 512 << 10));
}

#[tokio::test(start_paused = true)]
async fn connections_that_never_ask_give_way_and_an_idle_machine_keeps_its_disk() {
    let export = Export::new(memory(MIB), Options::default());
    let flush = Request::new(FLUSH, 0, 0);
    let mut machine = Raw::open(plug(&export), false).await;
    assert_eq!(machine.call(flush, &[]).await.errno(), 0);
    let mut crowd = Vec::new();
    for _ in 1..export.max_connections {
        crowd.push(Raw::open(plug(&export), false).await);
    }
    sleep(Duration::from_secs(100_000)).await;

    let newcomer = Raw::open(plug(&export), false).await;
    assert_eq!(crowd.remove(0).rest().await, b"");
    crowd.extend([newcomer, machine]);
    for client in &mut crowd {
        assert_eq!(client.call(flush, &[]).await.errno(), 0);
    }
    assert_eq!(Raw(plug(&export)).rest().await, b"", "all are in use");
    assert_eq!(crowd[0].call(flush, &[]).await.errno(), 0);
}
