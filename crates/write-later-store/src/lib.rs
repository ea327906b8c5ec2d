//! Sorted rows and a log of content that change together, and are paged from disk.
//!
//! A [`transaction`] changes rows in memory and appends to the [`log`]. The journal makes it outlive
//! the process at once, and the next commit of the [`db`] makes it outlive a power cut. Both go
//! through a [`disk`], which is [`files`] except in tests.

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

pub mod db;
pub mod disk;
pub mod files;
mod journal;
pub mod log;
pub mod transaction;
