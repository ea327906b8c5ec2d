//! Reads pages from the image, and lets through only those whose checksums and seals hold.
//!
//! It takes no lock. A slot that is given to another file meanwhile fails its checksums.

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use jbod_device::spare::Buffer;
use rustix::io::ReadWriteFlags;

use super::layout::{Frame, PAGE, Row, SEAL_LEN, SUM_LEN};
use super::records::{Label, Span, page_sum};
use super::seal::Seal;
use super::shared::Shared;

/// Whether a read may wait for the disk, or only take what the kernel has in memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ReadMode {
    NoWait,
    Wait,
}

/// It was not all in the kernel's memory.
#[derive(Debug)]
pub struct WouldBlock;

/// Consecutive pages of a file, and the slots that they may be in.
pub struct Plan {
    pub row: Row,
    pub key: u128,
    /// That of a sealed source, and the label that the pages must have been sealed under.
    pub seal: Option<(Arc<Seal>, Label)>,
    pub pages: Range<u64>,
    /// From that of the first page on, with no gap.
    pub spans: Vec<Span>,
}

impl Plan {
    /// The pages up to the first that is absent or bad.
    pub fn read(&self, shared: &Shared, mode: ReadMode) -> Result<Buffer, WouldBlock> {
        let mut data = Buffer::with_room(((self.pages.end - self.pages.start) * PAGE) as usize);
        for &span in &self.spans {
            let pages = span.within(&self.pages);
            let before = data.len();
            if let Err(cause) = self.append(shared, span, pages.clone(), &mut data, mode) {
                if mode == ReadMode::NoWait {
                    return Err(WouldBlock);
                }
                if self.should_hold(shared, span) {
                    shared.fault(&cause);
                }
                data.resize(before);
            }
            if ((data.len() - before) as u64) < (pages.end - pages.start) * PAGE {
                break;
            }
        }
        Ok(data)
    }

    /// Whether every page seems to be there. It says yes if finding out would mean waiting.
    pub fn seems_whole(&self, shared: &Shared) -> bool {
        let whole = |span: &Span| {
            let pages = span.within(&self.pages);
            let sums = sums(shared, span.frame(pages.start), &pages, ReadMode::NoWait).ok();
            sums.is_none_or(|sums| sums.len() == pages.count())
        };
        let end = self.spans.last().map_or(0, |span| span.pages().end);
        end >= self.pages.end && self.spans.iter().all(whole)
    }

    /// Whether a bad page is a fault: its slot is still the file's, and is not being filled anew.
    fn should_hold(&self, shared: &Shared, span: Span) -> bool {
        let state = shared.state.lock();
        state.map.span(self.row, span.first) == Some(span) && !state.queue.has(self.key)
    }

    fn append(
        &self,
        shared: &Shared,
        span: Span,
        pages: Range<u64>,
        data: &mut Buffer,
        mode: ReadMode,
    ) -> io::Result<()> {
        // The writer clears a new slot's checksums under the index's lock; until then they are another's.
        if mode == ReadMode::Wait {
            drop(shared.index.lock());
        }
        let (first, frame) = (pages.start, span.frame(pages.start));
        let sums = sums(shared, frame, &pages, mode)?;
        if sums.is_empty() {
            return Ok(());
        }
        let start = data.len();
        for _ in &sums {
            data.end().extend_from_slice(&[0; PAGE as usize]);
        }
        let data = &mut data[start..];
        read_at(&shared.image, data, frame.offset(), mode)?;
        let damaged = || io::Error::new(ErrorKind::InvalidData, "a block is damaged");
        let found = data.chunks(PAGE as usize).zip(pages);
        let found = found.map(|(data, page)| page_sum(span.stamp, page, data));
        if !found.eq(sums.iter().copied()) {
            return Err(damaged());
        }
        let Some((seal, label)) = &self.seal else {
            return Ok(());
        };
        let (mut seals, offset) = (vec![0; sums.len() * SEAL_LEN], shared.layout.seal_at(frame));
        read_at(&shared.index.file, &mut seals, offset, mode)?;
        let opened = seal.open_pages(self.key, *label, first, data, &seals);
        opened.ok_or_else(damaged)
    }
}

/// The checksums of `pages`, up to the first that is absent.
fn sums(shared: &Shared, first: Frame, pages: &Range<u64>, mode: ReadMode) -> io::Result<Vec<u32>> {
    let mut sums = vec![[0; SUM_LEN]; (pages.end - pages.start) as usize];
    let offset = shared.layout.sum_at(first);
    read_at(&shared.index.file, sums.as_flattened_mut(), offset, mode)?;
    let sums = sums.into_iter().map(u32::from_le_bytes);
    Ok(sums.take_while(|&sum| sum != 0).collect())
}

fn read_at(file: &File, into: &mut [u8], offset: u64, mode: ReadMode) -> io::Result<()> {
    if mode == ReadMode::Wait {
        return file.read_exact_at(into, offset);
    }
    let (len, into) = (into.len(), &mut [IoSliceMut::new(into)]);
    if rustix::io::preadv2(file, into, offset, ReadWriteFlags::NOWAIT)? < len {
        return Err(ErrorKind::WouldBlock.into());
    }
    Ok(())
}
