//! One large file made of several, because file systems limit a file's size (ext4: under 16 TiB).

use std::io;
use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use super::{File, Wait};
use crate::Space;
use crate::geometry::{MAX_SIZE, split};

/// The bytes in each file but the last.
pub(crate) const SEGMENT: u64 = 1 << 40;

struct Segment {
    file: Box<dyn File>,
    unsynced: AtomicBool,
}

/// Its owner calls `sync` from one thread at a time.
pub(crate) struct Segments(Vec<OnceLock<Segment>>);

impl Segments {
    pub(crate) fn new(files: Vec<Box<dyn File>>) -> Self {
        let segments = Self((0..MAX_SIZE / SEGMENT).map(|_| OnceLock::new()).collect());
        segments.extend(files);
        segments
    }

    /// Adds files after the last, while others use those before.
    pub(crate) fn extend(&self, files: Vec<Box<dyn File>>) {
        for (place, file) in self.0[self.all().count()..].iter().zip(files) {
            // A process that was killed may have left writes in the page cache.
            let unsynced = AtomicBool::new(true);
            place.get_or_init(|| Segment { file, unsynced });
        }
    }

    fn all(&self) -> impl Iterator<Item = &Segment> {
        self.0.iter().map_while(OnceLock::get)
    }

    /// For each file that `range` touches: the file, where it starts, and the range inside it.
    fn pieces(&self, range: Range<u64>) -> impl Iterator<Item = (&Segment, u64, Range<u64>)> {
        split(range, SEGMENT).map(|piece| {
            let index = piece.start / SEGMENT;
            let base = index * SEGMENT;
            (
                self.0[index as usize]
                    .get()
                    .expect("every byte of the disks has its file"),
                base,
                piece.start - base..piece.end - base,
            )
        })
    }
}

impl File for Segments {
    /// What was cut off a file reads as zeros, which the checksums then tell from a hole.
    fn read(&self, range: Range<u64>, into: &mut Vec<u8>, wait: Wait) -> io::Result<()> {
        self.pieces(range).try_for_each(|(segment, _, inside)| {
            let full = into.len() + (inside.end - inside.start) as usize;
            segment.file.read(inside, into, wait)?;
            into.resize(full, 0);
            Ok(())
        })
    }

    fn write(&self, at: u64, mut data: &[u8]) -> io::Result<()> {
        self.pieces(at..at + data.len() as u64)
            .try_for_each(|(segment, _, inside)| {
                let part;
                (part, data) = data.split_at((inside.end - inside.start) as usize);
                let outcome = segment.file.write(inside.start, part);
                segment.unsynced.store(true, Ordering::SeqCst);
                outcome
            })
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.pieces(range).try_for_each(|(segment, _, inside)| {
            let outcome = segment.file.punch(inside);
            segment.unsynced.store(true, Ordering::SeqCst);
            outcome
        })
    }

    fn seek_data(&self, range: Range<u64>) -> io::Result<Option<u64>> {
        for (segment, base, inside) in self.pieces(range) {
            if let Some(found) = segment.file.seek_data(inside)? {
                return Ok(Some(base + found));
            }
        }
        Ok(None)
    }

    /// The end of a file counts as a hole.
    fn seek_hole(&self, range: Range<u64>) -> io::Result<u64> {
        match self.pieces(range.clone()).next() {
            Some((segment, base, inside)) => Ok(base + segment.file.seek_hole(inside)?),
            None => Ok(range.end),
        }
    }

    fn sync(&self) -> io::Result<()> {
        let unsynced = |segment: &&Segment| segment.unsynced.swap(false, Ordering::SeqCst);
        self.all()
            .filter(unsynced)
            .try_for_each(|segment| segment.file.sync())
    }

    fn space(&self) -> io::Result<Option<Space>> {
        let each = self.all().map(|segment| segment.file.space());
        let each: Vec<_> = each.collect::<io::Result<_>>()?;
        Ok(each.into_iter().flatten().reduce(|all, next| Space {
            holes: all.holes + next.holes,
            ..all
        }))
    }

    fn forget_cached(&self) {
        self.all().for_each(|segment| segment.file.forget_cached());
    }
}
