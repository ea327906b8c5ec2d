//! The cache of file content between the kernel and any source: in memory, and under that on disk.
//!
//! Blocks are keyed by file, not by path, so a rename keeps them. All the cached blocks of a file
//! belong to one version of it: a change of ours drops the blocks it touches, and a change by
//! anyone else drops them all as soon as the source shows it.

mod blocks;
mod file;
mod read_ahead;
mod record;
mod runs;
#[cfg(test)]
mod tests;
mod warm_up;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use buffer_cache::{Budget, Buffers, Class, Policy, Pool};
pub(crate) use file::CachedFile;
use parking_lot::Mutex;
use read_ahead::Background;
use record::Record;
use rustc_hash::FxHashMap;
use tokio::sync::Semaphore;

use crate::disk_cache::{Label, Names, Shelf};
use crate::source::{Attributes, Behaviour, Changed, Content, File, FileId, Result};
use crate::stats::{Meter, OperationStats, TierStats};

/// The most that one call asks of a source, unless a block is larger.
const LARGEST_FETCH: u64 = 1 << 20;
/// Bytes on their way to the readers of one source who wait for them.
const FOREGROUND_BYTES: usize = 24 << 20;
/// Bytes on their way from one source that nobody waits for yet.
const IN_FLIGHT: usize = 24 << 20;
const FEWEST_RECORDS_TO_SWEEP: usize = 1024;

/// A point in the order of this cache's events. No two are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

/// The cached content of one source.
pub(crate) struct FileCache {
    pool: Pool,
    buffers: Buffers,
    shelf: Option<Shelf>,
    /// The bytes of the memory cache, unless nothing is to be read ahead.
    memory: Option<u64>,
    block_size: u64,
    blocks_per_fetch: u64,
    exclusive: bool,
    /// How long an open file is read from the cache before the source is asked about it.
    ttl: Duration,
    records: Mutex<Records>,
    /// The records by their labels, unless the source is exclusive. It is locked last.
    labels: Mutex<BTreeSet<(Label, FileId)>>,
    clock: AtomicU64,
    fetching: Semaphore,
    background: Background,
    fetches: Meter,
}

/// One record for each file that is open or has blocks cached, and some not yet swept away.
struct Records {
    by_file: FxHashMap<FileId, Arc<Record>>,
    sweep_at: usize,
}

impl FileCache {
    pub fn new(pool: &Pool, behaviour: Behaviour) -> Arc<Self> {
        Self::with_disk(pool, behaviour, None)
    }

    /// With a `shelf`, blocks must be a multiple of 4 KiB, and the source's identities and
    /// versions must mean the same in every mount.
    pub fn with_disk(pool: &Pool, behaviour: Behaviour, shelf: Option<Shelf>) -> Arc<Self> {
        let block_size = behaviour.block_size as u64;
        let (blocks_per_fetch, memory) = match pool.budget() {
            Budget::Bytes(bytes) if !behaviour.literal => {
                ((LARGEST_FETCH / block_size).max(1), Some(bytes))
            }
            _ => (1, None),
        };
        Arc::new(Self {
            pool: pool.clone(),
            buffers: pool.attach(Class::Content),
            memory,
            shelf,
            block_size,
            blocks_per_fetch,
            exclusive: behaviour.exclusive,
            ttl: behaviour.attribute_ttl,
            records: Mutex::new(Records {
                by_file: FxHashMap::default(),
                sweep_at: FEWEST_RECORDS_TO_SWEEP,
            }),
            labels: Mutex::default(),
            clock: AtomicU64::new(0),
            fetching: Semaphore::new(FOREGROUND_BYTES),
            background: Background::new(),
            fetches: Meter::default(),
        })
    }

    pub fn tiers(&self) -> Vec<TierStats> {
        let memory = TierStats::new("memory", self.buffers.counters());
        let disk = self.shelf.as_ref().map(Shelf::tier);
        [memory].into_iter().chain(disk).collect()
    }

    pub fn operations(&self) -> Vec<OperationStats> {
        let disk = self.shelf.as_ref().map(Shelf::reads);
        let fetches = self.fetches.stats("fetch");
        [fetches].into_iter().chain(disk).collect()
    }

    /// Where a source can keep the identities of its files, if there is a disk cache.
    pub fn names(&self) -> Option<Names> {
        self.shelf.as_ref().map(Shelf::names)
    }

    /// Take this before asking the source about a file, and hand it in with the answer.
    pub fn now(&self) -> Moment {
        Moment(self.clock.fetch_add(1, Ordering::SeqCst))
    }

    /// Takes note of what the source said of a file when it was `asked`.
    pub fn observe(&self, content: Content, asked: Moment) {
        if let Some(record) = self.existing(content.file) {
            record.observe(self, content, asked);
        }
    }

    /// Also tells whether the pages that the kernel holds of the file are still good.
    pub fn open(
        self: &Arc<Self>,
        file: Arc<dyn File>,
        content: Content,
        asked: Moment,
    ) -> (CachedFile, bool) {
        let record = self.record(content, asked);
        let unchanged = record.opened() || self.exclusive;
        (
            CachedFile::new(self.clone(), record, file, content),
            unchanged,
        )
    }

    /// Runs `resize`, which gives `size` bytes to the file that held `before`.
    pub async fn resize(
        &self,
        before: Content,
        size: u64,
        resize: impl Future<Output = Result<Attributes>>,
    ) -> Result<Attributes> {
        let record = self.record(before, self.now());
        let change = record.change(self, size..u64::MAX, size).await;
        let attributes = resize.await?;
        change.done(Changed {
            before: None,
            after: attributes.content,
        });
        Ok(attributes)
    }

    /// Whether anything of the file may be cached.
    pub fn knows(&self, file: FileId) -> bool {
        let is_stored = |shelf: &Shelf| shelf.file(file).exists();
        self.existing(file).is_some() || self.shelf.as_ref().is_some_and(is_stored)
    }

    /// Takes note that we gave a file a new version and left its bytes alone.
    pub fn relabel(&self, before: Content, after: Content) {
        // Without a record, only the disk has blocks, and it checks their label itself.
        match (self.existing(before.file), &self.shelf) {
            (Some(record), _) => record.relabel(self, before, after),
            (None, Some(shelf)) => shelf.file(before.file).relabel(before.into(), after.into()),
            (None, None) => {}
        }
    }

    /// Frees the blocks of a file that nobody can open again. Whoever has it open keeps those in memory.
    pub fn discard(&self, file: FileId) {
        if let Some(shelf) = &self.shelf {
            shelf.file(file).discard();
        }
        let mut records = self.records.lock();
        if let Some(record) = records.by_file.get(&file).filter(|record| !in_use(record)) {
            self.buffers.remove_blocks(record.object, ..);
            record.unlist(self);
            records.by_file.remove(&file);
        }
    }

    /// Drops the blocks of a file, even if it is open.
    pub fn drop_blocks(&self, file: FileId) {
        if let Some(record) = self.existing(file) {
            record.drop_blocks(self);
        }
    }

    /// Drops the blocks of every other file that has this version and size, also for a later
    /// mount. This blocks.
    pub fn drop_others_like(&self, content: Content) {
        if content.size == 0 {
            return;
        }
        let label = Label::from(content);
        let labels = self.labels.lock();
        let alike = labels.range((label, FileId(0))..=(label, FileId(u128::MAX)));
        let others = Vec::from_iter(alike.map(|it| it.1).filter(|&it| it != content.file));
        drop(labels);
        others.into_iter().for_each(|file| self.drop_blocks(file));
        if let Some(shelf) = &self.shelf {
            shelf.file(content.file).remove_others_with(label);
        }
    }

    /// The file, number and count of each block in memory, the least recent first.
    pub fn dump(&self) -> Vec<(FileId, u64, u32)> {
        let records = self.records.lock();
        let files = records.by_file.iter().map(|(&file, it)| (it.object, file));
        let files = FxHashMap::from_iter(files);
        let blocks = self.buffers.dump().into_iter();
        let named =
            blocks.filter_map(|(key, count)| Some((*files.get(&key.object)?, key.block, count)));
        named.collect()
    }

    /// Ends all work in the background.
    pub async fn close(&self) {
        self.background.stop().await;
    }

    /// Whether a block that is fetched has a place. If not, a read fetches just its own bytes.
    fn keeps_blocks(&self) -> bool {
        let in_memory = !matches!(self.pool.budget(), Budget::Bytes(all) if all < self.block_size);
        in_memory || self.shelf.as_ref().is_some_and(Shelf::is_storing)
    }

    /// How far ahead of a reader to be, at most.
    fn window(&self) -> u64 {
        let on_disk = || self.shelf.as_ref().map_or(0, Shelf::reliable_capacity);
        let size = self.memory.map_or(0, |memory| memory.max(on_disk()));
        read_ahead::window(size, self.block_size)
    }

    /// Whether `bytes` more fit in memory with nothing evicted.
    fn has_room(&self, bytes: u64) -> bool {
        matches!(self.pool.budget(), Budget::Bytes(all) if self.pool.used() + bytes <= all)
    }

    /// Whether it is in vain to keep what a stream has read of a file of `size`, because its end
    /// would evict its start, and everything else. Only S3-FIFO keeps a part of such a loop.
    fn is_outsized(&self, size: u64) -> bool {
        self.pool.policy() != Policy::S3Fifo
            && matches!(self.pool.budget(), Budget::Bytes(all) if size >= all)
    }

    fn existing(&self, file: FileId) -> Option<Arc<Record>> {
        self.records.lock().by_file.get(&file).cloned()
    }

    fn record(&self, content: Content, asked: Moment) -> Arc<Record> {
        let mut records = self.records.lock();
        if records.by_file.len() >= records.sweep_at {
            let is_idle = |it: &Arc<Record>| !in_use(it) && !self.buffers.holds(it.object);
            let swept = records.by_file.extract_if(|_, record| is_idle(record));
            swept.for_each(|(_, record)| record.unlist(self));
            records.sweep_at = FEWEST_RECORDS_TO_SWEEP.max(records.by_file.len() * 3 / 2);
        }
        let entry = records.by_file.entry(content.file);
        let record = entry
            .or_insert_with(|| Arc::new(Record::new(self, content)))
            .clone();
        drop(records);
        record.observe(self, content, asked);
        record
    }
}

fn in_use(record: &Arc<Record>) -> bool {
    Arc::strong_count(record) > 1
}
