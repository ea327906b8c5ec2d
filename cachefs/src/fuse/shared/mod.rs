//! What the adapter adds for a source that several machines mount.
//!
//! The kernel keeps names and attributes for a moment only, so a process that is frozen stops
//! answering by itself. It keeps no listing, and no page of a file that is open for writing: it
//! would split an append, and hold pages locked that another machine's write is waiting to drop.
//! Opens and closes reach us, because they end locks.

mod files;
mod locks;
mod pages;
mod recall;
mod trusted;

pub(super) use locks::{LockRequest, Locks, lock_type};
pub(super) use pages::Pages;
pub(super) use recall::Recaller;
pub(super) use trusted::Trusted;
