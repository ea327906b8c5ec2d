//! An open file as seen through the cache: a read gives bytes of one version, and writes go through.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use jbod_source::{Changed, Content, FallocateFlags, File, Result};
use parking_lot::Mutex;

use super::blocks::Blocks;
use super::prefetch::Streams;
use super::record::Record;
use super::shared::Shared;

/// How often a read starts over because someone else changed the file, before it skips the cache.
const ATTEMPTS: usize = 3;
/// The kernel splits a read into requests of a mebibyte, less the buffer's offset in its page. So
/// a request above this may be followed by others that must show the same version.
pub(super) const SURELY_WHOLE: usize = (1 << 20) - 4096;
/// How many readers of a shared file are told apart.
const MOST_STREAMS: usize = 8;

pub struct CachedFile {
    blocks: Blocks,
    streams: Mutex<Streams>,
    most_streams: usize,
    /// Whether the kernel's page cache keeps what is read.
    is_paged: bool,
}

impl CachedFile {
    /// `opened` is the state that the file was in when it was opened.
    pub(super) fn new(
        cache: Arc<Shared>,
        record: Arc<Record>,
        file: Arc<dyn File>,
        opened: Content,
    ) -> Self {
        let view = record.view();
        // If the record is of another state, this may already be the file that had the name before.
        let is_recorded = view.label == Some(opened.into());
        let trusted_at = if is_recorded { view.resets } else { u64::MAX };
        Self {
            blocks: Blocks {
                trusted_at: (!file.is_anchored()).then_some(trusted_at),
                cache,
                record,
                file,
            },
            streams: Mutex::default(),
            most_streams: 1,
            is_paged: true,
        }
    }

    /// Takes note that no cache above this one keeps what is read.
    pub fn skips_page_cache(&mut self) {
        self.is_paged = false;
    }

    /// Takes note that it serves every program that has the file open.
    pub fn share(&mut self) {
        self.most_streams = MOST_STREAMS;
    }

    /// Fetches what no cache has of the first `len` bytes, which nobody waits for yet.
    pub async fn preload(&self, len: u64) -> Result<()> {
        let blocks = len.div_ceil(self.blocks.cache.block_size);
        self.blocks.preload(0..blocks).await
    }

    /// The file itself, for calls that neither show nor change its content.
    pub fn source(&self) -> &dyn File {
        &*self.blocks.file
    }

    /// Returns fewer than `len` bytes only at the end of the file.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        let blocks = &self.blocks;
        let Blocks { cache, record, .. } = blocks;
        let is_cached = cache.keeps_blocks() || blocks.seems_stored(offset / cache.block_size);
        if !is_cached || !blocks.is_trusted(record.view().resets) {
            return blocks.bypass(offset, len).await;
        }
        if !cache.exclusive && (len > SURELY_WHOLE || record.is_due(cache.ttl)) {
            blocks.fetch(offset, 0).await?;
        }
        for _ in 0..ATTEMPTS {
            let view = record.view();
            if view.unverified || !blocks.is_trusted(view.resets) {
                break;
            }
            let wanted = offset..offset.saturating_add(len as u64).min(view.size);
            if wanted.is_empty() {
                return Ok(Bytes::new());
            }
            let object = record.advised_as(view.resets);
            (cache.advisor()).read(object, wanted.clone(), cache.block_size, view.size);
            let streaming = self.read_ahead(wanted.clone(), view.size);
            match (blocks.gather(wanted, streaming).await?, record.view()) {
                (_, now) if now.resets != view.resets => {}
                (Some(bytes), _) => return Ok(bytes),
                (None, _) => break,
            }
        }
        blocks.bypass(offset, len).await
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<usize> {
        let Blocks { cache, record, .. } = &self.blocks;
        let end = offset.saturating_add(data.len() as u64);
        let change = record.change(cache, offset..end, end).await;
        let written = self.source().write(offset, data).await?;
        change.done(written.changed);
        Ok(written.len)
    }

    /// Writes at the end of the file, which the kernel believes to be at `offset`.
    pub async fn append(&self, offset: u64, data: Bytes) -> Result<usize> {
        let Blocks { cache, record, .. } = &self.blocks;
        let end = offset.saturating_add(data.len() as u64);
        let change = record.change(cache, offset..end, end).await;
        let written = self.source().append(offset, data).await?;
        let Changed { before, after } = written.changed;
        let was_at_offset = after.size == offset + written.len as u64
            || before.is_some_and(|before| before.size == after.size);
        if cache.exclusive || was_at_offset {
            change.done(written.changed);
        }
        Ok(written.len)
    }

    pub async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<()> {
        let Blocks { cache, record, .. } = &self.blocks;
        let keeps_content = (mode - FallocateFlags::KEEP_SIZE).is_empty();
        let changed = if keeps_content { 0..0 } else { range.clone() };
        let change = record.change(cache, changed, range.end).await;
        change.done(self.source().allocate(range, mode).await?);
        Ok(())
    }

    /// Tells whether the file is being read from one end to the other.
    fn read_ahead(&self, read: Range<u64>, size: u64) -> bool {
        let cache = &self.blocks.cache;
        let mut streams = self.streams.lock();
        let stream = streams.of(&read, self.most_streams);
        let ahead = stream.advance(read, cache.window());
        let numbers =
            ahead.start.div_ceil(cache.block_size)..ahead.end.min(size).div_ceil(cache.block_size);
        if let Some(stopped_at) = self.blocks.load_ahead(numbers) {
            stream.fall_back(stopped_at * cache.block_size);
        }
        if let Some(runs) = cache.runs(self.blocks.record.object)
            && self.is_paged
            && cache.is_outsized(size)
        {
            runs.drop_ending_in(stream.leave_behind());
        }
        stream.is_sequential()
    }
}
