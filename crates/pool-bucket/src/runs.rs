//! Bytes in memory, by address. Later ones replace earlier ones.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;

#[derive(Default)]
pub struct Runs {
    /// Never empty, and never overlapping.
    pieces: BTreeMap<u64, Bytes>,
    bytes: u64,
}

impl Runs {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn first(&self) -> Option<u64> {
        self.pieces.keys().next().copied()
    }

    pub fn insert(&mut self, start: u64, data: Bytes) {
        if !data.is_empty() {
            self.remove(start..start + data.len() as u64);
            self.bytes += data.len() as u64;
            self.pieces.insert(start, data);
        }
    }

    /// The parts inside `range`, in order.
    pub fn within(&self, range: Range<u64>) -> Vec<(u64, Bytes)> {
        let clip = |(start, data): (u64, &Bytes)| {
            let (from, to) = (
                start.max(range.start),
                range.end.min(start + data.len() as u64),
            );
            (
                from,
                data.slice((from - start) as usize..(to - start) as usize),
            )
        };
        self.overlapping(range.clone()).map(clip).collect()
    }

    pub fn remove(&mut self, range: Range<u64>) {
        let touched = self.overlapping(range.clone());
        let touched: Vec<_> = touched.map(|(start, data)| (start, data.clone())).collect();
        for (start, data) in touched {
            let end = start + data.len() as u64;
            self.pieces.remove(&start);
            self.bytes -= end.min(range.end) - start.max(range.start);
            if start < range.start {
                self.pieces
                    .insert(start, data.slice(..(range.start - start) as usize));
            }
            if range.end < end {
                self.pieces
                    .insert(range.end, data.slice((range.end - start) as usize..));
            }
        }
    }

    /// Where the bytes end that go on from `start` without a gap, or `limit` if that comes first.
    pub fn reach_after(&self, start: u64, limit: u64) -> u64 {
        let mut end = start;
        for (at, data) in self.overlapping(start..limit) {
            if at > end {
                break;
            }
            end = at + data.len() as u64;
        }
        end.min(limit)
    }

    /// Where the bytes begin that lead up to `end` without a gap, but not before `limit`, and how
    /// many pieces they are in.
    pub fn reach_before(&self, end: u64, limit: u64) -> (u64, usize) {
        let (mut start, mut pieces) = (end, 0);
        for (&at, data) in self.pieces.range(..end).rev() {
            if start <= limit || at + (data.len() as u64) < start {
                break;
            }
            (start, pieces) = (at, pieces + 1);
        }
        (start.max(limit), pieces)
    }

    fn overlapping(&self, range: Range<u64>) -> impl Iterator<Item = (u64, &Bytes)> {
        let before = self.pieces.range(..range.start).next_back();
        let reaches = |&(&start, data): &(&u64, &Bytes)| start + data.len() as u64 > range.start;
        let before = before.filter(|piece| !range.is_empty() && reaches(piece));
        let all = before.into_iter().chain(self.pieces.range(range));
        all.map(|(&start, data)| (start, data))
    }
}
