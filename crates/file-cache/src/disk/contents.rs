//! Reads the tables of an index, of this version or the last, into one form.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};

use buffer_cache::Standing;

use super::layout::{Frame, Layout, NAMES_IN_BUCKET, Row, Slot};
use super::records::{self, FileRow, Header, SlotRow};
use super::version1::Version1;

/// Where an index that is there has its tables.
#[derive(Clone, Copy)]
pub enum Tables {
    Version1(Version1),
    Current(Layout),
}

/// The rows that are whole. They may still contradict each other.
#[derive(Default)]
pub struct Contents {
    /// Up to the last that is in use.
    pub files: Vec<Option<FileRow>>,
    /// By ascending number.
    pub slots: Vec<(Slot, SlotRow)>,
    /// The saved order, as places in `slots`.
    pub order: Vec<(usize, Standing)>,
    pub ordered_below: u64,
}

/// A record of the names, and how many in its bucket were more recent.
pub struct Name {
    pub rank: u8,
    pub name: u128,
    pub id: u128,
}

impl Tables {
    /// `None` unless the header describes an index of `len` bytes.
    pub fn of(header: Header, len: u64) -> Option<Self> {
        let layout = header.layout;
        match header.format {
            1 => Version1::new(layout.rows, layout.pages, len).map(Self::Version1),
            records::FORMAT if layout.is_sound() && layout.index_len() == len => {
                Some(Self::Current(layout))
            }
            _ => None,
        }
    }

    /// Its sizes. Of the places, only that of the files' rows is the same in each version.
    pub fn layout(self) -> Layout {
        match self {
            Self::Version1(old) => old.layout(),
            Self::Current(layout) => layout,
        }
    }

    /// Where the checksums of a slot's pages from `frame` on are.
    pub fn sum_at(self, frame: Frame) -> u64 {
        match self {
            Self::Version1(old) => old.sum_at(frame),
            Self::Current(layout) => layout.sum_at(frame),
        }
    }

    pub fn read(self, index: &File, ordered_below: u64) -> io::Result<Contents> {
        let layout = self.layout();
        let mut reader = reader_at(index, layout.file_row_at(Row(0)))?;
        let (mut files, mut slots, mut order) = (Vec::new(), Vec::new(), Vec::new());
        for row in 0..layout.rows as usize {
            if let Some(file) = FileRow::decode(&next(&mut reader)?) {
                files.resize(row, None);
                files.push(Some(file));
            }
        }
        for slot in (0..layout.rows).map(Slot) {
            let row = match self {
                Self::Current(_) => SlotRow::decode(&next(&mut reader)?),
                Self::Version1(old) => {
                    let head = next(&mut reader)?;
                    reader.seek_relative(old.sums_len() as i64)?;
                    old.decode_slot(slot, &head, &files)
                }
            };
            slots.extend(row.map(|row| (slot, row)));
        }
        for _ in 0..layout.rows {
            let Some((slot, standing)) = records::decode_rank(&next(&mut reader)?) else {
                break;
            };
            let place = slots.binary_search_by_key(&slot, |it| it.0).ok();
            let place = place.filter(|&place| slots[place].1.sequence < ordered_below);
            order.extend(place.map(|place| (place, standing)));
        }
        Ok(Contents {
            files,
            slots,
            order,
            ordered_below,
        })
    }

    pub fn read_names(self, index: &File) -> io::Result<Vec<Name>> {
        let start = match self {
            Self::Version1(old) => old.names_at(),
            Self::Current(layout) => layout.names_at(),
        };
        let (mut reader, mut names) = (reader_at(index, start)?, Vec::new());
        for _ in 0..self.layout().buckets {
            for rank in 0..NAMES_IN_BUCKET as u8 {
                let record = records::decode_name(&next(&mut reader)?);
                names.extend(record.map(|(name, id)| Name { rank, name, id }));
            }
        }
        Ok(names)
    }
}

fn reader_at(index: &File, offset: u64) -> io::Result<BufReader<&File>> {
    let mut reader = BufReader::with_capacity(64 << 10, index);
    reader.seek(SeekFrom::Start(offset)).map(|_| reader)
}

fn next<const LEN: usize>(reader: &mut impl Read) -> io::Result<[u8; LEN]> {
    let mut record = [0; LEN];
    reader.read_exact(&mut record).map(|()| record)
}
