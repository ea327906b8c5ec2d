//! How writes become objects. Nothing here waits: the caller uploads what it is handed.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use jbod_device::Error;

use crate::head::{Discard, Head};
use crate::index::{Content, Index};
use crate::name::{CELL, Name, cell_end};
use crate::runs::Runs;

/// Writers wait while so much is gathered or being uploaded.
const MOST_UNSTORED: u64 = 32 << 20;
/// Frequent flushes make objects below this size, which are costly to list and to read.
const SMALL: u64 = 256 << 10;
/// So many of those in a row are stored again as part of the next one.
const MERGE_AT: usize = 16;
const MOST_KEPT_SMALL: u64 = 2 * CELL;

pub struct Upload {
    pub name: Name,
    pub data: Bytes,
}

/// What a head says of the device at one moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Commit {
    pub serial: u64,
    pub objects: u64,
}

pub struct State {
    pub index: Index,
    /// What the last head says.
    pub committed: Commit,
    /// What flushes wait for.
    pub wanted: Commit,
    /// Why every call fails from now on.
    pub failure: Option<Error>,
    /// Whether calls are refused, because the device is being closed.
    pub is_closing: bool,
    /// Whether all that is left to do is to give the lease up.
    pub is_leaving: bool,
    generation: u64,
    /// The last one given out.
    serial: u64,
    /// Written, and in no object yet. It is newer than all that is.
    gathered: Runs,
    /// What recent small objects hold, as far as it is live. Each piece is from one object.
    small: Runs,
    uploading: BTreeSet<u64>,
    uploading_bytes: u64,
}

impl State {
    pub fn new(head: &Head, index: Index) -> Self {
        let committed = Commit {
            serial: head.committed,
            objects: head.objects,
        };
        Self {
            index,
            committed,
            wanted: committed,
            failure: None,
            is_closing: false,
            is_leaving: false,
            generation: head.generation,
            serial: head.committed,
            gathered: Runs::default(),
            small: Runs::default(),
            uploading: BTreeSet::new(),
            uploading_bytes: 0,
        }
    }

    pub fn has_room(&self) -> bool {
        self.gathered.bytes() + self.uploading_bytes < MOST_UNSTORED
    }

    pub fn gathered(&self, range: Range<u64>) -> Vec<(u64, Bytes)> {
        self.gathered.within(range)
    }

    /// Takes bytes of one cell.
    pub fn write(&mut self, start: u64, data: Bytes) -> Vec<Upload> {
        self.gathered.insert(start, data);
        let end = cell_end(start);
        let (first, _) = self.gathered.reach_before(end, end.saturating_sub(CELL));
        if end - first >= CELL / 4 {
            vec![self.seal(first..end)]
        } else if self.gathered.bytes() >= MOST_UNSTORED / 2 {
            self.seal_all()
        } else {
            Vec::new()
        }
    }

    pub fn discard(&mut self, range: Range<u64>) {
        self.gathered.remove(range.clone());
        self.small.remove(range.clone());
        if self.index.within(range.clone()).next().is_some() {
            self.serial += 1;
            self.index.discard(Discard {
                range,
                serial: self.serial,
            });
        }
    }

    /// Asks for all that has been written to be committed.
    pub fn flush(&mut self) -> Vec<Upload> {
        let uploads = self.seal_all();
        if self.serial > self.wanted.serial {
            self.wanted = Commit {
                serial: self.serial,
                objects: self.index.live_objects(),
            };
        }
        uploads
    }

    /// Whether every object up to `serial` is in the bucket.
    pub fn is_stored(&self, serial: u64) -> bool {
        self.uploading.first().is_none_or(|&first| first > serial)
    }

    pub fn mark_stored(&mut self, name: Name, etag: &str) {
        self.uploading.remove(&name.serial);
        self.uploading_bytes -= name.len;
        self.index.mark_stored(name, etag);
    }

    fn seal_all(&mut self) -> Vec<Upload> {
        let mut uploads = Vec::new();
        while let Some(start) = self.gathered.first() {
            let end = self.gathered.reach_after(start, cell_end(start));
            uploads.push(self.seal(start..end));
        }
        uploads
    }

    /// Makes an object of gathered bytes, which have no gap and lie in one cell.
    fn seal(&mut self, run: Range<u64>) -> Upload {
        let cell_start = cell_end(run.start).saturating_sub(CELL);
        let (reach, row) = self.small.reach_before(run.start, cell_start);
        let merges = row + 1 >= MERGE_AT;
        let start = if merges { reach } else { run.start };
        let mut data = Vec::with_capacity((run.end - start) as usize);
        let earlier = self.small.within(start..run.start).into_iter();
        for (_, piece) in earlier.chain(self.gathered.within(run.clone())) {
            data.extend_from_slice(&piece);
        }
        let data = Bytes::from(data);
        self.gathered.remove(run.clone());
        self.small.remove(start..run.end);

        self.serial += 1;
        let name = Name {
            start,
            len: run.end - start,
            generation: self.generation,
            serial: self.serial,
        };
        if name.len < SMALL && !merges {
            if self.small.bytes() > MOST_KEPT_SMALL {
                self.small = Runs::default();
            }
            self.small.insert(start, data.clone());
        }
        self.index.add(name, Content::Uploading(data.clone()));
        self.uploading.insert(name.serial);
        self.uploading_bytes += name.len;
        Upload { name, data }
    }
}
