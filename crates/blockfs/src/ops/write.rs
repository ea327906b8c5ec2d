//! Writing a file, in three steps: set blocks aside, write them, and only then point the file at
//! them. So no transaction ever refers to content that the device has not been given, and new
//! blocks are always written whole. Bytes that the file already has are replaced where they lie.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use jbod_device::Address;

use super::extents::{WHOLE_FILE, blocks_of, byte_range, bytes_in};
use crate::engine::io::{self, to_completion};
use crate::engine::refusals::Call;
use crate::engine::{Engine, Need, NeededBy, Sharing, Step, Txn};
use crate::layout::block::{BLOCK, BLOCK_SIZE, BlockNo, Run};
use crate::layout::inode::Inode;
use crate::layout::item::{Backing, MAX_INLINE, Span};
use crate::{Attributes, FileSystem, Ino, Result};

/// The most bytes that are written in one atomic step.
const MAX_WRITE: usize = 8 << 20;

/// A file that has reached this many blocks gets room to grow into, up to `MAX_ROOM`.
const STREAM: u64 = 256;
const MAX_ROOM: u64 = 16384;

/// Writes of this many blocks keep their order on the device if they arrive a little out of it.
const LARGE: u64 = 16;
const REORDER: u64 = 2048;

static ZEROS: [u8; BLOCK_SIZE] = [0; _];

/// Zeros for part of one block of the device.
pub type Zeroing = (Address, Bytes);

/// What a write will do on the device.
pub struct Plan {
    /// Each place on the device, and how those blocks of the file were stored before.
    pieces: Vec<(BlockNo, Span)>,
    tail: Option<Zeroing>,
}

enum Planned {
    Ready(Plan),
    /// It went into the tree.
    Done(Inode),
    /// The lock must reach back to this block, the file's last.
    LockFrom(u64),
    SweepFirst,
}

impl FileSystem {
    /// Writes all of `data` at `offset` of a file. Writes to different blocks run at once. More
    /// than 8 MiB is written as several writes of that size, in order.
    ///
    /// It returns when the device has the bytes, unless that has a
    /// [write window](jbod_device::BlockDevice::write_behind).
    pub async fn write(&self, ino: Ino, mut offset: u64, mut data: Bytes) -> Result<Attributes> {
        byte_range(offset, data.len() as u64)?;
        if data.is_empty() {
            return Ok(self.show(self.engine.view(|txn| txn.file(ino)).await?));
        }
        self.engine.refusals.report(Call::Write(ino))?;
        let engine = self.engine.clone();
        let written = to_completion(async move {
            while data.len() > MAX_WRITE {
                engine.write(ino, offset, data.split_to(MAX_WRITE)).await?;
                offset += MAX_WRITE as u64;
            }
            engine.write(ino, offset, data).await
        });
        Ok(self.show(written.await?))
    }
}

impl Engine {
    async fn write(self: &Arc<Self>, ino: Ino, offset: u64, data: Bytes) -> Result<Inode> {
        let mut locked = blocks_of(&(offset..offset + data.len() as u64));
        let mut may_retry = self.is_copy_on_write;
        loop {
            let _lock = self.lock(ino, locked.clone(), Sharing::Exclusive).await?;
            let plan = |txn: &mut Txn| txn.plan_write(ino, offset, &data, locked.start);
            match self.change(Need::Grow, plan).await? {
                Planned::Ready(plan) => match self.perform(ino, offset, &data, plan).await {
                    Err(error) if may_retry && self.freeing_helps(&error) => {
                        may_retry = false;
                        self.free_pending().await?;
                    }
                    outcome => return outcome,
                },
                Planned::Done(inode) => return Ok(inode),
                Planned::LockFrom(block) => locked.start = block,
                Planned::SweepFirst if locked == WHOLE_FILE => self.finish_sweep(ino).await?,
                Planned::SweepFirst => locked = WHOLE_FILE,
            }
        }
    }

    /// Moves the inline start of a file, which the caller has locked, to a block of its own.
    pub(super) async fn spill(self: &Arc<Self>, ino: Ino) -> Result<()> {
        let plan = |txn: &mut Txn| {
            let inode = txn.file(ino)?;
            let Backing::Inline(bytes) = txn.backing(&inode, 0)? else {
                return Ok(None);
            };
            let pieces = txn.place(&inode, 0..1)?;
            Ok(Some((Bytes::from(bytes), Plan { pieces, tail: None })))
        };
        if let Some((data, plan)) = self.change(Need::Grow, plan).await? {
            self.perform(ino, 0, &data, plan).await?;
        }
        Ok(())
    }

    /// Readies a file, which the caller has locked, to grow to `size`; says if that took a write.
    pub(super) async fn zero_tail(self: &Arc<Self>, ino: Ino, size: u64) -> Result<bool> {
        let find = |txn: &mut Txn| {
            let inode = txn.file(ino)?;
            txn.stale_tail(&inode, size)
        };
        let Some((at, zeros)) = self.apply(Need::Shrink, find).await? else {
            return Ok(false);
        };
        self.content.write(at, zeros).await?;
        Ok(true)
    }

    async fn perform(
        self: &Arc<Self>,
        ino: Ino,
        offset: u64,
        data: &Bytes,
        plan: Plan,
    ) -> Result<Inode> {
        let (mut pieces, mut tail) = (plan.pieces.iter(), plan.tail.clone());
        let calls = std::iter::from_fn(|| {
            let (at, bytes) = match pieces.next() {
                Some((at, before)) => cut(*at, before, offset, data),
                None => tail.take()?,
            };
            Some((self.content).write_behind(at, bytes, self.refusals.listener(ino)))
        });
        let end = offset + data.len() as u64;
        let outcome = match io::overlap(calls).await {
            Ok(()) => {
                let record = |txn: &mut Txn| txn.record_write(ino, end, &plan);
                self.change(Need::Finish, record).await
            }
            Err(error) => Err(error),
        };
        if outcome.is_err() {
            self.give_back(plan.pieces.iter().filter_map(set_aside).collect());
        }
        outcome
    }
}

/// The blocks of a piece, if they are new to the file.
fn set_aside((at, before): &(BlockNo, Span)) -> Option<Run> {
    before.run().is_none().then(|| Run::new(*at, before.len))
}

/// Whether a piece is written where its content already lies.
fn replaces((_, before): &(BlockNo, Span)) -> bool {
    matches!(before.backing, Backing::Written(_))
}

/// What to write where for one piece: its part of `data`, padded to whole blocks if they are new.
fn cut(at: BlockNo, before: &Span, offset: u64, data: &Bytes) -> (Address, Bytes) {
    let part = bytes_in(&(offset..offset + data.len() as u64), before.blocks());
    let bytes = data.slice((part.start - offset) as usize..(part.end - offset) as usize);
    let skipped = part.start - before.first * BLOCK;
    let whole = before.len as usize * BLOCK_SIZE;
    let start: &[u8] = match &before.backing {
        Backing::Written(_) => return (at.address() + skipped, bytes),
        _ if bytes.len() == whole => return (at.address(), bytes),
        Backing::Inline(start) => start,
        Backing::Hole | Backing::Unwritten(_) => &[],
    };
    let mut padded = vec![0; whole];
    padded[..start.len()].copy_from_slice(start);
    padded[skipped as usize..][..bytes.len()].copy_from_slice(&bytes);
    (at.address(), padded.into())
}

impl Txn<'_> {
    fn plan_write(&mut self, ino: Ino, offset: u64, data: &[u8], locked: u64) -> Step<Planned> {
        let mut inode = self.file(ino)?;
        if inode.sweep.is_some() {
            return Ok(Planned::SweepFirst);
        }
        let end = offset + data.len() as u64;
        if end <= MAX_INLINE as u64 && self.write_inline(&mut inode, offset as usize, data)? {
            self.needed_by = NeededBy::File(ino);
            return self.store_written(inode, end).map(Planned::Done);
        }
        let tail = self.stale_tail(&inode, offset)?;
        if tail.is_some() && inode.size / BLOCK < locked {
            return Ok(Planned::LockFrom(inode.size / BLOCK));
        }
        let pieces = self.place(&inode, blocks_of(&(offset..end)))?;
        if offset < inode.size && pieces.iter().any(replaces) {
            // The content is about to change, whether or not the write succeeds.
            self.needed_by = NeededBy::Nobody;
            inode.version = self.new_version();
            self.store(&inode)?;
        }
        Ok(Planned::Ready(Plan { pieces, tail }))
    }

    fn write_inline(&mut self, inode: &mut Inode, offset: usize, data: &[u8]) -> Step<bool> {
        let mut bytes = match self.backing(inode, 0)? {
            Backing::Inline(bytes) => bytes,
            Backing::Hole => Vec::new(),
            Backing::Written(_) | Backing::Unwritten(_) => return Ok(false),
        };
        let was_inline = !bytes.is_empty();
        bytes.resize(bytes.len().max(offset + data.len()), 0);
        bytes[offset..][..data.len()].copy_from_slice(data);
        self.put_inline(inode, was_inline, bytes)?;
        Ok(true)
    }

    /// The bytes of a file's last block that would show if it grew to `size`. They can be left
    /// from a truncation or a crash.
    fn stale_tail(&mut self, inode: &Inode, size: u64) -> Step<Option<Zeroing>> {
        self.zeroing(
            inode,
            inode.size..size.min(inode.size.next_multiple_of(BLOCK)),
        )
    }

    /// The write that zeroes `bytes`, which lie in one block, if the device has them.
    pub(super) fn zeroing(&mut self, inode: &Inode, bytes: Range<u64>) -> Step<Option<Zeroing>> {
        if !bytes.is_empty()
            && let Backing::Written(at) = self.backing(inode, bytes.start / BLOCK)?
        {
            let zeros = Bytes::from_static(&ZEROS[..(bytes.end - bytes.start) as usize]);
            return Ok(Some((at.address() + bytes.start % BLOCK, zeros)));
        }
        Ok(None)
    }

    /// A place on the device for each of `blocks`, set aside if it has none.
    fn place(&mut self, inode: &Inode, blocks: Range<u64>) -> Step<Vec<(BlockNo, Span)>> {
        let mut pieces: Vec<(BlockNo, Span)> = Vec::new();
        let mut goal = self.goal_for_write(inode, &blocks)?;
        let in_sequence = goal.is_some() || blocks.start == 0;
        let room = match blocks.end {
            end @ STREAM.. if in_sequence => (end / 2).min(MAX_ROOM),
            _ => 0,
        };
        for span in self.spans(inode, blocks.clone(), usize::MAX)? {
            if let Some(run) = span.run() {
                goal = Some(run.end());
                pieces.push((run.start, span));
                continue;
            }
            let mut next = span.first;
            while next < span.end() {
                let last = span.end() == blocks.end;
                let run = self.set_aside(span.end() - next, goal, if last { room } else { 0 })?;
                match pieces.last_mut() {
                    Some((_, before)) if before.run().is_none() && goal == Some(run.start) => {
                        before.len += run.len;
                    }
                    _ => pieces.push((run.start, span.part(next..next + run.len))),
                }
                (next, goal) = (next + run.len, Some(run.end()));
            }
        }
        *self.placement(inode.ino) = goal.map(|at| (blocks.end, at));
        Ok(pieces)
    }

    fn goal_for_write(&mut self, inode: &Inode, blocks: &Range<u64>) -> Step<Option<BlockNo>> {
        if inode.blocks > 0
            && let Some(goal) = self.goal(inode.ino, blocks.start)?
        {
            return Ok(Some(goal));
        }
        let reach = if blocks.end - blocks.start >= LARGE {
            REORDER
        } else {
            0
        };
        let near = |(block, _): &(u64, _)| block.abs_diff(blocks.start) <= reach;
        let latest = self.placement(inode.ino).filter(near);
        Ok(latest.map(|(block, at)| BlockNo((at.0 + blocks.start).saturating_sub(block))))
    }

    fn record_write(&mut self, ino: Ino, end: u64, plan: &Plan) -> Step<Inode> {
        let mut inode = self.file(ino)?;
        let is_overwrite = end <= inode.size && plan.pieces.iter().all(replaces);
        self.needed_by = match is_overwrite {
            true => NeededBy::Nobody,
            false => NeededBy::File(ino),
        };
        for run in plan.pieces.iter().filter_map(set_aside) {
            self.take_set_aside(run)?;
        }
        for (at, before) in &plan.pieces {
            match before.backing {
                Backing::Written(_) => continue,
                Backing::Unwritten(_) => self.cut_extent(&mut inode, before.blocks())?,
                Backing::Inline(_) => self.cut_extent(&mut inode, 0..1)?,
                Backing::Hole => {}
            }
            self.add_extent(
                &mut inode,
                Span::new(before.blocks(), Backing::Written(*at)),
            )?;
        }
        self.order_after_content();
        self.store_written(inode, end)
    }

    /// Stores a file whose content has changed, and which is now at least `size` bytes long.
    pub(super) fn store_written(&mut self, mut inode: Inode, size: u64) -> Step<Inode> {
        inode.size = inode.size.max(size);
        inode.version = self.new_version();
        inode.mark_modified();
        self.store(&inode)?;
        Ok(inode)
    }
}
