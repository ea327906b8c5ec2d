//! An S3 bucket as a block device for a pool, which writes each place once and in order.
//!
//! Writes become objects that never change. One small object, the *head*, says which of them count
//! and who may write. A flush uploads objects and then replaces the head on a condition, so it is
//! atomic, and fails for a writer that has been fenced. No clock is trusted with safety.
//!
//! - `bucket`: [`Bucket`], and the connector that takes the lease.
//! - `head`, `holder`, `name`: what is stored. docs/formats/pool-bucket.md describes it.
//! - `listing`, `index`: which object holds each byte, and which objects are dead.
//! - `state`, `runs`: how writes become objects, with no I/O.
//! - `device`, `session`, `reader`: the calls, the work behind them, and the cache.
//! - `place`, `store`: the requests, for the head and for anything.

mod bucket;
mod device;
mod error;
mod head;
mod holder;
mod index;
mod listing;
mod name;
mod place;
mod reader;
mod runs;
mod session;
mod state;
mod store;
#[cfg(test)]
mod tests;

pub use bucket::{Bucket, Options};
pub use jbod_s3::Requests;
