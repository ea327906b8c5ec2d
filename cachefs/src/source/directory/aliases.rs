//! Lasting identities for files whose file system gives them none.
//!
//! Such a file gets a random id, kept under its name and the id of its directory. A rename moves
//! one alias, and all below it follow. To lose an alias only makes a file count as new, but to keep
//! a wrong one could show another file's blocks: so it is removed before its name changes.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use rustc_hash::FxHashMap;

use super::Shared;
use super::nodes::Name;
use crate::disk_cache::Names;
use crate::source::{FileId, NodeId, fingerprint};

/// Without a disk cache, between this many and twice as many are kept.
const GENERATION: usize = 1 << 15;

pub struct Aliases {
    storage: u128,
    on_disk: Option<Names>,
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

    pub fn keep_in(&mut self, names: Names) {
        self.on_disk = Some(names);
    }

    fn key(&self, directory: FileId, name: &OsStr) -> u128 {
        let [storage, directory] = [self.storage, directory.0].map(u128::to_le_bytes);
        fingerprint(&[&storage, &directory, name.as_bytes()])
    }

    fn get(&self, key: u128) -> Option<u128> {
        match &self.on_disk {
            Some(names) => names.get(key),
            None => self.recent.get(&key).or(self.older.get(&key)).copied(),
        }
    }

    fn insert(&mut self, key: u128, id: u128) {
        if let Some(names) = &self.on_disk {
            return names.insert(key, id);
        }
        if self.recent.len() >= GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(key, id);
    }

    fn remove(&mut self, key: u128) {
        self.on_disk.iter().for_each(|names| names.remove(key));
        self.recent.remove(&key);
        self.older.remove(&key);
    }
}

impl Shared {
    pub(super) fn alias(&self, at: &Name) -> Option<FileId> {
        let directory = self.nodes.known(at.parent).ok()?.id;
        let aliases = self.aliases.lock();
        aliases.get(aliases.key(directory, &at.name)).map(FileId)
    }

    /// Tells whether there was one.
    pub(super) fn remove_alias(&self, at: &Name) -> bool {
        let directory = self.nodes.known(at.parent).ok();
        directory.filter(|it| !it.numbered).is_some_and(|it| {
            let mut aliases = self.aliases.lock();
            let key = aliases.key(it.id, &at.name);
            let was_there = aliases.get(key).is_some();
            aliases.remove(key);
            was_there
        })
    }

    /// Keeps the ids of a node and of the directories above it, unless one of them is moving.
    pub(super) fn keep_aliases(&self, node: NodeId) {
        let mut aliases = self.aliases.lock();
        let route = self.nodes.table().route(node, 0).ok().flatten();
        for step in route.into_iter().flat_map(|route| route.steps) {
            if let Some(FileId(id)) = step.alias {
                let key = aliases.key(step.directory, &step.name);
                aliases.insert(key, id);
            }
        }
    }
}
