//! A member's disk, which can lose power and rot. It keeps the very buffers that it is given, so
//! that a schedule spends its time in the pool and not in copying.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;

use bytes::Bytes;

pub const PAGE: u64 = 4096;
const SECTOR: usize = 512;
static ZEROS: [u8; PAGE as usize] = [0; _];

#[derive(Clone, Default)]
pub struct Disk {
    /// By page number. A page that is not here is a hole.
    pages: BTreeMap<u64, Bytes>,
    /// The pages that fail the member's own checksum until they are written again.
    pub unreadable: BTreeSet<u64>,
    /// Call by call, oldest first.
    unflushed: VecDeque<Vec<Change>>,
    calls: u64,
}

#[derive(Clone)]
struct Change {
    page: u64,
    old: Option<Bytes>,
    new: Option<Bytes>,
}

/// The numbers of the pages that hold any of these bytes.
pub fn pages_of(at: u64, len: u64) -> Range<u64> {
    at / PAGE..(at + len).div_ceil(PAGE)
}

impl Disk {
    pub fn pages(&self) -> &BTreeMap<u64, Bytes> {
        &self.pages
    }

    fn page(&self, page: u64) -> &[u8] {
        self.pages.get(&page).map_or(&ZEROS[..], |bytes| bytes)
    }

    /// Changes a page behind everybody's back.
    pub fn set(&mut self, page: u64, bytes: Option<Bytes>) -> Option<Bytes> {
        match bytes {
            Some(bytes) => self.pages.insert(page, bytes),
            None => self.pages.remove(&page),
        }
    }

    /// Flips one bit, with no sign that anything is wrong.
    pub fn flip(&mut self, at: u64) {
        let mut bytes = self.page(at / PAGE).to_vec();
        bytes[(at % PAGE) as usize] ^= 0x10;
        self.set(at / PAGE, Some(bytes.into()));
    }

    pub fn read(&self, at: u64, len: usize) -> Bytes {
        let pages = pages_of(at, len as u64);
        let mut bytes = Vec::with_capacity(len + 2 * PAGE as usize);
        pages.for_each(|page| bytes.extend_from_slice(self.page(page)));
        Bytes::from(bytes)
            .slice((at % PAGE) as usize..)
            .slice(..len)
    }

    /// Of whole pages, as is every change that a pool makes.
    pub fn write(&mut self, at: u64, data: &Bytes) {
        let len = data.len() as u64;
        assert!((at | len).is_multiple_of(PAGE), "{len} bytes at {at}");
        let slice = |page| {
            let start = (page * PAGE - at) as usize;
            (page, Some(data.slice(start..start + PAGE as usize)))
        };
        self.change(pages_of(at, len), pages_of(at, len).map(slice));
    }

    pub fn discard(&mut self, at: u64, len: u64) {
        assert!((at | len).is_multiple_of(PAGE), "{len} bytes at {at}");
        let held = self.pages.range(pages_of(at, len));
        let holes: Vec<_> = held.map(|(&page, _)| (page, None)).collect();
        self.change(pages_of(at, len), holes.into_iter());
    }

    fn change(&mut self, healed: Range<u64>, pages: impl Iterator<Item = (u64, Option<Bytes>)>) {
        self.unreadable.retain(|page| !healed.contains(page));
        let apply = |(page, new): (u64, Option<Bytes>)| {
            let old = self.set(page, new.clone());
            Change { page, old, new }
        };
        let changes = pages.map(apply).collect();
        self.unflushed.push_back(changes);
        self.calls += 1;
    }

    /// How many writes and discards it has ever taken.
    pub fn calls(&self) -> u64 {
        self.calls
    }

    pub fn is_unflushed(&self, page: u64) -> bool {
        self.unflushed.iter().flatten().any(|it| it.page == page)
    }

    /// Makes the first `calls` durable.
    pub fn flush(&mut self, calls: u64) {
        let later = (self.calls - calls) as usize;
        self.unflushed
            .drain(..self.unflushed.len().saturating_sub(later));
    }

    /// Drops, keeps or tears each call that no flush has covered.
    pub fn cut_power(&mut self, random: &mut fastrand::Rng) {
        let unflushed = std::mem::take(&mut self.unflushed);
        for change in unflushed.iter().rev().flatten() {
            self.set(change.page, change.old.clone());
        }
        // Cuts that keep nearly all or nearly nothing find other faults than even odds do.
        let survival = [0.0, 0.1, 0.5, 0.9][random.usize(..4)];
        for call in unflushed {
            let is_whole = random.f64() < survival;
            let is_torn = survival > 0.0 && random.bool();
            for Change { page, new, .. } in call {
                if is_whole || is_torn && random.bool() {
                    self.set(page, new);
                } else if is_torn && random.bool() {
                    self.tear(page, new.as_deref().unwrap_or(&ZEROS), random);
                }
            }
        }
    }

    fn tear(&mut self, page: u64, new: &[u8], random: &mut fastrand::Rng) {
        let mut bytes = self.page(page).to_vec();
        for (sector, new) in bytes.chunks_mut(SECTOR).zip(new.chunks(SECTOR)) {
            if random.bool() {
                sector.copy_from_slice(new);
            }
        }
        self.set(page, Some(bytes.into()));
    }
}
