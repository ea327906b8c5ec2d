//! The extension: byte addresses, tags, replies in any order, and reasons for failure.
//!
//! A client sends the classic packet [`Greeting::opener`]. A server that has the extension answers
//! with a [`Greeting`], and from then on both sides send frames: a [`Header`] and a payload.
//!
//! ```
//! use jbod_extension::{FrameReader, MAX_PAYLOAD, Outbox, Request, Span, Tag};
//!
//! # tokio::runtime::Builder::new_current_thread().build()?.block_on(async {
//! let request = Request::Read(Span { address: 1 << 40, len: 4096 });
//! let (mut outbox, mut wire) = (Outbox::default(), Vec::new());
//! outbox.push_request(Tag(7), &request);
//! outbox.send(&mut wire).await?;
//!
//! let mut frames = FrameReader::new(&wire[..], Default::default());
//! let header = frames.header().await?.expect("one frame was sent");
//! let payload = frames.payload(&header, MAX_PAYLOAD).await?;
//! assert_eq!((header.tag, Request::parse(&header, payload)), (Tag(7), Ok(request)));
//! # Ok::<(), jbod_protocol::WireError>(()) })?;
//! # Ok::<(), jbod_protocol::WireError>(())
//! ```

mod greeting;
mod header;
mod outbox;
mod reader;
mod reply;
mod request;
mod stages;

pub use greeting::Greeting;
pub use header::{Header, Span, Tag};
pub use outbox::Outbox;
pub use reader::FrameReader;
pub use reply::{Failure, Reason, Reply};
pub use request::Request;
pub use stages::Stages;

/// The newest version of the extension that this crate speaks.
pub const VERSION: u8 = 1;

/// The most bytes that one request reads or writes.
pub const MAX_PAYLOAD: u32 = 1 << 20;

/// The most bytes in a payload that is text: a writer's name, or the cause of a failure.
pub const MAX_TEXT: u32 = jbod_net::MAX_TEXT as u32;

/// An opcode has its command above this many bits, as in edition A.
const FIELD_BITS: u32 = 26;

fn opcode(command: u8, fields: u32) -> jbod_protocol::classic::Opcode {
    jbod_protocol::classic::Opcode(u32::from(command) << FIELD_BITS | fields)
}

/// How much a client may have unanswered and still be sure that the server reads what it sends
/// next. Past this it is slowed, and its heartbeats wait behind its other requests.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Window {
    /// Requests, heartbeats aside.
    pub requests: usize,
    /// Bytes to be read or written by them.
    pub bytes: usize,
}

impl Window {
    /// For the connection that holds the grant.
    pub const WRITER: Self = Self {
        requests: 256,
        bytes: 16 << 20,
    };
    /// For every other.
    pub const OBSERVER: Self = Self {
        requests: 8,
        bytes: 4 << 20,
    };
}
