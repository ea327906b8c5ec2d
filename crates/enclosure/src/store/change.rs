//! Writes and discards. Whatever stops one, each page is left old or new with a checksum to match,
//! and a damaged page stays damaged until all of it is replaced.

use std::io;
use std::ops::Range;

use super::Store;
use super::intent::{Intent, MOST_HOT, REGION, regions_of};
use super::live::Change;
use super::pages::{PAGE, pages_of, readable, scale};
use super::sums::{SUM, SUMS_PER_PAGE, sums_of};
use crate::error::Result;
use crate::file::File;
use crate::geometry::split;

/// The most bytes in one change: its checksums must fit the announcement.
const LARGEST: u64 = 2 << 20;

impl Store {
    /// Pays one sync for the regions of many writes to come. Each of them reports its own failure.
    pub(crate) fn expect_writes(&self, writes: impl Iterator<Item = Range<u64>>) {
        let regions = writes.flat_map(|bytes| regions_of(&pages_of(&bytes)));
        let _ = self.mark_hot(&mut self.intent.lock(), regions.take(MOST_HOT / 4));
    }

    pub(crate) fn write(&self, at: u64, data: &[u8]) -> Result<()> {
        self.check()?;
        for bytes in split(at..at + data.len() as u64, LARGEST) {
            let part = &data[(bytes.start - at) as usize..(bytes.end - at) as usize];
            let (pages, intent) = (pages_of(&bytes), &mut *self.intent.lock());
            if scale(&pages, PAGE) == bytes {
                self.write_pages(intent, pages, part)?;
            } else {
                let whole = self.complete_pages(intent, bytes, part)?;
                self.write_pages(intent, pages, &whole)?;
            }
        }
        Ok(())
    }

    /// `data` with what surrounds it in its first and last page.
    fn complete_pages(
        &self,
        intent: &mut Intent,
        bytes: Range<u64>,
        data: &[u8],
    ) -> Result<Vec<u8>> {
        let pages = pages_of(&bytes);
        let (head, tail) = ((bytes.start % PAGE) as usize, (bytes.end % PAGE) as usize);
        let mut whole = Vec::new();
        if head > 0 {
            whole = self
                .load_verified(intent, pages.start..pages.start + 1)?
                .data
                .to_vec();
        }
        let have_last = head > 0 && pages.end - pages.start == 1;
        whole.resize(((pages.end - pages.start) * PAGE) as usize, 0);
        if tail > 0 && !have_last && bytes.end < self.pages.size() {
            let last = self.load_verified(intent, pages.end - 1..pages.end)?.data;
            whole[head + data.len()..].copy_from_slice(&last[tail..]);
        }
        whole[head..head + data.len()].copy_from_slice(data);
        Ok(whole)
    }

    fn write_pages(&self, intent: &mut Intent, pages: Range<u64>, data: &[u8]) -> Result<()> {
        self.mark_hot(intent, regions_of(&pages))?;
        self.allocate_sums(intent, pages.clone())?;
        let change = Change {
            pages,
            sums: sums_of(data),
        };
        self.apply(intent, &change, || {
            self.pages.data.write(change.pages.start * PAGE, data)?;
            self.pages
                .sums
                .write(change.pages.start * SUM, change.sums.as_flattened())
        })
    }

    /// Takes the space for the checksums first, so that a full disk cannot part them from the data.
    fn allocate_sums(&self, intent: &mut Intent, pages: Range<u64>) -> io::Result<()> {
        for some in split(pages, SUMS_PER_PAGE) {
            if !intent.replace_backed(some.start, false) {
                let first = some.start - some.start % SUMS_PER_PAGE;
                let sums = self
                    .pages
                    .sums
                    .read_vec(scale(&(first..first + SUMS_PER_PAGE), SUM));
                // With zeros for checksums that cannot be read, their pages stay damaged.
                let sums = readable(sums)?.unwrap_or_else(|| vec![0; PAGE as usize]);
                self.pages.sums.write(first * SUM, &sums)?;
            }
            intent.replace_backed(some.start, true);
        }
        Ok(())
    }

    pub(crate) fn discard(&self, bytes: Range<u64>) -> Result<()> {
        self.check()?;
        let last = if bytes.end == self.pages.size() {
            pages_of(&bytes).end
        } else {
            bytes.end / PAGE
        };
        let mut pages = bytes.start.div_ceil(PAGE)..last;
        if pages.is_empty() {
            return self.write_zeros(bytes);
        }
        self.write_zeros(bytes.start..pages.start * PAGE)?;
        self.write_zeros(pages.end * PAGE..bytes.end)?;
        while let Some(used) = self.pages.first_used(pages.clone())? {
            let region = used - used % REGION;
            let some = pages.start.max(region)..pages.end.min(region + REGION);
            pages.start = some.end;
            self.punch_pages(some)?;
        }
        Ok(())
    }

    /// For parts of pages. What is a hole stays one.
    fn write_zeros(&self, bytes: Range<u64>) -> Result<()> {
        for part in split(bytes, PAGE) {
            if self.pages.first_used(pages_of(&part))?.is_some() {
                self.write(
                    part.start,
                    &[0; PAGE as usize][..(part.end - part.start) as usize],
                )?;
            }
        }
        Ok(())
    }

    fn punch_pages(&self, pages: Range<u64>) -> Result<()> {
        let intent = &mut *self.intent.lock();
        self.mark_hot(intent, regions_of(&pages))?;
        for some in split(pages.clone(), SUMS_PER_PAGE) {
            intent.replace_backed(some.start, false);
        }
        let change = Change {
            pages,
            sums: Vec::new(),
        };
        self.apply(intent, &change, || {
            self.pages.data.punch(scale(&change.pages, PAGE))?;
            self.pages.sums.punch(scale(&change.pages, SUM))
        })
    }

    fn apply(
        &self,
        intent: &mut Intent,
        change: &Change,
        make: impl FnOnce() -> io::Result<()>,
    ) -> Result<()> {
        self.live.announce(change)?;
        let Err(error) = make() else {
            return self.clear_damage(intent, &change.pages);
        };
        match self
            .pages
            .recompute_sums(change.pages.clone(), |page, sum| change.explains(page, sum))
        {
            Ok(_) => Err(error.into()),
            Err(error) => Err(self.fail(error)),
        }
    }

    /// Makes `regions` hot. They must be fewer than half of the list.
    fn mark_hot(&self, intent: &mut Intent, regions: impl Iterator<Item = u32>) -> Result<()> {
        let mut hot = intent.touch(regions);
        if hot.is_empty() {
            return Ok(());
        }
        if hot.len() + intent.stored.hot.len() > MOST_HOT {
            self.sync_pages()?;
            hot.extend(intent.hottest_half());
        } else {
            hot.extend(&intent.stored.hot);
        }
        self.persist_hot(intent, hot)
    }
}
