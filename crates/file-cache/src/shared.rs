//! What all the files of one source share: the two tiers, and the limits on fetching.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use buffer_cache::{Advisor, Budget, Buffers, Class, Policy, Pool};
use jbod_source::{Behaviour, FileId};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::prefetch::{self, Background, LARGEST_FETCH};
use crate::Meter;
use crate::disk::{Label, Namespace};

/// Bytes on their way to the readers of one source who wait for them.
pub(super) const FOREGROUND_BYTES: usize = 24 << 20;

/// A point in the order of this cache's events. No two are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub(super) u64);

pub(super) struct Shared {
    buffer_cache: Pool,
    pub buffers: Buffers,
    pub disk: Option<Namespace>,
    /// The bytes of the memory cache, unless nothing is to be read ahead.
    memory: Option<u64>,
    pub block_size: u64,
    pub blocks_per_fetch: u64,
    pub exclusive: bool,
    /// How long an open file is read from the cache before the source is asked about it.
    pub ttl: Duration,
    /// The records by their labels, unless the source is exclusive. It is locked last.
    pub labels: Mutex<BTreeSet<(Label, FileId)>>,
    hasher: RandomState,
    clock: AtomicU64,
    pub fetching: Semaphore,
    pub background: Background,
    pub fetches: Meter,
    /// Whether the last fetch was so quick that its length mattered.
    pub is_quick: AtomicBool,
}

impl Shared {
    pub fn new(buffer_cache: &Pool, behaviour: Behaviour, disk: Option<Namespace>) -> Self {
        let block_size = behaviour.block_size as u64;
        let (blocks_per_fetch, memory) = match buffer_cache.budget() {
            Budget::Bytes(bytes) if !behaviour.literal => {
                ((LARGEST_FETCH / block_size).max(1), Some(bytes))
            }
            _ => (1, None),
        };
        Self {
            buffer_cache: buffer_cache.clone(),
            buffers: buffer_cache.attach(Class::Content),
            memory,
            disk,
            block_size,
            blocks_per_fetch,
            exclusive: behaviour.exclusive,
            ttl: behaviour.attribute_ttl,
            labels: Mutex::default(),
            hasher: RandomState::new(),
            clock: AtomicU64::new(0),
            fetching: Semaphore::new(FOREGROUND_BYTES),
            background: Background::new(),
            fetches: Meter::default(),
            is_quick: AtomicBool::new(false),
        }
    }

    pub fn advisor(&self) -> &Advisor {
        self.buffer_cache.advisor()
    }

    /// A number for a file that outlasts its record, and that no other source's file has.
    pub fn lasting_number(&self, file: FileId) -> u64 {
        self.hasher.hash_one(file)
    }

    pub fn now(&self) -> Moment {
        Moment(self.clock.fetch_add(1, Ordering::SeqCst))
    }

    /// Whether a block that is fetched has a place. If not, a read fetches just its own bytes.
    pub fn keeps_blocks(&self) -> bool {
        let in_memory =
            !matches!(self.buffer_cache.budget(), Budget::Bytes(all) if all < self.block_size);
        in_memory || self.disk.as_ref().is_some_and(Namespace::is_storing)
    }

    /// How far ahead of a reader to be, at most.
    pub fn window(&self) -> u64 {
        let on_disk = || self.disk.as_ref().map_or(0, Namespace::reliable_capacity);
        let size = self.memory.map_or(0, |memory| memory.max(on_disk()));
        prefetch::window(size, self.block_size)
    }

    /// Whether `bytes` more fit in memory with nothing evicted.
    pub fn has_room(&self, bytes: u64) -> bool {
        matches!(self.buffer_cache.budget(), Budget::Bytes(all) if self.buffer_cache.used() + bytes <= all)
    }

    /// Whether a file of `size` may be fetched on a guess. In a large one, a reader seldom comes
    /// back to the same mebibyte, and only waits behind those fetches.
    pub fn is_worth_warming(&self, size: u64) -> bool {
        self.memory.is_some_and(|memory| size <= memory / 4)
    }

    /// Whether it is in vain to keep what a stream has read of a file of `size`, because its end
    /// would evict its start, and everything else. Only S3-FIFO keeps a part of such a loop.
    pub fn is_outsized(&self, size: u64) -> bool {
        self.buffer_cache.policy() != Policy::S3Fifo
            && matches!(self.buffer_cache.budget(), Budget::Bytes(all) if size >= all)
    }
}
