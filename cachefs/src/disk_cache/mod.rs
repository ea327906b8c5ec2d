//! The tier under the memory cache: file content on a local disk, kept across mounts.
//!
//! It returns bytes only for the version of a file that they were stored under, and only if their
//! checksums hold. Whatever goes wrong with its disk is a miss. `docs/formats/disk-cache.md` gives
//! the layout, and the order of writes that makes a crash harmless.

mod error;
mod files;
mod health;
mod index;
mod layout;
mod map;
mod names;
mod queue;
mod reader;
mod shelf;
#[cfg(test)]
mod tests;
mod writer;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};

use buffer_cache::Policy;
pub(crate) use error::DiskCacheError;
use files::{lock, open_private};
use health::Health;
use index::Index;
use layout::Layout;
use map::Map;
pub(crate) use names::Names;
use parking_lot::{Condvar, Mutex};
use queue::Queue;
pub(crate) use shelf::{Label, Shelf, StoredFile};
use tokio::sync::Semaphore;

const INDEX_FILE: &str = "cachefs.index";
const IMAGE_FILE: &str = "cachefs.image";
/// Bytes that may wait for the disk. Past that, fetches wait too.
const QUEUED_BYTES: usize = 16 << 20;

/// The settings of a disk cache.
#[derive(Debug, Clone, Copy)]
pub(crate) struct DiskCacheOptions {
    /// The most that its two files may take together.
    pub size: u64,
    /// The unit of replacement, unless the cache is so large that it needs a larger one.
    pub block_size: usize,
    pub policy: Policy,
}

/// A cache directory, locked for this process. Clones are the same cache.
#[derive(Clone)]
pub(crate) struct DiskCache(Arc<Owner>);

struct Owner {
    shared: Arc<Shared>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

struct Shared {
    path: PathBuf,
    layout: Layout,
    image: File,
    /// Where both are held, the index's lock is taken before `state`.
    index: Index,
    /// Never held during I/O.
    state: Mutex<State>,
    /// Wakes the writer.
    work: Condvar,
    queue_room: Arc<Semaphore>,
    warned: AtomicBool,
}

struct State {
    map: Map,
    queue: Queue,
    health: Health,
    closing: bool,
}

/// Returns `size` if blocks may have it.
pub(crate) fn check_block_size(size: u64) -> Result<usize, DiskCacheError> {
    let allowed = size.is_power_of_two() && (layout::PAGE..=4 << 20).contains(&size);
    allowed
        .then_some(size as usize)
        .ok_or(DiskCacheError::BlockSize { size })
}

impl DiskCache {
    /// Opens the cache in `path`, or creates it. This blocks, and starts a thread.
    pub fn open(path: &Path, options: DiskCacheOptions) -> Result<Self, DiskCacheError> {
        let block_size = check_block_size(options.block_size as u64)? as u64;
        let layout = Layout::fit(options.size, block_size).ok_or(DiskCacheError::TooSmall {
            size: options.size,
            least: Layout::least_size(block_size),
        })?;
        let unusable = |cause| DiskCacheError::Unusable {
            path: path.to_owned(),
            cause,
        };
        let mut directory = fs::DirBuilder::new();
        directory.recursive(true).mode(0o700);
        directory.create(path).map_err(unusable)?;
        let index_path = std::path::absolute(path.join(INDEX_FILE)).map_err(unusable)?;
        let image_path = path.join(IMAGE_FILE);
        // An image of ours is made after its index.
        let has_content = fs::metadata(&image_path).is_ok_and(|found| found.len() > 0);
        if has_content && !index_path.try_exists().map_err(unusable)? {
            return Err(DiskCacheError::Foreign { path: image_path });
        }
        let index = open_private(&index_path).map_err(unusable)?;
        if !lock(&index).map_err(unusable)? {
            let path = path.to_owned();
            return Err(DiskCacheError::InUse { path });
        }
        let image = open_private(&image_path).map_err(unusable)?;
        let index = Index::new(index, index_path, layout);
        let map = index.load(&image, options.policy)?;
        let shared = Arc::new(Shared {
            path: path.to_owned(),
            layout,
            image,
            index,
            state: Mutex::new(State {
                map,
                queue: Queue::default(),
                health: Health::default(),
                closing: false,
            }),
            work: Condvar::new(),
            queue_room: Arc::new(Semaphore::new(QUEUED_BYTES)),
            warned: AtomicBool::new(false),
        });
        let for_writer = shared.clone();
        let writer = thread::Builder::new()
            .name("disk-cache".into())
            .spawn(move || writer::run(&for_writer))
            .map_err(unusable)?;
        let writer = Mutex::new(Some(writer));
        Ok(Self(Arc::new(Owner { shared, writer })))
    }

    /// The part of the cache for the storage that `id` names, now and in later mounts.
    pub fn shelf(&self, id: &[u8]) -> Shelf {
        Shelf::new(self.clone(), id)
    }

    /// Writes what is queued and saves the order of replacement. This blocks.
    pub fn close(&self) {
        self.0.close();
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.0.shared
    }
}

impl Owner {
    fn close(&self) {
        let mut writer = self.writer.lock();
        self.shared.state.lock().closing = true;
        self.shared.work.notify_one();
        if let Some(writer) = writer.take() {
            // A writer that panicked has left the cache as a crash would.
            let _ = writer.join();
        }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        self.close();
    }
}

impl Shared {
    /// Logs a fault of the disk. Only the first is a warning: a bad disk has many.
    fn fault(&self, cause: &io::Error) {
        if self.warned.swap(true, Ordering::Relaxed) {
            tracing::debug!("the cache in {:?}: {cause}", self.path);
        } else {
            tracing::warn!(
                "the cache in {:?}: {cause}; reads go to the source where needed; check that disk",
                self.path
            );
        }
    }
}
