//! All that `jbod_protocol` 0.1.0 offers.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

use jbod_protocol::{DEFAULT_PORT, WireError, classic, tls};

use crate::{implements, is};

mod classic_block_id {
    use super::*;

    implements!(classic::BlockId: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq + PartialOrd + Ord + Hash);
    fn fields(classic::BlockId(value): classic::BlockId) {
        is::<u8>(value);
    }
    fn build(value: u8) -> classic::BlockId {
        classic::BlockId(value)
    }
    fn all() -> impl Iterator<Item = classic::BlockId> + Clone {
        classic::BlockId::all()
    }
    fn next(it: classic::BlockId) -> Option<classic::BlockId> {
        classic::BlockId::next(it)
    }
}

mod classic_command {
    use super::*;

    implements!(classic::Command: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash + Display);
    fn variants(it: classic::Command) {
        match it {
            classic::Command::Mount => _ = classic::Command::Mount,
            classic::Command::Unmount => _ = classic::Command::Unmount,
            classic::Command::SeekToDisk => _ = classic::Command::SeekToDisk,
            classic::Command::SeekToBlock => _ = classic::Command::SeekToBlock,
            classic::Command::ReadBlock => _ = classic::Command::ReadBlock,
            classic::Command::WriteBlock => _ = classic::Command::WriteBlock,
            classic::Command::SignBlock => _ = classic::Command::SignBlock,
        }
    }
    fn cost(it: classic::Command) -> u64 {
        classic::Command::cost(it)
    }
    fn replies_with_block(it: classic::Command) -> bool {
        classic::Command::replies_with_block(it)
    }
    fn name(it: classic::Command) -> &'static str {
        classic::Command::name(it)
    }
}

mod classic_disk_id {
    use super::*;

    implements!(classic::DiskId: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + PartialEq + Eq + PartialOrd + Ord + Hash);
    fn new(number: u8) -> Option<classic::DiskId> {
        classic::DiskId::new(number)
    }
    fn all() -> impl Iterator<Item = classic::DiskId> + Clone {
        classic::DiskId::all()
    }
    fn get(it: classic::DiskId) -> u8 {
        classic::DiskId::get(it)
    }
    fn address_of(it: classic::DiskId, block: classic::BlockId) -> u64 {
        classic::DiskId::address_of(it, block)
    }
}

mod classic_opcode {
    use super::*;

    implements!(classic::Opcode: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + PartialEq + Eq + Hash + From<classic::Command>);
    fn fields(classic::Opcode(value): classic::Opcode) {
        is::<u32>(value);
    }
    fn build(value: u32) -> classic::Opcode {
        classic::Opcode(value)
    }
    fn new(
        command: classic::Command,
        disk: classic::DiskId,
        block: classic::BlockId,
    ) -> classic::Opcode {
        classic::Opcode::new(command, disk, block)
    }
    fn seek_to_disk(disk: classic::DiskId) -> classic::Opcode {
        classic::Opcode::seek_to_disk(disk)
    }
    fn seek_to_block(block: classic::BlockId) -> classic::Opcode {
        classic::Opcode::seek_to_block(block)
    }
    fn command_id(it: classic::Opcode) -> u8 {
        classic::Opcode::command_id(it)
    }
    fn command(it: classic::Opcode) -> Option<classic::Command> {
        classic::Opcode::command(it)
    }
    fn disk(it: classic::Opcode) -> classic::DiskId {
        classic::Opcode::disk(it)
    }
    fn block(it: classic::Opcode) -> classic::BlockId {
        classic::Opcode::block(it)
    }
}

mod classic_codec {
    use super::*;

    implements!(classic::Codec: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + Copy + Default + tokio_util::codec::Decoder<Item = classic::Packet, Error = WireError> + tokio_util::codec::Encoder<classic::Packet, Error = WireError>);
    fn build() -> classic::Codec {
        classic::Codec
    }
}

mod classic_packet {
    use super::*;

    implements!(classic::Packet: Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + Debug + Clone + PartialEq + Eq);
    fn fields(
        classic::Packet {
            opcode,
            failed,
            block,
        }: classic::Packet,
    ) {
        is::<classic::Opcode>(opcode);
        is::<bool>(failed);
        is::<Option<classic::Block>>(block);
    }
    fn build(
        opcode: classic::Opcode,
        failed: bool,
        block: Option<classic::Block>,
    ) -> classic::Packet {
        classic::Packet {
            opcode,
            failed,
            block,
        }
    }
    fn request(opcode: impl Into<classic::Opcode>) -> classic::Packet {
        classic::Packet::request(opcode)
    }
    fn write(block: classic::Block) -> classic::Packet {
        classic::Packet::write(block)
    }
    fn success(opcode: classic::Opcode, block: Option<classic::Block>) -> classic::Packet {
        classic::Packet::success(opcode, block)
    }
    fn failure(opcode: classic::Opcode) -> classic::Packet {
        classic::Packet::failure(opcode)
    }
    fn put(it: &classic::Packet, wire: &mut impl bytes::BufMut) {
        classic::Packet::put(it, wire)
    }
}

fn call_classic_signature(
    disk: classic::DiskId,
    block: classic::BlockId,
    content: &classic::Block,
) -> classic::Block {
    classic::signature(disk, block, content)
}
fn call_classic_signature_text(reply: &classic::Block) -> &[u8] {
    classic::signature_text(reply)
}
const _: usize = classic::BLOCK_SIZE;
const _: usize = classic::BLOCKS_PER_DISK;
const _: usize = classic::DISKS;
const _: usize = classic::DISK_SIZE;
const _: usize = classic::DEVICE_SIZE;
fn alias_classic_block(it: classic::Block) -> [u8; 256] {
    it
}

mod tls_key {
    use super::*;

    implements!(tls::Key: Send + Sync + Unpin + Clone + Debug);
    fn generate(path: impl AsRef<Path>) -> std::result::Result<(), tls::KeyError> {
        tls::Key::generate(path)
    }
    fn load(path: impl AsRef<Path>) -> std::result::Result<tls::Key, tls::KeyError> {
        tls::Key::load(path)
    }
}

mod tls_key_error {
    use super::*;

    implements!(tls::KeyError: Send + Sync + Unpin + Debug + std::error::Error + Display);
    fn variants(it: tls::KeyError) {
        match it {
            tls::KeyError::Exists(value) => _ = tls::KeyError::Exists(is::<PathBuf>(value)),
            tls::KeyError::Unwritable(value0, value1) => {
                _ = tls::KeyError::Unwritable(is::<PathBuf>(value0), is::<std::io::Error>(value1))
            }
            tls::KeyError::Unreadable(value0, value1) => {
                _ = tls::KeyError::Unreadable(is::<PathBuf>(value0), is::<std::io::Error>(value1))
            }
            tls::KeyError::Malformed(value) => _ = tls::KeyError::Malformed(is::<PathBuf>(value)),
            _ => {}
        }
    }
}

mod wire_error {
    use super::*;

    implements!(WireError: Send + Sync + Unpin + Debug + std::error::Error + Display + From<std::io::Error>);
    fn variants(it: WireError) {
        match it {
            WireError::PacketLength(value) => _ = WireError::PacketLength(is::<u16>(value)),
            WireError::HeaderLength(value) => _ = WireError::HeaderLength(is::<u16>(value)),
            WireError::PayloadLength { claimed, limit, .. } => {
                is::<u32>(claimed);
                is::<u32>(limit);
            }
            WireError::Greeting => _ = WireError::Greeting,
            WireError::PeerWantsKey => _ = WireError::PeerWantsKey,
            WireError::PeerHasNoKey => _ = WireError::PeerHasNoKey,
            WireError::PeerHasOtherKey => _ = WireError::PeerHasOtherKey,
            WireError::Handshake(value) => _ = WireError::Handshake(is::<String>(value)),
            WireError::Io(value) => _ = WireError::Io(is::<std::io::Error>(value)),
            _ => {}
        }
    }
}

const _: u16 = DEFAULT_PORT;
