//! An open file as seen through the cache: reads gather blocks, and writes go through.

use std::ops::Range;
use std::sync::Arc;

use buffer_cache::{Admission, Claim, Key, Lookup};
use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

use super::FileCache;
use super::read_ahead::Stream;
use super::record::Record;
use crate::source::{FallocateFlags, File, Result};

/// How often a read starts over because someone else changed the file, before it skips the cache.
const ATTEMPTS: usize = 3;

pub(crate) struct CachedFile {
    blocks: Blocks,
    stream: Mutex<Stream>,
}

/// The way from a file's blocks in the pool to its source.
#[derive(Clone)]
struct Blocks {
    cache: Arc<FileCache>,
    record: Arc<Record>,
    file: Arc<dyn File>,
}

impl CachedFile {
    pub(super) fn new(cache: Arc<FileCache>, record: Arc<Record>, file: Arc<dyn File>) -> Self {
        Self {
            blocks: Blocks {
                cache,
                record,
                file,
            },
            stream: Mutex::default(),
        }
    }

    /// The file itself, for calls that neither show nor change its content.
    pub fn source(&self) -> &dyn File {
        &*self.blocks.file
    }

    /// Returns fewer than `len` bytes only at the end of the file.
    pub async fn read(&self, offset: u64, len: usize) -> Result<Bytes> {
        let Blocks { cache, record, .. } = &self.blocks;
        if !cache.exclusive && offset >= record.view().size {
            // Someone else may have made it longer.
            self.blocks.fetch(offset, 0).await?;
        }
        for _ in 0..ATTEMPTS {
            let view = record.view();
            let wanted = offset..offset.saturating_add(len as u64).min(view.size);
            if wanted.is_empty() {
                return Ok(Bytes::new());
            }
            self.read_ahead(wanted.clone(), view.size);
            let bytes = self.blocks.gather(wanted).await?;
            if record.view().resets == view.resets {
                return Ok(bytes);
            }
        }
        Ok(self.source().read(offset, len).await?.bytes)
    }

    pub async fn write(&self, offset: u64, data: Bytes) -> Result<usize> {
        let Blocks {
            cache,
            record,
            file,
        } = &self.blocks;
        let end = offset.saturating_add(data.len() as u64);
        let change = record.change(cache, offset..end, end);
        let written = file.write(offset, data).await?;
        change.done(written.changed);
        Ok(written.len)
    }

    pub async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<()> {
        let Blocks {
            cache,
            record,
            file,
        } = &self.blocks;
        let keeps_content = (mode - FallocateFlags::KEEP_SIZE).is_empty();
        let change = record.change(
            cache,
            if keeps_content { 0..0 } else { range.clone() },
            range.end,
        );
        change.done(file.allocate(range, mode).await?);
        Ok(())
    }

    fn read_ahead(&self, read: Range<u64>, size: u64) {
        let cache = &self.blocks.cache;
        let ahead = self.stream.lock().advance(read, cache.background.window());
        let mut numbers =
            ahead.start.div_ceil(cache.block_size)..ahead.end.min(size).div_ceil(cache.block_size);
        while !numbers.is_empty() {
            let Some(room) = cache
                .background
                .room(cache.blocks_per_fetch * cache.block_size)
            else {
                return;
            };
            let claims = self
                .blocks
                .claim_run(numbers.clone(), cache.blocks_per_fetch);
            numbers.start += claims.len().max(1) as u64;
            if !claims.is_empty() {
                let blocks = self.blocks.clone();
                cache.background.spawn(room, async move {
                    // The read that needs these blocks will meet the error itself.
                    let _ = blocks.load(claims, Admission::ReadAhead).await;
                });
            }
        }
    }
}

impl Blocks {
    fn key(&self, number: u64) -> Key {
        Key::new(self.record.object, number)
    }

    /// Refers to each block of `wanted` once, in ascending order.
    async fn gather(&self, wanted: Range<u64>) -> Result<Bytes> {
        let (buffers, block_size) = (&self.cache.buffers, self.cache.block_size);
        let mut pieces = Vec::new();
        let mut at = wanted.start;
        while at < wanted.end {
            let number = at / block_size;
            let base = number * block_size;
            let held = match buffers.lookup(self.key(number)) {
                Lookup::Hit(block) => Some(block),
                Lookup::Loading(wait) => wait.await,
                Lookup::Miss(claim) => {
                    let rest = number + 1..wanted.end.div_ceil(block_size);
                    let mut claims = self.claim_run(rest, self.cache.blocks_per_fetch - 1);
                    claims.insert(0, claim);
                    let end = base + claims.len() as u64 * block_size;
                    let run = self.load(claims, Admission::Wanted).await?;
                    pieces.push(part(&run, base, at..wanted.end));
                    at = if base + (run.len() as u64) < end {
                        wanted.end
                    } else {
                        end
                    };
                    continue;
                }
            };
            let end = wanted.end.min(base + block_size);
            match held {
                Some(block) if base + block.len() as u64 >= end => {
                    pieces.push(part(&block, base, at..end));
                    at = end;
                }
                // It was the last block, and the file has grown since.
                Some(_) => buffers.remove(self.key(number)),
                None => {}
            }
        }
        Ok(join(pieces))
    }

    /// Claims up to `most` blocks from the start of `numbers`, as far as nobody has or loads them.
    fn claim_run(&self, numbers: Range<u64>, most: u64) -> Vec<Claim> {
        let claim = |number| self.cache.buffers.claim(self.key(number));
        numbers.take(most as usize).map_while(claim).collect()
    }

    /// Fetches a run of claimed blocks in one call, and returns the bytes of the whole run.
    async fn load(&self, claims: Vec<Claim>, admission: Admission) -> Result<Bytes> {
        let block_size = self.cache.block_size as usize;
        let offset = claims.first().map_or(0, |claim| claim.key().block) * self.cache.block_size;
        let (run, current) = self.fetch(offset, claims.len() * block_size).await?;
        if current {
            for (claim, block) in claims.into_iter().zip(run.chunks(block_size)) {
                claim.fill_as(block.to_vec(), admission);
            }
        }
        Ok(run)
    }

    /// Also tells whether the bytes are of the version that is cached.
    async fn fetch(&self, offset: u64, len: usize) -> Result<(Bytes, bool)> {
        let asked = self.cache.now();
        let fetched = self.file.read(offset, len).await?;
        let current = |content| self.record.observe(&self.cache, content, asked);
        Ok((fetched.bytes, fetched.content.is_none_or(current)))
    }
}

/// As much of `wanted` as is in `bytes`, which begin at `base` in the file.
fn part(bytes: &Bytes, base: u64, wanted: Range<u64>) -> Bytes {
    let within = |offset: u64| (offset - base).min(bytes.len() as u64) as usize;
    bytes.slice(within(wanted.start)..within(wanted.end))
}

fn join(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 {
        return pieces.swap_remove(0);
    }
    let mut joined = BytesMut::with_capacity(pieces.iter().map(Bytes::len).sum());
    pieces
        .iter()
        .for_each(|piece| joined.extend_from_slice(piece));
    joined.freeze()
}
