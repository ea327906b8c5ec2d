//! Reads a part of a device block by block, around its damage and past its holes.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use jbod_device::Device;

use super::io;
use crate::Result;
use crate::layout::block::{BLOCK, BLOCK_SIZE, BlockNo, Run};

/// The blocks that one call reads.
const READ_BLOCKS: u64 = 256;

pub struct Scan<'a> {
    device: &'a Device,
    unread: Range<u64>,
    ready: VecDeque<(BlockNo, Option<Bytes>)>,
}

impl<'a> Scan<'a> {
    /// A scan of those of `blocks` that the device has.
    pub fn new(device: &'a Device, blocks: Range<u64>) -> Self {
        Self {
            device,
            unread: blocks.start..blocks.end.min(device.size() / BLOCK),
            ready: VecDeque::new(),
        }
    }

    /// The next block that may hold data, with `None` if the device calls it damaged.
    pub async fn next(&mut self) -> Result<Option<(BlockNo, Option<Bytes>)>> {
        if self.ready.is_empty() && !self.unread.is_empty() {
            let Range { start, end } = self.unread;
            let rest = Run::new(BlockNo(start), end - start);
            if let Some(data) = self.device.next_data(rest.extent()).await? {
                let first = (data.start.0 / BLOCK).clamp(start, end - 1);
                self.unread.start = end.min(first + READ_BLOCKS);
                self.read(first..self.unread.start).await?;
            }
        }
        Ok(self.ready.pop_front())
    }

    async fn read(&mut self, blocks: Range<u64>) -> Result<()> {
        let len = (blocks.end - blocks.start) as usize * BLOCK_SIZE;
        let mut all = io::read_if_intact(self.device, BlockNo(blocks.start).address(), len).await?;
        for at in blocks.map(BlockNo) {
            let stored = match &mut all {
                Some(rest) => Some(rest.split_to(BLOCK_SIZE)),
                None => io::read_if_intact(self.device, at.address(), BLOCK_SIZE).await?,
            };
            self.ready.push_back((at, stored));
        }
        Ok(())
    }
}
