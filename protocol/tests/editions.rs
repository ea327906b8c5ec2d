//! Each edition's opcodes and packets, and the probes that tell a server's edition.

use std::io::Cursor;

use bytes::BytesMut;
use jbod_net::WireError;
use jbod_protocol::classic::{
    BlockId, Command, DiskId, Edition, Header, Opcode, Operation, Packet, probe, signature,
};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_util::codec::Decoder;

/// The packets in `wire` when it comes `piece` bytes at a time, and the bytes left if none is bad.
fn decode(mut edition: Edition, wire: &[u8], piece: usize) -> (Vec<Packet>, Option<usize>) {
    let (mut buffer, mut packets) = (BytesMut::new(), Vec::new());
    for piece in wire.chunks(piece) {
        buffer.extend_from_slice(piece);
        while let Some(decoded) = edition.decode(&mut buffer).transpose() {
            let Ok(packet) = decoded else {
                return (packets, None);
            };
            packets.push(packet);
        }
    }
    (packets, Some(buffer.len()))
}

/// Mostly the bytes that headers are made of, so that a run gets past its first packet.
fn likely_bytes() -> impl Strategy<Value = Vec<u8>> {
    let word = prop_oneof![Just([0, 8]), Just([1, 8]), Just([0, 0]), any::<[u8; 2]>()];
    vec(word, 0..600).prop_map(|words| words.concat())
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(3333),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_bytes_decode_alike_however_they_are_split(edition in select(Edition::ALL), wire in likely_bytes(), piece in 1..300usize) {
        prop_assert_eq!(decode(edition, &wire, piece), decode(edition, &wire, usize::MAX));
    }

    #[test]
    fn no_bytes_are_malformed_under_the_short_header(wire in vec(any::<u8>(), 0..2000)) {
        let (packets, left) = decode(Edition::D, &wire, usize::MAX);
        let mut at = 0;
        for packet in packets {
            prop_assert_eq!(&packet.opcode.0.to_be_bytes(), &wire[at..at + 4]);
            prop_assert_eq!(packet.block.is_some(), wire[at + 4] & 2 != 0);
            at += if packet.block.is_some() { 261 } else { 5 };
        }
        prop_assert_eq!(left, Some(wire.len() - at));
        prop_assert!(wire.len() - at < 261);
    }

    #[test]
    fn fields_are_read_back_whatever_the_reserved_bits(edition in select(Edition::ALL), which: Index, disk in 0..16u8, block: u8, noise: u32) {
        let reserved = match edition {
            Edition::A => 0x003f_ff00,
            Edition::B => 0x0000_3fff,
            Edition::C => 0x000f_ffc0,
            _ => 0xfffc_0000,
        };
        let sent = (*which.get(edition.operations()), DiskId::new(disk).unwrap(), BlockId(block));
        let opcode = edition.opcode(sent.0, sent.1, sent.2).unwrap();
        prop_assert_eq!(opcode.0 & reserved, 0);
        let fields = edition.fields(Opcode(opcode.0 | noise & reserved));
        prop_assert_eq!((fields.operation.unwrap(), fields.disk, fields.block), sent);
    }

    #[test]
    fn an_opcodes_own_methods_are_those_of_edition_a(bits: u32) {
        let (opcode, fields) = (Opcode(bits), Edition::A.fields(Opcode(bits)));
        prop_assert_eq!(
            (fields.id, fields.command(), fields.disk, fields.block),
            (opcode.command_id(), opcode.command(), opcode.disk(), opcode.block())
        );
    }

    #[test]
    fn a_server_that_refuses_one_probe_and_then_babbles_has_no_edition(rest in likely_bytes()) {
        let says = |bytes: &[u8]| tokio::io::join(Cursor::new(bytes.to_vec()), tokio::io::sink());
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        for refusal in [&[][..], &[0, 8, 0xfc, 0x3f, 1]] {
            let first = says(&[refusal, &rest].concat());
            let identified = probe::identify(first, async { Ok(says(&rest)) });
            prop_assert!(runtime.block_on(identified).is_err());
        }
    }
}

#[test]
fn each_edition_has_the_vendors_opcode_for_a_sign() {
    let (disk, block) = (DiskId::new(3).unwrap(), BlockId(200));
    let sign = |edition: &Edition| edition.opcode(Command::SignBlock, disk, block).unwrap().0;
    assert_eq!(
        Edition::ALL.iter().map(sign).collect::<Vec<_>>(),
        [0x18c000c8, 0x3c818000, 0xc8300006, 0x83c8, 0x8c83, 0x320c8]
    );
    assert_eq!(Edition::C.opcode(Operation::Grant, disk, block), None);
}

/// A server that takes a byte at a time, and passes on each operation that it is asked.
fn server(mut edition: Edition, signs: bool, asked: &UnboundedSender<Operation>) -> DuplexStream {
    let ((near, mut far), asked) = (tokio::io::duplex(300), asked.clone());
    tokio::spawn(async move {
        let mut wire = BytesMut::new();
        while let Ok(byte) = far.read_u8().await {
            wire.extend([byte]);
            let Some(Packet { opcode, .. }) = edition.decode(&mut wire)? else {
                continue;
            };
            let fields = edition.fields(opcode);
            fields.operation.inspect(|&it| asked.send(it).unwrap());
            let is_sign = fields.command() == Some(Command::SignBlock);
            let text = signs.then(|| signature(fields.disk, fields.block, &[0; 256]));
            let reply = Packet {
                opcode,
                failed: !(is_sign && signs),
                block: is_sign.then(|| text.unwrap_or([0; 256])),
            };
            let mut bytes = Vec::new();
            edition.put(&reply, &mut bytes);
            for byte in bytes {
                far.write_u8(byte).await?;
                tokio::task::yield_now().await;
            }
        }
        Ok::<(), WireError>(())
    });
    near
}

#[tokio::test]
async fn the_probes_find_each_edition_and_ask_it_for_nothing_but_a_sign() {
    for &edition in Edition::ALL {
        for signs in [true, false] {
            let (asked, mut heard) = unbounded_channel();
            let connect = || server(edition, signs, &asked);
            let identified = probe::identify(connect(), async { Ok(connect()) });
            let (found, mut stream) = identified.await.unwrap();
            match edition {
                Edition::D | Edition::E if !signs => assert_eq!(found.to_string(), "D or E"),
                _ => assert_eq!(found.as_slice(), [edition]),
            }
            for &needed in Edition::ALL {
                let report = probe::report_mismatch(&mut stream, edition.header(), needed);
                report.await.unwrap();
            }
            let tolerates_tls = probe::tolerates_tls(connect()).await.unwrap();
            assert_eq!(tolerates_tls, edition.header() == Header::Long);
            while let Ok(operation) = heard.try_recv() {
                assert_eq!(operation, Command::SignBlock.into());
                assert_ne!(edition, Edition::A);
            }
        }
    }
}

#[tokio::test]
async fn an_echo_is_no_server() {
    let (near, far) = tokio::io::duplex(64);
    let (mut source, mut sink) = tokio::io::split(far);
    tokio::spawn(async move { tokio::io::copy(&mut source, &mut sink).await });
    let identified = probe::identify(near, std::future::pending()).await;
    assert!(matches!(identified, Err(WireError::NotJbod)));
}
