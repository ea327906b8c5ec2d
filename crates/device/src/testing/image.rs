//! A sparse array of bytes whose copies share their pages.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

const PAGE: u64 = 4096;

#[derive(Clone, Default)]
pub(super) struct Image {
    pages: BTreeMap<u64, Arc<[u8; PAGE as usize]>>,
}

impl Image {
    pub fn read(&self, at: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        for (page, in_page, in_bytes) in pieces(at, len as u64, PAGE) {
            if let Some(page) = self.pages.get(&page) {
                bytes[in_bytes].copy_from_slice(&page[in_page]);
            }
        }
        bytes
    }

    pub fn write(&mut self, at: u64, bytes: &[u8]) {
        for (page, in_page, in_bytes) in pieces(at, bytes.len() as u64, PAGE) {
            let page = self.pages.entry(page).or_insert_with(|| Arc::new([0; _]));
            Arc::make_mut(page)[in_page].copy_from_slice(&bytes[in_bytes]);
        }
    }

    pub fn zero(&mut self, range: Range<u64>) {
        for held in self.held(range).collect::<Vec<_>>() {
            if held.end - held.start == PAGE {
                self.pages.remove(&(held.start / PAGE));
            } else {
                self.write(held.start, &vec![0; (held.end - held.start) as usize]);
            }
        }
    }

    /// The parts of `range` that have a page, one for each page.
    pub fn held(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        self.pages
            .range(range.start / PAGE..range.end.div_ceil(PAGE))
            .map(move |(page, _)| {
                (page * PAGE).max(range.start)..((page + 1) * PAGE).min(range.end)
            })
            .filter(|held| !held.is_empty())
    }
}

/// Cuts a range at multiples of `unit`: each unit's number, the part of it, the part of the range.
pub(super) fn pieces(
    at: u64,
    len: u64,
    unit: u64,
) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    (at / unit..(at + len).div_ceil(unit)).filter_map(move |number| {
        let base = number * unit;
        let (start, end) = (base.max(at), (base + unit).min(at + len));
        let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        (start < end).then(|| (number, from(base), from(at)))
    })
}
