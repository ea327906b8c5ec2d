//! Lasting identities for files whose file system gives them none.
//!
//! Such a file gets a random id, kept under its name and the id of its directory. A rename moves
//! one alias, and all below it follow. To lose an alias only makes a file count as new, but to keep
//! a wrong one could show another file's blocks: so it is removed before its name changes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustc_hash::FxHashMap;

use crate::{FileId, Identities, fingerprint};

/// Without a disk cache, between this many and twice as many are kept.
const GENERATION: usize = 1 << 15;

pub struct Aliases {
    storage: u128,
    on_disk: Option<Box<dyn Identities>>,
    recent: FxHashMap<u128, u128>,
    older: FxHashMap<u128, u128>,
}

impl Aliases {
    pub fn new(storage_id: &[u8]) -> Self {
        Self {
            storage: fingerprint(&[storage_id]),
            on_disk: None,
            recent: FxHashMap::default(),
            older: FxHashMap::default(),
        }
    }

    pub fn keep_in(&mut self, names: Box<dyn Identities>) {
        self.on_disk = Some(names);
    }

    fn key(&self, directory: FileId, name: &OsStr) -> u128 {
        let [storage, directory] = [self.storage, directory.0].map(u128::to_le_bytes);
        fingerprint(&[&storage, &directory, name.as_bytes()])
    }

    pub fn get(&self, directory: FileId, name: &OsStr) -> Option<FileId> {
        let key = self.key(directory, name);
        let id = match &self.on_disk {
            Some(names) => names.get(key),
            None => self.recent.get(&key).or(self.older.get(&key)).copied(),
        };
        id.map(FileId)
    }

    pub fn insert(&mut self, directory: FileId, name: &OsStr, FileId(id): FileId) {
        let key = self.key(directory, name);
        if let Some(names) = &self.on_disk {
            return names.insert(key, id);
        }
        if self.recent.len() >= GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(key, id);
    }

    /// Tells whether there was one.
    pub fn remove(&mut self, directory: FileId, name: &OsStr) -> bool {
        let was_there = self.get(directory, name).is_some();
        let key = self.key(directory, name);
        self.on_disk.iter().for_each(|names| names.remove(key));
        self.recent.remove(&key);
        self.older.remove(&key);
        was_there
    }
}
