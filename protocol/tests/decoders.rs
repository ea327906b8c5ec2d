//! Whatever is encoded decodes to itself however it is split, and no bytes panic a decoder.

use std::num::NonZeroU64;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use jbod_extension::{
    Failure, FrameReader, Greeting, Header, MAX_PAYLOAD, Outbox, Reason, Reply, Request, Span, Tag,
};
use jbod_net::{WireError, printable};
use jbod_protocol::classic::{Codec, Edition, Opcode, Packet};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use tokio::io::AsyncRead;
use tokio_util::codec::Decoder;

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap()
        .block_on(future)
}

async fn read_all(source: impl AsyncRead + Unpin) -> Result<Vec<(Header, Bytes)>, WireError> {
    let (mut reader, mut frames) = (FrameReader::new(source, BytesMut::new()), Vec::new());
    while let Some(header) = reader.header().await? {
        frames.push((header, reader.payload(&header, MAX_PAYLOAD).await?));
    }
    Ok(frames)
}

/// Sends the outbox through a pipe that takes `piece` bytes at a time.
fn carry(mut outbox: Outbox, piece: usize) -> Vec<(Header, Bytes)> {
    let (mut near, far) = tokio::io::duplex(piece);
    let send = async move { outbox.send(&mut near).await.unwrap() };
    block_on(async { tokio::join!(send, read_all(far)).1.unwrap() })
}

fn heartbeat() -> Vec<u8> {
    let (mut outbox, mut wire) = (Outbox::default(), Vec::new());
    outbox.push_request(Tag(1), &Request::Heartbeat);
    block_on(outbox.send(&mut wire)).unwrap();
    wire
}

fn packets() -> impl Strategy<Value = Packet> {
    any::<(u32, bool, Option<u8>)>().prop_map(|(opcode, failed, byte)| Packet {
        opcode: Opcode(opcode),
        failed,
        block: byte.map(|byte| std::array::from_fn(|at| byte ^ at as u8)),
    })
}

fn requests() -> impl Strategy<Value = Request> {
    let span = (any::<u64>(), 0..=1u64 << 20).prop_map(|(address, len)| Span { address, len });
    prop_oneof![
        span.clone().prop_map(Request::Read),
        span.clone().prop_map(Request::Discard),
        span.clone().prop_map(Request::NextData),
        span.prop_map(|Span { address, len }| Request::Write {
            address,
            data: (0..len % 12_000).map(|at| (at ^ address) as u8).collect(),
        }),
        (any::<u64>(), "[ -~]{0,40}").prop_map(|(generation, holder)| Request::Acquire {
            resume: NonZeroU64::new(generation),
            holder,
        }),
        Just(Request::Flush),
        Just(Request::Release),
        Just(Request::Heartbeat),
        Just(Request::Status),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(3333),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn classic_packets_survive_any_split(sent in vec(packets(), 0..8), piece in 1..600usize) {
        let (mut wire, mut buffer, mut received) = (Vec::new(), BytesMut::new(), Vec::new());
        sent.iter().for_each(|packet| packet.put(&mut wire));
        for piece in wire.chunks(piece) {
            buffer.extend_from_slice(piece);
            received.extend(std::iter::from_fn(|| Codec.decode(&mut buffer).unwrap()));
        }
        prop_assert_eq!(received, sent);
    }

    #[test]
    fn packets_of_every_edition_survive_any_split(mut edition in select(Edition::ALL), sent in vec(packets(), 0..8), piece in 1..600usize) {
        let (mut wire, mut buffer, mut received) = (Vec::new(), BytesMut::new(), Vec::new());
        sent.iter().for_each(|packet| edition.put(packet, &mut wire));
        for piece in wire.chunks(piece) {
            buffer.extend_from_slice(piece);
            received.extend(std::iter::from_fn(|| edition.decode(&mut buffer).unwrap()));
        }
        prop_assert_eq!(received, sent);
    }

    #[test]
    fn other_classic_lengths_are_refused_from_two_bytes(len: u16) {
        let outcome = Codec.decode(&mut BytesMut::from(&len.to_be_bytes()[..]));
        prop_assert_eq!(outcome.is_ok(), len == 8 || len == 264);
    }

    #[test]
    fn requests_and_replies_survive_any_split(sent in vec(requests(), 0..8), piece in 20..9000usize) {
        let (mut requests, mut replies) = (Outbox::default(), Outbox::default());
        for (tag, request) in (0..).zip(&sent) {
            requests.push_request(Tag(tag), request);
        }
        let (frames, mut outcomes) = (carry(requests, piece), Vec::new());
        prop_assert_eq!(frames.len(), sent.len());
        for ((header, payload), request) in frames.into_iter().zip(sent) {
            prop_assert_eq!(Request::parse(&header, payload.clone()), Ok(request));
            let outcome = match header.tag.0 % 3 {
                0 => Err(Failure::new(Reason::Busy, "someone")),
                len => Ok(Reply { span: Span { address: 5, len: len.into() }, payload }),
            };
            replies.push_reply(&header, outcome.clone());
            outcomes.push((header.tag, outcome));
        }
        let parse = |(header, payload): (Header, _)| (header.tag, Reply::parse(&header, payload));
        prop_assert_eq!(carry(replies, piece).into_iter().map(parse).collect::<Vec<_>>(), outcomes);
    }

    #[test]
    fn a_mangled_frame_never_gives_an_oversized_request(changes in vec((0..96usize, any::<u8>()), 1..6)) {
        let mut wire = heartbeat().repeat(3);
        changes.into_iter().for_each(|(at, byte)| wire[at] = byte);
        for (header, payload) in block_on(read_all(&wire[..])).unwrap_or_default() {
            if let Err(failure) = Reply::parse(&header, payload.clone()) {
                prop_assert!(!failure.detail.contains(char::is_control));
            }
            if let Ok(Request::Read(span)) = Request::parse(&header, payload) {
                prop_assert!(span.len <= MAX_PAYLOAD.into());
            }
        }
    }

    #[test]
    fn a_greeting_is_read_back_unless_its_size_overflows(disks: u32, shift in 0..64u32, identity: u128) {
        let (disk_size, lease) = (1 << shift, Duration::from_secs(10));
        let greeting = Greeting { version: 1, persistent: true, disks, disk_size, identity, lease };
        let parsed = Greeting::parse(&greeting.reply_to(Greeting::opener().opcode)).ok();
        prop_assert_eq!(parsed, disk_size.checked_mul(disks.into()).map(|_| Some(greeting)));
    }

    #[test]
    fn any_bytes_become_one_short_line(bytes in vec(any::<u8>(), 0..700)) {
        let line = printable(&bytes);
        prop_assert!(line.len() <= 512 && !line.contains(char::is_control));
    }
}

#[test]
fn a_refused_opener_means_classic_and_an_echo_is_no_server() {
    let opener = Greeting::opener();
    assert!(opener.block.is_none() && opener.opcode.command().is_none());
    assert_eq!(
        Greeting::parse(&Packet::failure(opener.opcode)).unwrap(),
        None
    );
    assert!(Greeting::parse(&opener).is_err());
}

#[test]
fn a_later_client_is_offered_this_version() {
    assert_eq!(Greeting::version_for(Opcode(32 << 26 | 9)), Some(1));
}

#[test]
fn a_longer_header_is_skipped_and_unknown_flags_are_refused() {
    let mut wire = [heartbeat(), vec![0xff; 8], heartbeat()].concat();
    (wire[1], wire[45]) = (40, 1);
    let frames = block_on(read_all(&wire[..])).unwrap();
    let parse = |at: usize| Request::parse(&frames[at].0, Bytes::new());
    assert_eq!(parse(0), Ok(Request::Heartbeat));
    assert_eq!(parse(1).unwrap_err().reason, Reason::Unsupported);
}

#[test]
fn an_oversized_payload_is_refused_from_its_header() {
    let mut wire = heartbeat();
    wire[12..16].copy_from_slice(&(MAX_PAYLOAD + 1).to_be_bytes());
    assert!(matches!(
        block_on(read_all(&wire[..])),
        Err(WireError::PayloadLength { .. })
    ));
}
