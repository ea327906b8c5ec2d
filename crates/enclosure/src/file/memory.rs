//! A sparse file in memory. It takes memory only for the pages that have been written.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use parking_lot::RwLock;

use super::{File, Wait};
use crate::geometry::split;

const CHUNK: u64 = 4096;

/// Chunks by their number.
#[derive(Default)]
pub(crate) struct MemoryFile(RwLock<BTreeMap<u64, Box<[u8]>>>);

/// Where a piece that lies in one chunk is in that chunk.
fn inside(piece: &Range<u64>) -> Range<usize> {
    let start = (piece.start % CHUNK) as usize;
    start..start + (piece.end - piece.start) as usize
}

fn numbers(range: &Range<u64>) -> Range<u64> {
    let first = range.start / CHUNK;
    first..if range.is_empty() {
        first
    } else {
        range.end.div_ceil(CHUNK)
    }
}

impl File for MemoryFile {
    fn read(&self, range: Range<u64>, into: &mut Vec<u8>, _: Wait) -> io::Result<()> {
        let chunks = self.0.read();
        for piece in split(range, CHUNK) {
            let chunk = chunks.get(&(piece.start / CHUNK));
            let chunk = chunk.map_or(&[0; CHUNK as usize][..], |chunk| chunk);
            into.extend_from_slice(&chunk[inside(&piece)]);
        }
        Ok(())
    }

    fn write(&self, at: u64, data: &[u8]) -> io::Result<()> {
        let mut chunks = self.0.write();
        for piece in split(at..at + data.len() as u64, CHUNK) {
            let chunk = chunks.entry(piece.start / CHUNK);
            let chunk = chunk.or_insert_with(|| vec![0; CHUNK as usize].into());
            let part = &data[(piece.start - at) as usize..(piece.end - at) as usize];
            chunk[inside(&piece)].copy_from_slice(part);
        }
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        let mut chunks = self.0.write();
        let emptied = chunks.extract_if(numbers(&range), |number, chunk| {
            let piece = range.start.max(number * CHUNK)..range.end.min((number + 1) * CHUNK);
            chunk[inside(&piece)].fill(0);
            **chunk == [0; CHUNK as usize]
        });
        emptied.for_each(drop);
        Ok(())
    }

    fn seek_data(&self, range: Range<u64>) -> io::Result<Option<u64>> {
        let first = self
            .0
            .read()
            .range(numbers(&range))
            .next()
            .map(|(number, _)| number * CHUNK);
        Ok(first.map(|start| start.max(range.start)))
    }

    fn seek_hole(&self, range: Range<u64>) -> io::Result<u64> {
        let chunks = self.0.read();
        let hole = numbers(&range).find(|number| !chunks.contains_key(number));
        Ok(hole.map_or(range.end, |number| range.start.max(number * CHUNK)))
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
