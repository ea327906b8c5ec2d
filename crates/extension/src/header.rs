//! The header that opens every frame, in either direction: the classic 8 bytes, and 24 more.

use byteorder::{BigEndian, ByteOrder};
use bytes::{Buf, BufMut, BytesMut};
use jbod_net::WireError;
use jbod_protocol::classic::Opcode;

const LEN: usize = 32;
/// A later version may lengthen the header this far. What this one does not know, it skips.
const LONGEST: usize = 264;

/// Chosen by the client for a request, and echoed in its reply.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Tag(pub u32);

/// A run of bytes, with the disks laid end to end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Span {
    /// Its first byte.
    pub address: u64,
    /// Its length.
    pub len: u64,
}

/// The fixed part of a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    pub(super) opcode: Opcode,
    pub(super) status: u16,
    /// Pairs a reply with its request.
    pub tag: Tag,
    /// The bytes that follow the header. Nothing has checked this number yet.
    pub payload_len: u32,
    pub(super) span: Span,
}

impl Header {
    /// Takes a header off the front of `wire`, if all of one is there.
    pub(super) fn take(wire: &mut BytesMut) -> Result<Option<Self>, WireError> {
        let Some(claimed) = wire.get(..2).map(BigEndian::read_u16) else {
            return Ok(None);
        };
        let len = usize::from(claimed);
        if !(LEN..=LONGEST).contains(&len) {
            return Err(WireError::HeaderLength(claimed));
        }
        let Some(mut rest) = wire.get(2..len) else {
            return Ok(None);
        };
        let header = Self {
            opcode: Opcode(rest.get_u32()),
            status: rest.get_u16(),
            tag: Tag(rest.get_u32()),
            payload_len: rest.get_u32(),
            span: Span {
                address: rest.get_u64(),
                len: rest.get_u64(),
            },
        };
        wire.advance(len);
        Ok(Some(header))
    }

    pub(super) fn to_bytes(self) -> [u8; LEN] {
        let mut bytes = [0; LEN];
        let mut rest = &mut bytes[..];
        rest.put_u16(LEN as u16);
        rest.put_u32(self.opcode.0);
        rest.put_u16(self.status);
        rest.put_u32(self.tag.0);
        rest.put_u32(self.payload_len);
        rest.put_u64(self.span.address);
        rest.put_u64(self.span.len);
        bytes
    }
}
