//! The vendor's protocol, bit for bit: 16 disks of 256 blocks of 256 bytes, and a position.
//!
//! It has six [`Edition`]s, and [`probe`] finds a server's. Whatever names none is edition A.
//!
//! ```
//! use bytes::BytesMut;
//! use jbod_protocol::classic::{Codec, DiskId, Opcode, Packet};
//! use tokio_util::codec::Encoder;
//!
//! let disk = DiskId::new(3).expect("there are 16 disks");
//! let mut wire = BytesMut::new();
//! Codec.encode(Packet::request(Opcode::seek_to_disk(disk)), &mut wire)?;
//! assert_eq!(wire[..], [0, 8, 0x08, 0xc0, 0, 0, 0, 0]);
//! # Ok::<(), jbod_protocol::WireError>(())
//! ```

mod edition;
mod opcode;
mod packet;
pub mod probe;
mod signature;

pub use edition::{Candidates, Edition, EditionError, Fields, Operation};
pub use opcode::{BlockId, Command, DiskId, Opcode};
pub use packet::{Codec, Header, Packet};
pub use signature::{signature, signature_text};

/// Bytes in a block.
pub const BLOCK_SIZE: usize = 256;
/// Blocks on a disk.
pub const BLOCKS_PER_DISK: usize = 256;
/// Disks in the device.
pub const DISKS: usize = 16;
/// Bytes on a disk.
pub const DISK_SIZE: usize = BLOCKS_PER_DISK * BLOCK_SIZE;
/// Bytes in the device.
pub const DEVICE_SIZE: usize = DISKS * DISK_SIZE;

/// The content of one block.
pub type Block = [u8; BLOCK_SIZE];
