//! Data that the device does not have yet, as pieces that never overlap.

use std::ops::Range;
use std::sync::Arc;

use buffer_cache::Reservation;
use bytes::Bytes;
use rangemap::RangeMap;

/// One write, whose memory is held for as long as any of it is dirty.
#[derive(Clone)]
struct Write {
    at: u64,
    data: Bytes,
    charge: Arc<Reservation>,
}

impl PartialEq for Write {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.charge, &other.charge)
    }
}

impl Eq for Write {}

#[derive(Default)]
pub struct DirtyMap(RangeMap<u64, Write>);

impl DirtyMap {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `data` must not be empty.
    pub fn insert(&mut self, at: u64, data: Bytes, charge: Reservation) {
        let (range, charge) = (at..at + data.len() as u64, Arc::new(charge));
        self.0.insert(range, Write { at, data, charge });
    }

    /// `range` must not be empty.
    pub fn remove(&mut self, range: Range<u64>) {
        self.0.remove(range);
    }

    /// The dirty bytes inside `range`, with their addresses, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        let pieces = self.0.overlapping(range.clone());
        pieces.filter_map(move |(dirty, write)| {
            let (start, end) = (dirty.start.max(range.start), dirty.end.min(range.end));
            let part = || (start - write.at) as usize..(end - write.at) as usize;
            (start < end).then(|| (start, write.data.slice(part())))
        })
    }

    /// The dirty parts of `range`, with neighbours joined until a run reaches `enough` bytes.
    pub fn runs(&self, range: Range<u64>, enough: u64) -> Vec<Range<u64>> {
        let mut runs: Vec<Range<u64>> = Vec::new();
        for (at, data) in self.within(range) {
            let end = at + data.len() as u64;
            match runs.last_mut() {
                Some(run) if run.end == at && end - run.start <= enough => run.end = end,
                _ => runs.push(at..end),
            }
        }
        runs
    }
}
