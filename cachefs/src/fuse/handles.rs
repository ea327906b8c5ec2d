//! The numbers by which the kernel knows open files and directories.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use jbod_source::{Errno, Result};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// A number is never given out twice, to a file or a directory, and is never 0.
static NEXT: AtomicU64 = AtomicU64::new(1);

pub(super) struct Handles<T: ?Sized> {
    open: Mutex<FxHashMap<u64, Arc<T>>>,
}

impl<T: ?Sized> Handles<T> {
    pub fn new() -> Self {
        Self {
            open: Mutex::default(),
        }
    }

    pub fn insert(&self, value: Arc<T>) -> FileHandle {
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        self.open.lock().insert(number, value);
        FileHandle(number)
    }

    pub fn get(&self, handle: FileHandle) -> Result<Arc<T>> {
        self.open.lock().get(&handle.0).cloned().ok_or(Errno::BADF)
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.open.lock().values().cloned().collect()
    }

    pub fn remove(&self, handle: FileHandle) -> Result<Arc<T>> {
        self.open.lock().remove(&handle.0).ok_or(Errno::BADF)
    }
}
