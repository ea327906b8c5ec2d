//! What a pool stores. Nothing here keeps state or starts a task.
//!
//! - [`label`]: the start of a member.
//! - [`segment`], [`record`]: where things lie, and what one write adds there.
//! - [`entry`]: an extent, and the pages that it stands for.
//! - [`catalog`]: the volumes and snapshots.
//! - [`codec`]: compression, sealing and parity.

#![allow(missing_docs, reason = "docs/formats/pool.md defines each field")]

pub mod catalog;
pub mod codec;
pub mod entry;
mod error;
pub mod ids;
pub mod label;
pub mod record;
pub mod segment;
mod settings;
pub mod status;

pub use error::PoolError;
pub use ids::{Guid, PoolId};
pub use settings::{Compression, Medium, Redundancy, Settings};
