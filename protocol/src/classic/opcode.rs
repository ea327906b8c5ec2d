//! The 32-bit opcode and its fields. Every bit pattern is an opcode; not every one is a command.

use std::fmt;

use super::{BLOCK_SIZE, DISK_SIZE, DISKS};

const COMMAND_SHIFT: u32 = 26;
const DISK_SHIFT: u32 = 22;

/// One of the 16 disks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DiskId(u8);

impl DiskId {
    /// The disk with this number, if there is one.
    pub fn new(number: u8) -> Option<Self> {
        (usize::from(number) < DISKS).then_some(Self(number))
    }

    pub(super) fn from_low_bits(bits: u32) -> Self {
        Self(bits as u8 & 0xf)
    }

    /// Every disk, in order.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..DISKS as u8).map(Self)
    }

    /// Its number, from 0 to 15.
    pub fn get(self) -> u8 {
        self.0
    }

    /// Where one of its blocks starts, with the disks laid end to end.
    pub fn address_of(self, block: BlockId) -> u64 {
        (usize::from(self.0) * DISK_SIZE + usize::from(block.0) * BLOCK_SIZE) as u64
    }
}

/// One of a disk's 256 blocks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u8);

impl BlockId {
    /// Every block of a disk, in order.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (0..=u8::MAX).map(Self)
    }

    /// The next block, or `None` past the end of the disk.
    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }
}

/// A command that every edition has. Its `Display` is the vendor's name, such as `JBOD_MOUNT`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Command {
    /// Gets ready to serve, at position (0, 0). The vendor's server also erases every disk.
    Mount = 0,
    /// Ends the mount.
    Unmount = 1,
    /// Moves to block 0 of the opcode's disk.
    SeekToDisk = 2,
    /// Moves to the opcode's block of the current disk.
    SeekToBlock = 3,
    /// Reads the block at the position, and moves to the next.
    ReadBlock = 4,
    /// Writes the block at the position, and moves to the next.
    WriteBlock = 5,
    /// Gives the [`signature`](super::signature) of the opcode's block. Needs no mount.
    SignBlock = 6,
}

impl Command {
    const ALL: [Self; 7] = [
        Self::Mount,
        Self::Unmount,
        Self::SeekToDisk,
        Self::SeekToBlock,
        Self::ReadBlock,
        Self::WriteBlock,
        Self::SignBlock,
    ];

    /// What the vendor's device charges for it.
    pub fn cost(self) -> u64 {
        match self {
            Self::Mount | Self::Unmount => 1000,
            Self::SeekToDisk => 500,
            Self::SeekToBlock => 50,
            Self::ReadBlock => 100,
            Self::WriteBlock => 200,
            Self::SignBlock => 0,
        }
    }

    /// Whether its reply carries a block, which it then does even on failure.
    pub fn replies_with_block(self) -> bool {
        matches!(self, Self::ReadBlock | Self::SignBlock)
    }

    /// The vendor's name for it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Mount => "JBOD_MOUNT",
            Self::Unmount => "JBOD_UNMOUNT",
            Self::SeekToDisk => "JBOD_SEEK_TO_DISK",
            Self::SeekToBlock => "JBOD_SEEK_TO_BLOCK",
            Self::ReadBlock => "JBOD_READ_BLOCK",
            Self::WriteBlock => "JBOD_WRITE_BLOCK",
            Self::SignBlock => "JBOD_SIGN_BLOCK",
        }
    }
}

impl fmt::Display for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A command, a disk and a block. These methods place them as edition A does: in bits 26-31, 22-25
/// and 0-7. [`Edition`](super::Edition) has every layout.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Opcode(pub u32);

impl Opcode {
    /// An opcode with every field given.
    pub fn new(command: Command, disk: DiskId, block: BlockId) -> Self {
        Self::with_id(
            command as u8,
            u32::from(disk.0) << DISK_SHIFT | u32::from(block.0),
        )
    }

    fn with_id(id: u8, fields: u32) -> Self {
        Self(u32::from(id) << COMMAND_SHIFT | fields)
    }

    /// Moves to block 0 of `disk`.
    pub fn seek_to_disk(disk: DiskId) -> Self {
        Self::new(Command::SeekToDisk, disk, BlockId(0))
    }

    /// Moves to `block` of the current disk.
    pub fn seek_to_block(block: BlockId) -> Self {
        Self::new(Command::SeekToBlock, DiskId(0), block)
    }

    /// The number in the command field, from 0 to 63.
    pub fn command_id(self) -> u8 {
        (self.0 >> COMMAND_SHIFT) as u8
    }

    /// The command, if the vendor defines it.
    pub fn command(self) -> Option<Command> {
        Command::ALL.get(usize::from(self.command_id())).copied()
    }

    /// The disk field.
    pub fn disk(self) -> DiskId {
        DiskId::from_low_bits(self.0 >> DISK_SHIFT)
    }

    /// The block field.
    pub fn block(self) -> BlockId {
        BlockId(self.0 as u8)
    }
}

impl From<Command> for Opcode {
    /// The command with its other fields zero.
    fn from(command: Command) -> Self {
        Self::with_id(command as u8, 0)
    }
}
