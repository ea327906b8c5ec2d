//! The protocol's messages and limits. Fields and variants are sent by position, so any change to
//! their order is a new [`VERSION`].

mod change;
mod frame;
mod greeting;
mod message;
mod values;

use std::time::Duration;

pub use change::{Change, Name, New, Victim};
pub use frame::{Header, Violation, decode, encode, fuzz};
pub use greeting::*;
pub use message::*;
pub use values::*;

pub const VERSION: u16 = 1;

/// For so long after the owner last heard of a client, its leases and locks stand.
pub const LEASE: Duration = Duration::from_secs(8);

/// The most bytes in one read or write.
pub const MOST_DATA: usize = 1 << 20;
/// The most bytes in a client's message, without its data.
pub const MOST_REQUEST: usize = 8 << 10;
/// And in one of the owner's.
pub const MOST_MESSAGE: usize = 256 << 10;
/// The calls of one client whose replies it has not acknowledged.
pub const MOST_CALLS: usize = 4096;
/// The bytes in one client's changes that are not yet answered.
pub const CHANGE_WINDOW: usize = 8 << 20;
/// The nodes that one client refers to.
pub const MOST_NODES: usize = 1 << 18;
/// The entries in one reply to `List`.
pub const MOST_ENTRIES: usize = 400;
/// The nodes that one change involves.
pub const MOST_INVOLVED: usize = 4;
