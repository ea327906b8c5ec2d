//! A set of a mirror's regions, one bit each, addressed in bytes.
//!
//! Every byte range is widened to whole regions, so a set can only ever say too much.

use std::ops::Range;

/// The most regions that a mirror is cut into, which bounds a set to 16 KiB.
pub(super) const MAX_REGIONS: u64 = 1 << 17;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Regions {
    words: Vec<u64>,
    shift: u8,
    size: u64,
}

impl Regions {
    /// The empty set, for `size` bytes in regions of `1 << shift`.
    pub fn none(size: u64, shift: u8) -> Self {
        let words = vec![0; Self::stored_len(size, shift) / 8];
        Self { words, shift, size }
    }

    pub fn stored_len(size: u64, shift: u8) -> usize {
        size.div_ceil(1 << shift).div_ceil(64) as usize * 8
    }

    pub fn store(&self, out: &mut Vec<u8>) {
        self.words.iter().for_each(|w| out.extend(w.to_le_bytes()));
    }

    /// The reverse of `store`. Bits past the last region are ignored.
    pub fn load(size: u64, shift: u8, stored: &[u8]) -> Self {
        let mut set = Self::none(size, shift);
        set.insert(0..size);
        for (word, bytes) in set.words.iter_mut().zip(stored.as_chunks().0) {
            *word &= u64::from_le_bytes(*bytes);
        }
        set
    }

    /// Each word that the range touches, and its bits there.
    fn masks(&self, range: Range<u64>) -> impl Iterator<Item = (usize, u64)> + use<> {
        let end = range.end.min(self.size);
        let (first, end) = match range.start < end {
            true => (range.start >> self.shift, end.div_ceil(1 << self.shift)),
            false => (0, 0),
        };
        (first / 64..end.div_ceil(64)).map(move |word| {
            let (low, high) = (first.saturating_sub(word * 64), (end - word * 64).min(64));
            (word as usize, (!0 >> (64 - high)) & (!0 << low))
        })
    }

    pub fn insert(&mut self, range: Range<u64>) {
        self.masks(range).for_each(|(i, m)| self.words[i] |= m);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        self.masks(range).for_each(|(i, m)| self.words[i] &= !m);
    }

    pub fn touches(&self, range: Range<u64>) -> bool {
        self.masks(range).any(|(i, m)| self.words[i] & m != 0)
    }

    pub fn covers(&self, range: Range<u64>) -> bool {
        self.masks(range).all(|(i, m)| self.words[i] & m == m)
    }

    pub fn add(&mut self, other: &Self) {
        let pairs = self.words.iter_mut().zip(&other.words);
        pairs.for_each(|(mine, theirs)| *mine |= theirs);
    }

    pub fn keep_only(&mut self, other: &Self) {
        let pairs = self.words.iter_mut().zip(&other.words);
        pairs.for_each(|(mine, theirs)| *mine &= theirs);
    }

    /// Takes a larger size, in regions that may be larger.
    pub fn grow(&mut self, size: u64, shift: u8) {
        let before = std::mem::replace(self, Self::none(size, shift));
        before.runs().for_each(|run| self.insert(run));
    }

    pub fn clear(&mut self) {
        self.words.fill(0);
    }

    pub fn is_empty(&self) -> bool {
        self.words.iter().all(|&word| word == 0)
    }

    pub fn bytes(&self) -> u64 {
        let regions: u64 = self.words.iter().map(|w| u64::from(w.count_ones())).sum();
        regions.saturating_mul(1 << self.shift).min(self.size)
    }

    /// The first region at or after the one that holds `from` whose bit is `wanted`.
    fn find(&self, from: u64, wanted: bool) -> Option<u64> {
        self.masks(from..self.size).find_map(|(i, mask)| {
            let bits = mask
                & if wanted {
                    self.words[i]
                } else {
                    !self.words[i]
                };
            (bits != 0).then(|| (i as u64 * 64 + u64::from(bits.trailing_zeros())) << self.shift)
        })
    }

    /// The first run of regions that ends after `from`.
    pub fn run_from(&self, from: u64) -> Option<Range<u64>> {
        let start = self.find(from, true)?;
        Some(start..self.find(start, false).unwrap_or(self.size))
    }

    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        std::iter::successors(self.run_from(0), |run| self.run_from(run.end))
    }
}

/// The range widened to multiples of `unit`, and cut off at `size`.
pub(super) fn widen(range: &Range<u64>, unit: u64, size: u64) -> Range<u64> {
    let end = range.end.div_ceil(unit).saturating_mul(unit);
    range.start / unit * unit..end.min(size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_agrees_with_a_list_of_flags() {
        let mut random = fastrand::Rng::with_seed(1);
        let size: u64 = 200 * 16 - 5;
        let (mut set, mut flags) = (Regions::none(size, 4), [false; 200]);
        for _ in 0..1000 {
            let start = random.u64(..size);
            let range = start..random.u64(start + 1..=size.min(start + 1500));
            let span = start as usize / 16..range.end.div_ceil(16) as usize;
            let old = &flags[span.clone()];
            assert_eq!(set.touches(range.clone()), old.contains(&true));
            assert_eq!(set.covers(range.clone()), !old.contains(&false));
            let insert = random.bool();
            flags[span].fill(insert);
            match insert {
                true => set.insert(range),
                false => set.remove(range),
            }
            let listed = set.runs().flat_map(|r| r.start / 16..r.end.div_ceil(16));
            assert!(listed.eq((0..200).filter(|&i| flags[i as usize])));
            let mut stored = Vec::new();
            set.store(&mut stored);
            assert_eq!(Regions::load(size, 4, &stored), set);
        }
    }
}
