//! Dirty data: charged to the budget, and out of reach of eviction until its owner has written it.

use super::Buffers;

/// Dirty data fills the pool, or the pool is smaller than what was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the cache has no room for more unwritten data; write some back, or make it larger")]
#[non_exhaustive]
pub struct PoolFull;

/// A part of the budget for one dirty buffer, which its owner holds. Dropping this gives it back.
#[derive(Debug)]
#[must_use]
pub struct Reservation {
    buffers: Buffers,
    len: usize,
}

impl Buffers {
    /// Sets aside room for `len` dirty bytes, evicting clean buffers as needed.
    ///
    /// ```
    /// use buffer_cache::{Budget, Class, Policy, Pool};
    ///
    /// let disk = Pool::new(Budget::Bytes(1 << 20), Policy::Lru).attach(Class::Content);
    /// let dirty = disk.reserve(600 << 10)?;
    /// assert!(disk.reserve(600 << 10).is_err());
    /// // Once the owner has written its data back:
    /// disk.count_write_back();
    /// drop(dirty);
    /// assert!(disk.reserve(600 << 10).is_ok());
    /// # Ok::<(), buffer_cache::PoolFull>(())
    /// ```
    pub fn reserve(&self, len: usize) -> Result<Reservation, PoolFull> {
        if !self.table().reserve(self.device(), len) {
            return Err(PoolFull);
        }
        let buffers = self.clone();
        Ok(Reservation { buffers, len })
    }

    /// Counts one write of dirty data to the device.
    pub fn count_write_back(&self) {
        self.table().counters(self.device()).write_backs += 1;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        let device = self.buffers.device();
        self.buffers.table().unreserve(device, self.len);
    }
}
