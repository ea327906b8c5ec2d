//! Serves a device over NBD. A request goes through `requests`, `commands` and `replies`, all
//! driven by `transmit`.

mod commands;
mod connection;
mod error;
mod fence;
mod handshake;
mod listener;
mod memory;
mod options;
mod poller;
mod replies;
mod requests;
pub(super) mod shared;
mod tls;
mod transmit;

pub use self::error::ExportError;
pub use self::listener::run;
pub use self::options::Options;
pub use self::tls::Certificates;
