//! Packets of 8 or 264 bytes, however the stream splits or joins them.

use byteorder::{BigEndian, ByteOrder};
use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{BLOCK_SIZE, Block, Command, Opcode};
use crate::WireError;

const SHORT: usize = 8;
const LONG: usize = SHORT + BLOCK_SIZE;
/// How a TLS alert and a TLS handshake begin.
const TLS_RECORDS: [u16; 2] = [0x1503, 0x1603];

/// A request or a reply: the two have one form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// What is asked. A reply echoes its request's.
    pub opcode: Opcode,
    /// Whether the return code is other than 0. It means nothing in a request.
    pub failed: bool,
    /// The block, in a packet of 264 bytes.
    pub block: Option<Block>,
}

impl Packet {
    /// A request with no block.
    pub fn request(opcode: impl Into<Opcode>) -> Self {
        Self::success(opcode.into(), None)
    }

    /// A request to write `block` at the position.
    pub fn write(block: Block) -> Self {
        Self::success(Command::WriteBlock.into(), Some(block))
    }

    /// The reply to a request that succeeded.
    pub fn success(opcode: Opcode, block: Option<Block>) -> Self {
        Self {
            opcode,
            failed: false,
            block,
        }
    }

    /// The reply to a request that failed, with a block of zeros where one is due.
    pub fn failure(opcode: Opcode) -> Self {
        let long = opcode.command().is_some_and(Command::replies_with_block);
        Self {
            opcode,
            failed: true,
            block: long.then_some([0; BLOCK_SIZE]),
        }
    }

    /// Appends the packet's bytes.
    pub fn put(&self, wire: &mut impl BufMut) {
        wire.put_u16(if self.block.is_some() { LONG } else { SHORT } as u16);
        wire.put_u32(self.opcode.0);
        wire.put_i16(-i16::from(self.failed));
        if let Some(block) = &self.block {
            wire.put_slice(block);
        }
    }
}

/// Frames [`Packet`]s, for clients and servers alike.
#[derive(Debug, Clone, Copy, Default)]
pub struct Codec;

impl Decoder for Codec {
    type Item = Packet;
    type Error = WireError;

    fn decode(&mut self, wire: &mut BytesMut) -> Result<Option<Packet>, WireError> {
        let Some(claimed) = wire.get(..2).map(BigEndian::read_u16) else {
            return Ok(None);
        };
        let len = usize::from(claimed);
        if TLS_RECORDS.contains(&claimed) {
            return Err(WireError::PeerWantsKey);
        }
        if len != SHORT && len != LONG {
            return Err(WireError::PacketLength(claimed));
        }
        let Some(bytes) = wire.get(..len) else {
            return Ok(None);
        };
        let packet = Packet {
            opcode: Opcode(BigEndian::read_u32(&bytes[2..])),
            failed: BigEndian::read_u16(&bytes[6..]) != 0,
            block: bytes[SHORT..].try_into().ok(),
        };
        wire.advance(len);
        Ok(Some(packet))
    }
}

impl Encoder<Packet> for Codec {
    type Error = WireError;

    fn encode(&mut self, packet: Packet, wire: &mut BytesMut) -> Result<(), WireError> {
        packet.put(wire);
        Ok(())
    }
}
