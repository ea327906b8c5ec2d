//! Objects in an S3 bucket, through the buffer cache.
//!
//! [`Objects`] adds, reads, writes and deletes them. No call returns or stores a mix of two
//! versions of an object, and none needs memory for a whole one.
//!
//! ```no_run
//! use buffer_cache::{Budget, Policy, Pool};
//! use cachefs::objects::{Objects, S3Options};
//!
//! # async fn example() -> Result<(), cachefs::objects::ObjectError> {
//! let buffer_cache = Pool::new(Budget::Bytes(64 << 20), Policy::Lru);
//! let options = S3Options::from_env()?;
//! let photos = Objects::connect(&"s3://photos/2031".parse()?, &options, &buffer_cache).await?;
//! let header = photos.read("march/01.raw", 0..512).await?;
//! # Ok(())
//! # }
//! ```

pub use jbod_file_cache::Objects;
pub use jbod_s3::{BucketName, Keys, ObjectError, S3Options};
