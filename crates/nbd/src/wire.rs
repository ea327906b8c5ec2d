//! The numbers and fixed-size messages of NBD, for both sides. Every integer is big-endian.

use std::io;
use std::sync::Arc;

use bytes::{Buf, BufMut, Bytes};
use jbod_device::{Address, Error, Extent};

/// The port of an NBD server, unless it is told otherwise.
pub const DEFAULT_PORT: u16 = 10809;
/// The longest name or message.
pub const MAX_STRING: usize = 4096;
/// The most data in an option or in a reply to one.
pub const MAX_OPTION: u32 = 8 << 10;
/// The longest read or write that a peer may count on without asking.
pub const MAX_PAYLOAD: u32 = 32 << 20;
/// The zeros that end the oldest forms of the handshake.
pub const PADDING: usize = 124;
/// The one metadata context that the protocol defines.
pub const ALLOCATION: &[u8] = b"base:allocation";

pub mod magic {
    pub const GREETING: u64 = u64::from_be_bytes(*b"NBDMAGIC");
    pub const OLDSTYLE: u64 = 0x0000_4202_8186_1253;
    pub const OPTION: u64 = u64::from_be_bytes(*b"IHAVEOPT");
    pub const OPTION_REPLY: u64 = 0x0003_e889_0455_65a9;
    pub const REQUEST: u32 = 0x2560_9513;
    pub const SIMPLE_REPLY: u32 = 0x6744_6698;
    pub const CHUNK: u32 = 0x668e_33ef;
}

/// The flags of the greeting, and of the client's answer to it.
pub mod greeting {
    pub const FIXED_NEWSTYLE: u16 = 1 << 0;
    pub const NO_ZEROES: u16 = 1 << 1;
    pub const ALL: u16 = FIXED_NEWSTYLE | NO_ZEROES;
}

pub mod option {
    pub const EXPORT_NAME: u32 = 1;
    pub const ABORT: u32 = 2;
    pub const LIST: u32 = 3;
    pub const STARTTLS: u32 = 5;
    pub const INFO: u32 = 6;
    pub const GO: u32 = 7;
    pub const STRUCTURED_REPLY: u32 = 8;
    pub const LIST_META_CONTEXT: u32 = 9;
    pub const SET_META_CONTEXT: u32 = 10;
}

/// The kinds of reply to an option.
pub mod answer {
    pub const ACK: u32 = 1;
    pub const SERVER: u32 = 2;
    pub const INFO: u32 = 3;
    pub const META_CONTEXT: u32 = 4;
    pub const ERROR: u32 = 1 << 31;
    pub const UNSUPPORTED: u32 = ERROR + 1;
    pub const POLICY: u32 = ERROR + 2;
    pub const INVALID: u32 = ERROR + 3;
    pub const TLS_REQUIRED: u32 = ERROR + 5;
    pub const UNKNOWN: u32 = ERROR + 6;
    pub const TOO_BIG: u32 = ERROR + 9;
}

pub mod info {
    pub const EXPORT: u16 = 0;
    pub const NAME: u16 = 1;
    pub const DESCRIPTION: u16 = 2;
    pub const BLOCK_SIZE: u16 = 3;
}

/// The transmission flags: what an export can do.
pub mod feature {
    pub const HAS_FLAGS: u16 = 1 << 0;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const MULTI_CONN: u16 = 1 << 8;
}

pub mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
}

/// The flags of a request.
pub mod flag {
    pub const FUA: u16 = 1 << 0;
    pub const NO_HOLE: u16 = 1 << 1;
    pub const REQ_ONE: u16 = 1 << 3;
}

/// The kinds of chunk in a structured reply, and their one flag.
pub mod chunk {
    pub const NONE: u16 = 0;
    pub const DATA: u16 = 1;
    pub const HOLE: u16 = 2;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ANY_ERROR: u16 = 1 << 15;
    pub const ERROR: u16 = ANY_ERROR + 1;
    pub const DONE: u16 = 1 << 0;
}

/// What `base:allocation` says of an extent.
pub mod state {
    pub const HOLE: u32 = 1 << 0;
    pub const ZERO: u32 = 1 << 1;
}

pub mod errno {
    pub const EPERM: u32 = 1;
    pub const EIO: u32 = 5;
    pub const EINVAL: u32 = 22;
    pub const ENOSPC: u32 = 28;
    pub const EOVERFLOW: u32 = 75;
    pub const ENOTSUP: u32 = 95;
    pub const ESHUTDOWN: u32 = 108;
}

/// Pairs a reply with its request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Cookie(pub u64);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Request {
    pub flags: u16,
    pub command: u16,
    pub cookie: Cookie,
    pub at: Address,
    pub len: u32,
}

impl Request {
    pub const LEN: usize = 28;

    pub fn new(command: u16, at: u64, len: u32) -> Self {
        Self {
            command,
            at: Address(at),
            len,
            ..Self::default()
        }
    }

    pub fn with_flags(self, flags: u16) -> Self {
        Self { flags, ..self }
    }

    pub fn extent(&self) -> Extent {
        Extent::new(self.at, self.len.into())
    }

    /// Whether it changes what the export holds.
    pub fn is_change(&self) -> bool {
        use command::{TRIM, WRITE, WRITE_ZEROES};
        matches!(self.command, WRITE | TRIM | WRITE_ZEROES)
    }

    pub fn encode(&self) -> [u8; Self::LEN] {
        let mut bytes = [0; _];
        let mut out = &mut bytes[..];
        out.put_u32(magic::REQUEST);
        out.put_u16(self.flags);
        out.put_u16(self.command);
        out.put_u64(self.cookie.0);
        out.put_u64(self.at.0);
        out.put_u32(self.len);
        bytes
    }

    pub fn decode(bytes: [u8; Self::LEN]) -> io::Result<Self> {
        let mut fields = &bytes[..];
        require(fields.get_u32() == magic::REQUEST, "not an NBD request")?;
        Ok(Self {
            flags: fields.get_u16(),
            command: fields.get_u16(),
            cookie: Cookie(fields.get_u64()),
            at: Address(fields.get_u64()),
            len: fields.get_u32(),
        })
    }
}

pub fn simple_reply(cookie: Cookie, errno: u32) -> [u8; 16] {
    let mut bytes = [0; _];
    let mut out = &mut bytes[..];
    out.put_u32(magic::SIMPLE_REPLY);
    out.put_u32(errno);
    out.put_u64(cookie.0);
    bytes
}

/// What comes before the `len` bytes of a chunk.
pub fn chunk_head(cookie: Cookie, kind: u16, last: bool, len: usize) -> [u8; 20] {
    let mut bytes = [0; _];
    let mut out = &mut bytes[..];
    out.put_u32(magic::CHUNK);
    out.put_u16(if last { chunk::DONE } else { 0 });
    out.put_u16(kind);
    out.put_u64(cookie.0);
    out.put_u32(len as u32);
    bytes
}

/// An option, as a client sends it.
pub fn option_request(option: u32, data: &[u8]) -> Vec<u8> {
    let magic = magic::OPTION.to_be_bytes();
    [&magic[..], &option.to_be_bytes(), &counted(data)].concat()
}

/// One reply to an option.
pub fn option_reply(option: u32, kind: u32, data: &[u8]) -> Vec<u8> {
    let (magic, option) = (magic::OPTION_REPLY.to_be_bytes(), option.to_be_bytes());
    [&magic[..], &option, &kind.to_be_bytes(), &counted(data)].concat()
}

/// `data` behind its 32-bit length.
pub fn counted(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u32).to_be_bytes()[..], data].concat()
}

/// Undoes [`counted`].
pub fn take_counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = rest.try_get_u32().ok()?;
    rest.split_off(..len as usize)
}

/// The most bytes that [`zeros`] gives.
pub const MOST_ZEROS: u64 = 1 << 20;

/// Zeros that cost no allocation.
pub fn zeros(len: u64) -> Bytes {
    static ZEROS: std::sync::LazyLock<Bytes> =
        std::sync::LazyLock::new(|| vec![0; MOST_ZEROS as usize].into());
    ZEROS.slice(..len as usize)
}

/// The peer has broken the protocol.
pub fn violation(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

pub fn require(holds: bool, otherwise: &'static str) -> io::Result<()> {
    holds.then_some(()).ok_or_else(|| violation(otherwise))
}

/// A deadline has passed.
pub fn timed_out(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, what.into())
}

pub fn disconnected(name: &str, cause: io::Error) -> Error {
    Error::Disconnected {
        device: name.to_owned(),
        cause: Arc::new(cause),
    }
}
