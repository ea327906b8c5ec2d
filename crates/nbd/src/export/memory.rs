//! Bounds the bytes and requests in flight, in a way that lets no client starve another.
//!
//! A connection never waits for memory that another holds. It draws on three pools in turn, and is
//! allowed less of each than of the one before, in smaller pieces. Two clients that take no replies
//! can tie up the first, it takes 64 more to tie up the second, and the third is its own.

use std::sync::Arc;

use jbod_device::Address;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const SHARED: usize = 32 << 20;
const PER_CONNECTION: usize = 16 << 20;
const RESERVE: usize = 32 << 20;
const RESERVE_PER_CONNECTION: u32 = 512 << 10;
const OWN: u32 = 32 << 10;
const REQUESTS_PER_CONNECTION: usize = 128;
/// The most that is held of one read or write at a time.
const PIECE: u32 = 1 << 20;
/// What any request is charged: it covers its future, and a reply that has no data.
pub const LEAST: u32 = 2 << 10;
const PAGE: u64 = 4096;

#[derive(Clone)]
pub struct SharedMemory {
    first: Arc<Semaphore>,
    reserve: Arc<Semaphore>,
}

/// One connection's right to memory.
pub struct Quota {
    shared: SharedMemory,
    in_flight: Arc<Semaphore>,
    of_reserve: Arc<Semaphore>,
    own: Arc<Semaphore>,
}

/// Leave to hold some bytes, until it is dropped.
pub struct Permit {
    len: u32,
    _permits: [OwnedSemaphorePermit; 2],
    _of_reserve: Option<OwnedSemaphorePermit>,
}

impl SharedMemory {
    pub fn new() -> Self {
        Self {
            first: Arc::new(Semaphore::new(SHARED)),
            reserve: Arc::new(Semaphore::new(RESERVE)),
        }
    }
}

impl Quota {
    pub fn new(shared: SharedMemory) -> Self {
        Self {
            shared,
            in_flight: Arc::new(Semaphore::new(PER_CONNECTION)),
            of_reserve: Arc::new(Semaphore::new(RESERVE_PER_CONNECTION as usize)),
            own: Arc::new(Semaphore::new(OWN as usize)),
        }
    }

    /// A permit for `wanted` bytes, or for whole pages of them. It waits only for this connection's
    /// earlier requests.
    pub async fn acquire(&self, wanted: u32) -> Permit {
        let len = wanted.clamp(LEAST, PIECE);
        let share = (PER_CONNECTION / REQUESTS_PER_CONNECTION) as u32;
        let in_flight = take(&self.in_flight, len.max(share)).await;
        let permit = |len, memory, _of_reserve| Permit {
            len,
            _permits: [in_flight, memory],
            _of_reserve,
        };
        if let Ok(memory) = self.shared.first.clone().try_acquire_many_owned(len) {
            return permit(len, memory, None);
        }
        let len = len.min(RESERVE_PER_CONNECTION);
        let of_reserve = take(&self.of_reserve, len).await;
        if let Ok(memory) = self.shared.reserve.clone().try_acquire_many_owned(len) {
            return permit(len, memory, Some(of_reserve));
        }
        let len = len.min(OWN);
        permit(len, take(&self.own, len).await, None)
    }
}

async fn take(semaphore: &Arc<Semaphore>, count: u32) -> OwnedSemaphorePermit {
    // Trying first spends none of the task's turn, so a batch of requests is not cut in two.
    if let Ok(permit) = semaphore.clone().try_acquire_many_owned(count) {
        return permit;
    }
    let permit = semaphore.clone().acquire_many_owned(count).await;
    permit.expect("nothing closes these semaphores")
}

impl Permit {
    /// How many of the `left` bytes from `at` to move next. A cut falls between pages, so a write
    /// that is broken off tears no sector.
    pub fn piece(&self, at: Address, left: u32) -> u32 {
        if left <= self.len {
            return left;
        }
        self.len - (at.0 % PAGE) as u32
    }
}
