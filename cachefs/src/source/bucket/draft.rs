//! A file's changes since its last upload, on top of the stored version.
//!
//! Written bytes stand at their own offsets in a sparse file that has no name. Nothing is fetched
//! in order to be changed, so a small write into a large object needs little room.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use tempfile::NamedTempFile;
use tokio::task::spawn_blocking;

use crate::objects::store::{Store, Stored};
use crate::objects::upload::{Content, buffer};
use crate::objects::{ObjectError, Result};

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
    /// The start and the end of each written run below `kept`. No two touch.
    written: BTreeMap<u64, u64>,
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
            written: BTreeMap::new(),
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
        self.record(offset..end.min(self.kept));
        Ok(())
    }

    pub async fn resize(&mut self, size: u64) -> Result<()> {
        if size < self.size && self.spill.is_some() {
            self.on_spill(move |spill| spill.set_len(size)).await?;
        }
        (self.size, self.kept) = (size, self.kept.min(size));
        self.written.split_off(&self.kept);
        if let Some(mut last) = self.written.last_entry() {
            *last.get_mut() = self.kept.min(*last.get());
        }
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
        let overlaid = spawn_blocking(move || {
            let mut at = range.start;
            for gap in gaps.into_iter().chain(Some(range.end..range.end)) {
                read_held(&spill, at, &mut bytes[within(at)..within(gap.start)])?;
                at = gap.end;
            }
            Ok(bytes)
        });
        self.staged(overlaid.await)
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

    /// Copies a draft that is whole into a private file that stays, and returns the path of that.
    pub async fn rescue(&self) -> Result<PathBuf> {
        let (spill, directory, size) = (self.spill.clone(), self.directory.clone(), self.size);
        let copied = spawn_blocking(move || {
            let mut copy = NamedTempFile::with_prefix_in("cachefs-unsaved-", directory)?;
            if let Some(spill) = spill {
                io::copy(&mut &*spill, copy.as_file_mut())?;
            }
            copy.as_file().set_len(size)?;
            copy.as_file().sync_all()?;
            Ok(copy.keep()?.1)
        });
        self.staged(copied.await)
    }

    fn first_gap(&self) -> Option<u64> {
        self.gaps(0..self.kept).next().map(|gap| gap.start)
    }

    /// The parts of `range` in which the stored version shows.
    fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let (start, end) = (range.start.min(self.kept), range.end.min(self.kept));
        let before = self.written.range(..start).next_back();
        let mut at = before.map_or(start, |(_, &run_end)| run_end.max(start));
        let runs = self.written.range(start..end).map(|(&from, &to)| from..to);
        runs.chain(Some(end..end))
            .map(move |run| std::mem::replace(&mut at, run.end)..run.start)
            .filter(|gap| !gap.is_empty())
    }

    fn record(&mut self, mut run: Range<u64>) {
        if run.is_empty() {
            return;
        }
        while let Some((&start, &end)) = self.written.range(..=run.end).next_back()
            && end >= run.start
        {
            self.written.remove(&start);
            run = run.start.min(start)..run.end.max(end);
        }
        self.written.insert(run.start, run.end);
    }

    async fn on_spill(
        &mut self,
        work: impl FnOnce(&File) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let (spill, directory) = (self.spill.clone(), self.directory.clone());
        let done = spawn_blocking(move || {
            let spill = spill.map_or_else(|| tempfile::tempfile_in(directory).map(Arc::new), Ok)?;
            work(&spill).map(|()| spill)
        });
        self.spill = Some(self.staged(done.await)?);
        Ok(())
    }

    fn staged<T>(&self, done: Result<io::Result<T>, tokio::task::JoinError>) -> Result<T> {
        let result = done.unwrap_or_else(|panic| Err(io::Error::other(panic)));
        result.map_err(|cause| ObjectError::Staging {
            path: self.directory.to_path_buf(),
            cause,
        })
    }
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

impl Content for (&Draft, &Base<'_>) {
    fn size(&self) -> u64 {
        self.0.size
    }

    async fn read(&mut self, range: Range<u64>) -> Result<Vec<u8>> {
        self.0.read(self.1, range).await
    }
}

#[cfg(test)]
mod tests {
    use object_store::ObjectStoreExt;
    use object_store::memory::InMemory;

    use super::*;

    #[tokio::test]
    async fn a_draft_reads_like_a_plain_file_after_any_changes() {
        let directory: Arc<Path> = std::env::temp_dir().into();
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut model = vec![0; 300];
            random.fill(&mut model);
            let (memory, path) = (Arc::new(InMemory::new()), "key".into());
            memory.put(&path, model.clone().into()).await.unwrap();
            let store = &Store::new(memory);
            let version = store.head(&path).await.unwrap();
            let base = Base {
                store,
                path,
                version,
            };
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
