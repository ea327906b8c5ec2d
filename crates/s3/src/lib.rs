//! A client for one S3 bucket. It keeps nothing: every call is a request.
//!
//! [`Store`](store::Store) reads and changes objects, in a bucket or in memory. [`S3`](s3::S3) has
//! the requests that only a bucket needs, and [`plain`] those for objects that only we write.

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

mod client;
mod counts;
mod error;
mod memory;
mod name;
mod options;
pub mod payload;
pub mod plain;
mod preserve;
pub mod properties;
mod retry;
pub mod s3;
pub mod store;
pub mod stored;
mod stragglers;
mod transport;
mod upload;
mod xml;

pub use counts::Requests;
pub use error::{ObjectError, Result, replaced};
pub use name::BucketName;
pub use name::{LONGEST_KEY, path_of};
pub use options::{Keys, S3Options};
