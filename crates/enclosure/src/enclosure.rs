//! The handle on a set of disks. What is in the page cache is mostly read on the caller's thread;
//! all that may wait for a disk runs on another.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::blocking::{OneAtATime, unblock};
use crate::directory::{self, Lock};
use crate::error::{Error, Result};
use crate::latency::{Access, Heads};
use crate::lease::Lease;
use crate::shared::Shared;
use crate::store::Store;
use crate::store::header::Label;
use crate::{Geometry, Latency, OpenOptions, Space, Status};

const DEFAULT_LEASE: Duration = Duration::from_secs(10);
/// A region that goes this long unwritten is synced and no longer hot.
const COOL_AFTER: Duration = Duration::from_secs(15);
/// Copying and verifying so much takes longer than waking a thread for it.
const LONG_READ: usize = 512 << 10;

/// A set of disks, addressed end to end. Clones share them.
///
/// Dropping the last handle without [`close`](Self::close) is as safe as a crash.
#[derive(Clone)]
pub struct Enclosure {
    pub(crate) shared: Arc<Shared>,
    lease: Duration,
}

impl Enclosure {
    /// Disks of zeros in memory, which is taken as they are written.
    pub fn scratch(geometry: Geometry) -> Self {
        Self::new(Store::in_memory(Label::new(geometry)), None)
    }

    /// Opens or makes the disks in `directory`, locks it, and recovers from a crash.
    ///
    /// ```
    /// use jbod_enclosure::{Enclosure, Geometry, Observer, OpenOptions};
    ///
    /// # #[tokio::main] async fn main() -> Result<(), jbod_enclosure::Error> {
    /// # let scratch = tempfile::tempdir()?;
    /// # let directory = scratch.path();
    /// let mut options = OpenOptions::default();
    /// options.create = Some(Geometry::new(4, 1 << 30)?);
    /// let enclosure = Enclosure::open(directory, &options).await?;
    /// let writer = enclosure.acquire("an example", None).await?;
    /// writer.write(0, "kept".into()).await?;
    /// enclosure.close().await?;
    /// assert_eq!(Observer::open(directory).await?.read(0, 4).await?, "kept");
    /// # Ok(()) }
    /// ```
    pub async fn open(directory: impl Into<PathBuf>, options: &OpenOptions) -> Result<Self> {
        let (directory, options) = (directory.into(), options.clone());
        let opened = unblock(move || {
            let (store, lock) = directory::open(&directory, &options)?;
            Ok((store, lock, std::path::absolute(directory)?))
        });
        let (store, lock, directory) = opened.await.map_err(Error::at_opening)?;
        let since = store.now();
        let enclosure = Self::new(store, Some((lock, directory)));
        tokio::spawn(keep_cooling(Arc::downgrade(&enclosure.shared), since));
        Ok(enclosure)
    }

    fn new(store: Store, place: Option<(Lock, PathBuf)>) -> Self {
        let (lock, directory) = place.unzip();
        let shared = Shared {
            lease: Lease::new(store.generation()),
            store,
            queue: Mutex::default(),
            working: Mutex::default(),
            flushing: OneAtATime::default(),
            measuring: OneAtATime::default(),
            directory,
            helper: Arc::new(Semaphore::new(1)),
            heads: OnceLock::new(),
            lock: Mutex::new(lock),
        };
        Self {
            shared: Arc::new(shared),
            lease: DEFAULT_LEASE,
        }
    }

    /// Sets how long a writer granted through this handle may be silent. The default is 10 s.
    #[must_use]
    pub fn with_lease(self, lease: Duration) -> Self {
        Self { lease, ..self }
    }

    /// Makes the disks slow, for every handle. Only the first call has an effect.
    #[must_use]
    pub fn with_latency(self, latency: Latency) -> Self {
        self.shared
            .heads
            .get_or_init(|| Heads::new(latency, self.geometry()));
        self
    }

    /// The shape of the disks.
    pub fn geometry(&self) -> Geometry {
        self.shared.store.label().geometry
    }

    /// The number drawn at random when the disks were made.
    pub fn identity(&self) -> u128 {
        self.shared.store.label().identity
    }

    /// Whether the disks are files and not scratch memory.
    pub fn is_persistent(&self) -> bool {
        self.shared.directory.is_some()
    }

    /// How long a writer may go without [`Writer::renew`](crate::Writer::renew) before another can replace it.
    pub fn lease(&self) -> Duration {
        self.lease
    }

    /// Who writes.
    pub fn status(&self) -> Status {
        self.shared.lease.status()
    }

    /// Reads `len` bytes: the right ones, or an error.
    pub async fn read(&self, at: u64, len: usize) -> Result<Bytes> {
        let bytes = self.geometry().range(at, len as u64)?;
        if len == 0 {
            return Ok(Bytes::new());
        }
        self.delay(Access::Read, bytes.clone()).await;
        if len >= LONG_READ
            && let Ok(helper) = self.shared.helper.clone().try_acquire_owned()
        {
            let read = move |Shared { store, .. }: &Shared| {
                let _helper = helper;
                let cached = store.read_cached(&bytes);
                cached.map_or_else(|| store.read(&bytes), Ok)
            };
            return self.shared.unblock(read).await;
        }
        match self.shared.store.read_cached(&bytes) {
            Some(data) => Ok(data),
            None => {
                self.shared
                    .unblock(move |shared| shared.store.read(&bytes))
                    .await
            }
        }
    }

    /// The first run among the `len` bytes from `at` that may not read as zeros.
    pub async fn next_data(&self, at: u64, len: u64) -> Result<Option<Range<u64>>> {
        let bytes = self.geometry().range(at, len)?;
        self.shared
            .unblock(move |shared| shared.store.next_data(bytes))
            .await
    }

    /// The room on the file system under the disks. Disks in memory have none to tell of.
    pub async fn space(&self) -> Result<Option<Space>> {
        let turn = self.shared.measuring.enter().await;
        let measure = move |shared: &Shared| {
            let _turn = turn;
            shared.store.space()
        };
        self.shared.unblock(measure).await
    }

    /// Ends the writer's grant, makes everything durable, and unlocks the directory.
    pub async fn close(&self) -> Result<()> {
        self.shared.lease.close();
        let close = |shared: &Shared| {
            let _no_change = shared.working.lock();
            let mut lock = shared.lock.lock();
            let Some(_lock) = lock.take() else {
                return Ok(());
            };
            let outcome = shared
                .store
                .flush()
                .and_then(|()| shared.tidy(shared.store.now()));
            shared.store.shut();
            outcome
        };
        self.shared.unblock(close).await
    }

    pub(crate) async fn delay(&self, access: Access, bytes: Range<u64>) {
        if let Some(heads) = self.shared.heads.get() {
            tokio::time::sleep_until(heads.schedule(access, bytes, self.geometry().disk_size()))
                .await;
        }
    }
}

async fn keep_cooling(shared: Weak<Shared>, mut since: u64) {
    loop {
        tokio::time::sleep(COOL_AFTER).await;
        let Some(shared) = shared.upgrade() else {
            return;
        };
        let cool = move |shared: &Shared| shared.cool(since).map(|()| shared.store.now());
        // A failure that matters is remembered by the store, and fails the next call.
        since = shared.unblock(cool).await.unwrap_or(since);
    }
}
