//! Data that the device does not have yet, as pieces that never overlap.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use buffer_cache::Reservation;
use bytes::Bytes;

struct Piece {
    data: Bytes,
    /// Shared by all that is left of one write, as its allocation is.
    charge: Arc<Reservation>,
}

#[derive(Default)]
pub struct DirtyMap(BTreeMap<u64, Piece>);

impl DirtyMap {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, at: u64, data: Bytes, charge: Reservation) {
        self.remove(at..at + data.len() as u64);
        let charge = Arc::new(charge);
        self.0.insert(at, Piece { data, charge });
    }

    pub fn remove(&mut self, range: Range<u64>) {
        self.split_at(range.start);
        self.split_at(range.end);
        self.0.extract_if(range, |_, _| true).for_each(drop);
    }

    /// The dirty bytes inside `range`, with their addresses, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = (u64, Bytes)> {
        let before = self.0.range(..range.start).next_back();
        let pieces = before.into_iter().chain(self.0.range(range.clone()));
        pieces.filter_map(move |(&at, piece)| {
            let start = at.max(range.start);
            let end = range.end.min(at + piece.data.len() as u64);
            let part = || (start - at) as usize..(end - at) as usize;
            (start < end).then(|| (start, piece.data.slice(part())))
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

    fn split_at(&mut self, border: u64) {
        if let Some((&at, piece)) = self.0.range_mut(..border).next_back()
            && border - at < piece.data.len() as u64
        {
            let data = piece.data.split_off((border - at) as usize);
            let charge = Arc::clone(&piece.charge);
            self.0.insert(border, Piece { data, charge });
        }
    }
}
