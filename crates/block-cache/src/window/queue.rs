//! The writes that have been accepted and that the device has not yet taken, oldest first.
//!
//! Writes that share a sector go to the device one after another, so that a power cut finds each
//! sector with a value that it once had. Those that wait for their turn are merged.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use buffer_cache::Reservation;
use bytes::Bytes;
use jbod_device::{Address, Error, OnRefusal, Stage};
use tokio::time::Instant;

const SECTOR: u64 = 512;
/// Merging copies, so it stops at this length.
const LONGEST_MERGED: u64 = 64 << 10;
/// With more than this, waiting for the answers is quicker than sending it all again.
const MOST_STAGED: u64 = 128 << 10;

pub struct Write {
    pub at: u64,
    pub data: Bytes,
    pub on_refusal: OnRefusal,
    pub _charge: Reservation,
}

struct Entry {
    write: Write,
    accepted: Instant,
    /// The bytes in the queue at that time, with its own.
    backlog: u64,
    progress: Progress,
    /// Whether a copy of it is on its way in a stage. No later write may pass that.
    is_staged: bool,
}

/// A write whose turn it is. The queue must be told how it ends.
pub struct Sending {
    pub id: u64,
    pub at: u64,
    pub data: Bytes,
}

enum Progress {
    /// For an earlier write to one of its sectors, or for a flush that is about to come.
    Waiting,
    Sent,
    Failed(Error),
    /// The device has it, and it stays only while it is staged.
    Landed,
}

/// Where a new write would go.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// At the end.
    Last,
    /// Into this waiting write, which then covers so many bytes.
    Merged { id: u64, len: usize },
    /// Nowhere yet. It would wait for a write that waits itself, and a flush for all of them in turn.
    Blocked,
}

#[derive(Default)]
pub struct Queue {
    entries: BTreeMap<u64, Entry>,
    next_id: u64,
    bytes: u64,
    is_failing: bool,
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    a.start.max(b.start) < a.end.min(b.end)
}

fn sectors(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / SECTOR..bytes.end.div_ceil(SECTOR)
}

impl Entry {
    fn range(&self) -> Range<u64> {
        self.write.at..self.write.at + self.write.data.len() as u64
    }

    fn shares_sector(&self, bytes: &Range<u64>) -> bool {
        overlap(&sectors(&self.range()), &sectors(bytes))
    }

    fn is_waiting(&self) -> bool {
        matches!(self.progress, Progress::Waiting) && !self.is_staged
    }

    fn failure(&self) -> Option<&Error> {
        match &self.progress {
            Progress::Failed(error) => Some(error),
            _ => None,
        }
    }
}

impl Queue {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The lengths of the writes.
    pub fn lengths(&self) -> impl Iterator<Item = usize> {
        self.entries.values().map(|entry| entry.write.data.len())
    }

    /// Every write so far has a lower id than this.
    pub fn end(&self) -> u64 {
        self.next_id
    }

    /// Whether a write with an id below `end` has a sector of `bytes`.
    pub fn has_before(&self, end: u64, bytes: &Range<u64>) -> bool {
        (self.entries.range(..end)).any(|(_, entry)| entry.shares_sector(bytes))
    }

    /// The error of a write with an id below `end` that has failed, and has not been sent again.
    pub fn failure_before(&self, end: u64) -> Option<&Error> {
        (self.entries.range(..end)).find_map(|(_, entry)| entry.failure())
    }

    /// The parts of the writes inside `bytes`, with their addresses, oldest first.
    pub fn within(&self, bytes: &Range<u64>) -> Vec<(u64, Bytes)> {
        let part = |entry: &Entry| {
            let whole = entry.range();
            let (start, end) = (whole.start.max(bytes.start), whole.end.min(bytes.end));
            let part = || (start - whole.start) as usize..(end - whole.start) as usize;
            (start < end).then(|| (start, entry.write.data.slice(part())))
        };
        self.entries.values().filter_map(part).collect()
    }

    pub fn place(&self, bytes: &Range<u64>) -> Place {
        let mut sharing = (self.entries.iter().rev())
            .filter(|(_, entry)| entry.shares_sector(bytes))
            .peekable();
        let Some((&id, newest)) = sharing.next_if(|(_, it)| it.is_waiting()) else {
            return Place::Last;
        };
        let theirs = newest.range();
        let len = theirs.end.max(bytes.end) - theirs.start.min(bytes.start);
        let touches = theirs.start <= bytes.end && bytes.start <= theirs.end;
        let is_next = sharing.all(|(_, entry)| !entry.is_waiting());
        match touches && is_next && len <= LONGEST_MERGED {
            true => Place::Merged {
                id,
                len: len as usize,
            },
            false => Place::Blocked,
        }
    }

    /// Adds a write where [`place`](Self::place) has said. Unless it was merged, it gets an id, and
    /// waits for [`release`](Self::release).
    pub fn add(&mut self, mut write: Write, place: Place) -> Option<u64> {
        if let Place::Merged { id, len } = place
            && let Some(entry) = self.entries.get_mut(&id)
        {
            let (at, mut merged) = (entry.write.at.min(write.at), vec![0; len]);
            for part in [&entry.write, &write] {
                merged[(part.at - at) as usize..][..part.data.len()].copy_from_slice(&part.data);
            }
            self.bytes += (len - entry.write.data.len()) as u64;
            (write.at, write.data) = (at, merged.into());
            entry.write = write;
            return None;
        }
        let id = self.next_id;
        self.next_id += 1;
        self.bytes += write.data.len() as u64;
        let entry = Entry {
            write,
            accepted: Instant::now(),
            backlog: self.bytes,
            progress: Progress::Waiting,
            is_staged: false,
        };
        self.entries.insert(id, entry);
        Some(id)
    }

    /// Gives a write that waits, if it is its turn. If not, it is given when its turn comes.
    pub fn release(&mut self, id: u64) -> Option<Sending> {
        self.entries.get(&id).filter(|entry| entry.is_waiting())?;
        self.send_if_next(id)
    }

    /// The same for all.
    pub fn release_all(&mut self) -> Vec<Sending> {
        self.send_all(Entry::is_waiting)
    }

    fn send_if_next(&mut self, id: u64) -> Option<Sending> {
        if self.has_before(id, &self.entries.get(&id)?.range()) {
            return None;
        }
        let entry = self.entries.get_mut(&id)?;
        entry.progress = Progress::Sent;
        let (at, data) = (entry.write.at, entry.write.data.clone());
        Some(Sending { id, at, data })
    }

    /// Marks the writes that `which` picks as sent, as far as it is their turn, and gives them.
    fn send_all(&mut self, which: impl Fn(&Entry) -> bool) -> Vec<Sending> {
        let picked = self.entries.iter().filter(|(_, entry)| which(entry));
        let ids: Vec<u64> = picked.map(|(&id, _)| id).collect();
        (ids.into_iter())
            .filter_map(|id| self.send_if_next(id))
            .collect()
    }

    /// The writes that have failed, to be sent again.
    pub fn retry(&mut self) -> Vec<Sending> {
        self.send_all(|entry| entry.failure().is_some())
    }

    /// Whether a write has failed since the queue was last empty.
    pub fn is_failing(&self) -> bool {
        self.is_failing
    }

    /// Keeps a write that has failed, and says whether it is the first since the queue was empty.
    pub fn note_failure(&mut self, id: u64, error: &Error) -> bool {
        if let Some(entry) = self.entries.get_mut(&id) {
            entry.progress = Progress::Failed(error.clone());
        }
        !std::mem::replace(&mut self.is_failing, true)
    }

    /// The bytes that were in the queue when this write came, and how long ago that was.
    pub fn backlog_of(&self, id: u64) -> Option<(u64, Duration)> {
        let entry = self.entries.get(&id)?;
        Some((entry.backlog, entry.accepted.elapsed()))
    }

    /// Ends a write that the device has taken or refused for good. Gives those whose turn it is.
    pub fn finish(&mut self, id: u64, refusal: Option<Error>) -> Vec<Sending> {
        let Some(entry) = self.entries.get_mut(&id) else {
            return Vec::new();
        };
        if let Some(error) = refusal {
            std::mem::replace(&mut entry.write.on_refusal, Box::new(drop))(error);
        }
        entry.progress = Progress::Landed;
        let range = entry.range();
        if !entry.is_staged {
            self.remove(id);
        }
        self.send_all(|it| it.is_waiting() && it.shares_sector(&range))
    }

    fn remove(&mut self, id: u64) {
        if let Some(entry) = self.entries.remove(&id) {
            self.bytes -= entry.write.data.len() as u64;
        }
        self.is_failing &= !self.entries.is_empty();
    }

    /// Copies of all the writes, if they are few and it does not matter whether a copy or an
    /// original lands first. [`end_stage`](Self::end_stage) must follow.
    pub fn begin_stage(&mut self) -> Option<Stage> {
        let is_busy = self.is_failing || self.entries.values().any(|entry| entry.is_staged);
        if self.entries.is_empty() || self.bytes > MOST_STAGED || is_busy {
            return None;
        }
        let mut writes: Vec<_> = self.entries.values().map(|entry| &entry.write).collect();
        writes.sort_by_key(|write| write.at);
        let mut runs: Vec<(u64, Vec<u8>)> = Vec::new();
        for write in writes {
            let end = runs.last().map(|(at, data)| at + data.len() as u64);
            match runs.last_mut() {
                Some((_, data)) if end == Some(write.at) => data.extend_from_slice(&write.data),
                _ if end.is_some_and(|end| end.div_ceil(SECTOR) > write.at / SECTOR) => {
                    return None;
                }
                _ => runs.push((write.at, write.data.to_vec())),
            }
        }
        (self.entries.values_mut()).for_each(|entry| entry.is_staged = true);
        let write = |(at, data): (u64, Vec<u8>)| (Address(at), data.into());
        Some(runs.into_iter().map(write).collect())
    }

    /// Takes note whether the copies were written, and gives the writes whose turn it now is.
    pub fn end_stage(&mut self, is_written: bool) -> Vec<Sending> {
        let mut done = Vec::new();
        for (&id, entry) in &mut self.entries {
            let is_done = match entry.progress {
                Progress::Landed => true,
                Progress::Sent => false,
                Progress::Waiting | Progress::Failed(_) => is_written,
            };
            if std::mem::take(&mut entry.is_staged) && is_done {
                done.push(id);
            }
        }
        done.into_iter().for_each(|id| self.remove(id));
        self.release_all()
    }
}
