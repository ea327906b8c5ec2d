//! The cache of file content between the kernel and any source: in memory, and under that on disk.
//!
//! Blocks are keyed by file, not by path, so a rename keeps them. All the cached blocks of a file
//! belong to one version of it: a change of ours drops the blocks it touches, and a change by
//! anyone else drops them all as soon as the source shows it.

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

mod blocks;
pub mod disk;
mod file;
mod meter;
mod objects;
mod peek;
mod prefetch;
mod record;
mod runs;
mod shared;
mod stats;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use buffer_cache::Pool;
use bytes::Bytes;
pub use file::CachedFile;
use futures_util::future::BoxFuture;
use jbod_source::{Attributes, Behaviour, Changed, Content, File, FileId, Result};
use parking_lot::Mutex;
use record::Record;
use rustc_hash::FxHashMap;
pub use shared::Moment;
use shared::Shared;

use crate::disk::{Label, Namespace};
pub use crate::meter::Meter;
pub use crate::objects::Objects;
pub use crate::stats::{OperationStats, TierStats, tier_stats};

const FEWEST_RECORDS_TO_SWEEP: usize = 1024;

/// The cached content of one source.
pub struct FileCache {
    shared: Arc<Shared>,
    records: Mutex<Records>,
}

/// One record for each file that is open or has blocks cached, and some not yet swept away.
struct Records {
    by_file: FxHashMap<FileId, Arc<Record>>,
    sweep_at: usize,
}

impl FileCache {
    pub fn new(buffer_cache: &Pool, behaviour: Behaviour) -> Arc<Self> {
        Self::with_disk(buffer_cache, behaviour, None)
    }

    /// With a `disk`, blocks must be a multiple of 4 KiB, and the source's identities and
    /// versions must mean the same in every mount.
    pub fn with_disk(
        buffer_cache: &Pool,
        behaviour: Behaviour,
        disk: Option<Namespace>,
    ) -> Arc<Self> {
        Arc::new(Self {
            shared: Arc::new(Shared::new(buffer_cache, behaviour, disk)),
            records: Mutex::new(Records {
                by_file: FxHashMap::default(),
                sweep_at: FEWEST_RECORDS_TO_SWEEP,
            }),
        })
    }

    pub fn tiers(&self) -> Vec<TierStats> {
        let memory = tier_stats("memory", self.shared.buffers.counters());
        let disk = self.shared.disk.as_ref().map(Namespace::tier);
        [memory].into_iter().chain(disk).collect()
    }

    pub fn operations(&self) -> Vec<OperationStats> {
        let disk = self.shared.disk.as_ref().map(Namespace::reads);
        let fetches = self.shared.fetches.stats("fetch");
        [fetches].into_iter().chain(disk).collect()
    }

    /// Take this before asking the source about a file, and hand it in with the answer.
    pub fn now(&self) -> Moment {
        self.shared.now()
    }

    /// Takes note of what the source said of a file when it was `asked`.
    pub fn observe(&self, content: Content, asked: Moment) {
        if let Some(record) = self.existing(content.file) {
            record.observe(&self.shared, content, asked);
        }
    }

    /// Also tells whether the pages that the kernel holds of the file are still good.
    pub fn open(&self, file: Arc<dyn File>, content: Content, asked: Moment) -> (CachedFile, bool) {
        let record = self.record(content, asked);
        let unchanged = record.opened() || self.shared.exclusive;
        (
            CachedFile::new(self.shared.clone(), record, file, content),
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
        let change = record.change(&self.shared, size..u64::MAX, size).await;
        let attributes = resize.await?;
        change.done(Changed {
            before: None,
            after: attributes.content,
        });
        Ok(attributes)
    }

    /// Frees the blocks of a file that nobody can open again. Whoever has it open keeps those in memory.
    pub fn discard(&self, file: FileId) {
        if let Some(disk) = &self.shared.disk {
            disk.file(file).discard();
        }
        let mut records = self.records.lock();
        if let Some(record) = records.by_file.get(&file).filter(|record| !in_use(record)) {
            self.shared.buffers.remove_blocks(record.object, ..);
            record.unlist(&self.shared);
            records.by_file.remove(&file);
        }
    }

    /// Drops the blocks of a file, even if it is open.
    pub fn drop_blocks(&self, file: FileId) {
        if let Some(record) = self.existing(file) {
            record.drop_blocks(&self.shared);
        }
    }

    /// The file, number and count of each block in memory, the least recent first.
    pub fn dump(&self) -> Vec<(FileId, u64, u32)> {
        let records = self.records.lock();
        let files = records.by_file.iter().map(|(&file, it)| (it.object, file));
        let files = FxHashMap::from_iter(files);
        let blocks = self.shared.buffers.dump().into_iter();
        let named =
            blocks.filter_map(|(key, count)| Some((*files.get(&key.object)?, key.block, count)));
        named.collect()
    }

    /// How many bytes may be fetched ahead of one reader.
    pub fn window(&self) -> u64 {
        self.shared.window()
    }

    /// Runs `work` until it ends or the cache is closed.
    pub fn in_background(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.shared.background.spawn((), work);
    }

    /// Ends all work in the background.
    pub async fn close(&self) {
        self.shared.background.stop().await;
    }

    fn existing(&self, file: FileId) -> Option<Arc<Record>> {
        self.records.lock().by_file.get(&file).cloned()
    }

    fn record(&self, content: Content, asked: Moment) -> Arc<Record> {
        let mut records = self.records.lock();
        if records.by_file.len() >= records.sweep_at {
            let is_idle = |it: &Arc<Record>| !in_use(it) && !self.shared.buffers.holds(it.object);
            let swept = records.by_file.extract_if(|_, record| is_idle(record));
            swept.for_each(|(_, record)| record.unlist(&self.shared));
            records.sweep_at = FEWEST_RECORDS_TO_SWEEP.max(records.by_file.len() * 3 / 2);
        }
        let entry = records.by_file.entry(content.file);
        let record = entry
            .or_insert_with(|| Arc::new(Record::new(&self.shared, content)))
            .clone();
        drop(records);
        record.observe(&self.shared, content, asked);
        record
    }
}

fn in_use(record: &Arc<Record>) -> bool {
    Arc::strong_count(record) > 1
}

impl jbod_source::Observer for FileCache {
    fn knows(&self, file: FileId) -> bool {
        let is_stored = |disk: &Namespace| disk.file(file).exists();
        self.existing(file).is_some() || self.shared.disk.as_ref().is_some_and(is_stored)
    }

    fn relabel(&self, before: Content, after: Content) {
        // Without a record, only the disk has blocks, and it checks their label itself.
        match (self.existing(before.file), &self.shared.disk) {
            (Some(record), _) => record.relabel(&self.shared, before, after),
            (None, Some(disk)) => disk.file(before.file).relabel(before.into(), after.into()),
            (None, None) => {}
        }
    }

    fn drop_others_like(&self, content: Content) {
        if content.size == 0 {
            return;
        }
        let label = Label::from(content);
        let labels = self.shared.labels.lock();
        let alike = labels.range((label, FileId(0))..=(label, FileId(u128::MAX)));
        let others = Vec::from_iter(alike.map(|it| it.1).filter(|&it| it != content.file));
        drop(labels);
        others.into_iter().for_each(|file| self.drop_blocks(file));
        if let Some(disk) = &self.shared.disk {
            disk.file(content.file).remove_others_with(label);
        }
    }

    fn cached(&self, content: Content, offset: u64, len: usize) -> BoxFuture<'_, Option<Bytes>> {
        let end = offset.saturating_add(len as u64).min(content.size);
        Box::pin(self.peek(content, offset..end))
    }

    fn identities(&self) -> Option<Box<dyn jbod_source::Identities>> {
        Some(self.shared.disk.as_ref()?.names())
    }
}
