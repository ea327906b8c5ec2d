//! The sizes that the kernel may believe a file to have.
//!
//! A write's request shows its descriptor's `O_APPEND`, but not `RWF_NOAPPEND`. The kernel places
//! an append at the size that it believes, so a write at any other offset is not one. It may ignore
//! an answer, or use one just as the next arrives. So there are several candidates, and none is
//! dropped while it can be right: an append taken for a plain write would overwrite another's.

use std::time::Instant;

/// Of more, the oldest two become one span.
const MOST_SPANS: usize = 8;

#[derive(Default)]
pub struct KernelSize {
    /// The least and the greatest size of each span, the latest last.
    spans: Vec<(u64, u64)>,
    /// When our last write ended, and where.
    last_write: Option<(Instant, u64)>,
    /// One span over all that there were before our last change.
    before_change: Option<(u64, u64)>,
}

impl KernelSize {
    pub fn may_be(&self, size: u64) -> bool {
        let mut spans = self.spans.iter();
        spans.any(|&(least, most)| (least..=most).contains(&size))
    }

    /// The kernel is about to get a size that the source gave when it was `asked`.
    pub fn told(&mut self, size: u64, asked: Instant) {
        let size = self.since_last_write(size, asked);
        self.add(size, size);
    }

    /// The file cache is about to get it. A short read from there lowers the kernel's size.
    pub fn seen(&mut self, size: u64, asked: Instant) {
        let size = self.since_last_write(size, asked);
        if let Some((_, most)) = self.hull().filter(|&(_, most)| size < most) {
            self.add(size, most);
        }
    }

    /// A write or an allocation has succeeded, which ends here as far as the kernel knows.
    pub fn extended(&mut self, end: u64) {
        self.before_change = self.hull();
        for (least, most) in &mut self.spans {
            (*least, *most) = (end.max(*least), end.max(*most));
        }
        self.spans.dedup();
        self.last_write = Some((Instant::now(), end));
    }

    /// The kernel always takes the answer to a truncation.
    pub fn truncated(&mut self, size: u64) {
        self.before_change = self.hull();
        (self.spans, self.last_write) = (vec![(size, size)], None);
    }

    /// The kernel was told that our last change had failed.
    pub fn unacknowledged(&mut self) {
        if let Some((least, most)) = self.before_change.take() {
            self.add(least, most);
        }
    }

    fn hull(&self) -> Option<(u64, u64)> {
        let spans = self.spans.iter().copied();
        spans.reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
    }

    fn since_last_write(&self, size: u64, asked: Instant) -> u64 {
        let later = self.last_write.filter(|&(ended, _)| asked <= ended);
        later.map_or(size, |(_, end)| size.max(end))
    }

    fn add(&mut self, least: u64, most: u64) {
        if self.spans.contains(&(least, most)) {
            return;
        }
        if self.spans.len() == MOST_SPANS {
            let (oldest, next) = (self.spans.remove(0), self.spans[0]);
            self.spans[0] = (oldest.0.min(next.0), oldest.1.max(next.1));
        }
        self.spans.reserve_exact(1);
        self.spans.push((least, most));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_told_stays_possible_until_a_write_passes_it() {
        let (mut kernel, early) = (KernelSize::default(), Instant::now());
        (1..=100).for_each(|line| kernel.told(line * 10, early));
        assert!((1..=100).all(|line| kernel.may_be(line * 10)));
        assert!(!kernel.may_be(0) && !kernel.may_be(995) && kernel.spans.len() == MOST_SPANS);
        kernel.extended(1010);
        // This answer was overtaken by the write.
        kernel.told(1000, early);
        assert_eq!(kernel.spans, [(1010, 1010)]);
    }
}
