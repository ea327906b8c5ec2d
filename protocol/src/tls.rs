//! TLS 1.3 under either protocol, with one [`Key`] that a server and its clients share.
//!
//! Each side presents the key's public half as a raw public key (RFC 7250) and signs the handshake
//! with the private half. There are no certificates, names or dates, and nothing expires.
//!
//! ```
//! use jbod_protocol::tls::{Key, KeyError};
//!
//! # let scratch = tempfile::tempdir()?;
//! let path = scratch.path().join("site.key");
//! Key::generate(&path)?;
//! let key = Key::load(&path)?;
//! assert!(matches!(Key::generate(&path), Err(KeyError::Exists(_))));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub use jbod_net::tls::{Key, KeyError};
