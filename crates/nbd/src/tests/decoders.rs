//! Damaged conversations, on either side, end in an error or a right answer: no panic, no hang.

use std::time::Duration;

use jbod_device::{Address, Connector, Device, Error, Result};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex, split};
use tokio::time::{sleep, timeout};

use super::raw::{context_data, go_data};
use super::{MIB, cases, extent, memory, plug, remote};
use crate::Options;
use crate::export::shared::Export;
use crate::wire::{
    ALLOCATION, Cookie, Request, answer, chunk, chunk_head, command, option, option_reply,
    option_request, simple_reply,
};

const LONG: Duration = Duration::from_secs(1000);

fn damage(bytes: &mut Vec<u8>, random: &mut fastrand::Rng) {
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len());
        match random.u8(..8) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, random.u8(..)),
            kind => bytes[at] = [0, 255, random.u8(..)][usize::from(kind % 3)],
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_export_outlives_any_damage_to_a_conversation() {
    let mut good = vec![0, 0, 0, 3];
    good.extend(option_request(option::STRUCTURED_REPLY, &[]));
    good.extend(option_request(
        option::SET_META_CONTEXT,
        &context_data(ALLOCATION),
    ));
    good.extend(option_request(option::GO, &go_data("")));
    for command in [1, 0, 7, 6, 4, 3, 2] {
        good.extend(Request::new(command, 4090, 16).encode());
        good.extend(vec![7; if command == command::WRITE { 16 } else { 0 }]);
    }
    let export = Export::new(memory(MIB), Options::default());
    for seed in 0..cases(2000) {
        let mut bytes = good.clone();
        damage(&mut bytes, &mut fastrand::Rng::with_seed(seed));
        let mut stream = plug(&export);
        stream.write_all(&bytes).await.unwrap();
        stream.shutdown().await.unwrap();
        let mut all = Vec::new();
        let ended = timeout(LONG, stream.read_to_end(&mut all)).await;
        assert!(ended.is_ok() && all.starts_with(b"NBDMAGIC"), "seed {seed}");
    }
}

/// A server's side of the best handshake, and its reply to the writer's look at the first bytes.
fn opening() -> [Vec<u8>; 2] {
    let reply = option_reply;
    let context = b"\0\0\0\x05base:allocation";
    let handshake = [
        b"NBDMAGICIHAVEOPT\0\x03".to_vec(),
        reply(option::STRUCTURED_REPLY, answer::ACK, &[]),
        reply(option::SET_META_CONTEXT, answer::META_CONTEXT, context),
        reply(option::SET_META_CONTEXT, answer::ACK, &[]),
        reply(option::GO, answer::INFO, b"\0\0\0\0\0\0\0\x10\0\0\0\x05"),
        reply(
            option::GO,
            answer::INFO,
            b"\0\x03\0\0\0\x01\0\0\x10\0\0\x10\0\0",
        ),
        reply(option::GO, answer::ACK, &[]),
    ];
    [handshake.concat(), hole(1, 0, 24, true)]
}

fn piece(cookie: u64, kind: u16, last: bool, parts: &[&[u8]]) -> Vec<u8> {
    let payload = parts.concat();
    [
        &chunk_head(Cookie(cookie), kind, last, payload.len())[..],
        &payload,
    ]
    .concat()
}

fn hole(cookie: u64, at: u64, len: u32, last: bool) -> Vec<u8> {
    piece(
        cookie,
        chunk::HOLE,
        last,
        &[&at.to_be_bytes(), &len.to_be_bytes()],
    )
}

fn data(at: u64, bytes: &[u8], last: bool) -> Vec<u8> {
    piece(2, chunk::DATA, last, &[&at.to_be_bytes(), bytes])
}

/// Connects to a server that says each of `speeches` a moment after the one before.
async fn listen_to(speeches: Vec<Vec<u8>>) -> Result<Device> {
    let remote = remote(move || {
        let (near, far) = duplex(4096);
        let ((mut source, mut sink), speeches) = (split(far), speeches.clone());
        tokio::spawn(async move {
            for speech in speeches {
                sink.write_all(&speech).await?;
                sleep(Duration::from_millis(1)).await;
            }
            source.read_to_end(&mut Vec::new()).await
        });
        near
    });
    remote.connect().await
}

async fn read_answered_by(chunks: &[Vec<u8>]) -> Result<Vec<u8>> {
    let device = listen_to([&opening()[..], &[chunks.concat()]].concat()).await?;
    Ok(device.read(Address(100), 6).await?.into())
}

#[tokio::test(start_paused = true)]
async fn chunks_in_any_order_make_a_read_only_if_they_cover_it_exactly() {
    let shuffled = [
        data(104, b"ef", false),
        data(100, b"ab", false),
        hole(2, 102, 2, true),
    ];
    assert_eq!(read_answered_by(&shuffled).await.unwrap(), b"ab\0\0ef");
    let huge = chunk_head(Cookie(2), chunk::DATA, true, u32::MAX as usize);
    for (chunks, complaint) in [
        (vec![data(100, b"abcde", true)], "cut short"),
        (vec![simple_reply(Cookie(2), 0).into()], "cut short"),
        (
            vec![data(100, b"abc", false), data(102, b"cde", true)],
            "overlap",
        ),
        (vec![data(99, b"abcdef", true)], "outside"),
        (vec![hole(2, u64::MAX, 6, true)], "outside"),
        (vec![huge.into(), 100u64.to_be_bytes().into()], "outside"),
        (vec![hole(9, 100, 6, true)], "answers no request"),
        (vec![piece(2, 77, true, &[])], "out of place"),
    ] {
        let error = read_answered_by(&chunks).await.unwrap_err();
        let lost = matches!(error, Error::Disconnected { .. });
        assert!(lost && error.to_string().contains(complaint), "{error}");
    }
    let forged = piece(2, chunk::ERROR, true, &[&[0, 0, 0, 5, 0, 3], b"a\nb"]);
    let error = read_answered_by(&[forged]).await.unwrap_err();
    assert!(error.to_string().contains("reports a?b;"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn our_client_outlives_any_damage_to_a_conversation() {
    let status = [5, 4096, 0u32].map(u32::to_be_bytes);
    let mut good = opening().to_vec();
    good.push([data(103, b"def", false), hole(2, 100, 3, true)].concat());
    good.push(piece(
        3,
        chunk::BLOCK_STATUS,
        true,
        &[status.as_flattened()],
    ));
    good.push(piece(4, chunk::ERROR, true, &[&[0, 0, 0, 5, 0, 2], b"no"]));
    for seed in 0..cases(1500) {
        let (mut speeches, mut random) = (good.clone(), fastrand::Rng::with_seed(seed));
        damage(&mut speeches[random.usize(..good.len())], &mut random);
        let calls = async {
            let device = listen_to(speeches).await?;
            assert_eq!(device.read(Address(100), 6).await?.len(), 6);
            let run = device.next_data(extent(0, 8192)).await?;
            assert!(run.is_none_or(|run| run.len > 0 && run.end().0 <= 8192));
            device.flush().await
        };
        if let Err(error) = timeout(LONG, calls).await.unwrap() {
            assert!(!error.to_string().contains('\n'), "seed {seed}");
        }
    }
}
