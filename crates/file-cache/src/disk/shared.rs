//! An open cache, as its writer and its readers share it.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Condvar, Mutex};
use tokio::sync::Semaphore;

use super::health::Health;
use super::index::Index;
use super::layout::Layout;
use super::map::Map;
use super::queue::Queue;
use super::state::State;

/// Bytes that may wait for the disk. Past that, fetches wait too.
pub const QUEUED_BYTES: usize = 16 << 20;

pub struct Shared {
    path: PathBuf,
    pub layout: Layout,
    /// The most pages that a new slot gets.
    pub extent_pages: u64,
    pub image: File,
    /// Where both are held, the index's lock is taken before `state`.
    pub index: Index,
    /// Never held during I/O.
    pub state: Mutex<State>,
    /// Wakes the writer.
    pub work: Condvar,
    pub queue_room: Arc<Semaphore>,
    warned: AtomicBool,
}

impl Shared {
    pub fn new(path: &Path, block_size: u64, image: File, index: Index, map: Map) -> Self {
        Self {
            path: path.to_owned(),
            layout: index.layout,
            extent_pages: index.layout.extent_pages(block_size),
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
        }
    }

    /// Logs a fault of the disk. Only the first is a warning: a bad disk has many.
    pub fn fault(&self, cause: &io::Error) {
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
