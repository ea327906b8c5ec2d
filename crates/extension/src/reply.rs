//! What a server answers: a span and a payload, or a reason that a program can act on.

use bytes::Bytes;
use jbod_net::printable;

use super::{Header, Span};

/// The answer to a request that succeeded. Each [`Request`](super::Request) says what it holds.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Reply {
    /// The header's address and length.
    pub span: Span,
    /// What follows the header.
    pub payload: Bytes,
}

impl Reply {
    /// The outcome in a frame from a server.
    pub fn parse(header: &Header, payload: Bytes) -> Result<Self, Failure> {
        let span = header.span;
        if header.status == 0 {
            return Ok(Self { span, payload });
        }
        let known = Reason::ALL
            .into_iter()
            .find(|&reason| reason as u16 == header.status);
        Err(Failure {
            reason: known.unwrap_or(Reason::Io),
            span,
            detail: printable(&payload),
        })
    }
}

/// Why a request failed. A code from a later version reads as [`Io`](Self::Io).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reason {
    /// The server's disk failed.
    Io = 1,
    /// The server does not know the command, or one of its flags.
    Unsupported = 2,
    /// The request contradicts itself or the connection's state.
    Invalid = 3,
    /// The span is not wholly inside the disks.
    OutOfRange = 4,
    /// The failure's span fails its checksum.
    Damaged = 5,
    /// The server's disk is full.
    NoSpace = 6,
    /// Another writer, named in the detail, holds the disks.
    Busy = 7,
    /// Another writer has been granted the disks since this one was.
    Fenced = 8,
    /// The connection holds no grant.
    NotWriter = 9,
}

impl Reason {
    const ALL: [Self; 9] = [
        Self::Io,
        Self::Unsupported,
        Self::Invalid,
        Self::OutOfRange,
        Self::Damaged,
        Self::NoSpace,
        Self::Busy,
        Self::Fenced,
        Self::NotWriter,
    ];
}

/// The answer to a request that failed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Failure {
    /// For programs.
    pub reason: Reason,
    /// The bytes at fault, for [`Reason::Damaged`].
    pub span: Span,
    /// For people: one printable line.
    pub detail: String,
}

impl Failure {
    /// A failure with no span.
    pub fn new(reason: Reason, detail: impl Into<String>) -> Self {
        Self {
            reason,
            span: Span::default(),
            detail: detail.into(),
        }
    }
}
