//! The JBOD wire protocol, classic and extended.
//!
//! - [`classic`]: the vendor's protocol: 1 MiB, a position, one 256-byte block at a time.
//! - [`extended`]: addressed, pipelined requests for volumes of any size. A connection starts
//!   classic and switches with one packet.
//! - [`tls`]: encryption under both, with one shared key.
//! - [`listen`]: listening sockets and their limits.
//! - [`metrics`]: counters for Prometheus.
//!
//! No length from a peer is trusted.

pub mod classic;
mod error;
pub mod extended;
pub mod listen;
pub mod metrics;
mod text;
pub mod tls;

pub use error::WireError;
pub use text::printable;

/// The port that a server listens on unless told otherwise.
pub const DEFAULT_PORT: u16 = 3333;
