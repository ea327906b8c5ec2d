//! Gives a cache another size or this format, and keeps what the policy would keep.
//!
//! The old index is never written. Pages that lie past the new end are copied to frames that
//! nothing which stays has, and then a new index takes the old one's name. So after a crash there
//! is the new index, or the old one with all that the new one would have held.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use buffer_cache::Standing;
use rustc_hash::FxHashMap;

use super::contents::{Name, Tables};
use super::files::{NEW_INDEX_FILE, allocate, open_locked, write_at};
use super::layout::{BUCKET_LEN, Frame, Layout, NAME_LEN, PAGE, Row, SEAL_LEN, SUM_LEN, Slot};
use super::map::Map;
use super::records::{self, FileRow, Header, SlotRow, Span};
use super::space::Space;

/// The pages that are copied at a time.
const CHUNK: u64 = 256;

pub struct Rebuild<'a> {
    old: &'a File,
    tables: Tables,
    layout: Layout,
    files: Vec<FileRow>,
    /// The least recent first.
    pieces: Vec<Piece>,
    names: Vec<Name>,
}

/// A slot of the new index, and where its pages are now.
struct Piece {
    row: SlotRow,
    standing: Standing,
    from: Frame,
}

impl<'a> Rebuild<'a> {
    /// `map` is that of the `old` index.
    pub fn plan(old: &'a File, tables: Tables, mut map: Map, size: u64) -> io::Result<Self> {
        let names = tables.read_names(old)?;
        let layout = Layout::fit(size, names.len());
        let is_over = |(slots, pages)| slots > layout.rows as usize || pages > layout.pages;
        while is_over(map.used()) && map.evict().is_some() {}

        let mut space = Space::new(layout.pages);
        for (_, held, _) in map.order() {
            space.take_at(held.span.at, staying(held.span, layout));
        }
        let mut spare_rows = layout.rows as usize - map.used().0;
        let (mut files, mut pieces, mut rows) = (Vec::new(), Vec::new(), FxHashMap::default());
        for (row, held, standing) in map.order() {
            let Some(kept) = map.file_in(row) else {
                continue;
            };
            let file = *rows.entry(row).or_insert_with(|| {
                files.push(kept);
                Row(files.len() as u32 - 1)
            });
            for span in relocate(held.span, layout, &mut space, &mut spare_rows) {
                let (serial, sequence) = (kept.serial, pieces.len() as u64);
                pieces.push(Piece {
                    row: SlotRow {
                        file,
                        serial,
                        sequence,
                        span,
                    },
                    standing,
                    from: held.span.frame(span.first),
                });
            }
        }
        Ok(Self {
            old,
            tables,
            layout,
            files,
            pieces,
            names,
        })
    }

    /// Returns the index that is at `path` now, locked, and its header.
    pub fn run(mut self, path: &Path, image: &File) -> io::Result<(File, Header)> {
        let moving = self.pieces.iter().filter(|it| it.from != it.row.span.at);
        let moving: u64 = moving.map(|it| u64::from(it.row.span.len) * PAGE).sum();
        tracing::info!("rebuilding {path:?}, with {} MiB to move", moving >> 20);
        let new_path = path.with_file_name(NEW_INDEX_FILE);
        let new = open_locked(&new_path)?.ok_or(io::ErrorKind::ResourceBusy)?;
        new.set_len(0)?;
        allocate(&new, self.layout)?;
        let frames = image.metadata()?.len() / PAGE;
        for Piece { row, from, .. } in &self.pieces {
            // What lies past the end of the image is absent.
            let len = frames.saturating_sub(from.0).min(row.span.len.into());
            for done in (0..len).step_by(CHUNK as usize) {
                let (from, to) = (Frame(from.0 + done), Frame(row.span.at.0 + done));
                self.copy(&new, image, from, to, CHUNK.min(len - done) as usize)?;
            }
        }
        let header = self.write_tables(&new)?;
        image.sync_data()?;
        new.sync_data()?;
        fs::rename(new_path, path)?;
        Ok((new, header))
    }

    /// Checksums and seals do not depend on where a page is, so no page is looked at.
    fn copy(
        &self,
        new: &File,
        image: &File,
        from: Frame,
        to: Frame,
        count: usize,
    ) -> io::Result<()> {
        let read = |file: &File, offset, each: usize| {
            let mut bytes = vec![0; count * each];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes)
        };
        let is_blank = |bytes: &[u8]| bytes.iter().all(|&byte| byte == 0);
        let sums = read(self.old, self.tables.sum_at(from), SUM_LEN)?;
        if is_blank(&sums) {
            return Ok(());
        }
        if from != to {
            // A page that cannot be read is only a miss.
            let Ok(pages) = read(image, from.offset(), PAGE as usize) else {
                return Ok(());
            };
            write_at(image, &pages, to.offset())?;
        }
        if let Tables::Current(old) = self.tables {
            let seals = read(self.old, old.seal_at(from), SEAL_LEN)?;
            if !is_blank(&seals) {
                write_at(new, &seals, self.layout.seal_at(to))?;
            }
        }
        write_at(new, &sums, self.layout.sum_at(to))
    }

    fn write_tables(&mut self, new: &File) -> io::Result<Header> {
        let layout = self.layout;
        let files = Vec::from_iter(self.files.iter().map(FileRow::encode));
        write_at(new, files.as_flattened(), layout.file_row_at(Row(0)))?;
        let slots = Vec::from_iter(self.pieces.iter().map(|it| it.row.encode()));
        write_at(new, slots.as_flattened(), layout.slot_row_at(Slot(0)))?;
        let ranks = (0..).map(Slot).zip(&self.pieces);
        let ranks = Vec::from_iter(ranks.map(|(slot, it)| records::encode_rank(slot, it.standing)));
        write_at(new, ranks.as_flattened(), layout.order_at())?;

        let bucket = |it: &Name| layout.bucket_of(it.name);
        self.names.sort_unstable_by_key(|it| (bucket(it), it.rank));
        for names in self.names.chunk_by(|a, b| bucket(a) == bucket(b)) {
            let mut bytes = [0; BUCKET_LEN];
            for (record, it) in bytes.chunks_mut(NAME_LEN).zip(names) {
                record.copy_from_slice(&records::encode_name(it.name, it.id));
            }
            write_at(new, &bytes, layout.bucket_at(names[0].name))?;
        }
        let header = Header {
            format: records::FORMAT,
            layout,
            dirty_in: None,
            ordered_below: self.pieces.len() as u64,
        };
        write_at(new, &header.encode(), 0).map(|()| header)
    }
}

/// How many pages of a slot lie before the new end. They stay, so no copy overwrites another's source.
fn staying(span: Span, layout: Layout) -> u32 {
    layout.pages.saturating_sub(span.at.0).min(span.len.into()) as u32
}

/// The pieces that a slot becomes. Each but the first takes a spare row, or is left out.
fn relocate(
    mut rest: Span,
    layout: Layout,
    space: &mut Space,
    spare_rows: &mut usize,
) -> Vec<Span> {
    let mut in_place = Some((rest.at, staying(rest, layout))).filter(|&(_, len)| len > 0);
    let mut spans = Vec::new();
    while let Some((at, len)) = in_place.take().or_else(|| space.take(rest.len)) {
        spans.push(Span { at, len, ..rest });
        (rest.first, rest.len) = (rest.first + u64::from(len), rest.len - len);
        if rest.len == 0 || *spare_rows == 0 {
            break;
        }
        *spare_rows -= 1;
    }
    spans
}
