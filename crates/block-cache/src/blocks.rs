//! Clean copies of a device's blocks. Misses are fetched in runs, and each block by one caller.

use std::num::NonZeroU32;
use std::ops::Range;

use buffer_cache::{Buffers, Claim, Key, Lookup};
use bytes::{Bytes, BytesMut};
use futures_util::future::try_join_all;
use jbod_device::{Address, Device, Extent, Result};

const DISK: u64 = 0;

pub struct Blocks {
    pub device: Device,
    pub buffers: Buffers,
    block_size: u64,
}

impl Blocks {
    pub fn new(device: Device, buffers: Buffers, block_size: NonZeroU32) -> Self {
        Self {
            device,
            buffers,
            block_size: block_size.get().into(),
        }
    }

    /// Reads an extent that is inside the device and not empty.
    pub async fn read(&self, extent: Extent) -> Result<Bytes> {
        let blocks = self.covering(extent);
        let skip = (extent.start.0 % self.block_size) as usize;
        let wanted = skip..skip + extent.len as usize;
        if blocks.end - blocks.start == 1 {
            return Ok(self.block(blocks.start).await?.slice(wanted));
        }

        let (mut pieces, mut waits) = (Vec::new(), Vec::new());
        let mut runs: Vec<Vec<Claim>> = Vec::new();
        for block in blocks {
            match self.buffers.lookup(Key::new(DISK, block)) {
                Lookup::Hit(data) => pieces.push((block, data)),
                Lookup::Loading(wait) => waits.push((block, wait)),
                Lookup::Miss(claim) => match runs.last_mut() {
                    Some(run) if run[0].key().block + run.len() as u64 == block => run.push(claim),
                    _ => runs.push(vec![claim]),
                },
            }
        }
        pieces.extend(try_join_all(runs.into_iter().map(|run| self.load(run))).await?);
        for (block, wait) in waits {
            pieces.push(match wait.await {
                Some(data) => (block, data),
                None => (block, self.block(block).await?),
            });
        }

        if let [(_, whole)] = &pieces[..] {
            return Ok(whole.slice(wanted));
        }
        pieces.sort_unstable_by_key(|piece| piece.0);
        let mut whole = BytesMut::with_capacity(wanted.end + self.block_size as usize);
        for (_, data) in pieces {
            whole.extend_from_slice(&data);
        }
        Ok(whole.freeze().slice(wanted))
    }

    /// Takes in a write that the device has completed. A block that it covers only in part is
    /// updated if it is held.
    pub fn absorb(&self, at: Address, data: &[u8]) {
        let written = Extent::new(at, data.len() as u64);
        for block in self.covering(written) {
            let bytes = self.bytes_of(block..block + 1);
            let (start, end) = (bytes.start.max(at.0), bytes.end.min(written.end().0));
            let part = &data[(start - at.0) as usize..(end - at.0) as usize];
            let key = Key::new(DISK, block);
            if bytes == (start..end) {
                self.buffers.insert(key, part.to_vec());
            } else {
                let offset = (start - bytes.start) as usize;
                self.buffers.patch(key, offset, part);
            }
        }
    }

    /// Drops every block that the extent touches, and stops their loads from being kept.
    pub fn forget(&self, extent: Extent) {
        self.buffers.remove_blocks(DISK, self.covering(extent));
    }

    async fn block(&self, block: u64) -> Result<Bytes> {
        let key = Key::new(DISK, block);
        let load = self.fetch(block..block + 1);
        self.buffers.get_or_load(key, load).await
    }

    /// Fills the claims on a run of blocks, and returns its first block's number and its bytes.
    async fn load(&self, run: Vec<Claim>) -> Result<(u64, Bytes)> {
        let first = run[0].key().block;
        let data = self.fetch(first..first + run.len() as u64).await?;
        for (claim, block) in run.into_iter().zip(data.chunks(self.block_size as usize)) {
            claim.fill(block.to_vec());
        }
        Ok((first, data))
    }

    async fn fetch(&self, blocks: Range<u64>) -> Result<Bytes> {
        let Range { start, end } = self.bytes_of(blocks);
        let len = (end - start) as usize;
        crate::merging::read(&self.device, Address(start), len).await
    }

    fn covering(&self, extent: Extent) -> Range<u64> {
        extent.start.0 / self.block_size..extent.end().0.div_ceil(self.block_size)
    }

    /// The device's last block may be short.
    fn bytes_of(&self, blocks: Range<u64>) -> Range<u64> {
        let end = blocks.end.saturating_mul(self.block_size);
        blocks.start * self.block_size..end.min(self.device.size())
    }
}
