//! The exchange that switches a connection to the extension. The vendor's server survives it.

use std::time::Duration;

use bytes::{Buf, BufMut};
use jbod_net::WireError;
use jbod_protocol::classic::{BLOCK_SIZE, Opcode, Packet};

use super::VERSION;

const OPEN: u8 = 32;
const MAGIC: u64 = u64::from_be_bytes(*b"JBOD-EXT");

/// What a server says of itself when a client opens the extension.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Greeting {
    /// The version that both sides now speak: the lower of their two newest.
    pub version: u8,
    /// Whether the disks outlive the server.
    pub persistent: bool,
    /// The number of disks.
    pub disks: u32,
    /// The bytes on each.
    pub disk_size: u64,
    /// Drawn at random when the disks were made.
    pub identity: u128,
    /// How long a writer may be silent before another can take its place.
    pub lease: Duration,
}

impl Greeting {
    /// The request for a greeting. It has no block, and offers [`VERSION`].
    pub fn opener() -> Packet {
        Packet::request(crate::opcode(OPEN, VERSION.into()))
    }

    /// The version to speak, if `opcode` opens the extension and offers one.
    pub fn version_for(opcode: Opcode) -> Option<u8> {
        let offered = opcode.block().0;
        (opcode.command_id() == OPEN && offered > 0).then_some(offered.min(VERSION))
    }

    /// The reply to the opener `opcode`.
    pub fn reply_to(&self, opcode: Opcode) -> Packet {
        let mut block = [0; BLOCK_SIZE];
        let mut rest = &mut block[..];
        rest.put_u64(MAGIC);
        rest.put_u8(self.version);
        rest.put_uint(self.persistent.into(), 3);
        rest.put_u32(self.disks);
        rest.put_u64(self.disk_size);
        rest.put_u128(self.identity);
        rest.put_u32(self.lease.as_millis().try_into().unwrap_or(u32::MAX));
        Packet::success(opcode, Some(block))
    }

    /// Reads the reply to [`opener`](Self::opener). `None` means that the server is classic only.
    pub fn parse(reply: &Packet) -> Result<Option<Self>, WireError> {
        if reply.opcode != Self::opener().opcode {
            return Err(WireError::Greeting);
        }
        if reply.failed {
            return Ok(None);
        }
        let mut rest = &reply.block.as_ref().ok_or(WireError::Greeting)?[..];
        let magic = rest.get_u64();
        let greeting = Self {
            version: rest.get_u8(),
            persistent: rest.get_uint(3) & 1 != 0,
            disks: rest.get_u32(),
            disk_size: rest.get_u64(),
            identity: rest.get_u128(),
            lease: Duration::from_millis(rest.get_u32().into()),
        };
        let sized = greeting.disk_size.checked_mul(greeting.disks.into());
        if magic != MAGIC || !(1..=VERSION).contains(&greeting.version) || sized.is_none() {
            return Err(WireError::Greeting);
        }
        Ok(Some(greeting))
    }

    /// The bytes on all disks together.
    pub fn size(&self) -> u64 {
        self.disk_size.saturating_mul(self.disks.into())
    }
}
