//! Content is appended to a log and never overwritten, so it changes together with the rows that
//! point to it. Room is given back once a durable state no longer does, and nobody is reading it.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use rustix::io::Result;

use crate::disk::SEGMENT;
use crate::journal::Appended;
use crate::transaction::{Table, Transaction, errno, number};

/// The parts of the log that are being read.
#[derive(Default)]
pub struct Holds(Mutex<(u64, ByNumber)>);

type ByNumber = FxHashMap<u64, Vec<Range<u64>>>;

/// Keeps parts of the log readable until it is dropped.
pub struct Hold(Arc<Holds>, u64);

impl Holds {
    /// Takes out of `free` the runs that have nothing held.
    pub(crate) fn take_unheld(&self, free: &mut RangeSet<u64>) -> Vec<Range<u64>> {
        if free.is_empty() {
            return vec![];
        }
        let held = RangeSet::from_iter(self.0.lock().1.values().flatten().cloned());
        let mut unheld = vec![];
        for run in std::mem::take(free) {
            unheld.extend(held.gaps(&run));
            if held.overlaps(&run) {
                // All of it, so that pages and segments across the edges go too.
                free.insert(run);
            }
        }
        unheld
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.0.lock().1.remove(&self.1);
    }
}

impl Transaction<'_> {
    pub fn hold(&self, ranges: Vec<Range<u64>>) -> Hold {
        let (last, held) = &mut *self.holds.0.lock();
        *last += 1;
        held.insert(*last, ranges);
        Hold(self.holds.clone(), *last)
    }

    /// Appends as much of `data` as the last segment has room for, and tells where.
    pub fn append(&mut self, data: &[u8]) -> Result<Range<u64>> {
        let start = self.totals.log_tail;
        let len = (data.len() as u64).min(SEGMENT - start % SEGMENT);
        self.disk()?
            .write(start, &data[..len as usize])
            .map_err(errno)?;
        self.totals.log_tail += len;
        self.appended
            .push(Appended::new(start, &data[..len as usize]));
        Ok(start..start + len)
    }

    /// The first free run that ends at `address` or later. Runs are keyed by their ends.
    fn next_free_run(&mut self, address: u64) -> Result<Option<Range<u64>>> {
        let (all, from) = (Table::FreeRuns.key(&[]), Table::FreeRuns.key(&[address]));
        let found = self.rows_from::<u64>(&all, &from, 1)?;
        Ok(found.first().map(|(key, start)| *start..number(key, 0)))
    }

    /// The free run that has `address`.
    pub fn free_run(&mut self, address: u64) -> Result<Option<Range<u64>>> {
        Ok(self
            .next_free_run(address + 1)?
            .filter(|it| it.start <= address))
    }

    pub fn free(&mut self, range: Range<u64>) -> Result<()> {
        let mut run = range.clone();
        let before = Table::FreeRuns.key(&[range.start]);
        if let Some(start) = self.get(&before)? {
            run.start = start;
            self.remove(before);
        }
        if let Some(next) = self.free_run(range.end)? {
            run.end = next.end;
        }
        self.put(Table::FreeRuns.key(&[run.end]), &run.start)?;
        let start = run.start.max(range.start / SEGMENT * SEGMENT);
        self.freed
            .push(start..run.end.min(range.end.next_multiple_of(SEGMENT)));
        Ok(())
    }
}
