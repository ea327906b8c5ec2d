//! Reads pages from the image, and lets through only those whose checksums hold.
//!
//! It takes no lock. A slot that is given to another file meanwhile fails its checksums.

use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use jbod_device::spare::Buffer;
use rustix::io::ReadWriteFlags;

use super::layout::{self, PAGE, Row, SUM_LEN, Slot};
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
    pub serial: u64,
    pub pages: Range<u64>,
    /// Consecutive extents from that of the first page on.
    pub slots: Vec<(u64, Slot)>,
}

impl Plan {
    /// The pages up to the first that is absent or bad.
    pub fn read(&self, shared: &Shared, mode: ReadMode) -> Result<Buffer, WouldBlock> {
        let mut data = Buffer::with_room(((self.pages.end - self.pages.start) * PAGE) as usize);
        for &(extent, slot) in &self.slots {
            let pages = shared.layout.pages_within(extent, &self.pages);
            let before = data.len();
            if let Err(cause) = self.append(shared, slot, pages.clone(), &mut data, mode) {
                if mode == ReadMode::NoWait {
                    return Err(WouldBlock);
                }
                if self.still_has(shared, extent, slot) {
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
        let whole = |&(extent, slot): &(u64, Slot)| {
            let pages = shared.layout.pages_within(extent, &self.pages);
            let sums = sums(shared, slot, &pages, ReadMode::NoWait).ok();
            sums.is_none_or(|sums| sums.len() == pages.count())
        };
        self.slots.len() == shared.layout.extents(&self.pages).count()
            && self.slots.iter().all(whole)
    }

    fn still_has(&self, shared: &Shared, extent: u64, slot: Slot) -> bool {
        shared.state.lock().map.slot(self.row, extent) == Some(slot)
    }

    fn append(
        &self,
        shared: &Shared,
        slot: Slot,
        pages: Range<u64>,
        data: &mut Buffer,
        mode: ReadMode,
    ) -> io::Result<()> {
        // The writer clears a new slot's row under the index's lock; until then the row is another file's.
        if mode == ReadMode::Wait {
            drop(shared.index.lock());
        }
        let sums = sums(shared, slot, &pages, mode)?;
        if sums.is_empty() {
            return Ok(());
        }
        let start = data.len();
        for _ in &sums {
            data.end().extend_from_slice(&[0; PAGE as usize]);
        }
        let offset = shared.layout.data_at(slot, pages.start);
        read_at(&shared.image, &mut data[start..], offset, mode)?;
        let found = data[start..].chunks(PAGE as usize).zip(pages);
        let found = found.map(|(data, page)| layout::page_sum(self.serial, page, data));
        if !found.eq(sums) {
            return Err(io::Error::new(ErrorKind::InvalidData, "a block is damaged"));
        }
        Ok(())
    }
}

/// The checksums of `pages`, up to the first that is absent.
fn sums(shared: &Shared, slot: Slot, pages: &Range<u64>, mode: ReadMode) -> io::Result<Vec<u32>> {
    let mut sums = vec![[0; SUM_LEN]; (pages.end - pages.start) as usize];
    let offset = shared.layout.sum_at(slot, pages.start);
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
