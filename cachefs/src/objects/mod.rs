//! Objects in an S3 bucket, through the pool.
//!
//! [`Objects`] adds, reads, writes and deletes them. No call returns or stores a mix of two
//! versions of an object, and none needs memory for a whole one.
//!
//! ```no_run
//! use buffer_cache::{Budget, Policy, Pool};
//! use cachefs::objects::{Objects, S3Options};
//!
//! # async fn example() -> Result<(), cachefs::objects::ObjectError> {
//! let pool = Pool::new(Budget::Bytes(64 << 20), Policy::Lru);
//! let options = S3Options::from_env()?;
//! let photos = Objects::connect(&"s3://photos/2031".parse()?, &options, &pool).await?;
//! let header = photos.read("march/01.raw", 0..512).await?;
//! # Ok(())
//! # }
//! ```

mod blocks;
mod cache;
mod client;
mod contents;
mod error;
mod memory;
mod name;
mod options;
pub(crate) mod payload;
mod preserve;
pub(crate) mod properties;
mod retry;
pub(crate) mod s3;
pub(crate) mod store;
pub(crate) mod stored;
mod transport;
mod upload;
mod xml;

pub use cache::Objects;
pub use error::ObjectError;
pub(crate) use error::Result;
pub use name::BucketName;
pub(crate) use name::{LONGEST_KEY, path_of};
pub use options::{Keys, S3Options};
