//! Serves disks over TCP in the JBOD protocol, classic and extended.
//!
//! [`run`] accepts connections. Each starts classic, and in edition A may switch to the extension.
//! A fault on one connection ends that connection alone, and no client can make the server's memory
//! grow past a fixed bound.
//!
//! ```
//! use jbod_enclosure::{Enclosure, Geometry};
//!
//! # #[tokio::main] async fn main() -> std::io::Result<()> {
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let enclosure = Enclosure::scratch(Geometry::CLASSIC);
//! let shutdown = tokio::time::sleep(std::time::Duration::from_millis(1));
//! jbod_server::run(listener, enclosure, jbod_server::Options::default(), shutdown).await;
//! # Ok(()) }
//! ```

mod classic;
mod client;
mod connection;
mod counters;
mod extended;
mod listener;
mod mismatch;

pub use listener::{Options, run};
