//! Any bytes to the decoders of both header forms, whole and in pieces.
#![no_main]

use bytes::BytesMut;
use jbod_protocol::classic::{Edition, Packet};
use tokio_util::codec::Decoder;

/// The packets, and how many bytes are left over unless some were no packet.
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

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    let (piece, wire) = (usize::from(input.0) + 1, input.1);
    for &edition in Edition::ALL {
        let (packets, left) = decode(edition, wire, usize::MAX);
        assert_eq!(decode(edition, wire, piece), (packets.clone(), left));
        let mut again = Vec::new();
        for packet in &packets {
            edition.put(packet, &mut again);
        }
        assert!(left.is_none_or(|left| again.len() + left == wire.len()));
        assert_eq!(decode(edition, &again, piece), (packets, Some(0)));
    }
});
