//! Bounds the bytes and requests in flight, in a way that lets no client starve another.
//!
//! A connection never waits for the memory that all share. When that is taken, it falls back on a
//! little memory of its own, and moves its data in smaller pieces.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Address;

const SHARED: usize = 64 << 20;
const PER_CONNECTION: usize = 16 << 20;
const OWN: u32 = 32 << 10;
const REQUESTS_PER_CONNECTION: usize = 128;
/// The most that is held of one read or write at a time.
const PIECE: u32 = 1 << 20;
/// What any request is charged: it covers its future, and a reply that has no data.
pub const LEAST: u32 = 2 << 10;
const PAGE: u64 = 4096;

pub fn shared() -> Arc<Semaphore> {
    Arc::new(Semaphore::new(SHARED))
}

/// One connection's right to memory.
pub struct Quota {
    shared: Arc<Semaphore>,
    quota: Arc<Semaphore>,
    own: Arc<Semaphore>,
}

/// Leave to hold some bytes, until it is dropped.
pub struct Permit {
    len: u32,
    _permits: [OwnedSemaphorePermit; 2],
}

impl Quota {
    pub fn new(shared: Arc<Semaphore>) -> Self {
        Self {
            shared,
            quota: Arc::new(Semaphore::new(PER_CONNECTION)),
            own: Arc::new(Semaphore::new(OWN as usize)),
        }
    }

    /// A permit for `wanted` bytes, or for whole pages of them. It waits only for this connection's
    /// earlier requests.
    pub async fn acquire(&self, wanted: u32) -> Permit {
        let mut len = wanted.clamp(LEAST, PIECE);
        let share = (PER_CONNECTION / REQUESTS_PER_CONNECTION) as u32;
        let quota = take(&self.quota, len.max(share)).await;
        let memory = match self.shared.clone().try_acquire_many_owned(len) {
            Ok(memory) => memory,
            Err(_) => {
                len = len.min(OWN);
                take(&self.own, len).await
            }
        };
        Permit {
            len,
            _permits: [quota, memory],
        }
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
