//! The cache of file content between the kernel and any source.
//!
//! Blocks are keyed by file, not by path, so a rename keeps them. All the cached blocks of a file
//! belong to one version of it: a change of ours drops the blocks it touches, and a change by
//! anyone else drops them all as soon as the source shows it.

mod file;
mod read_ahead;
mod record;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use buffer_cache::{Budget, Buffers, Class, Pool};
pub(crate) use file::CachedFile;
use parking_lot::Mutex;
use read_ahead::Background;
use record::Record;
use rustc_hash::FxHashMap;

use crate::source::{Attributes, Behaviour, Changed, Content, File, FileId, Result};

/// The most that one call asks of a source, unless a block is larger.
const LARGEST_FETCH: u64 = 1 << 20;
const FEWEST_RECORDS_TO_SWEEP: usize = 1024;

/// A point in the order of this cache's events. No two are equal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

/// The cached content of one source.
pub(crate) struct FileCache {
    buffers: Buffers,
    block_size: u64,
    blocks_per_fetch: u64,
    exclusive: bool,
    records: Mutex<Records>,
    clock: AtomicU64,
    background: Background,
}

/// One record for each file that is open or has blocks cached, and some not yet swept away.
struct Records {
    by_file: FxHashMap<FileId, Arc<Record>>,
    sweep_at: usize,
}

impl FileCache {
    pub fn new(pool: &Pool, behaviour: Behaviour) -> Arc<Self> {
        let block_size = behaviour.block_size as u64;
        let (blocks_per_fetch, memory) = match pool.budget() {
            Budget::Bytes(bytes) if !behaviour.literal => {
                ((LARGEST_FETCH / block_size).max(1), bytes)
            }
            _ => (1, 0),
        };
        Arc::new(Self {
            buffers: pool.attach(Class::Content),
            block_size,
            blocks_per_fetch,
            exclusive: behaviour.exclusive,
            records: Mutex::new(Records {
                by_file: FxHashMap::default(),
                sweep_at: FEWEST_RECORDS_TO_SWEEP,
            }),
            clock: AtomicU64::new(0),
            background: Background::new(memory, block_size),
        })
    }

    /// Take this before asking the source about a file, and hand it in with the answer.
    pub fn now(&self) -> Moment {
        Moment(self.clock.fetch_add(1, Ordering::SeqCst))
    }

    /// Takes note of what the source said of a file when it was `asked`.
    pub fn observe(&self, content: Content, asked: Moment) {
        let record = self.records.lock().by_file.get(&content.file).cloned();
        if let Some(record) = record {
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
        (CachedFile::new(self.clone(), record, file), unchanged)
    }

    /// Runs `resize`, which gives `size` bytes to the file that held `before`.
    pub async fn resize(
        &self,
        before: Content,
        size: u64,
        resize: impl Future<Output = Result<Attributes>>,
    ) -> Result<Attributes> {
        let record = self.record(before, self.now());
        let change = record.change(self, size..u64::MAX, size);
        let attributes = resize.await?;
        change.done(Changed {
            before: None,
            after: attributes.content,
        });
        Ok(attributes)
    }

    /// Frees the blocks of a file that nobody can open again.
    pub fn discard(&self, file: FileId) {
        let mut records = self.records.lock();
        if let Some(record) = records.by_file.get(&file).filter(|record| !in_use(record)) {
            self.buffers.remove_blocks(record.object, ..);
            records.by_file.remove(&file);
        }
    }

    /// Ends all work in the background.
    pub async fn close(&self) {
        self.background.stop().await;
    }

    fn record(&self, content: Content, asked: Moment) -> Arc<Record> {
        let mut records = self.records.lock();
        if records.by_file.len() >= records.sweep_at {
            let cached: rustc_hash::FxHashSet<u64> = self
                .buffers
                .dump()
                .iter()
                .map(|(key, _)| key.object)
                .collect();
            records
                .by_file
                .retain(|_, record| in_use(record) || cached.contains(&record.object));
            records.sweep_at = FEWEST_RECORDS_TO_SWEEP.max(records.by_file.len() * 3 / 2);
        }
        let entry = records.by_file.entry(content.file);
        let record = entry
            .or_insert_with(|| Arc::new(Record::new(self.now().0, content, asked)))
            .clone();
        drop(records);
        record.observe(self, content, asked);
        record
    }
}

fn in_use(record: &Arc<Record>) -> bool {
    Arc::strong_count(record) > 1
}
