//! Reads a directory without its lock, while another process may be writing it or may have crashed.
//! It changes nothing, and judges a page as the next opening would.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use crate::blocking::unblock;
use crate::error::Result;
use crate::store::Files;
use crate::store::damage::is_known;
use crate::store::header::State;
use crate::store::intent::region_of;
use crate::store::live::Change;
use crate::store::pages::{Loaded, pages_of};
use crate::{Error, Geometry, Space, Status, directory};

/// A page is damaged once it has failed this many times with no sign of a write to it.
const STEADY_FAILURES: u32 = 5;
const MOST_ATTEMPTS: u32 = 500;

/// A view of the disks in a directory. It needs no lock and cannot write.
#[derive(Clone)]
pub struct Observer(Arc<View>);

struct View {
    directory: PathBuf,
    files: Files,
}

impl Observer {
    /// Opens the enclosure in `directory`.
    pub async fn open(directory: impl Into<PathBuf>) -> Result<Self> {
        let directory = directory.into();
        unblock(|| {
            Ok(Self(Arc::new(View {
                files: directory::observe(&directory).map_err(Error::at_opening)?,
                directory,
            })))
        })
        .await
    }

    /// The shape of the disks.
    pub fn geometry(&self) -> Geometry {
        self.0.files.label.geometry
    }

    /// The number drawn at random when the disks were made.
    pub fn identity(&self) -> u128 {
        self.0.files.label.identity
    }

    /// The generation, and the process that has the directory open.
    pub async fn status(&self) -> Result<Status> {
        let view = self.0.clone();
        unblock(move || {
            let generation = State::load(&*view.files.header)?.generation;
            Ok(Status {
                generation,
                writer: directory::holder(&view.directory)?,
            })
        })
        .await
    }

    /// Reads `len` bytes.
    pub async fn read(&self, at: u64, len: usize) -> Result<Bytes> {
        let (view, bytes) = (self.0.clone(), self.geometry().range(at, len as u64)?);
        if len == 0 {
            return Ok(Bytes::new());
        }
        unblock(move || view.read(&bytes)).await
    }

    /// The first run among the `len` bytes from `at` that may not read as zeros.
    pub async fn next_data(&self, at: u64, len: u64) -> Result<Option<Range<u64>>> {
        let (view, bytes) = (self.0.clone(), self.geometry().range(at, len)?);
        unblock(move || Ok(view.files.pages.next_data(bytes)?)).await
    }

    /// The room on the file system under the disks.
    pub async fn space(&self) -> Result<Option<Space>> {
        let view = self.0.clone();
        unblock(move || Ok(view.files.pages.space()?)).await
    }
}

impl View {
    fn read(&self, bytes: &Range<u64>) -> Result<Bytes> {
        let (mut earlier_sums, mut steady, mut attempts) = (Vec::new(), 0, 0);
        loop {
            let loaded = self.files.pages.load(pages_of(bytes))?;
            let Some(damage) = self.judge(&loaded)? else {
                return Ok(loaded.into_bytes(bytes));
            };
            steady = if loaded.sums == earlier_sums {
                steady + 1
            } else {
                0
            };
            (earlier_sums, attempts) = (loaded.sums, attempts + 1);
            if steady == STEADY_FAILURES || attempts == MOST_ATTEMPTS {
                return Err(damage);
            }
            std::thread::sleep(Duration::from_millis(1 << steady));
        }
    }

    fn judge(&self, loaded: &Loaded) -> Result<Option<Error>> {
        if loaded.is_intact() {
            return Ok(None);
        }
        let (cache, change) = Change::load(&*self.files.live)?.unwrap_or_default();
        let only_killed = cache.is_some() && cache == self.files.cache;
        let mut crashed = State::default();
        if !only_killed && directory::holder(&self.directory)?.is_none() {
            crashed = State::load(&*self.files.header)?;
        }
        let interrupted = |page| {
            crashed.hot.contains(&region_of(page))
                && !is_known(&crashed.damaged, &self.files.lost, page)
        };
        let excused = |page, sum| change.explains(page, sum) || interrupted(page);
        let bad = loaded
            .mismatches()
            .filter(|&(page, sum)| !sum.is_some_and(|sum| excused(page, sum)));
        Ok(self
            .files
            .pages
            .first_run(bad.map(|(page, _)| page))
            .map(Error::Damaged))
    }
}
