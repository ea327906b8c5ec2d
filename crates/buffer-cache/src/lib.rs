//! One pool of buffers under LRU, FBR, FIFO or S3-FIFO replacement.
//!
//! - [`Pool`]: one memory budget, shared by any number of devices.
//! - [`Buffers`]: one device's part of a pool. Hits are synchronous, and concurrent misses on a
//!   key cause one load.
//! - [`Policy`]: which buffer leaves when the pool is full.
//! - [`Replacement`]: a policy alone, for caches that keep their data elsewhere.
//!
//! ```
//! use buffer_cache::{Budget, Class, Key, Lookup, Pool};
//!
//! let pool = Pool::new(Budget::Bytes(64 << 20), "fbr".parse()?);
//! let files = pool.attach(Class::Content);
//! let key = Key::new(7, 0);
//! if let Lookup::Miss(claim) = files.lookup(key) {
//!     claim.fill(b"read from the disk".to_vec());
//! }
//! assert_eq!(files.get(key).unwrap(), "read from the disk");
//! # Ok::<(), buffer_cache::PolicyError>(())
//! ```

mod advisor;
mod fraction;
mod list;
mod policy;
mod pool;
mod ranking;
mod replacement;

#[doc(hidden)]
pub use advisor::{Advisor, Estimate};
pub use fraction::Fraction;
pub use policy::{Fbr, Policy, PolicyError};
pub use pool::{
    Admission, Budget, Buffer, Buffers, Claim, Class, Counters, Key, Lookup, Pool, PoolFull,
    Reservation, Wait,
};
pub use ranking::Standing;
pub use replacement::Replacement;
