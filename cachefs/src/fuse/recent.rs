//! The files in recent use, kept open for a kernel that does not tell us of opens and closes.
//!
//! One that leaves too early loses only what was known of the way in which it is read.

use std::sync::Arc;

use jbod_source::NodeId;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// Half of the most that are kept.
const GENERATION: usize = 512;

/// A node, and whether it is read past the page cache.
type Key = (NodeId, bool);

/// The young generation, and the old.
pub(super) struct Recent<T>(Mutex<[FxHashMap<Key, Arc<T>>; 2]>);

impl<T> Recent<T> {
    pub fn new() -> Self {
        Self(Mutex::default())
    }

    pub fn get(&self, key: Key) -> Option<Arc<T>> {
        let generations = self.0.lock();
        if let Some(file) = generations[0].get(&key) {
            return Some(file.clone());
        }
        let file = generations[1].get(&key)?.clone();
        drop(generations);
        Some(self.insert(key, file))
    }

    /// Returns `file`, or the one that another request has inserted first.
    pub fn insert(&self, key: Key, file: Arc<T>) -> Arc<T> {
        let [young, old] = &mut *self.0.lock();
        if young.len() >= GENERATION {
            std::mem::swap(young, old);
            young.clear();
        }
        young.entry(key).or_insert(file).clone()
    }

    pub fn remove(&self, node: NodeId) {
        for generation in self.0.lock().iter_mut() {
            generation.remove(&(node, false));
            generation.remove(&(node, true));
        }
    }
}
