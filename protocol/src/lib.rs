//! The JBOD wire protocol.
//!
//! - [`classic`]: the vendor's protocol: 1 MiB, a position, one 256-byte block at a time.
//! - [`tls`]: the one key that a server and its clients share.
//!
//! No length from a peer is trusted.
//!
//! # Stability
//!
//! What these pages show is stable. Items hidden from them serve our own client and server, and
//! may change or go in any release: the types of the extension for large volumes, listeners and
//! metrics. The extension's bytes on the wire are stable, and `docs/protocol.md` has them.

pub mod classic;
mod error;
#[doc(hidden)]
pub mod extended;
#[doc(hidden)]
pub mod listen;
#[doc(hidden)]
pub mod metrics;
#[doc(hidden)]
pub mod spare;
mod text;
pub mod tls;

pub use error::WireError;
#[doc(hidden)]
pub use text::printable;

/// The port that a server listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 3333;
