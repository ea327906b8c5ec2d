//! A file's changes since its last upload, on top of the stored version.
//!
//! Written bytes stand at their own offsets in a sparse file that has no name. Nothing is fetched
//! in order to be changed, so a small write into a large object needs little room.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use jbod_s3::payload::{Content, buffer};
use jbod_s3::store::Store;
use jbod_s3::stored::Stored;
use jbod_s3::{ObjectError, Result};
use rangemap::RangeSet;
use rustix::fs::SeekFrom;
use rustix::io::Errno;
use tempfile::NamedTempFile;
use tokio::task::spawn_blocking;

/// With more written runs than this, the draft is made whole, which bounds their memory.
const MOST_RUNS: usize = 1 << 16;
const LARGEST_FETCH: u64 = 4 << 20;

pub(super) struct Draft {
    directory: Arc<Path>,
    /// Made by the first write. It may be shorter than the draft, whose rest is then zeros.
    spill: Option<Arc<File>>,
    size: u64,
    /// The stored version shows below this offset, wherever nothing is written.
    kept: u64,
    /// The written runs below `kept`.
    written: RangeSet<u64>,
}

/// The stored version that a draft changes. A new file has none.
pub(super) struct Base<'a> {
    pub store: &'a Store,
    pub path: object_store::path::Path,
    pub version: Option<Stored>,
}

impl Base<'_> {
    pub async fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match &self.version {
            Some(version) => self.store.read(&self.path, version, offset, buffer).await,
            None => Ok(()),
        }
    }
}

impl Draft {
    /// No changes yet to a version of `size` bytes.
    pub fn new(directory: &Arc<Path>, size: u64) -> Self {
        Self {
            directory: directory.clone(),
            spill: None,
            size,
            kept: size,
            written: RangeSet::new(),
        }
    }

    /// The draft whose `size` bytes are in `spill`, except the `missing` ones.
    pub fn resume(
        directory: &Arc<Path>,
        spill: Arc<File>,
        size: u64,
        missing: &RangeSet<u64>,
    ) -> Self {
        let kept = missing.last().map_or(0, |last| last.end);
        Self {
            directory: directory.clone(),
            spill: Some(spill),
            size,
            kept,
            written: missing.gaps(&(0..kept)).collect(),
        }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether it needs nothing of the stored version.
    pub fn is_whole(&self) -> bool {
        self.first_gap().is_none()
    }

    pub fn is_fragmented(&self) -> bool {
        self.written.len() > MOST_RUNS
    }

    /// Whether it was cut to nothing, and so is new content rather than a change.
    pub fn is_new(&self) -> bool {
        self.kept == 0
    }

    pub async fn write(&mut self, offset: u64, data: Bytes) -> Result<()> {
        let (size, end) = (self.size, offset + data.len() as u64);
        self.on_spill(move |spill| {
            // What a failed write left past the end must not show when the file grows.
            let written = spill.write_all_at(&data, offset);
            written.inspect_err(|_| drop(spill.set_len(size)))
        })
        .await?;
        self.size = size.max(end);
        if offset < end.min(self.kept) {
            self.written.insert(offset..end.min(self.kept));
        }
        Ok(())
    }

    pub async fn resize(&mut self, size: u64) -> Result<()> {
        if size < self.size && self.spill.is_some() {
            self.on_spill(move |spill| spill.set_len(size)).await?;
        }
        (self.size, self.kept) = (size, self.kept.min(size));
        self.written.remove(self.kept..u64::MAX);
        Ok(())
    }

    /// The bytes of `range`, which lies inside the draft, for at most one request.
    pub async fn read(&self, base: &Base<'_>, range: Range<u64>) -> Result<Vec<u8>> {
        let within = move |at: u64| (at - range.start) as usize;
        let mut bytes = buffer(within(range.end));
        let gaps: Vec<_> = self.gaps(range.clone()).collect();
        if let Some((first, last)) = gaps.first().zip(gaps.last()) {
            let span = &mut bytes[within(first.start)..within(last.end)];
            base.read(first.start, span).await?;
        }
        let Some(spill) = self.spill.clone() else {
            return Ok(bytes);
        };
        let overlay = move || {
            let mut at = range.start;
            for gap in gaps.into_iter().chain(Some(range.end..range.end)) {
                read_held(&spill, at, &mut bytes[within(at)..within(gap.start)])?;
                at = gap.end;
            }
            Ok(bytes)
        };
        in_staging(&self.directory, overlay).await
    }

    /// Fetches all that it needs of the stored version, for as long as that is `wanted`.
    pub async fn make_whole(&mut self, base: &Base<'_>, wanted: impl Fn() -> bool) -> Result<()> {
        while let Some(start) = self.first_gap().filter(|_| wanted()) {
            let range = start..self.kept.min(start + LARGEST_FETCH);
            let bytes = self.read(base, range).await?;
            self.write(start, bytes.into()).await?;
        }
        Ok(())
    }

    /// Copies what is written into a private, sparse file that stays, and returns the path of that.
    pub async fn copy_out(&self, prefix: &'static str) -> Result<PathBuf> {
        let (spill, directory, size) = (self.spill.clone(), self.directory.clone(), self.size);
        let runs: Vec<_> = self
            .written
            .iter()
            .cloned()
            .chain(Some(self.kept..size))
            .collect();
        let copy = move || {
            let copy = NamedTempFile::with_prefix_in(prefix, directory)?;
            if let Some(spill) = spill {
                for run in runs {
                    copy_held(&spill, copy.as_file(), run)?;
                }
            }
            copy.as_file().set_len(size)?;
            copy.as_file().sync_all()?;
            Ok(copy.keep()?.1)
        };
        in_staging(&self.directory, copy).await
    }

    fn first_gap(&self) -> Option<u64> {
        self.gaps(0..self.kept).next().map(|gap| gap.start)
    }

    /// The parts of `range` in which the stored version shows.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (mut rest, written) = (range.start..range.end.min(self.kept), &self.written);
        std::iter::from_fn(move || {
            let gap = written
                .gaps(Some(&rest).filter(|it| !it.is_empty())?)
                .next()?;
            rest.start = gap.end;
            Some(gap)
        })
    }

    async fn on_spill(
        &mut self,
        work: impl FnOnce(&File) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let (spill, directory) = (self.spill.clone(), self.directory.clone());
        let on_spill = move || {
            let spill = spill.map_or_else(|| tempfile::tempfile_in(directory).map(Arc::new), Ok)?;
            work(&spill).map(|()| spill)
        };
        self.spill = Some(in_staging(&self.directory, on_spill).await?);
        Ok(())
    }
}

/// Does blocking `work` on files in the staging `directory`.
pub(super) async fn in_staging<T: Send + 'static>(
    directory: &Path,
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let done = spawn_blocking(work).await;
    let result = done.unwrap_or_else(|panic| Err(io::Error::other(panic)));
    result.map_err(|cause| ObjectError::Staging {
        path: directory.to_path_buf(),
        cause,
    })
}

/// Copies what `spill` has of `run`, and leaves its holes out.
fn copy_held(spill: &File, copy: &File, mut run: Range<u64>) -> io::Result<()> {
    while !run.is_empty() {
        let start = match rustix::fs::seek(spill, SeekFrom::Data(run.start)) {
            Err(Errno::NXIO) => break,
            found => found.unwrap_or(run.start).min(run.end),
        };
        let mut piece = vec![0; LARGEST_FETCH.min(run.end - start) as usize];
        read_held(spill, start, &mut piece)?;
        copy.write_all_at(&piece, start)?;
        run.start = start + piece.len() as u64;
    }
    Ok(())
}

/// Leaves the part of `buffer` past the end of `spill` as it is.
fn read_held(spill: &File, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
    if buffer.is_empty() {
        return Ok(());
    }
    let held = spill.metadata()?.len().saturating_sub(offset);
    let len = held.min(buffer.len() as u64) as usize;
    spill.read_exact_at(&mut buffer[..len], offset)
}

/// A draft with the object that it changes, as the content of an upload.
pub(super) struct Drafted<'a>(pub &'a Draft, pub &'a Base<'a>);

impl Content for Drafted<'_> {
    fn size(&self) -> u64 {
        self.0.size
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        self.0.read(self.1, range).await
    }
}

#[cfg(test)]
mod tests {
    use jbod_s3::payload::Replacing;

    use super::*;

    #[tokio::test]
    async fn a_draft_reads_like_a_plain_file_after_any_changes() {
        let directory: Arc<Path> = std::env::temp_dir().into();
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut model = vec![0; 300];
            random.fill(&mut model);
            let mut base = Base {
                store: &Store::Memory(Arc::default()),
                path: "key".into(),
                version: None,
            };
            let mut first = Draft::new(&directory, 0);
            first.write(0, model.clone().into()).await.unwrap();
            let (content, properties) = (&mut Drafted(&first, &base), Default::default());
            let upload = (base.store).upload(&base.path, content, properties, Replacing::Anything);
            base.version = Some(upload.await.unwrap());
            let mut draft = Draft::new(&directory, 300);
            for step in 0..40 {
                let at = random.usize(..400);
                if step % 13 == 12 {
                    model.resize(at, 0);
                    draft.resize(at as u64).await.unwrap();
                } else if step == 30 {
                    draft.make_whole(&base, || true).await.unwrap();
                    assert!(draft.is_whole());
                } else {
                    let data = vec![random.u8(1..); random.usize(1..20)];
                    model.resize(model.len().max(at + data.len()), 0);
                    model[at..][..data.len()].copy_from_slice(&data);
                    draft.write(at as u64, data.into()).await.unwrap();
                }
                let start = random.usize(..=model.len());
                let end = random.usize(start..=model.len());
                let read = draft.read(&base, start as u64..end as u64).await.unwrap();
                assert_eq!(read, model[start..end], "seed {seed}, step {step}");
                assert_eq!(draft.size(), model.len() as u64);
            }
        }
    }
}
