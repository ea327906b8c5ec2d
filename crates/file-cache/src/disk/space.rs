//! The frames of the image that no slot has. Free neighbours are always one hole.

use std::collections::{BTreeMap, BTreeSet};

use super::layout::Frame;

#[derive(Default)]
pub struct Space {
    /// The length of the hole at each start.
    by_start: BTreeMap<u64, u64>,
    by_len: BTreeSet<(u64, u64)>,
    free: u64,
}

impl Space {
    pub fn new(frames: u64) -> Self {
        let mut space = Self::default();
        space.insert(0, frames);
        space
    }

    pub fn free(&self) -> u64 {
        self.free
    }

    pub fn longest_hole(&self) -> u64 {
        self.by_len.last().map_or(0, |&(len, _)| len)
    }

    /// Takes `wanted` frames from the shortest hole that has them, or else the longest hole.
    pub fn take(&mut self, wanted: u32) -> Option<(Frame, u32)> {
        let fitting = self.by_len.range((wanted.into(), 0)..).next();
        let &(len, start) = fitting.or(self.by_len.last())?;
        let (at, len) = (Frame(start), len.min(wanted.into()) as u32);
        self.take_at(at, len).then_some((at, len))
    }

    /// Takes these very frames, if all are free.
    pub fn take_at(&mut self, Frame(at): Frame, len: u32) -> bool {
        let end = at.saturating_add(len.into());
        match self.by_start.range(..=at).next_back() {
            Some((&start, &hole)) if end <= start + hole => {
                self.remove(start);
                self.insert(start, at - start);
                self.insert(end, start + hole - end);
                true
            }
            _ => false,
        }
    }

    pub fn give_back(&mut self, Frame(at): Frame, len: u32) {
        let end = at + u64::from(len);
        let start = match self.by_start.range(..at).next_back() {
            Some((&start, &hole)) if start + hole == at => start,
            _ => at,
        };
        self.remove(start);
        let after = self.remove(end);
        self.insert(start, end + after - start);
    }

    fn insert(&mut self, start: u64, len: u64) {
        if len > 0 {
            self.by_start.insert(start, len);
            self.by_len.insert((len, start));
            self.free += len;
        }
    }

    /// Returns the length of the hole that began at `start`, or 0.
    fn remove(&mut self, start: u64) -> u64 {
        let len = self.by_start.remove(&start).unwrap_or(0);
        self.by_len.remove(&(len, start));
        self.free -= len;
        len
    }
}
