//! The classic client against a flat array of bytes, and against servers that misbehave.

use std::time::Duration;

use futures_util::{SinkExt, StreamExt};
use jbod_enclosure::{ClassicSession, Enclosure, Geometry};
use jbod_protocol::classic::Command;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::codec::Framed;

use super::*;
use crate::Address;

async fn mounted(cache_entries: Option<usize>, write_back: bool) -> Mdadm {
    let options = ClassicOptions {
        cache_entries,
        write_back,
        ..ClassicOptions::default()
    };
    let mut mdadm = Mdadm::embedded(options).unwrap();
    mdadm.mount().await.unwrap();
    mdadm
}

#[tokio::test]
async fn queued_and_awaited_transfers_agree_with_a_flat_array_under_every_cache() {
    for seed in 0..24 {
        let mut random = fastrand::Rng::with_seed(seed as u64);
        let options = ClassicOptions {
            cache_entries: [None, Some(2), Some(9)][seed % 3],
            policy: ["lru", "fbr", "fifo", "s3-fifo"][seed % 4].parse().unwrap(),
            write_back: seed < 12,
            pipeline: seed % 5 != 0,
            edition: Some(Edition::ALL[seed / 4]),
            ..ClassicOptions::default()
        };
        let mut mdadm = Mdadm::embedded(options).unwrap();
        mdadm.mount().await.unwrap();
        // These straddle the border of disks 0 and 1.
        let (base, mut model) = (Address(62 << 10), [0; 5 << 10]);
        for _ in 0..200 {
            let grain = if random.bool() { 256 } else { 1 };
            let start = random.usize(..4096 / grain) * grain;
            let part = &mut model[start..][..random.usize(..=1024 / grain) * grain];
            let at = base + start as u64;
            match random.u8(..5) {
                0..2 => mdadm.queue_read(at, part.len()).unwrap(),
                2..4 => {
                    random.fill(part);
                    mdadm.queue_write(at, part).await.unwrap();
                }
                _ => {
                    let mut buffer = vec![0; part.len()];
                    mdadm.read(at, &mut buffer).await.unwrap();
                    assert!(buffer == part, "seed {seed}");
                }
            }
        }
    }
}

#[tokio::test]
async fn no_needless_seek_or_read_is_sent() {
    let mut mdadm = mounted(None, false).await;
    for (at, len, cost) in [
        (0, 512, 200 + 200),
        (512, 1, 100 + 50 + 200),
        (1000, 100, 100 + 100 + 50 + 200 + 200),
        (65_280, 512, 50 + 200 + 500 + 200),
        (3 << 16, 256, 500 + 200),
    ] {
        let before = mdadm.usage().cost;
        mdadm.write(Address(at), &vec![1; len]).await.unwrap();
        assert_eq!(mdadm.usage().cost - before, cost, "{len} bytes at {at}");
    }
}

#[tokio::test(start_paused = true)]
async fn dirty_blocks_are_written_in_a_run_when_evicted_or_old() {
    let mut mdadm = mounted(Some(3), true).await;
    for block in [1, 2, 0, 1, 2, 0] {
        mdadm.write(Address(block * 256), &[1; 256]).await.unwrap();
    }
    assert_eq!(mdadm.usage().cost, 1000);
    mdadm.write(Address(768), &[1; 256]).await.unwrap();
    assert_eq!(mdadm.usage().cost, 1600);
    tokio::time::advance(Duration::from_secs(30)).await;
    mdadm.read(Address(768), &mut [0]).await.unwrap();
    assert_eq!(mdadm.usage().cost, 1800);
}

/// A client of a server that answers each 8 bytes with the next of `replies`, and then is silent.
fn scripted(replies: &[&'static [u8]]) -> Mdadm {
    let (near, mut far) = tokio::io::duplex(4096);
    let replies = replies.to_vec();
    tokio::spawn(async move {
        for reply in replies {
            far.read_u64().await?;
            far.write_all(reply).await?;
        }
        far.read_to_end(&mut Vec::new()).await
    });
    Mdadm::over(near, "scripted", ClassicOptions::default()).unwrap()
}

const MOUNTED: &[u8] = &[0, 8, 0, 0, 0, 0, 0, 0];

#[tokio::test(start_paused = true)]
async fn a_silent_or_confused_server_fails_the_call_and_all_later_ones() {
    for (reply, words) in [
        (&b""[..], "no answer in 30s"),
        (b"HTTP/1.1 400", "JBOD packets have 8 or 264"),
        (MOUNTED, "matches no request"),
        (&[0, 8, 0x10, 0, 0, 0, 0, 0], "has no block"),
        (&[0, 8, 0x10, 0, 0, 0, 255, 255], "refused JBOD_READ_BLOCK"),
    ] {
        let mut mdadm = scripted(&[MOUNTED, reply]);
        mdadm.mount().await.unwrap();
        let first = mdadm.read(Address(0), &mut [0]).await.unwrap_err();
        let later = mdadm.flush().await.unwrap_err();
        assert!(first.to_string().contains(words), "{first}");
        assert_eq!(first.to_string(), later.to_string());
    }
}

#[tokio::test]
async fn a_refused_mount_can_be_tried_again() {
    let mut mdadm = scripted(&[&[0, 8, 0, 0, 0, 0, 255, 255], MOUNTED]);
    let Err(ClassicError::Refused { command, .. }) = mdadm.mount().await else {
        panic!("the mount was not refused");
    };
    assert_eq!(command, Command::Mount);
    mdadm.mount().await.unwrap();
}

/// The vendor's server of edition D serves one client at a time, and keeps its permission.
#[tokio::test]
async fn a_server_that_an_earlier_client_left_granted_is_identified_and_written() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        let disks = Enclosure::scratch(Geometry::CLASSIC);
        let mut session = ClassicSession::new(disks, "any").with_edition(Edition::D);
        loop {
            let mut packets = Framed::new(listener.accept().await.unwrap().0, Edition::D);
            while let Some(Ok(request)) = packets.next().await {
                packets.send(session.execute(&request).await).await.unwrap();
            }
        }
    });
    for byte in [1, 2] {
        let options = ClassicOptions {
            identify: true,
            ..ClassicOptions::default()
        };
        let (mut mdadm, mut read) = (Mdadm::connect(&address, options).await.unwrap(), [0]);
        assert_eq!(mdadm.edition(), Edition::D);
        mdadm.mount().await.unwrap();
        mdadm.write(Address(70_000), &[byte]).await.unwrap();
        mdadm.read(Address(70_000), &mut read).await.unwrap();
        assert_eq!(read, [byte]);
        mdadm.unmount().await.unwrap();
    }
}

#[tokio::test]
async fn a_server_that_is_only_just_starting_is_waited_for() {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    let late = async {
        tokio::time::sleep(Duration::from_millis(60)).await;
        socket.listen(1).unwrap()
    };
    let connect = Mdadm::connect(&address, ClassicOptions::default());
    tokio::join!(connect, late).0.unwrap();
}
