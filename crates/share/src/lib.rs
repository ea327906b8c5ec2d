//! One source on many machines. The [`Owner`] serves it, and each [`Client`] is a source that
//! calls the owner. The owner's own mount is one more client, so there is one set of rules.
//!
//! - `wire`: the messages. `docs/share-protocol.md` has the rules, and why they are safe.
//! - `stream`: delivers each message once and in order, across connections.
//! - `locks`: the ranges that are locked in one file.
//! - `owner`: sessions, leases and their recall, and the calls on the source.
//! - `client`: what is cached under a lease, the log of changes, and recovery.

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

mod client;
mod locks;
mod owner;
mod stream;
mod tasks;
#[cfg(test)]
mod tests;
mod wire;

pub use client::{Client, ClientOptions, ConnectError, ConnectionStatus};
pub use owner::{ClientStatus, Owner, OwnerOptions, OwnerStatus};
pub use wire::{SourceKind, fuzz};

pub const DEFAULT_PORT: u16 = 3334;
