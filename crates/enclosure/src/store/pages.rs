//! Data in pages of 4 KiB, and a checksum for each. Nothing here orders or locks anything.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use jbod_device::spare::Buffer;

pub(crate) use super::sums::PAGE;
use super::sums::{SUM, SUMS_PER_PAGE, Sum, sums_of};
use crate::Space;
use crate::file::{File, Segments, Wait};
use crate::geometry::split;

/// So few pages are still in the processor's cache when they have been read.
const VERIFIED_AT_ONCE: u64 = 32;

/// The numbers of the pages that hold `bytes`.
pub(crate) fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

/// From page numbers to offsets in a file that has `unit` bytes for each.
pub(crate) fn scale(pages: &Range<u64>, unit: u64) -> Range<u64> {
    pages.start * unit..pages.end * unit
}

/// `None` for a bad sector, which is also how file systems with checksums report rot.
pub(crate) fn readable<T>(read: io::Result<T>) -> io::Result<Option<T>> {
    match read {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Ok(None),
        read => read.map(Some),
    }
}

pub(crate) struct Pages {
    pub(crate) data: Segments,
    pub(crate) sums: Box<dyn File>,
    /// The bytes that users can address. The last page is padded with zeros.
    pub(crate) size: AtomicU64,
}

/// Pages as they were read, not yet verified.
pub(crate) struct Loaded {
    first: u64,
    pub(crate) data: Buffer,
    pub(crate) sums: Vec<u8>,
    /// Ascending.
    unreadable: Vec<u64>,
}

impl Loaded {
    fn room_for(pages: &Range<u64>) -> Self {
        let room = |unit| ((pages.end - pages.start) * unit) as usize;
        Self {
            first: pages.start,
            data: Buffer::with_room(room(PAGE)),
            sums: Vec::with_capacity(room(SUM)),
            unreadable: Vec::new(),
        }
    }

    /// Each page that cannot be trusted, with the checksum of what it holds if it could be read.
    pub(crate) fn mismatches(&self) -> impl Iterator<Item = (u64, Option<Sum>)> {
        let mut stored = self.sums.as_chunks().0.iter();
        let pages = (self.first..).zip(sums_of(&self.data));
        pages.filter_map(move |(page, actual)| {
            let (matches, was_read) = (
                stored.next() == Some(&actual),
                self.unreadable.binary_search(&page).is_err(),
            );
            (!matches || !was_read).then_some((page, was_read.then_some(actual)))
        })
    }

    pub(crate) fn is_intact(&self) -> bool {
        self.mismatches().next().is_none()
    }

    /// The part that was asked for.
    pub(crate) fn into_bytes(self, bytes: &Range<u64>) -> Bytes {
        let base = self.first * PAGE;
        let part = (bytes.start - base) as usize..(bytes.end - base) as usize;
        if part.len() * 2 < self.data.len() {
            return Bytes::copy_from_slice(&self.data[part]);
        }
        Bytes::from(self.data).slice(part)
    }
}

impl Pages {
    pub(crate) fn size(&self) -> u64 {
        self.size.load(Ordering::Acquire)
    }

    /// The pages, if they are all in memory and intact.
    pub(crate) fn load_cached(&self, pages: Range<u64>) -> Option<Loaded> {
        let mut loaded = Loaded::room_for(&pages);
        let (data, sums) = (&mut loaded.data, &mut loaded.sums);
        self.sums.read(scale(&pages, SUM), sums, Wait::Never).ok()?;
        let mut stored = sums.as_chunks().0.iter();
        for some in split(pages, VERIFIED_AT_ONCE) {
            let start = data.len();
            self.data
                .read(scale(&some, PAGE), data.end(), Wait::Never)
                .ok()?;
            let mut actual = sums_of(&data[start..]).into_iter();
            if !actual.all(|sum| stored.next() == Some(&sum)) {
                return None;
            }
        }
        Some(loaded)
    }

    pub(crate) fn load(&self, pages: Range<u64>) -> io::Result<Loaded> {
        let mut loaded = Loaded::room_for(&pages);
        let read = |pages: Range<u64>, into: &mut Loaded| {
            self.sums
                .read(scale(&pages, SUM), &mut into.sums, Wait::Allowed)?;
            self.data
                .read(scale(&pages, PAGE), into.data.end(), Wait::Allowed)
        };
        if readable(read(pages.clone(), &mut loaded))?.is_some() {
            return Ok(loaded);
        }
        loaded.data.resize(0);
        loaded.sums.clear();
        for (count, page) in (1..).zip(pages) {
            let sums = count * SUM as usize;
            if readable(read(page..page + 1, &mut loaded))?.is_none() || loaded.sums.len() < sums {
                loaded.unreadable.push(page);
            }
            loaded.data.resize(count * PAGE as usize);
            loaded.sums.resize(sums, 0);
        }
        Ok(loaded)
    }

    /// The bytes of the first run among the ascending numbers of `pages`, if there is one.
    pub(crate) fn first_run(&self, mut pages: impl Iterator<Item = u64>) -> Option<Range<u64>> {
        let first = pages.next()?;
        let more = pages
            .zip(first + 1..)
            .take_while(|(page, next)| page == next)
            .count() as u64;
        Some(first * PAGE..self.size().min((first + 1 + more) * PAGE))
    }

    /// The first of `pages` that holds data, or whose checksum says that it should.
    pub(crate) fn first_used(&self, pages: Range<u64>) -> io::Result<Option<u64>> {
        let with_data = self
            .data
            .seek_data(scale(&pages, PAGE))?
            .map(|at| at / PAGE);
        let mut holes = pages.start..with_data.unwrap_or(pages.end);
        while let Some(at) = self.sums.seek_data(scale(&holes, SUM))? {
            let some = at / SUM..holes.end.min(at / SUM + SUMS_PER_PAGE);
            let Some(sums) = readable(self.sums.read_vec(scale(&some, SUM)))? else {
                return Ok(Some(some.start));
            };
            if let Some(index) = sums.iter().position(|&byte| byte != 0) {
                return Ok(Some(some.start + index as u64 / SUM));
            }
            holes.start = some.end;
        }
        Ok(with_data)
    }

    /// The first run of `bytes` that may not read as zeros. Lost data counts, so a copy notices it.
    pub(crate) fn next_data(&self, bytes: Range<u64>) -> io::Result<Option<Range<u64>>> {
        let pages = pages_of(&bytes);
        let Some(first) = self
            .first_used(pages.clone())?
            .filter(|_| !bytes.is_empty())
        else {
            return Ok(None);
        };
        let hole = self.data.seek_hole(first * PAGE..pages.end * PAGE)?;
        let end = hole.next_multiple_of(PAGE).max((first + 1) * PAGE);
        Ok(Some(bytes.start.max(first * PAGE)..bytes.end.min(end)))
    }

    pub(crate) fn space(&self) -> io::Result<Option<Space>> {
        Ok(self.data.space()?.map(|space| Space {
            free: space.free / (PAGE + SUM) * PAGE,
            ..space
        }))
    }

    /// Gives each of `pages` the checksum of what it holds, where `is_expected` approves of that.
    /// Returns how many changed.
    pub(crate) fn recompute_sums(
        &self,
        mut pages: Range<u64>,
        is_expected: impl Fn(u64, Sum) -> bool,
    ) -> io::Result<u64> {
        let mut changed = 0;
        while let Some(first) = self.first_used(pages.clone())? {
            pages.start = pages
                .end
                .min(self.data.seek_hole(first * PAGE..pages.end * PAGE)? / PAGE);
            pages.start = pages.start.clamp(first + 1, first + 256);
            for (page, sum) in self.load(first..pages.start)?.mismatches() {
                if let Some(sum) = sum.filter(|&sum| is_expected(page, sum)) {
                    self.sums.write(page * SUM, &sum)?;
                    changed += 1;
                }
            }
        }
        Ok(changed)
    }
}
