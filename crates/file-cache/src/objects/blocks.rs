//! The buffers of one version of an object: which are fetched, and which are worth keeping.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use buffer_cache::{Admission, Buffers, Claim, Key, Lookup};
use bytes::Bytes;
use jbod_s3::Result;
use jbod_s3::store::Store;
use jbod_s3::stored::Stored;
use object_store::path::Path;

pub(super) const BLOCK: u64 = 64 << 10;
/// Blocks kept on each side of a region that is read or written.
const PADDING: u64 = 2;
/// The most blocks that one request fetches.
const LONGEST_RUN: u64 = 128;

/// Buffers under a number that nothing else ever has. They leave the buffer cache with this.
pub(super) struct Blocks {
    buffers: Buffers,
    number: u64,
}

/// The blocks of these bytes and of their padding.
pub(super) fn padded(bytes: &Range<u64>) -> Range<u64> {
    (bytes.start / BLOCK).saturating_sub(PADDING)..bytes.end.div_ceil(BLOCK) + PADDING
}

impl Blocks {
    pub fn new(buffers: &Buffers) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self {
            buffers: buffers.clone(),
            number: NEXT.fetch_add(1, Ordering::Relaxed),
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.buffers.holds(self.number)
    }

    fn key(&self, block: u64) -> Key {
        Key::new(self.number, block)
    }

    /// The bytes of `wanted`, which lies inside `version`. A miss at either end of it also
    /// fetches the padding there.
    pub async fn read(
        &self,
        store: &Store,
        path: &Path,
        version: &Stored,
        wanted: Range<u64>,
    ) -> Result<Bytes> {
        let (first, end) = (wanted.start / BLOCK, wanted.end.div_ceil(BLOCK));
        let padded = padded(&wanted);
        let mut bytes = Vec::with_capacity((wanted.end - wanted.start) as usize);
        let mut take = |block: u64, data: &[u8]| {
            let within = |at: u64| at.saturating_sub(block * BLOCK).min(data.len() as u64) as usize;
            bytes.extend_from_slice(&data[within(wanted.start)..within(wanted.end)]);
        };
        let mut block = first;
        while block < end {
            let held = match self.buffers.lookup(self.key(block)) {
                Lookup::Hit(data) => Some(data),
                Lookup::Loading(wait) => wait.await,
                Lookup::Miss(claim) => {
                    let claim_of = |block| self.buffers.claim(self.key(block));
                    let before = if block == first { padded.start } else { block }..block;
                    let mut run: Vec<Claim> = before.rev().map_while(claim_of).collect();
                    run.reverse();
                    run.push(claim);
                    let limit = padded.end.min(version.size.div_ceil(BLOCK));
                    run.extend((block + 1..limit.min(block + LONGEST_RUN)).map_while(claim_of));

                    let start = run[0].key().block * BLOCK;
                    let len = (run.len() as u64 * BLOCK).min(version.size - start);
                    let mut fetched = vec![0; len as usize];
                    store.read(path, version, start, &mut fetched).await?;
                    for (claim, data) in run.into_iter().zip(fetched.chunks(BLOCK as usize)) {
                        block = claim.key().block;
                        take(block, data);
                        let admission = match (first..end).contains(&block) {
                            true => Admission::Wanted,
                            false => Admission::ReadAhead,
                        };
                        claim.fill_as(data.to_vec(), admission);
                    }
                    block += 1;
                    continue;
                }
            };
            if let Some(data) = held {
                self.buffers.keep(self.key(block));
                take(block, &data);
                block += 1;
            }
        }
        Ok(bytes.into())
    }

    /// Fills `buffer` from `offset`, a block's start, if all of it is held. This is no reference.
    pub fn peek(&self, offset: u64, buffer: &mut [u8]) -> bool {
        let mut rooms = (offset / BLOCK..).zip(buffer.chunks_mut(BLOCK as usize));
        rooms.all(|(block, room)| {
            let held = self.buffers.peek(self.key(block));
            let held = held.filter(|data| data.len() == room.len());
            held.map(|data| room.copy_from_slice(&data)).is_some()
        })
    }

    /// Takes in `bytes` on their way to the store, from `offset`, a block's start. The blocks in
    /// `kept`, which must cover all that differ, stay. The others are the first to go, unless they
    /// were here before.
    pub fn pass(&self, offset: u64, bytes: &[u8], kept: &Range<u64>) {
        for (block, data) in (offset / BLOCK..).zip(bytes.chunks(BLOCK as usize)) {
            let key = self.key(block);
            if kept.contains(&block) {
                self.buffers.insert(key, data.to_vec());
                self.buffers.keep(key);
            } else if self.buffers.peek(key).map(|held| held.len()) != Some(data.len()) {
                self.buffers
                    .insert_as(key, data.to_vec(), Admission::DoNotKeep);
            }
        }
    }
}

impl Drop for Blocks {
    fn drop(&mut self) {
        self.buffers.remove_blocks(self.number, ..);
    }
}
