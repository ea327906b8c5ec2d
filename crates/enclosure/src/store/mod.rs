//! The stored format, and the order of writes that keeps it whole. Every call here may block.
//!
//! A change is made in four steps, one change at a time: its region is made hot (`intent`), it is
//! announced (`live`), the data is written, and then the checksums. Reads take no lock unless a
//! checksum fails. This file opens, reads and syncs; `change` writes and discards.

mod change;
pub(crate) mod damage;
pub(crate) mod header;
pub(crate) mod intent;
pub(crate) mod live;
pub(crate) mod pages;
mod record;
pub(crate) mod sums;
#[cfg(test)]
mod tests;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use self::header::{Label, State};
use self::intent::{Intent, REGION};
use self::live::{CacheId, Live};
use self::pages::{PAGE, Pages, pages_of};
use crate::error::{Error, Result};
use crate::file::{File, MemoryFile, SEGMENT, Segments};
use crate::{Geometry, Space};

/// The open files of an enclosure.
pub(crate) struct Files {
    pub(crate) label: Label,
    pub(crate) header: Box<dyn File>,
    pub(crate) live: Box<dyn File>,
    pub(crate) pages: Pages,
    pub(crate) cache: Option<CacheId>,
    /// Bytes that someone has cut off the data files.
    pub(crate) lost: Vec<Range<u64>>,
}

impl Files {
    /// Files from `open`, which is called for the header, `live`, the checksums and then the data.
    fn with(label: Label, cache: Option<CacheId>, mut open: impl FnMut() -> Box<dyn File>) -> Self {
        let (header, live, sums, size) = (open(), open(), open(), label.geometry.size());
        let data = Segments::new((0..size.div_ceil(SEGMENT)).map(|_| open()).collect());
        Self {
            label,
            header,
            live,
            pages: Pages {
                data,
                sums,
                size: size.into(),
            },
            cache,
            lost: Vec::new(),
        }
    }
}

pub(crate) struct Store {
    label: RwLock<Label>,
    header: Box<dyn File>,
    live: Live,
    pages: Pages,
    /// Held for the whole of a change.
    intent: Mutex<Intent>,
    /// Held for a sync, so that none returns while an earlier one that covers its writes runs.
    syncing: Mutex<()>,
    failure: OnceLock<Error>,
}

impl Store {
    pub(crate) fn in_memory(label: Label) -> Self {
        Self::new(
            Files::with(label, None, || Box::new(MemoryFile::default())),
            State::default(),
        )
    }

    fn new(files: Files, state: State) -> Self {
        Self {
            label: files.label.into(),
            header: files.header,
            live: Live::new(files.live, files.cache),
            pages: files.pages,
            intent: Mutex::new(Intent::new(state)),
            syncing: Mutex::default(),
            failure: OnceLock::new(),
        }
    }

    /// Opens the files, and finishes what a crash interrupted. A crash in here is harmless.
    pub(crate) fn open(mut files: Files) -> Result<Self> {
        // A killed process may have left a state that is not durable, or only one whole copy.
        files.header.sync()?;
        let state = State::load(&*files.header)?;
        state
            .write_first(&*files.header)
            .and_then(|()| files.header.sync())
            .or_else(full_is_fine)?;

        let (State { hot, damaged, .. }, lost) = (state.clone(), std::mem::take(&mut files.lost));
        let store = Self::new(files, state);
        let count = store.pages.size().div_ceil(PAGE);
        let clip = |pages: Range<u64>| pages.start.min(count)..pages.end.min(count);
        if let Some(change) = store.live.inherited()? {
            store
                .pages
                .recompute_sums(clip(change.pages.clone()), |page, sum| {
                    change.explains(page, sum)
                })?;
        } else if !hot.is_empty() {
            tracing::info!("the disks were not stopped cleanly: checking what was being written");
            store.pages.data.forget_cached();
            store.pages.sums.forget_cached();
            let unknown = |page, _| !damage::is_known(&damaged, &lost, page);
            for first in hot.into_iter().map(|region| u64::from(region) * REGION) {
                let changed = store
                    .pages
                    .recompute_sums(clip(first..first + REGION), unknown)?;
                if changed > 0 {
                    tracing::warn!(
                        "{changed} pages in the 32 MiB from address {} had no matching checksum, \
                         and are taken for interrupted writes",
                        first * PAGE
                    );
                }
            }
        }
        Ok(store)
    }

    pub(crate) fn label(&self) -> Label {
        *self.label.read()
    }

    /// Takes a larger geometry, durably. `extend` must make the files that long, durably, and give
    /// the data files from the one numbered as its argument says.
    pub(crate) fn grow(
        &self,
        geometry: Geometry,
        extend: impl FnOnce(u64) -> Result<Vec<Box<dyn File>>>,
    ) -> Result<()> {
        let _no_change = self.intent.lock();
        self.check()?;
        let label = Label {
            geometry,
            ..self.label()
        };
        let files = extend(self.pages.size().div_ceil(SEGMENT))?;
        self.header.write(0, &label.encode())?;
        self.header.sync().map_err(|error| self.fail(error))?;
        self.pages.data.extend(files);
        self.pages.size.store(geometry.size(), Ordering::Release);
        *self.label.write() = label;
        Ok(())
    }

    pub(crate) fn generation(&self) -> u64 {
        self.intent.lock().stored.generation
    }

    /// Makes a new generation durable.
    pub(crate) fn raise_generation(&self, generation: u64) -> Result<()> {
        self.check()?;
        let intent = &mut *self.intent.lock();
        if generation <= intent.stored.generation {
            return Ok(());
        }
        let mut next = intent.stored.clone();
        next.generation = generation;
        self.persist(intent, next)
    }

    /// The bytes, if they can be had without waiting for a disk or a lock.
    pub(crate) fn read_cached(&self, bytes: &Range<u64>) -> Option<Bytes> {
        self.check().ok()?;
        Some(self.pages.load_cached(pages_of(bytes))?.into_bytes(bytes))
    }

    pub(crate) fn read(&self, bytes: &Range<u64>) -> Result<Bytes> {
        self.check()?;
        let mut loaded = self.pages.load(pages_of(bytes))?;
        if !loaded.is_intact() {
            // It may have seen half of a change.
            loaded = self.load_verified(&mut self.intent.lock(), pages_of(bytes))?;
        }
        Ok(loaded.into_bytes(bytes))
    }

    pub(crate) fn next_data(&self, bytes: Range<u64>) -> Result<Option<Range<u64>>> {
        self.check()?;
        Ok(self.pages.next_data(bytes)?)
    }

    /// Makes durable every change that has returned. The checksums can wait: their regions are hot.
    pub(crate) fn flush(&self) -> Result<()> {
        self.sync(&self.pages.data)
    }

    pub(crate) fn space(&self) -> Result<Option<Space>> {
        Ok(self.pages.space()?)
    }

    /// A time to give to a later [`cool`](Self::cool).
    pub(crate) fn now(&self) -> u64 {
        self.intent.lock().now()
    }

    /// Syncs and unlists the regions that have not been written since `time`.
    pub(crate) fn cool(&self, time: u64) -> Result<()> {
        let intent = self.intent.lock();
        if intent.written_since(time).len() == intent.stored.hot.len() {
            return self.check();
        }
        drop(intent);
        self.sync_pages()?;
        let intent = &mut *self.intent.lock();
        self.persist_hot(intent, intent.written_since(time))
    }

    /// Fails every later call, because the files may then be another process's.
    pub(crate) fn shut(&self) {
        let _no_change = self.intent.lock();
        let _ = self.failure.set(Error::Ended);
    }

    fn sync_pages(&self) -> Result<()> {
        self.flush()?;
        self.sync(&*self.pages.sums)
    }

    fn sync(&self, file: &dyn File) -> Result<()> {
        let _alone = self.syncing.lock();
        self.check()?;
        file.sync().map_err(|error| self.fail(error))
    }

    fn persist_hot(&self, intent: &mut Intent, hot: Vec<u32>) -> Result<()> {
        let mut next = intent.stored.clone();
        next.hot = hot;
        self.persist(intent, next)
    }

    fn persist(&self, intent: &mut Intent, next: State) -> Result<()> {
        self.check()?;
        let state = next.advanced();
        if let Err(error) = state.write_first(&*self.header) {
            // Had any of it been written, it might outvote the state that we go on with.
            intent
                .stored
                .write_second(&*self.header)
                .or_else(full_is_fine)
                .map_err(|e| self.fail(e))?;
            return Err(error.into());
        }
        self.header.sync().map_err(|error| self.fail(error))?;
        let _ = state.write_second(&*self.header);
        intent.adopt(state);
        Ok(())
    }

    fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    /// The kernel reports a lost write once, and then acts as if it were on the disk. We remember.
    fn fail(&self, error: io::Error) -> Error {
        let failure = self.failure.get_or_init(|| {
            let failure = Error::Failed(Arc::new(error));
            tracing::error!("{failure}");
            failure
        });
        self.live.distrust_cache();
        failure.clone()
    }
}

/// For overwrites of one page that a full copy-on-write file system refuses whole.
fn full_is_fine(error: io::Error) -> io::Result<()> {
    match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Ok(()),
        _ => Err(error),
    }
}
