//! What every listener and connection shares, whichever protocol it speaks.
//!
//! - [`tls`]: the one key that a server and its clients have, and the handshake.
//! - [`listen`]: addresses as users type them, and the limit on connections.
//! - [`control_socket`]: how one process reaches another that has a volume, a pool or a mount.
//! - [`metrics`]: the endpoint for Prometheus.
//! - [`Backoff`]: the pauses between attempts to connect.
//! - [`printable`]: a peer's text, made safe to show.

mod backoff;
pub mod control_socket;
mod error;
pub mod listen;
pub mod metrics;
mod text;
pub mod tls;

pub use backoff::Backoff;
pub use error::WireError;
pub use text::{MAX_TEXT, printable};
