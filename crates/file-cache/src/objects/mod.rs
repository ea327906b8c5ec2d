//! Add, read, write and delete, through the buffer cache.
//!
//! Each name has one lock. Reads share it; a change holds it alone, and has taken the known
//! version out, so a change that fails or is dropped leaves nothing of the object cached.

mod blocks;
mod contents;

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use buffer_cache::{Buffers, Class, Counters, Pool};
use bytes::Bytes;
use jbod_s3::payload::Replacing;
use jbod_s3::properties::Properties;
use jbod_s3::s3::S3;
use jbod_s3::store::Store;
use jbod_s3::stored::Stored;
use jbod_s3::{BucketName, ObjectError, Result, S3Options, path_of, replaced};
use object_store::path::Path;
use parking_lot::Mutex;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};
use tokio::time::Instant;

use crate::objects::blocks::Blocks;
use crate::objects::contents::{Added, Patched};

/// How often a call starts over because someone else replaced the object.
const ATTEMPTS: usize = 3;
const FEWEST_NAMES_TO_SWEEP: usize = 1024;

/// The objects of one store, cached in a buffer cache that others may share.
///
/// An object is split into buffers of 64 KiB. Only the region that a call names, and 128 KiB on
/// each side, is kept; whatever else passes through leaves the buffer cache first. So an object may
/// be far larger than the buffer cache, and does not push out what others use.
///
/// A name is the object's key, letter for letter. A change is in the store when its call returns.
///
/// ```
/// use buffer_cache::{Budget, Policy, Pool};
/// use jbod_file_cache::Objects;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), jbod_s3::ObjectError> {
/// let buffer_cache = Pool::new(Budget::Bytes(64 << 20), Policy::Lru);
/// let objects = Objects::in_memory(&buffer_cache);
///
/// objects.add("notes/today", b"hello world").await?;
/// objects.write("notes/today", 6, b"objects").await?;
/// assert_eq!(objects.size("notes/today").await?, 13);
/// assert_eq!(objects.read("notes/today", 0..13).await?, "hello objects");
/// objects.delete("notes/today").await?;
/// # Ok(())
/// # }
/// ```
pub struct Objects {
    store: Store,
    prefix: String,
    buffers: Buffers,
    ttl: Duration,
    names: Mutex<Names>,
}

type Slot = Arc<RwLock<Option<Known>>>;

/// A slot for each name that is in use or has buffers, and some not yet swept away.
struct Names {
    slots: HashMap<Path, Slot>,
    sweep_at: usize,
}

/// The version of an object that the store last showed.
struct Known {
    version: Stored,
    blocks: Blocks,
    asked: Instant,
}

impl Objects {
    /// An empty store in this process's memory, for tests.
    pub fn in_memory(buffer_cache: &Pool) -> Self {
        Self::under(Store::Memory(Arc::default()), String::new(), buffer_cache)
    }

    /// The objects of an S3 bucket, named from its prefix on. Fails unless it can be listed.
    pub async fn connect(
        name: &BucketName,
        options: &S3Options,
        buffer_cache: &Pool,
    ) -> Result<Self> {
        let s3 = S3::connect(name, options).await?;
        Ok(Self::under(
            Store::S3(s3),
            name.prefix().into(),
            buffer_cache,
        ))
    }

    fn under(store: Store, prefix: String, buffer_cache: &Pool) -> Self {
        Self {
            store,
            prefix,
            buffers: buffer_cache.attach(Class::Content),
            ttl: Duration::from_secs(1),
            names: Mutex::new(Names {
                slots: HashMap::new(),
                sweep_at: FEWEST_NAMES_TO_SWEEP,
            }),
        }
    }

    /// Sets how long reads trust what is cached before they ask whether someone else has replaced
    /// the object. The default is one second.
    #[must_use]
    pub fn with_ttl(self, ttl: Duration) -> Self {
        Self { ttl, ..self }
    }

    /// Stores an object, which may be empty, in place of any of that name. Its first four buffers
    /// are kept. It takes nothing from the object that it replaces, and its content type from the
    /// extension of its name.
    pub async fn add(&self, name: &str, content: &[u8]) -> Result<()> {
        self.add_from(name, content.len() as u64, content).await
    }

    /// As [`add`](Self::add), with the next `size` bytes of `content`.
    pub async fn add_from(
        &self,
        name: &str,
        size: u64,
        content: impl AsyncRead + Send + Unpin,
    ) -> Result<()> {
        let (path, slot) = self.slot(name)?;
        let mut slot = slot.write().await;
        *slot = None;
        let blocks = Blocks::new(&self.buffers);
        let mut added = Added {
            name,
            size,
            content,
            blocks: &blocks,
        };
        let properties = Properties::default().typed_as(name);
        let upload = self
            .store
            .upload(&path, &mut added, properties, Replacing::Anything);
        *slot = Some(self.uploaded(upload.await?, blocks));
        Ok(())
    }

    /// The size of an object, in bytes.
    pub async fn size(&self, name: &str) -> Result<u64> {
        let (path, slot) = self.slot(name)?;
        Ok(self.known(&path, &slot, false).await?.version.size)
    }

    /// The bytes of a region inside an object, all from one version of it.
    pub async fn read(&self, name: &str, range: Range<u64>) -> Result<Bytes> {
        let (path, slot) = self.slot(name)?;
        for attempt in 0..ATTEMPTS {
            let known = self.known(&path, &slot, attempt > 0).await?;
            let (version, size) = (&known.version, known.version.size);
            if range.start > range.end || range.end > size {
                let name = name.to_owned();
                return Err(ObjectError::OutOfRange { name, range, size });
            }
            if range.is_empty() {
                return Ok(Bytes::new());
            }
            let read = known
                .blocks
                .read(&self.store, &path, version, range.clone());
            match read.await {
                Err(ObjectError::Replaced { .. }) => {}
                result => return result,
            }
        }
        Err(replaced(name))
    }

    /// Writes into an object and keeps the rest of it. Past its end this extends it, with zeros in
    /// any gap. Its headers, metadata, storage class, encryption, ACL and tags stay.
    ///
    /// A store replaces an object only whole, so all of it is fetched and sent again. If someone
    /// else replaces it meanwhile, the write starts over on their version.
    pub async fn write(&self, name: &str, offset: u64, data: &[u8]) -> Result<()> {
        let (path, slot) = self.slot(name)?;
        let mut slot = slot.write().await;
        for _ in 0..ATTEMPTS {
            let old = self.refreshed(&path, slot.take()).await?;
            if data.is_empty() {
                *slot = Some(old);
                return Ok(());
            }
            let mut patched = Patched {
                store: &self.store,
                path: &path,
                version: &old.version,
                blocks: &old.blocks,
                region: offset..offset.saturating_add(data.len() as u64),
                data,
            };
            let upload = async {
                let properties = self.store.properties(&path, &old.version).await?;
                let properties = properties.for_changed_content();
                let replacing = Replacing::Only(Some(&old.version));
                let store = &self.store;
                store
                    .upload(&path, &mut patched, properties, replacing)
                    .await
            };
            match upload.await {
                Err(ObjectError::Replaced { .. }) => {}
                result => {
                    *slot = Some(self.uploaded(result?, old.blocks));
                    return Ok(());
                }
            }
        }
        Err(replaced(name))
    }

    /// Deletes an object, if there is one, and drops its buffers.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let (path, slot) = self.slot(name)?;
        let mut slot = slot.write().await;
        *slot = None;
        self.store.delete(&path).await
    }

    /// What these objects hold of the buffer cache, and how it has served them. Each upload is a
    /// write-back.
    pub fn counters(&self) -> Counters {
        self.buffers.counters()
    }

    fn slot(&self, name: &str) -> Result<(Path, Slot)> {
        let path = path_of(&format!("{}{name}", self.prefix))?;
        let mut names = self.names.lock();
        if names.slots.len() >= names.sweep_at {
            let cached = |known: &Option<Known>| known.iter().any(|k| !k.blocks.is_empty());
            names.slots.retain(|_, slot| {
                Arc::strong_count(slot) > 1 || slot.try_read().is_ok_and(|known| cached(&known))
            });
            names.sweep_at = FEWEST_NAMES_TO_SWEEP.max(names.slots.len() * 2);
        }
        let slot = names.slots.entry(path.clone()).or_default().clone();
        Ok((path, slot))
    }

    /// The object's version, from the store if the known one is `doubted` or too old.
    async fn known(
        &self,
        path: &Path,
        slot: &Slot,
        doubted: bool,
    ) -> Result<OwnedRwLockReadGuard<Option<Known>, Known>> {
        let called = Instant::now();
        let trusted = |known: &Known| match called.checked_duration_since(known.asked) {
            Some(age) => !doubted && age < self.ttl,
            None => true,
        };
        let mut guard = slot.clone().read_owned().await;
        if !guard.as_ref().is_some_and(trusted) {
            drop(guard);
            let mut alone = slot.clone().write_owned().await;
            if !alone.as_ref().is_some_and(trusted) {
                *alone = Some(self.refreshed(path, alone.take()).await?);
            }
            guard = alone.downgrade();
        }
        OwnedRwLockReadGuard::try_map(guard, Option::as_ref).map_err(|_| not_found(path))
    }

    /// What the store has now, with the buffers of `old` if that is still it.
    async fn refreshed(&self, path: &Path, old: Option<Known>) -> Result<Known> {
        let asked = Instant::now();
        let version = self.store.head(path).await?;
        let version = version.ok_or_else(|| not_found(path))?;
        let same = old.filter(|old| old.version.is(&version));
        Ok(Known {
            blocks: same.map_or_else(|| Blocks::new(&self.buffers), |old| old.blocks),
            version,
            asked,
        })
    }

    fn uploaded(&self, version: Stored, blocks: Blocks) -> Known {
        self.buffers.count_write_back();
        Known {
            version,
            blocks,
            asked: Instant::now(),
        }
    }
}

impl fmt::Debug for Objects {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Objects({}, {:?})", self.store, self.prefix)
    }
}

fn not_found(path: &Path) -> ObjectError {
    let name = path.to_string();
    ObjectError::NotFound { name }
}
