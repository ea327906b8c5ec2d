//! What a client can ask. A request that is not understood is refused, and the connection goes on.

use std::fmt;
use std::num::NonZeroU64;

use bytes::Bytes;
use jbod_net::printable;
use jbod_protocol::classic::Opcode;

use super::{Failure, Header, MAX_PAYLOAD, Reason, Span, Stages};

const READ: u8 = 33;
const WRITE: u8 = 34;
const DISCARD: u8 = 35;
const FLUSH: u8 = 36;
const NEXT_DATA: u8 = 37;
const ACQUIRE: u8 = 38;
const RELEASE: u8 = 39;
const HEARTBEAT: u8 = 40;
const STATUS: u8 = 41;
const SPACE: u8 = 42;
const STAGES: u8 = 43;
const GROW: u8 = 44;

/// One request. Those in flight together take effect in no promised order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Request {
    /// Reads up to [`MAX_PAYLOAD`] bytes into the reply's payload.
    Read(Span),
    /// Writes up to [`MAX_PAYLOAD`] bytes.
    Write {
        /// Where the first byte goes.
        address: u64,
        /// The bytes.
        data: Bytes,
    },
    /// Makes the span read as zeros, and frees its space.
    Discard(Span),
    /// Makes durable every write and discard that has been answered.
    Flush,
    /// Finds the first run that may hold other bytes than zero. The reply's span is empty if none.
    NextData(Span),
    /// Makes this connection the one writer. The reply's address is its generation.
    Acquire {
        /// The generation of an earlier grant to go on with, or `None` for a new one.
        resume: Option<NonZeroU64>,
        /// Who is asking, to be shown to those who are then refused.
        holder: String,
    },
    /// Flushes, and lets the next writer in.
    Release,
    /// Shows that both sides are alive. It is answered without waiting for a disk.
    Heartbeat,
    /// Asks who writes. The reply's address is the generation; its payload, the holder if any.
    Status,
    /// Asks for the room under the disks. The reply's address is the free bytes; its length, the
    /// bytes in holes; its payload, 8 bytes that name the file system, or nothing if none is known.
    /// An older server refuses it.
    Space,
    /// Makes the writes of each stage and then a flush, and stops at the first failure. An older
    /// server refuses it.
    Stages(Stages),
    /// Makes the disks hold at least so many bytes together, durably. The reply's length is what
    /// they then hold. An older server refuses it.
    Grow(u64),
}

impl Request {
    /// The request in a frame, or the failure to answer it with.
    pub fn parse(header: &Header, payload: Bytes) -> Result<Self, Failure> {
        let (id, span) = (header.opcode.command_id(), header.span);
        if header.opcode != crate::opcode(header.opcode.command_id(), 0) {
            return Err(Failure::new(Reason::Unsupported, "unknown flags"));
        }
        Ok(match id {
            READ if span.len > MAX_PAYLOAD.into() => {
                return Err(Failure::new(Reason::Invalid, "a read of more than 1 MiB"));
            }
            WRITE if span.len != payload.len() as u64 => {
                return Err(Failure::new(
                    Reason::Invalid,
                    "a write's two lengths differ",
                ));
            }
            READ => Self::Read(span),
            WRITE => Self::Write {
                address: span.address,
                data: payload,
            },
            DISCARD => Self::Discard(span),
            FLUSH => Self::Flush,
            NEXT_DATA => Self::NextData(span),
            ACQUIRE => Self::Acquire {
                resume: NonZeroU64::new(span.address),
                holder: printable(&payload),
            },
            RELEASE => Self::Release,
            HEARTBEAT => Self::Heartbeat,
            STATUS => Self::Status,
            SPACE => Self::Space,
            GROW => Self::Grow(span.len),
            STAGES => Self::Stages(Stages::parse(payload)?),
            _ => {
                return Err(Failure::new(
                    Reason::Unsupported,
                    format!("unknown command {id}"),
                ));
            }
        })
    }

    pub(super) fn parts(&self) -> (Opcode, Span, Bytes) {
        let bare = |id, span| (crate::opcode(id, 0), span, Bytes::new());
        match self {
            Self::Read(span) => bare(READ, *span),
            Self::Write { address, data } => {
                let span = Span {
                    address: *address,
                    len: data.len() as u64,
                };
                (crate::opcode(WRITE, 0), span, data.clone())
            }
            Self::Discard(span) => bare(DISCARD, *span),
            Self::Flush => bare(FLUSH, Span::default()),
            Self::NextData(span) => bare(NEXT_DATA, *span),
            Self::Acquire { resume, holder } => {
                let span = Span {
                    address: resume.map_or(0, NonZeroU64::get),
                    len: 0,
                };
                (
                    crate::opcode(ACQUIRE, 0),
                    span,
                    printable(holder.as_bytes()).into(),
                )
            }
            Self::Release => bare(RELEASE, Span::default()),
            Self::Heartbeat => bare(HEARTBEAT, Span::default()),
            Self::Status => bare(STATUS, Span::default()),
            Self::Grow(len) => bare(
                GROW,
                Span {
                    address: 0,
                    len: *len,
                },
            ),
            Self::Space => bare(SPACE, Span::default()),
            Self::Stages(stages) => (crate::opcode(STAGES, 0), Span::default(), stages.encode()),
        }
    }

    /// What it counts towards the bytes of a [`Window`](super::Window).
    pub fn weight(&self) -> usize {
        match self {
            Self::Read(span) => span.len as usize,
            Self::Write { data, .. } => data.len(),
            Self::Stages(stages) => stages.data_len(),
            _ => 0,
        }
    }

    /// The command's name, such as `JBOD_EXT_READ`.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Read(_) => "JBOD_EXT_READ",
            Self::Write { .. } => "JBOD_EXT_WRITE",
            Self::Discard(_) => "JBOD_EXT_DISCARD",
            Self::Flush => "JBOD_EXT_FLUSH",
            Self::NextData(_) => "JBOD_EXT_NEXT_DATA",
            Self::Acquire { .. } => "JBOD_EXT_ACQUIRE",
            Self::Release => "JBOD_EXT_RELEASE",
            Self::Heartbeat => "JBOD_EXT_HEARTBEAT",
            Self::Status => "JBOD_EXT_STATUS",
            Self::Space => "JBOD_EXT_SPACE",
            Self::Stages(_) => "JBOD_EXT_STAGES",
            Self::Grow(_) => "JBOD_EXT_GROW",
        }
    }
}

impl fmt::Display for Request {
    /// As the server's log shows it.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (opcode, Span { address, len }, _) = self.parts();
        let (id, name) = (opcode.command_id(), self.name());
        write!(
            f,
            "cmd id = {id} ({name}) [address = {address} length = {len}]"
        )
    }
}
