//! Setting space aside for a file, and zeroing ranges of it.

use std::ops::Range;
use std::sync::Arc;

use super::extents::{SPANS_PER_STEP, WHOLE_FILE, blocks_of, byte_range};
use super::write::Zeroing;
use crate::engine::io::to_completion;
use crate::engine::{Engine, Need, Sharing, Step, Txn, budget};
use crate::layout::block::BLOCK;
use crate::layout::inode::Inode;
use crate::layout::item::{Backing, MAX_EXTENT, Span};
use crate::{Attributes, Error, Fallocate, FileSystem, Ino, Result};

impl FileSystem {
    /// Does `what` to `len` bytes of a file from `offset`. If the volume has too little space for
    /// the range, nothing is done. A later failure or a crash can leave some space set aside,
    /// which changes neither the file's length nor what it reads as.
    pub async fn fallocate(
        &self,
        ino: Ino,
        offset: u64,
        len: u64,
        what: Fallocate,
    ) -> Result<Attributes> {
        if len == 0 {
            return Err(Error::Invalid("the range is empty"));
        }
        let bytes = byte_range(offset, len)?;
        let done = to_completion(fallocate(self.engine.clone(), ino, bytes, what));
        Ok(self.show(done.await?))
    }
}

async fn fallocate(
    engine: Arc<Engine>,
    ino: Ino,
    bytes: Range<u64>,
    what: Fallocate,
) -> Result<Inode> {
    let (allocate, zero, keep_size) = match what {
        Fallocate::Allocate { keep_size } => (true, false, keep_size),
        Fallocate::ZeroRange { keep_size } => (true, true, keep_size),
        Fallocate::PunchHole => (false, true, true),
    };
    let size = if keep_size { 0 } else { bytes.end };
    let _lock = engine.lock(ino, WHOLE_FILE, Sharing::Exclusive).await?;
    engine.finish_sweep(ino).await?;
    if allocate {
        engine.fill_holes(ino, blocks_of(&bytes)).await?;
    }
    let zeroed_tail = engine.zero_tail(ino, size).await?;
    let take_effect = |txn: &mut Txn| {
        let mut inode = txn.file(ino)?;
        if zeroed_tail {
            txn.order_after_content();
        }
        if !zero && size <= inode.size {
            inode.mark_changed();
            return txn.store(&inode).map(|()| (inode, Vec::new()));
        }
        let edges = match zero {
            true => txn.zero_range(&mut inode, &bytes, allocate)?,
            false => Vec::new(),
        };
        Ok((txn.store_written(inode, size)?, edges))
    };
    let (inode, edges) = engine.change(Need::Finish, take_effect).await?;
    if inode.sweep.is_none() && edges.is_empty() {
        return Ok(inode);
    }
    engine.sweep_up(ino).await;
    for (at, zeros) in edges {
        engine.content.write(at, zeros).await?;
    }
    let record_edges = |txn: &mut Txn| {
        txn.order_after_content();
        let inode = txn.file(ino)?;
        txn.store_written(inode, size)
    };
    engine.change(Need::Finish, record_edges).await
}

impl Engine {
    async fn fill_holes(self: &Arc<Self>, ino: Ino, blocks: Range<u64>) -> Result<()> {
        let (mut needed, mut rest) = (0, blocks.clone());
        while !rest.is_empty() {
            let map = |txn: &mut Txn| {
                let inode = txn.file(ino)?;
                txn.spans(&inode, rest.clone(), SPANS_PER_STEP)
            };
            for span in self.view(map).await? {
                needed += if span.run().is_none() { span.len } else { 0 };
                rest.start = span.end();
            }
        }
        let check = |txn: &mut Txn| match txn.available() >= needed {
            true => Ok(()),
            false => Err(Error::NoSpace.into()),
        };
        self.change(Need::Grow, check).await?;
        // Such a device holds no room in advance, but what it cannot have is not promised.
        if self.is_copy_on_write && budget::room(&self.content).await < needed {
            self.free_pending().await?;
            if budget::room(&self.content).await < needed {
                let device = self.content.to_string();
                return Err(jbod_device::Error::NoSpace { device }.into());
            }
        }
        if blocks.start == 0 {
            self.spill(ino).await?;
        }
        let mut rest = blocks;
        while !rest.is_empty() {
            let step = |txn: &mut Txn| txn.fill_first_hole(ino, &rest);
            rest.start = self.change(Need::Finish, step).await?;
            tokio::task::consume_budget().await;
        }
        Ok(())
    }
}

impl Txn<'_> {
    /// Adds one unwritten extent, and gives the block up to which there is now no hole.
    fn fill_first_hole(&mut self, ino: Ino, blocks: &Range<u64>) -> Step<u64> {
        let mut inode = self.file(ino)?;
        let span = self.spans(&inode, blocks.clone(), 1)?.swap_remove(0);
        if span.backing != Backing::Hole {
            return Ok(span.end());
        }
        let goal = self.goal(ino, span.first)?;
        let run = self.allocate(span.len.min(MAX_EXTENT), goal, 0)?;
        let filled = span.first..span.first + run.len;
        self.add_extent(
            &mut inode,
            Span::new(filled.clone(), Backing::Unwritten(run.start)),
        )?;
        self.store(&inode)?;
        Ok(filled.end)
    }

    /// Zeroes the whole blocks of `bytes`, and gives the writes that zero the rest.
    fn zero_range(
        &mut self,
        inode: &mut Inode,
        bytes: &Range<u64>,
        keep: bool,
    ) -> Step<Vec<Zeroing>> {
        let head_end = bytes.end.min(bytes.start.next_multiple_of(BLOCK));
        let tail_start = head_end.max(bytes.end - bytes.end % BLOCK);
        let mut edges = Vec::new();
        for edge in [bytes.start..head_end, tail_start..bytes.end] {
            let edge = edge.start..edge.end.min(inode.size);
            if edge.start < edge.end.min(BLOCK)
                && let Backing::Inline(mut start) = self.backing(inode, 0)?
            {
                let clip = |at: u64| start.len().min(at as usize);
                let range = clip(edge.start)..clip(edge.end);
                start[range].fill(0);
                self.put_inline(inode, true, start)?;
            }
            edges.extend(self.zeroing(inode, edge)?);
        }
        self.clear(inode, bytes.start.div_ceil(BLOCK)..bytes.end / BLOCK, keep)?;
        Ok(edges)
    }
}
