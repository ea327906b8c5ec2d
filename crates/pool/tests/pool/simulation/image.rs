//! What a volume or a snapshot may hold: for each cell, the values that a read or a crash may show.
//!
//! Each page is two *cells*, parted at an odd place, and calls begin and end at cells' edges.

use std::ops::Range;

use super::content::Content;
use crate::disk::PAGE;

/// A count of events, which orders the beginnings and ends of calls.
pub type Tick = u64;
const NEVER: Tick = Tick::MAX;

pub type Cells = Range<usize>;

/// The addresses of cells, where the first is at `origin`.
pub fn bytes_of(origin: u64, cells: &Cells) -> Range<u64> {
    let edge = |cell: usize| {
        let page = cell as u64 / 2;
        let parting = match page % 3 {
            0 => 512 * (1 + page % 7),
            _ => 40 + page * 2741 % (PAGE - 80),
        };
        origin + page * PAGE + cell as u64 % 2 * parting
    };
    edge(cells.start)..edge(cells.end)
}

#[derive(Debug, Clone, Copy)]
struct Version {
    content: Content,
    /// When its write began.
    began: Tick,
    /// When it was replaced for certain.
    until: Tick,
    /// The same, if the last crash was free to undo that.
    undone: Tick,
}

#[derive(Debug, Clone)]
struct Cell {
    versions: Vec<Version>,
    is_being_written: bool,
    /// Since when only one of the versions that are not replaced has been there. A read tells which.
    decided: Tick,
}

impl Cell {
    fn of(contents: impl Iterator<Item = Content>) -> Self {
        let version = |content| Version {
            content,
            began: 0,
            until: NEVER,
            undone: NEVER,
        };
        Self {
            versions: contents.map(version).collect(),
            is_being_written: false,
            decided: 0,
        }
    }
}

/// What reads have shown of the last crash. It must have kept a first part of all writes.
#[derive(Debug, Clone, Copy)]
pub struct Cut {
    pub at: Tick,
    /// When the last write that it kept began.
    kept: Tick,
    /// When the first write that it undid ended.
    undone: Tick,
}

impl Cut {
    pub fn at(at: Tick) -> Self {
        Self {
            at,
            kept: 0,
            undone: NEVER,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Image {
    /// Those past the end have never been touched.
    cells: Vec<Cell>,
}

impl Image {
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    fn cells(&mut self, cells: &Cells) -> &mut [Cell] {
        let blank = || Cell::of([Content::ZEROS].into_iter());
        self.cells.resize_with(self.len().max(cells.end), blank);
        &mut self.cells[cells.clone()]
    }

    /// `false` if another write to any of these cells has not ended.
    pub fn begin_write(&mut self, cells: &Cells, content: Content, now: Tick) -> bool {
        let cells = self.cells(cells);
        if cells.iter().any(|cell| cell.is_being_written) {
            return false;
        }
        for cell in cells {
            cell.is_being_written = true;
            cell.versions.push(Version {
                content,
                began: now,
                until: NEVER,
                undone: NEVER,
            });
        }
        true
    }

    pub fn end_write(&mut self, cells: &Cells, has_succeeded: bool, now: Tick) {
        for cell in self.cells(cells) {
            (cell.is_being_written, cell.decided) = (false, now);
            if has_succeeded {
                let older = cell.versions.iter_mut().rev().skip(1);
                older.for_each(|version| version.until = version.until.min(now));
            }
        }
    }

    /// Checks the bytes of a read that began at `began`, and learns from them.
    pub fn check_read(
        &mut self,
        (origin, cells): (u64, &Cells),
        bytes: &[u8],
        began: Tick,
        cut: &mut Cut,
    ) -> Result<(), String> {
        let first = bytes_of(origin, cells).start;
        for (index, cell) in cells.clone().zip(self.cells(cells)) {
            let range = bytes_of(origin, &(index..index + 1));
            let read = &bytes[(range.start - first) as usize..(range.end - first) as usize];
            let is_read = |version: &Version| version.content.at(&range) == read;
            let mut matches = (cell.versions.iter()).filter(|it| it.until > began && is_read(it));
            let Some(found) = matches.next() else {
                let stale = cell.versions.iter().find(|it| is_read(it));
                let start = &read[..8];
                return Err(format!(
                    "a read at {began} of cell {index} ({range:?}) gives {start:?}.., which is \
                     {stale:?}; it may be {cell:?}"
                ));
            };
            if matches.next().is_none() && found.began < cut.at {
                (cut.kept, cut.undone) = (cut.kept.max(found.began), cut.undone.min(found.undone));
                if cut.kept > cut.undone {
                    return Err(format!("cell {index} shows writes out of order: {cut:?}"));
                }
            }
            if !cell.is_being_written && cell.decided < began && cell.versions.len() > 1 {
                for version in &mut cell.versions {
                    if version.until == NEVER && !is_read(version) {
                        version.until = cell.decided;
                    }
                }
            }
        }
        Ok(())
    }

    /// What a snapshot may hold that was asked for at `began`, and has been taken by now.
    pub fn frozen(&self, began: Tick) -> Self {
        let freeze = |cell: &Cell| {
            let versions = cell.versions.iter().filter(|it| it.until > began);
            Cell::of(versions.map(|version| version.content))
        };
        Self {
            cells: self.cells.iter().map(freeze).collect(),
        }
    }

    /// Whatever had not ended by `flushed` may be undone.
    pub fn crash(&mut self, flushed: Tick, now: Tick) {
        for cell in &mut self.cells {
            cell.versions.retain(|version| version.until > flushed);
            for version in &mut cell.versions {
                version.undone = std::mem::replace(&mut version.until, NEVER);
            }
            cell.is_being_written = false;
            // What a snapshot has once shown must stay, flush or no flush.
            if cell.decided > 0 || cell.versions.iter().any(|it| it.began > 0) {
                cell.decided = now;
            }
        }
    }
}
