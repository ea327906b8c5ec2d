//! The map from a file's blocks to the device's. An extent's key is the block after its last, so
//! the first item past a block is the extent that holds it, or else the next one.

use std::ops::Range;

use crate::engine::{Item, Step, Txn};
use crate::layout::block::{BLOCK, BlockNo};
use crate::layout::inode::{Inode, Sweep};
use crate::layout::item::{Backing, FILE_BLOCKS, Key, MAX_FILE_SIZE, Span, tag};
use crate::{Error, Ino, Part, Result};

/// Every block that a file can have.
pub const WHOLE_FILE: Range<u64> = 0..FILE_BLOCKS;

/// How many extents a job of many steps looks at in one.
pub const SPANS_PER_STEP: usize = 256;

/// The `len` bytes from `offset`, if a file can have them.
pub fn byte_range(offset: u64, len: u64) -> Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end <= MAX_FILE_SIZE);
    Ok(offset..end.ok_or(Error::FileTooLarge)?)
}

/// The blocks that hold any of `bytes`.
pub fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

/// Those of `bytes` that are in `blocks`.
pub fn bytes_in(bytes: &Range<u64>, blocks: Range<u64>) -> Range<u64> {
    bytes.start.max(blocks.start * BLOCK)..bytes.end.min(blocks.end * BLOCK)
}

impl Txn<'_> {
    pub fn decode_extent(&self, item: &Item) -> Step<Span> {
        let span = Span::decode(item.key().offset, item.value(), &self.identity.geometry);
        Ok(span.ok_or(Part::Inode(item.key().ino))?)
    }

    fn seek_extent(&mut self, ino: Ino, block: u64) -> Step<Option<Item>> {
        let first = Key::new(ino, tag::EXTENT, block + 1);
        self.seek(first, first.at(u64::MAX))
    }

    /// The extent that holds `block`, or else the next one.
    fn extent_from(&mut self, ino: Ino, block: u64) -> Step<Option<Span>> {
        let item = self.seek_extent(ino, block)?;
        item.map(|item| self.decode_extent(&item)).transpose()
    }

    fn extent_before(&mut self, ino: Ino, block: u64) -> Step<Option<Span>> {
        let item = self.get(Key::new(ino, tag::EXTENT, block))?;
        item.map(|item| self.decode_extent(&item)).transpose()
    }

    /// The place on the device at which `block` would continue the block before it.
    pub fn goal(&mut self, ino: Ino, block: u64) -> Step<Option<BlockNo>> {
        let before = self.extent_before(ino, block)?;
        Ok(before.and_then(|span| Some(span.run()?.end())))
    }

    /// How `blocks` are stored, holes included, from the first on: all of them, or `limit` spans
    /// or a little more.
    pub fn spans(&mut self, inode: &Inode, blocks: Range<u64>, limit: usize) -> Step<Vec<Span>> {
        let (mut spans, mut at) = (Vec::new(), blocks.start);
        let mut next = match inode.blocks {
            0 => None,
            _ => self.seek_extent(inode.ino, at)?,
        };
        while let Some(item) = next {
            let mut extent = self.decode_extent(&item)?;
            if extent.first >= blocks.end {
                break;
            }
            if extent.first > at {
                spans.push(Span::new(at..extent.first, Backing::Hole));
            }
            // No extent straddles an end of a sweep.
            if (inode.sweep).is_some_and(|sweep| (sweep.from..sweep.to).contains(&extent.first)) {
                extent.backing = Backing::Hole;
            }
            let end = extent.end().min(blocks.end);
            spans.push(extent.part(at.max(extent.first)..end));
            at = end;
            if at == blocks.end || spans.len() >= limit {
                return Ok(spans);
            }
            next = self.next(item, Key::new(inode.ino, tag::EXTENT, u64::MAX))?;
        }
        spans.push(Span::new(at..blocks.end, Backing::Hole));
        Ok(spans)
    }

    /// How one block is stored.
    pub fn backing(&mut self, inode: &Inode, block: u64) -> Step<Backing> {
        let mut spans = self.spans(inode, block..block + 1, 1)?;
        Ok(spans.swap_remove(0).backing)
    }

    /// Fills a hole with `span`, joined to its neighbours where it can be.
    pub fn add_extent(&mut self, inode: &mut Inode, mut span: Span) -> Step<()> {
        let ino = inode.ino;
        inode.blocks = FILE_BLOCKS.min(inode.blocks + span.len);
        if let Some(before) = self.extent_before(ino, span.first)?
            && before.joins(&span)
        {
            self.remove(before.key(ino))?;
            span = Span::new(before.first..span.end(), before.backing);
        }
        if let Some(after) = self.extent_from(ino, span.end())?
            && span.joins(&after)
        {
            span.len += after.len;
        }
        self.put(span.key(ino), &span.encode())
    }

    /// Makes a hole of `blocks`, which lie in one extent, without freeing them.
    pub fn cut_extent(&mut self, inode: &mut Inode, blocks: Range<u64>) -> Step<()> {
        let ino = inode.ino;
        let extent = self.extent_from(ino, blocks.start)?;
        let extent = extent.filter(|span| span.first <= blocks.start && blocks.end <= span.end());
        let extent = extent.ok_or(Part::Inode(ino))?;
        inode.blocks = inode.blocks.saturating_sub(blocks.end - blocks.start);
        if blocks.end == extent.end() {
            self.remove(extent.key(ino))?;
        }
        for rest in [extent.first..blocks.start, blocks.end..extent.end()] {
            if !rest.is_empty() {
                let rest = extent.part(rest);
                self.put(rest.key(ino), &rest.encode())?;
            }
        }
        Ok(())
    }

    /// Sets the inline start of a file whose block 0 is inline or a hole.
    pub fn put_inline(&mut self, inode: &mut Inode, was_inline: bool, bytes: Vec<u8>) -> Step<()> {
        inode.blocks += u64::from(!was_inline);
        let span = Span::new(0..1, Backing::Inline(bytes));
        self.put(span.key(inode.ino), &span.encode())
    }

    /// Makes `blocks` read as zeros from now on. If that leaves `inode.sweep` set, more calls of
    /// [`continue_sweep`](Self::continue_sweep) must follow before the file is changed again.
    pub fn clear(&mut self, inode: &mut Inode, blocks: Range<u64>, keep: bool) -> Step<()> {
        if blocks.is_empty() || inode.blocks == 0 {
            return Ok(());
        }
        let (ino, from, to) = (inode.ino, blocks.start, blocks.end);
        // Done first, so that no later step can run out of space.
        for edge in [from, to] {
            if let Some(extent) = self.extent_from(ino, edge)?
                && extent.first < edge
            {
                for half in [edge..extent.end(), extent.first..edge] {
                    let half = extent.part(half);
                    self.put(half.key(ino), &half.encode())?;
                }
            }
        }
        inode.sweep = self.sweep(inode, Sweep { from, to, keep })?;
        if inode.sweep.is_some() {
            self.put(Key::unfinished(ino), &[])?;
        }
        Ok(())
    }

    /// Takes one more step of a sweep, stores the inode, and says whether that was the last.
    pub fn continue_sweep(&mut self, inode: &mut Inode) -> Step<bool> {
        if let Some(sweep) = inode.sweep {
            inode.sweep = self.sweep(inode, sweep)?;
            self.store(inode)?;
        }
        if inode.sweep.is_none() && inode.links > 0 {
            self.remove(Key::unfinished(inode.ino))?;
        }
        Ok(inode.sweep.is_none())
    }

    /// Does one step's worth of `sweep`, and gives what is left of it.
    fn sweep(&mut self, inode: &mut Inode, mut sweep: Sweep) -> Step<Option<Sweep>> {
        let ino = inode.ino;
        for done in 0.. {
            let extent = self.extent_from(ino, sweep.from)?;
            let Some(mut extent) = extent.filter(|extent| extent.end() <= sweep.to) else {
                return Ok(None);
            };
            if done > 0 && (done == SPANS_PER_STEP || self.has_done_enough()) {
                break;
            }
            sweep.from = extent.end();
            match extent.run() {
                Some(run) if sweep.keep => {
                    extent.backing = Backing::Unwritten(run.start);
                    self.put(extent.key(ino), &extent.encode())?;
                }
                run => {
                    run.map_or(Ok(()), |run| self.free(run))?;
                    self.remove(extent.key(ino))?;
                    inode.blocks = inode.blocks.saturating_sub(extent.len);
                }
            }
        }
        Ok(Some(sweep))
    }
}
