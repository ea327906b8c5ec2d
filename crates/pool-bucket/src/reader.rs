//! Reads stored objects through a small cache, with few requests.
//!
//! A miss fetches more of an object the more of it is cached already, so scattered reads stay small
//! and a tree of small files does not cost a request each. Reads in order are also fetched ahead.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use buffer_cache::{Budget, Buffers, Claim, Class, Key, Lookup, Policy, Pool};
use bytes::Bytes;
use jbod_s3::Result;
use jbod_s3::plain::Entry;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::name::{CELL, Name};
use crate::store::Store;

const BLOCK: u64 = 64 << 10;
const CACHE: u64 = 48 << 20;
const MOST_FETCHING: usize = 32 << 20;
const MOST_AHEAD: u64 = 4 * CELL;
/// Reads that are issued together come a little out of order, and skip what is dead.
const NEAR: u64 = 2 << 20;
const MOST_STREAMS: usize = 4;

pub struct Reader {
    store: Arc<dyn Store>,
    cache: Buffers,
    fetching: Semaphore,
    /// The most recent first.
    streams: Mutex<VecDeque<Stream>>,
}

/// Reads that follow each other.
struct Stream {
    end: u64,
    bytes: u64,
    fetched_until: u64,
}

fn blocks(name: Name, part: &Range<u64>) -> Range<u64> {
    (part.start - name.start) / BLOCK..(part.end - name.start).div_ceil(BLOCK)
}

impl Reader {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            cache: Pool::new(Budget::Bytes(CACHE), Policy::Lru).attach(Class::Content),
            fetching: Semaphore::new(MOST_FETCHING),
            streams: Mutex::default(),
        }
    }

    /// The bytes that the object has for these addresses, in pieces, each with its address.
    pub async fn read(
        &self,
        name: Name,
        etag: &str,
        part: Range<u64>,
    ) -> Result<Vec<(u64, Bytes)>> {
        let (wanted, mut pieces) = (blocks(name, &part), Vec::new());
        let mut block = wanted.start;
        while block < wanted.end {
            let found = match self.cache.lookup(Key::new(name.serial, block)) {
                Lookup::Hit(data) => vec![data],
                Lookup::Loading(wait) => wait.await.into_iter().collect(),
                Lookup::Miss(claim) => {
                    let claims =
                        self.claim_around(name, claim, self.window(name, block..wanted.end));
                    let skipped = (block - claims[0].key().block) as usize;
                    self.fetch(name, etag, claims).await?.split_off(skipped)
                }
            };
            for data in found.into_iter().take((wanted.end - block) as usize) {
                let start = name.start + block * BLOCK;
                let (from, to) = (
                    part.start.max(start),
                    part.end.min(start + data.len() as u64),
                );
                pieces.push((
                    from,
                    data.slice((from - start) as usize..(to - start) as usize),
                ));
                block += 1;
            }
        }
        Ok(pieces)
    }

    /// Takes note of a read, and tells which addresses are now worth fetching ahead.
    pub fn ahead_of(&self, read: Range<u64>) -> Range<u64> {
        let mut streams = self.streams.lock();
        let near = streams
            .iter()
            .position(|it| it.end.abs_diff(read.start) <= NEAR);
        let stream = near.and_then(|index| streams.remove(index));
        let mut stream = stream.unwrap_or(Stream {
            end: read.start,
            bytes: 0,
            fetched_until: 0,
        });
        stream.bytes += read.end - read.start;
        stream.end = stream.end.max(read.end);
        let from = stream.fetched_until.max(stream.end);
        let mut ahead = from..from;
        if stream.bytes >= NEAR && from - stream.end + CELL <= (2 * stream.bytes).min(MOST_AHEAD) {
            stream.fetched_until = crate::name::cell_end(from);
            ahead.end = stream.fetched_until;
        }
        streams.truncate(MOST_STREAMS - 1);
        streams.push_front(stream);
        ahead
    }

    /// Loads these addresses of the object into the cache. A failure is left for a read to meet.
    pub async fn prefetch(&self, name: Name, etag: &str, part: Range<u64>) {
        let wanted = blocks(name, &part);
        let first = wanted
            .clone()
            .find_map(|block| self.cache.claim(Key::new(name.serial, block)));
        if let Some(first) = first {
            drop(
                self.fetch(name, etag, self.claim_around(name, first, wanted))
                    .await,
            );
        }
    }

    /// The blocks to fetch when `missing` are asked for.
    fn window(&self, name: Name, missing: Range<u64>) -> Range<u64> {
        let all = name.len.div_ceil(BLOCK);
        let is_cached = |&block: &u64| self.cache.contains(Key::new(name.serial, block));
        let size = (4 * (0..all).filter(is_cached).count() as u64)
            .next_power_of_two()
            .max(2);
        missing.start / size * size..missing.end.next_multiple_of(size).min(all)
    }

    /// `claim`, and its neighbours in `window` as far as nobody has them, in order.
    fn claim_around(&self, name: Name, claim: Claim, window: Range<u64>) -> Vec<Claim> {
        let (block, take) = (claim.key().block, |it| {
            self.cache.claim(Key::new(name.serial, it))
        });
        let mut claims: Vec<_> = (window.start..block).rev().map_while(take).collect();
        claims.reverse();
        claims.push(claim);
        claims.extend((block + 1..window.end).map_while(take));
        claims
    }

    async fn fetch(&self, name: Name, etag: &str, claims: Vec<Claim>) -> Result<Vec<Bytes>> {
        let offset = claims[0].key().block * BLOCK;
        let len = (claims.len() as u64 * BLOCK).min(name.len - offset);
        let _memory = self.fetching.acquire_many(len as u32).await;
        let entry = Entry {
            key: name.to_string(),
            size: name.len,
            etag: etag.to_owned(),
        };
        let data = self.store.get_range(entry, offset, len as usize).await?;
        // Copies, so that each block's memory goes when it is evicted.
        let filled = claims.into_iter().zip(data.chunks(BLOCK as usize));
        Ok(filled
            .map(|(claim, block)| claim.fill(block.to_vec()))
            .collect())
    }
}
