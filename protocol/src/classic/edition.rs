//! The vendor's six wire editions. Each is one row of [`Edition::layout`]: a header form, the
//! places of the opcode's fields, and the numbering of the commands.

use std::fmt;
use std::str::FromStr;

use bytes::{BufMut, BytesMut};
use jbod_net::WireError;
use tokio_util::codec::{Decoder, Encoder};

use super::opcode::{BlockId, Command, DiskId, Opcode};
use super::packet::{Header, Packet};

/// How a classic client and its server write their packets. Both must have the same one: most
/// opcodes of one edition are MOUNT in another.
///
/// It is also the codec of its packets. [`Codec`](super::Codec), and the methods of [`Opcode`] and
/// [`Packet`], are those of edition A.
///
/// ```
/// use jbod_protocol::classic::{BlockId, Command, DiskId, Edition, Packet};
///
/// let edition: Edition = "d".parse()?;
/// let disk = DiskId::new(3).expect("there are 16 disks");
/// let sign = edition.opcode(Command::SignBlock, disk, BlockId(200)).expect("all can sign");
/// let mut wire = Vec::new();
/// edition.put(&Packet::request(sign), &mut wire);
/// assert_eq!(wire, [0x00, 0x00, 0x83, 0xc8, 0]);
/// # Ok::<(), jbod_protocol::classic::EditionError>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Edition {
    /// The 8-byte header, with the command in bits 26-31.
    #[default]
    A,
    /// The 8-byte header, with the command in bits 14-19.
    B,
    /// The 8-byte header, with the command in bits 0-5.
    C,
    /// The 5-byte header, with the command in bits 12-17 and the disk in bits 8-11.
    D,
    /// The 5-byte header, with the command in bits 12-17 and the disk in bits 0-3.
    E,
    /// The 5-byte header, with the command in bits 0-5.
    F,
}

/// `command`, `disk` and `block` are the lowest bits of fields of 6, 4 and 8 bits.
struct Layout {
    header: Header,
    command: u32,
    disk: u32,
    block: u32,
    operations: &'static [Operation],
}

const WITHOUT_PERMISSION: &[Operation] = &[
    Operation::Device(Command::Mount),
    Operation::Device(Command::Unmount),
    Operation::Device(Command::SeekToDisk),
    Operation::Device(Command::SeekToBlock),
    Operation::Device(Command::ReadBlock),
    Operation::Device(Command::WriteBlock),
    Operation::Device(Command::SignBlock),
];

const WITH_PERMISSION: &[Operation] = &[
    Operation::Device(Command::Mount),
    Operation::Device(Command::Unmount),
    Operation::Device(Command::SeekToDisk),
    Operation::Device(Command::SeekToBlock),
    Operation::Device(Command::ReadBlock),
    Operation::Grant,
    Operation::Revoke,
    Operation::Device(Command::WriteBlock),
    Operation::Device(Command::SignBlock),
];

impl Edition {
    /// Every edition, in order.
    pub const ALL: &[Self] = &[Self::A, Self::B, Self::C, Self::D, Self::E, Self::F];

    fn layout(self) -> Layout {
        let (header, command, disk, block, operations) = match self {
            Self::A => (Header::Long, 26, 22, 0, WITHOUT_PERMISSION),
            Self::B => (Header::Long, 14, 28, 20, WITHOUT_PERMISSION),
            Self::C => (Header::Long, 0, 20, 24, WITHOUT_PERMISSION),
            Self::D => (Header::Short, 12, 8, 0, WITH_PERMISSION),
            Self::E => (Header::Short, 12, 0, 4, WITH_PERMISSION),
            Self::F => (Header::Short, 0, 6, 10, WITH_PERMISSION),
        };
        Layout {
            header,
            command,
            disk,
            block,
            operations,
        }
    }

    /// The form of its packets.
    pub fn header(self) -> Header {
        self.layout().header
    }

    /// What it can be asked, in the order of the command ids.
    pub fn operations(self) -> &'static [Operation] {
        self.layout().operations
    }

    /// The opcode with these fields and no reserved bit, unless this edition lacks the operation.
    pub fn opcode(
        self,
        operation: impl Into<Operation>,
        disk: DiskId,
        block: BlockId,
    ) -> Option<Opcode> {
        let (layout, operation) = (self.layout(), operation.into());
        let id = layout.operations.iter().position(|&it| it == operation)?;
        Some(Opcode(
            (id as u32) << layout.command
                | u32::from(disk.get()) << layout.disk
                | u32::from(block.0) << layout.block,
        ))
    }

    /// What `opcode` means in this edition.
    pub fn fields(self, opcode: Opcode) -> Fields {
        let layout = self.layout();
        let id = (opcode.0 >> layout.command) as u8 & 0x3f;
        Fields {
            id,
            operation: layout.operations.get(usize::from(id)).copied(),
            disk: DiskId::from_low_bits(opcode.0 >> layout.disk),
            block: BlockId((opcode.0 >> layout.block) as u8),
        }
    }

    /// Appends the packet's bytes.
    pub fn put(self, packet: &Packet, wire: &mut impl BufMut) {
        self.header().put(packet, wire);
    }
}

impl Decoder for Edition {
    type Item = Packet;
    type Error = WireError;

    fn decode(&mut self, wire: &mut BytesMut) -> Result<Option<Packet>, WireError> {
        self.header().take(wire)
    }
}

impl Encoder<Packet> for Edition {
    type Error = WireError;

    fn encode(&mut self, packet: Packet, wire: &mut BytesMut) -> Result<(), WireError> {
        self.put(&packet, wire);
        Ok(())
    }
}

impl fmt::Display for Edition {
    /// Its capital letter.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}

impl FromStr for Edition {
    type Err = EditionError;

    /// Its letter, in either case.
    fn from_str(text: &str) -> Result<Self, EditionError> {
        let is_named = |edition: &&Self| edition.to_string().eq_ignore_ascii_case(text);
        Self::ALL.iter().find(is_named).copied().ok_or(EditionError)
    }
}

/// A text that names no [`Edition`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("there is no such edition; use a, b, c, d, e or f")]
#[non_exhaustive]
pub struct EditionError;

/// The editions that a peer may speak, for all that is known of it. It prints as `D, E or F`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Candidates(Vec<Edition>);

impl Candidates {
    /// The editions that `fits` accepts.
    pub fn matching(fits: impl FnMut(&Edition) -> bool) -> Self {
        Self(Edition::ALL.iter().copied().filter(fits).collect())
    }

    /// The editions, in order.
    pub fn as_slice(&self) -> &[Edition] {
        &self.0
    }
}

impl fmt::Display for Candidates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, edition) in self.0.iter().enumerate() {
            let joint = match index {
                0 => "",
                _ if index + 1 == self.0.len() => " or ",
                _ => ", ",
            };
            write!(f, "{joint}{edition}")?;
        }
        Ok(())
    }
}

/// What a request can ask in some edition.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Operation {
    /// A command that every edition has.
    Device(Command),
    /// Grants the permission that a write needs in editions D, E and F. It is free.
    Grant,
    /// Takes that permission back. It is free.
    Revoke,
}

impl Operation {
    /// The vendor's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Device(command) => command.name(),
            Self::Grant => "JBOD_WRITE_PERMISSION",
            Self::Revoke => "JBOD_REVOKE_WRITE_PERMISSION",
        }
    }
}

impl From<Command> for Operation {
    fn from(command: Command) -> Self {
        Self::Device(command)
    }
}

/// An opcode as one edition reads it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fields {
    /// The number in the command field, from 0 to 63.
    pub id: u8,
    /// What that number asks, if the edition defines it.
    pub operation: Option<Operation>,
    /// The disk field.
    pub disk: DiskId,
    /// The block field.
    pub block: BlockId,
}

impl Fields {
    /// The command, if it is one that every edition has.
    pub fn command(self) -> Option<Command> {
        match self.operation? {
            Operation::Device(command) => Some(command),
            Operation::Grant | Operation::Revoke => None,
        }
    }
}
