//! The way of a file's blocks from the source, through the disk cache and memory, to a reader.
//!
//! Claims are taken before the record is looked at. So whatever changes the file afterwards also
//! ends those claims, and memory never gets bytes that are out of date.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use buffer_cache::{Admission, Buffer, Claim, Key, Lookup};
use bytes::{Bytes, BytesMut};
use jbod_source::{Fetched, File, Result};
use tokio::time::Instant;

use super::prefetch::{IN_FLIGHT, is_read_all_over};
use super::record::Record;
use super::runs::Runs;
use super::shared::{FOREGROUND_BYTES, Shared};

/// A fetch that takes longer is mostly a wait for a seek or a link, whatever its length.
const QUICK: Duration = Duration::from_millis(2);

#[derive(Clone)]
pub(super) struct Blocks {
    pub cache: Arc<Shared>,
    pub record: Arc<Record>,
    pub file: Arc<dyn File>,
    /// For a file that is not [anchored](File::is_anchored), the record's resets at its opening.
    pub trusted_at: Option<u64>,
}

impl Blocks {
    fn runs(&self) -> Option<Runs<'_>> {
        self.cache.runs(self.record.object)
    }

    fn key(&self, number: u64) -> Key {
        Key::new(self.record.object, number)
    }

    /// Whether what this open file reads may belong to the record, after so many resets.
    pub fn is_trusted(&self, resets: u64) -> bool {
        self.trusted_at.is_none_or(|at| at == resets)
    }

    /// Refers to each block of `wanted` once, in ascending order. `None` if the source has another
    /// version. A `streaming` reader's blocks are not copied from the disk cache into memory.
    pub async fn gather(&self, wanted: Range<u64>, streaming: bool) -> Result<Option<Bytes>> {
        let (buffers, block_size) = (&self.cache.buffers, self.cache.block_size);
        let mut pieces = Vec::new();
        let mut at = wanted.start;
        while at < wanted.end {
            let number = at / block_size;
            let base = number * block_size;
            match self.runs() {
                Some(runs) if streaming => {
                    if let Some((start, run)) = runs.get(number) {
                        let piece = part(&run, start, at..wanted.end);
                        at += piece.len() as u64;
                        pieces.push(piece);
                        continue;
                    }
                }
                Some(runs) => runs.cut(number),
                None => {}
            }
            let held = match buffers.lookup(self.key(number)) {
                Lookup::Hit(block) => Some(block),
                Lookup::Loading(wait) => wait.await,
                Lookup::Miss(claim) => {
                    let Some(piece) = self.miss(claim, at..wanted.end, streaming).await? else {
                        return Ok(None);
                    };
                    if piece.is_empty() {
                        break;
                    }
                    at += piece.len() as u64;
                    pieces.push(piece);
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
        Ok(Some(join(pieces)))
    }

    /// The start of `wanted`, whose first block is claimed. It is empty at the end of the file.
    async fn miss(
        &self,
        first: Claim,
        wanted: Range<u64>,
        streaming: bool,
    ) -> Result<Option<Bytes>> {
        let block_size = self.cache.block_size;
        let number = first.key().block;
        if !streaming && self.is_stray(number, &wanted) {
            drop(first);
            let len = (wanted.end - wanted.start) as usize;
            return self.bypass(wanted.start, len).await.map(Some);
        }
        let mut claims = vec![first];
        let rest = number + 1..wanted.end.div_ceil(block_size);
        let rest = rest.take(self.cache.blocks_per_fetch as usize - 1);
        claims.extend(rest.map_while(|number| self.cache.buffers.claim(self.key(number))));
        let claimed = wanted.start..wanted.end.min((number + claims.len() as u64) * block_size);
        if let Some((stored, label)) = self.record.stored.as_ref().zip(self.record.view().label)
            && claimed.start < label.size
            && let Some(bytes) = stored
                .read(label, claimed.start..claimed.end.min(label.size))
                .await
        {
            let read = claimed.start..claimed.start + bytes.len() as u64;
            for claim in claims.into_iter().filter(|_| !streaming) {
                let block = self.extent(claim.key().block, label.size);
                if read.start <= block.start && block.start < block.end && block.end <= read.end {
                    claim.fill(part(&bytes, read.start, block).to_vec());
                }
            }
            return Ok(Some(bytes));
        }
        let stored = |claim: &Claim| self.is_elsewhere(claim.key().block);
        let missing = claims[1..].iter().take_while(|claim| !stored(claim));
        claims.truncate(1 + missing.count());
        let _room = self.room(claims.len() * block_size as usize).await;
        let run = self.load(claims, Admission::Wanted).await?;
        if !streaming {
            self.prefetch_around(number);
        }
        Ok(run.map(|run| part(&run, number * block_size, wanted)))
    }

    /// Whether a read that has missed `block` should fetch just its own bytes. In a file larger
    /// than the cache, the rest is seldom read before it leaves again. A second miss fetches it.
    fn is_stray(&self, block: u64, wanted: &Range<u64>) -> bool {
        let cache = &self.cache;
        // Only on a volume are bytes from past the cache sure to be of the cached version.
        cache.exclusive
            && cache.disk.is_none()
            && wanted.end - wanted.start <= cache.block_size / 4
            && cache.is_outsized(self.record.view().size)
            && cache.is_quick.load(Relaxed)
            && !self.record.is_missed_again(block)
    }

    /// The bytes of a block in a file of `size`.
    fn extent(&self, number: u64, size: u64) -> Range<u64> {
        number * self.cache.block_size..size.min((number + 1) * self.cache.block_size)
    }

    /// Whether a block that has no buffer of its own need not be fetched.
    fn is_elsewhere(&self, number: u64) -> bool {
        self.runs().is_some_and(|runs| runs.holds(number)) || self.seems_stored(number)
    }

    pub fn seems_stored(&self, number: u64) -> bool {
        self.record.stored.as_ref().is_some_and(|stored| {
            self.record.view().label.is_some_and(|label| {
                let block = self.extent(number, label.size);
                !block.is_empty() && stored.seems_to_hold(label, block)
            })
        })
    }

    /// Fetches in the background those of `numbers` that are missing. If too much is on its way
    /// already, it returns the first that it had to leave.
    pub fn load_ahead(&self, mut numbers: Range<u64>) -> Option<u64> {
        let (cache, most) = (&self.cache, self.cache.blocks_per_fetch);
        while !numbers.is_empty() {
            let Some(room) = cache.background.room(most * cache.block_size) else {
                return Some(numbers.start);
            };
            let claims = self.claim_next(&mut numbers);
            if !claims.is_empty() {
                let blocks = self.clone();
                cache.background.spawn(room, async move {
                    // The read that needs these blocks will meet the error itself.
                    let _ = blocks.load(claims, Admission::ReadAhead).await;
                });
            }
        }
        None
    }

    /// The same in the caller's task, which bounds what is on its way.
    pub async fn preload(&self, mut numbers: Range<u64>) -> Result<()> {
        while !numbers.is_empty() {
            let claims = self.claim_next(&mut numbers);
            if !claims.is_empty() {
                self.load(claims, Admission::ReadAhead).await?;
            }
        }
        Ok(())
    }

    /// Takes one fetch's worth of missing blocks off the start of `numbers`, or one that is held.
    fn claim_next(&self, numbers: &mut Range<u64>) -> Vec<Claim> {
        // Fetches end at multiples of their size, where runs do.
        let most = self.cache.blocks_per_fetch;
        let run = numbers.clone().take((most - numbers.start % most) as usize);
        let claims = Vec::from_iter(run.map_while(|number| self.claim_missing(number)));
        numbers.start += claims.len().max(1) as u64;
        claims
    }

    /// Call it once a reader that is not sequential has had to fetch `block`. A wrong guess costs
    /// only the transfer, because a cache that is nearly full makes no more of them.
    fn prefetch_around(&self, block: u64) {
        let cache = &self.cache;
        // Other sources may charge for each byte, and a disk cache may be full.
        if !cache.exclusive || cache.disk.is_some() || !cache.has_room(IN_FLIGHT as u64) {
            return;
        }
        let size = self.record.view().size;
        if !cache.is_worth_warming(size) {
            return;
        }
        let first = block - block % cache.blocks_per_fetch;
        let blocks = size.div_ceil(cache.block_size);
        let near = first..blocks.min(first + cache.blocks_per_fetch);
        let held = Vec::from_iter(near.clone().map(|it| cache.buffers.contains(self.key(it))));
        if is_read_all_over(&held) {
            self.load_ahead(near);
        }
    }

    /// Claims a block for read-ahead, unless a cache has it or somebody loads it.
    fn claim_missing(&self, number: u64) -> Option<Claim> {
        let claim = self.cache.buffers.claim(self.key(number))?;
        (!self.is_elsewhere(number)).then_some(claim)
    }

    /// Waits until `len` more bytes may be on their way to readers.
    async fn room(&self, len: usize) -> impl Send {
        let len = len.min(FOREGROUND_BYTES / 3) as u32;
        let of_file = self.record.fetching.acquire_many(len).await;
        (of_file, self.cache.fetching.acquire_many(len).await)
    }

    /// Reads from the source, past both caches.
    pub async fn bypass(&self, offset: u64, len: usize) -> Result<Bytes> {
        let _room = self.room(len).await;
        Ok(self.read_source(offset, len).await?.bytes)
    }

    async fn read_source(&self, offset: u64, len: usize) -> Result<Fetched> {
        let read = self.file.read(offset, len);
        if len == 0 {
            return read.await;
        }
        let began = Instant::now();
        let fetched = self.cache.fetches.measure(read, |it| it.bytes.len()).await;
        self.cache.is_quick.store(began.elapsed() < QUICK, Relaxed);
        fetched
    }

    /// Fetches a run of claimed blocks in one call, and returns its bytes as [`fetch`](Self::fetch).
    async fn load(&self, claims: Vec<Claim>, admission: Admission) -> Result<Option<Bytes>> {
        let block_size = self.cache.block_size as usize;
        let offset = claims.first().map_or(0, |claim| claim.key().block) * self.cache.block_size;
        let is_ahead = admission == Admission::ReadAhead;
        let whole = self.runs().filter(|_| is_ahead);
        let whole = whole.and_then(|runs| runs.claim(&claims));
        let view = self.record.view();
        if !self.is_trusted(view.resets) {
            return Ok(None);
        }
        let Some(run) = self.fetch(offset, claims.len() * block_size).await? else {
            return Ok(None);
        };
        if let Some(whole) = whole.filter(|_| run.len() == claims.len() * block_size) {
            // Those who wait for a block wake as its claim ends, and find the run.
            return Ok(Some(whole.fill_as(Buffer::shared(run), admission)));
        }
        // The disk comes first, for a reader who wakes to find that memory kept nothing.
        if let Some(stored) = &self.record.stored
            && let Some(room) = stored.reserve(run.len()).await
        {
            let store = |label| stored.store(room, label, offset, run.clone());
            self.record.if_unchanged(view, store);
        }
        // A part of a run would keep all of it alive, so it is copied.
        let is_one_block =
            claims.len() == 1 && run.len() == block_size && self.file.reads_exactly();
        for (claim, block) in claims.into_iter().zip(run.chunks(block_size)) {
            let block = match is_one_block {
                true => Buffer::shared(run.clone()),
                false => block.to_vec().into(),
            };
            claim.fill_as(block, admission);
        }
        Ok(Some(run))
    }

    /// `None` if the bytes are not of the version that is cached.
    pub async fn fetch(&self, offset: u64, len: usize) -> Result<Option<Bytes>> {
        let asked = self.cache.now();
        let fetched = self.read_source(offset, len).await?;
        let current = |content| self.record.observe(&self.cache, content, asked);
        Ok(fetched.content.is_none_or(current).then_some(fetched.bytes))
    }
}

/// As much of `wanted` as is in `bytes`, which begin at `base` in the file.
pub(super) fn part(bytes: &Bytes, base: u64, wanted: Range<u64>) -> Bytes {
    let within = |offset: u64| (offset - base).min(bytes.len() as u64) as usize;
    bytes.slice(within(wanted.start)..within(wanted.end))
}

pub(super) fn join(mut pieces: Vec<Bytes>) -> Bytes {
    if pieces.len() == 1 {
        return pieces.swap_remove(0);
    }
    let mut joined = BytesMut::with_capacity(pieces.iter().map(Bytes::len).sum());
    pieces
        .iter()
        .for_each(|piece| joined.extend_from_slice(piece));
    joined.freeze()
}
