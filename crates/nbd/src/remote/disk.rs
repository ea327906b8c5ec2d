//! An export as a device: any range of bytes, within the server's flags and block sizes.

use std::fmt;
use std::io::ErrorKind;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Buf, Bytes};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use jbod_device::range_locks::{RangeGuard, RangeLocks};
use jbod_device::{Address, BlockDevice, Error, Extent, Result, parts};

use super::connection::Connection;
use crate::wire::{MOST_ZEROS, Request, command, feature, flag, state, zeros};

/// The longest read or write that is sent.
const PIECE: u64 = 1 << 20;
/// The longest block status, and the longest zeroing. Both stay clear of 32-bit overflows.
const WINDOW: u64 = 2 << 30;
const ZEROING: u64 = 1 << 30;
/// A discard up to this long is sent without asking what is there.
const SMALL_DISCARD: u64 = 16 << 20;
/// How many parts of one call are in flight.
const WIDTH: usize = 32;

pub struct Disk {
    connection: Connection,
    size: u64,
    writable: bool,
    /// Keeps other changes out of a block between its read and its rewrite.
    changing: RangeLocks,
    /// A second flush waits here, where it holds up no other request.
    flushing: tokio::sync::Mutex<()>,
}

impl Disk {
    /// `size` is at most the export's.
    pub fn new(connection: Connection, size: u64, writable: bool) -> Self {
        Self {
            connection,
            size,
            writable,
            changing: RangeLocks::default(),
            flushing: tokio::sync::Mutex::default(),
        }
    }

    /// Ends the connection, unless it has ended.
    pub fn end(&self, why: Error) {
        self.connection.lifecycle.end(why);
    }

    fn block(&self) -> u64 {
        self.connection.export.block.into()
    }

    fn piece(&self) -> u64 {
        PIECE.min(self.connection.export.payload.into())
    }

    /// The whole blocks that cover `extent`.
    fn around(&self, extent: Extent) -> Result<Range<u64>> {
        self.connection.check()?;
        extent.check_within(self.size)?;
        let start = extent.start.0 - extent.start.0 % self.block();
        Ok(match extent.len {
            0 => start..start,
            _ => start..extent.end().0.next_multiple_of(self.block()),
        })
    }

    async fn begin_change(&self, extent: Extent) -> Result<Option<RangeGuard>> {
        let blocks = self.around(extent)?;
        if !self.writable {
            let device = self.to_string();
            return Err(Error::ReadOnly { device });
        }
        Ok(match self.block() {
            1 => None,
            _ => Some(self.changing.lock(blocks).await),
        })
    }

    async fn send(&self, command: u16, range: Range<u64>, payload: Bytes) -> Result<Bytes> {
        let export = &self.connection.export;
        let request = Request::new(command, range.start, (range.end - range.start) as u32);
        let flags = match command {
            command::BLOCK_STATUS => flag::REQ_ONE,
            _ if request.is_change() && !export.has(feature::FLUSH) && export.has(feature::FUA) => {
                flag::FUA
            }
            _ => 0,
        };
        self.connection
            .call(request.with_flags(flags), payload)
            .await
    }

    async fn read_blocks(&self, blocks: Range<u64>) -> Result<Bytes> {
        let read = |piece| self.send(command::READ, piece, Bytes::new());
        let len = blocks.end - blocks.start;
        if (1..=self.piece()).contains(&len) {
            return read(blocks).await;
        }
        let mut parts = stream::iter(cut(blocks, self.piece()))
            .map(read)
            .buffered(WIDTH);
        let mut all = Vec::with_capacity(len as usize);
        while let Some(part) = parts.try_next().await? {
            all.extend_from_slice(&part);
        }
        Ok(all.into())
    }

    async fn write_blocks(&self, at: u64, data: Bytes) -> Result<()> {
        for_each(at..at + data.len() as u64, self.piece(), |piece| {
            let part = data.slice((piece.start - at) as usize..(piece.end - at) as usize);
            self.send(command::WRITE, piece, part)
        })
        .await
    }

    /// Writes `data`, which lies inside one block, by rewriting that block.
    async fn patch(&self, at: u64, data: Bytes) -> Result<()> {
        if data.is_empty() {
            return Ok(());
        }
        let start = at - at % self.block();
        let mut block = Vec::from(self.read_blocks(start..start + self.block()).await?);
        block[(at - start) as usize..][..data.len()].copy_from_slice(&data);
        self.write_blocks(start, block.into()).await
    }

    /// The whole blocks inside `extent`. What lies before them is in one block, as is what follows.
    fn inside(&self, extent: Extent) -> Range<u64> {
        let end = extent.end().0;
        let start = extent.start.0.next_multiple_of(self.block()).min(end);
        start..(end - end % self.block()).max(start)
    }

    async fn zero_blocks(&self, blocks: Range<u64>) -> Result<()> {
        let zero = |piece| self.send(command::WRITE_ZEROES, piece, Bytes::new());
        // Trimming would not do: what is trimmed may read as anything.
        if self.connection.export.has(feature::WRITE_ZEROES) {
            // A server may refuse to zero more at once than it would let us write.
            for step in [ZEROING, self.connection.export.payload.into()] {
                match for_each(blocks.clone(), step, zero).await {
                    Err(Error::Io { cause, .. })
                        if [ErrorKind::InvalidInput, ErrorKind::Unsupported]
                            .contains(&cause.kind()) => {}
                    outcome => return outcome,
                }
            }
        }
        for_each(blocks, self.piece().min(MOST_ZEROS), |piece| {
            let data = zeros(piece.end - piece.start);
            self.send(command::WRITE, piece, data)
        })
        .await
    }

    /// Zeroes only what may hold data: zeroing a hole is slow on some servers, or allocates it.
    async fn zero_sparsely(&self, mut window: Range<u64>) -> Result<()> {
        while let Some(data) = self.first_data(window.clone()).await? {
            let end = data.end.max(data.start + SMALL_DISCARD).min(window.end);
            self.zero_blocks(data.start..end).await?;
            window.start = end;
        }
        Ok(())
    }

    /// The first blocks of a window that are not known to be zero.
    async fn first_data(&self, mut window: Range<u64>) -> Result<Option<Range<u64>>> {
        while !window.is_empty() {
            let status = self.send(command::BLOCK_STATUS, window.clone(), Bytes::new());
            let mut descriptor = match status.await {
                Ok(descriptor) => descriptor,
                Err(Error::Io { .. }) => return Ok(Some(window)),
                Err(error) => return Err(error),
            };
            let end = window.start + u64::from(descriptor.get_u32());
            let whole_blocks_end = end - end % self.block();
            if descriptor.get_u32() & state::ZERO == 0 || whole_blocks_end == window.start {
                let end = end.next_multiple_of(self.block()).min(window.end);
                return Ok(Some(window.start..end));
            }
            window.start = whole_blocks_end;
        }
        Ok(None)
    }
}

fn cut(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = range.end;
    (range.step_by(step as usize)).map(move |start| start..end.min(start + step))
}

/// Does `work` on each `step` bytes of `range`, several at a time.
async fn for_each<T, F>(range: Range<u64>, step: u64, work: impl Fn(Range<u64>) -> F) -> Result<()>
where
    F: Future<Output = Result<T>>,
{
    if (1..=step).contains(&(range.end - range.start)) {
        return work(range).await.map(drop);
    }
    parts::run(cut(range, step).map(|part| work(part).map_ok(drop)), WIDTH).await
}

impl fmt::Display for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.connection.name)
    }
}

#[async_trait]
impl BlockDevice for Disk {
    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let blocks = self.around(Extent::new(at, len as u64))?;
        if len == 0 {
            return Ok(Bytes::new());
        }
        let skip = (at.0 - blocks.start) as usize;
        let mut data = self.read_blocks(blocks).await?;
        data.advance(skip);
        data.truncate(len);
        Ok(data)
    }

    async fn write(&self, at: Address, mut data: Bytes) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        let _changing = self.begin_change(extent).await?;
        let whole = self.inside(extent);
        let head = data.split_to((whole.start - at.0) as usize);
        let tail = data.split_off((whole.end - whole.start) as usize);
        let (head, middle, tail) = tokio::join!(
            self.patch(at.0, head),
            self.write_blocks(whole.start, data),
            self.patch(whole.end, tail),
        );
        head.and(middle).and(tail)
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let _changing = self.begin_change(extent).await?;
        let (at, whole) = (extent.start.0, self.inside(extent));
        self.patch(at, zeros(whole.start - at)).await?;
        let tail = zeros(extent.end().0 - whole.end);
        self.patch(whole.end, tail).await?;
        if extent.len <= SMALL_DISCARD || self.connection.export.allocation.is_none() {
            return self.zero_blocks(whole).await;
        }
        for_each(whole, WINDOW, |window| self.zero_sparsely(window)).await
    }

    async fn flush(&self) -> Result<()> {
        self.connection.check()?;
        if !self.writable || !self.connection.export.has(feature::FLUSH) {
            return Ok(());
        }
        let _flushing = self.flushing.lock().await;
        self.send(command::FLUSH, 0..0, Bytes::new()).await?;
        // After a failed fsync the next may well succeed, with the data gone.
        if self
            .connection
            .lifecycle
            .flush_failed
            .load(Ordering::Relaxed)
        {
            let device = self.to_string();
            return Err(Error::WritesLost { device });
        }
        Ok(())
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        let blocks = self.around(within)?;
        if self.connection.export.allocation.is_none() {
            return Ok((within.len > 0).then_some(within));
        }
        let near = blocks.end.min(blocks.start + WINDOW);
        let mut found = self.first_data(blocks.start..near).await?;
        let windows = stream::iter(cut(near..blocks.end, WINDOW));
        let mut further = windows
            .map(|window| self.first_data(window))
            .buffered(WIDTH);
        while found.is_none() {
            let Some(next) = further.try_next().await? else {
                return Ok(None);
            };
            found = next;
        }
        Ok(found.map(|run| {
            let start = run.start.max(within.start.0);
            Extent::new(Address(start), run.end.min(within.end().0) - start)
        }))
    }

    async fn close(&self) -> Result<()> {
        let flushed = self.flush().await;
        self.end(self.connection.closed());
        let parted = self.connection.lifecycle.gone.cancelled();
        let _ = tokio::time::timeout(Duration::from_secs(1), parted).await;
        flushed
    }
}
