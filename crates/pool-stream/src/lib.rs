//! Carries a pool's snapshots elsewhere: whole, or as what differs from one that is there already.
//!
//! A snapshot arrives in a hidden volume and takes its place in one step, so a transfer that fails
//! changes no volume.
//!
//! - [`send`] and [`Incoming`]: through a stream. docs/formats/stream.md describes it.
//! - [`backup`]: from pool to pool. [`thin`] destroys its old snapshots.
//! - `changes` reads what differs, and `staging` writes it. `message` and `frames` are the format.

mod backup;
mod changes;
mod error;
mod frames;
mod message;
mod receive;
mod send;
mod staging;
mod thinning;

pub use backup::{Event, Selection, backup};
pub use error::{Error, Result};
pub use frames::fuzz;
pub use receive::Incoming;
pub use send::send;
pub use thinning::thin;

use std::fmt;

use jbod_pool_host::SharedPool;

/// A volume of an open pool. It need not exist.
#[derive(Clone, Copy)]
pub struct Volume<'a> {
    /// The pool.
    pub pool: &'a SharedPool,
    /// Its name there.
    pub name: &'a str,
}

impl fmt::Display for Volume<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.pool, self.name)
    }
}
