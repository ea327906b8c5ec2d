//! The line that SIGN answers with, exactly as the vendor prints it.

use sha1::{Digest, Sha1};

use super::opcode::{BlockId, DiskId};
use super::{BLOCK_SIZE, Block};

/// The reply block of a SIGN: one line of text, then zeros.
///
/// ```
/// use jbod_protocol::classic::{BlockId, DiskId, signature, signature_text};
///
/// let reply = signature(DiskId::default(), BlockId(7), &[0; 256]);
/// assert!(signature_text(&reply).starts_with(b"SIG(disk,block)  0   7 : 0xb3 0x76 "));
/// ```
pub fn signature(disk: DiskId, block: BlockId, content: &Block) -> Block {
    let hex = |nibble: u8| b"0123456789abcdef"[usize::from(nibble)];
    let mut line = signature_label(disk, block).into_bytes();
    for byte in &Sha1::digest(content)[..15] {
        line.extend([b'0', b'x', hex(byte >> 4), hex(byte & 0xf), b' ']);
    }
    line.push(b'\n');
    let mut reply = [0; BLOCK_SIZE];
    reply[..line.len()].copy_from_slice(&line);
    reply
}

/// How the line begins, whatever the block holds.
pub(super) fn signature_label(disk: DiskId, block: BlockId) -> String {
    format!("SIG(disk,block) {:2} {:3} : ", disk.get(), block.0)
}

/// The line in a SIGN's reply block, with its newline: all that precedes the first NUL.
pub fn signature_text(reply: &Block) -> &[u8] {
    reply.split(|&byte| byte == 0).next().unwrap_or_default()
}
