//! Packets in both header forms, however the stream splits or joins them.

use byteorder::{BigEndian, ByteOrder};
use bytes::{Buf, BufMut, BytesMut};
use jbod_net::WireError;
use tokio_util::codec::{Decoder, Encoder};

use super::opcode::{Command, Opcode};
use super::{BLOCK_SIZE, Block};

/// The bits of a short header's last byte.
const FAILED: u8 = 1;
const HAS_BLOCK: u8 = 2;
/// How a TLS alert and a TLS handshake begin.
const TLS_RECORDS: [u16; 2] = [0x1503, 0x1603];

/// A request or a reply: the two have one form.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Packet {
    /// What is asked. A reply echoes its request's.
    pub opcode: Opcode,
    /// Whether the command failed. It means nothing in a request.
    pub failed: bool,
    /// The block, if one follows the header.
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

    /// Appends the packet's bytes, with the 8-byte header.
    pub fn put(&self, wire: &mut impl BufMut) {
        Header::Long.put(self, wire);
    }
}

/// What comes before a packet's block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Header {
    /// 8 bytes: the packet's length, the opcode and a return code.
    Long,
    /// 5 bytes: the opcode and flags. No bytes are malformed in this form.
    Short,
}

impl Header {
    fn len(self) -> usize {
        match self {
            Self::Long => 8,
            Self::Short => 5,
        }
    }

    pub(super) fn put(self, packet: &Packet, wire: &mut impl BufMut) {
        let block = packet.block.as_ref().map_or(&[][..], |block| block);
        match self {
            Self::Long => {
                wire.put_u16((self.len() + block.len()) as u16);
                wire.put_u32(packet.opcode.0);
                wire.put_i16(-i16::from(packet.failed));
            }
            Self::Short => {
                let flag = |bit, is_set| if is_set { bit } else { 0 };
                wire.put_u32(packet.opcode.0);
                wire.put_u8(flag(FAILED, packet.failed) | flag(HAS_BLOCK, !block.is_empty()));
            }
        }
        wire.put_slice(block);
    }

    /// Takes the first packet off `wire`, once all of it is there.
    pub(super) fn take(self, wire: &mut BytesMut) -> Result<Option<Packet>, WireError> {
        let Some(bytes) = self.packet_len(wire)?.and_then(|len| wire.get(..len)) else {
            return Ok(None);
        };
        let (opcode, failed) = match self {
            Self::Long => (&bytes[2..], BigEndian::read_u16(&bytes[6..]) != 0),
            Self::Short => (bytes, bytes[4] & FAILED != 0),
        };
        let packet = Packet {
            opcode: Opcode(BigEndian::read_u32(opcode)),
            failed,
            block: bytes[self.len()..].try_into().ok(),
        };
        wire.advance(bytes.len());
        Ok(Some(packet))
    }

    /// The length of the packet that `wire` begins with, once there is enough of it to tell.
    fn packet_len(self, wire: &[u8]) -> Result<Option<usize>, WireError> {
        let (bare, full) = (self.len(), self.len() + BLOCK_SIZE);
        match (self, wire) {
            (Self::Long, &[high, low, ..]) => match u16::from_be_bytes([high, low]) {
                len if [bare, full].contains(&len.into()) => Ok(Some(len.into())),
                len if TLS_RECORDS.contains(&len) => Err(WireError::PeerWantsKey),
                len => Err(WireError::PacketLength(len)),
            },
            (Self::Short, &[_, _, _, _, flags, ..]) => {
                Ok(Some(if flags & HAS_BLOCK == 0 { bare } else { full }))
            }
            _ => Ok(None),
        }
    }
}

/// Frames [`Packet`]s with the 8-byte header, for clients and servers alike.
#[derive(Debug, Clone, Copy, Default)]
pub struct Codec;

impl Decoder for Codec {
    type Item = Packet;
    type Error = WireError;

    fn decode(&mut self, wire: &mut BytesMut) -> Result<Option<Packet>, WireError> {
        Header::Long.take(wire)
    }
}

impl Encoder<Packet> for Codec {
    type Error = WireError;

    fn encode(&mut self, packet: Packet, wire: &mut BytesMut) -> Result<(), WireError> {
        packet.put(wire);
        Ok(())
    }
}
