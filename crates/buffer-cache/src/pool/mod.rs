//! One memory budget for the buffers of every device in a process.

mod buffer;
mod buffers;
mod load;
mod reservation;
mod space;
mod table;

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

pub use self::buffer::Buffer;
pub use self::buffers::Buffers;
pub use self::load::{Claim, Lookup, Wait};
pub use self::reservation::{PoolFull, Reservation};
pub(crate) use self::space::ENTRY_OVERHEAD;
use self::table::Table;
use crate::{Advisor, Policy};

/// How much a pool may hold. With 0 it keeps nothing, and concurrent misses still share a load.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Budget {
    /// Bytes of memory, the pool's own records included.
    Bytes(u64),
    /// Buffers, whatever their size.
    Entries(u64),
}

/// What a device's buffers hold, which decides how they compete for the budget.
///
/// Either class can take the whole budget while the other is idle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Class {
    /// Replaced under the pool's policy.
    Content,
    /// Replaced under LRU. Up to a quarter of the budget is safe from streaming content.
    Metadata,
}

/// How a buffer enters the pool.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Admission {
    /// Somebody asked for it: this is its first reference.
    #[default]
    Wanted,
    /// Nobody has asked for it yet: its first hit is its first reference.
    ReadAhead,
    /// It is only passing through: such buffers leave, oldest first, before any other.
    DoNotKeep,
}

/// A buffer's name within its device. A plain disk is one object.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// The file or other object, numbered by the device.
    pub object: u64,
    /// The block within that object.
    pub block: u64,
}

impl Key {
    /// Block `block` of object `object`.
    pub fn new(object: u64, block: u64) -> Self {
        Self { object, block }
    }
}

/// What one device holds, and has done since it was attached.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Look-ups that found their buffer.
    pub hits: u64,
    /// Look-ups that had to load it, or to wait for a load.
    pub misses: u64,
    /// Claims that were filled, read-ahead included.
    pub loads: u64,
    /// Writes of dirty data to the device.
    pub write_backs: u64,
    /// Buffers that left to make room.
    pub evictions: u64,
    /// Buffers held now.
    pub buffers: u64,
    /// Bytes in those buffers.
    pub bytes_held: u64,
    /// Bytes reserved for dirty data, besides those held.
    pub bytes_dirty: u64,
}

/// A budget of memory that devices share as their demand shifts. Clones are the same pool.
///
/// Memory is taken as it is needed. A buffer that is evicted while someone reads it stays whole
/// until that reader drops it.
#[derive(Clone)]
pub struct Pool {
    table: Arc<Mutex<Table>>,
    advisor: Arc<Advisor>,
    budget: Budget,
    policy: Policy,
}

impl Pool {
    /// An empty pool.
    pub fn new(budget: Budget, policy: Policy) -> Self {
        let bytes = match budget {
            Budget::Bytes(bytes) => bytes,
            Budget::Entries(_) => 0,
        };
        Self {
            table: Arc::new(Mutex::new(Table::new(budget, policy))),
            advisor: Arc::new(Advisor::new(bytes, policy)),
            budget,
            policy,
        }
    }

    /// Adds a device, with keys and counters of its own.
    pub fn attach(&self, class: Class) -> Buffers {
        Buffers::attach(Arc::clone(&self.table), class)
    }

    /// The most that it may hold.
    pub fn budget(&self) -> Budget {
        self.budget
    }

    /// The policy for [`Class::Content`].
    pub fn policy(&self) -> Policy {
        self.policy
    }

    /// Tells what other budgets of bytes would do, from the reads that it is told of.
    #[doc(hidden)]
    pub fn advisor(&self) -> &Advisor {
        &self.advisor
    }

    /// How much of the budget is taken, in the budget's own unit.
    pub fn used(&self) -> u64 {
        self.table.lock().used()
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Pool({:?}, {})", self.budget, self.policy)
    }
}
