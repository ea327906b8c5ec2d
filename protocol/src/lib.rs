//! The JBOD wire protocol.
//!
//! - [`classic`]: the vendor's protocol: 1 MiB, a position, one 256-byte block at a time.
//! - [`tls`]: the one key that a server and its clients share.
//!
//! No length from a peer is trusted. The extension for large volumes has no types here: its bytes
//! on the wire are stable, and `docs/protocol.md` has them.

pub mod classic;
pub mod tls;

pub use jbod_net::WireError;

/// The port that a server listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 3333;
