//! The nodes that the kernel refers to or that have unsaved changes, and the keys that lead to them.
//!
//! A directory's key ends in `/`, except that of a whole bucket, which is empty.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Bound;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use super::file::FileNode;
use super::posix::Posix;
use crate::{Errno, FileId, NodeId, Result, random_id};

#[derive(Clone)]
pub(super) enum Node {
    Directory(Posix),
    File(Arc<FileNode>),
}

struct Held {
    node: Node,
    /// The last key that it had.
    key: String,
    references: u64,
    unsaved: bool,
}

pub(super) struct Nodes {
    by_id: FxHashMap<NodeId, Held>,
    by_key: HashMap<String, NodeId>,
    files: FxHashSet<FileId>,
    /// What exists whether or not the bucket lists it: files with unsaved changes, and directories
    /// that we made or took something from, until the bucket is seen to have them.
    local: BTreeSet<String>,
    /// Counts the calls of `hold_directory`.
    holds: u64,
}

/// The key of the directory that `key` is in.
pub(super) fn parent_of(key: &str) -> &str {
    let name = key.strip_suffix('/').unwrap_or(key);
    &key[..name.rfind('/').map_or(0, |slash| slash + 1)]
}

impl Nodes {
    pub fn new(root: &str, posix: Posix) -> Self {
        let mut nodes = Self {
            by_id: FxHashMap::default(),
            by_key: HashMap::new(),
            files: FxHashSet::default(),
            local: BTreeSet::new(),
            holds: 0,
        };
        nodes.insert(NodeId::ROOT, root, Node::Directory(posix));
        nodes
    }

    pub fn get(&self, id: NodeId) -> Result<Node> {
        let held = self.by_id.get(&id).ok_or(Errno::STALE)?;
        Ok(held.node.clone())
    }

    pub fn key_of_directory(&self, id: NodeId) -> Result<String> {
        let held = self.by_id.get(&id).ok_or(Errno::STALE)?;
        match held.node {
            Node::Directory(_) => Ok(held.key.clone()),
            Node::File(_) => Err(Errno::NOTDIR),
        }
    }

    pub fn file_at(&self, key: &str) -> Option<Arc<FileNode>> {
        match &self.by_id.get(self.by_key.get(key)?)?.node {
            Node::File(file) => Some(file.clone()),
            Node::Directory(_) => None,
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.by_key.contains_key(key)
    }

    /// The number that the node of `key` has, or would most likely get.
    pub fn number_of(&self, key: &str) -> NodeId {
        let known = self.by_key.get(key).copied();
        known.unwrap_or_else(|| self.unused_number(key))
    }

    /// It follows from the key where it can, so that it is the same from one look-up to the next.
    fn unused_number(&self, key: &str) -> NodeId {
        let mut hasher = DefaultHasher::new();
        key.hash(&mut hasher);
        let mut id = NodeId((hasher.finish() >> 2) + 2);
        while self.by_id.contains_key(&id) {
            id.0 += 1;
        }
        id
    }

    /// Gives the kernel a reference to the directory of `key`, which shows `posix` if it is new.
    pub fn refer_to_directory(&mut self, key: &str, posix: Posix) -> (NodeId, Node) {
        let id = self.number_of(key);
        if !self.refer(id) {
            self.insert(id, key, Node::Directory(posix));
        }
        (id, self.by_id[&id].node.clone())
    }

    pub fn set_directory(&mut self, id: NodeId, posix: Posix) {
        if let Some(held) = self.by_id.get_mut(&id) {
            held.node = Node::Directory(posix);
        }
    }

    /// Adds a file with one reference. It gets the id `wanted` unless another node has that.
    pub fn add_file(
        &mut self,
        key: &str,
        wanted: FileId,
        make: impl FnOnce(NodeId, FileId) -> FileNode,
    ) -> Arc<FileNode> {
        let mut file = wanted;
        while !self.files.insert(file) {
            file = FileId(random_id());
        }
        let id = self.unused_number(key);
        let node = Arc::new(make(id, file));
        self.insert(id, key, Node::File(node.clone()));
        node
    }

    fn insert(&mut self, id: NodeId, key: &str, node: Node) {
        let held = Held {
            node,
            key: key.to_owned(),
            references: 1,
            unsaved: false,
        };
        self.by_id.insert(id, held);
        self.by_key.insert(key.to_owned(), id);
    }

    /// Gives the kernel one more reference, unless the node has been forgotten meanwhile.
    pub fn refer(&mut self, id: NodeId) -> bool {
        let held = self.by_id.get_mut(&id);
        held.map(|held| held.references += 1).is_some()
    }

    pub fn forget(&mut self, id: NodeId, references: u64) {
        let Some(held) = self.by_id.get_mut(&id).filter(|_| id != NodeId::ROOT) else {
            return;
        };
        held.references = held.references.saturating_sub(references);
        if held.references == 0 && !held.unsaved {
            self.detach(id);
            if let Some(Node::File(file)) = self.by_id.remove(&id).map(|held| held.node) {
                self.files.remove(&file.file);
            }
        }
    }

    /// Takes the node's name away.
    pub fn detach(&mut self, id: NodeId) {
        let key = self.by_id.get(&id).map(|held| &held.key);
        if let Some(key) = key.filter(|&key| self.by_key.get(key) == Some(&id)) {
            self.by_key.remove(key);
            self.local.remove(key);
        }
    }

    /// Takes `key` away from a node that the bucket no longer shows there, unless it is local.
    pub fn hide(&mut self, key: &str) {
        if !self.local.contains(key) {
            self.by_key.remove(key);
        }
    }

    /// Takes `key` away from its node, and holds the directory that it was in.
    pub fn remove(&mut self, key: &str) -> Option<NodeId> {
        self.hold_directory(parent_of(key));
        self.local.remove(key);
        self.by_key.remove(key)
    }

    /// Gives the node of `from`, which has nothing unsaved, the key `to`.
    pub fn rename(&mut self, from: &str, to: &str) {
        self.remove(to);
        if let Some(id) = self.remove(from)
            && let Some(held) = self.by_id.get_mut(&id)
        {
            held.key = to.to_owned();
            self.by_key.insert(to.to_owned(), id);
        }
    }

    /// A file with unsaved changes is listed, and stays even if the kernel forgets it.
    pub fn set_unsaved(&mut self, id: NodeId, unsaved: bool) {
        let Some(held) = self.by_id.get_mut(&id) else {
            return;
        };
        held.unsaved = unsaved;
        if self.by_key.get(&held.key) == Some(&id) {
            match unsaved {
                true => self.local.insert(held.key.clone()),
                false => self.local.remove(&held.key),
            };
        }
        self.forget(id, 0);
    }

    /// The files with unsaved changes whose keys start with `prefix`.
    pub fn unsaved(&self, prefix: &str) -> Vec<Arc<FileNode>> {
        let held = self.by_id.values();
        held.filter_map(|held| match &held.node {
            Node::File(file) if held.unsaved && held.key.starts_with(prefix) => Some(file.clone()),
            _ => None,
        })
        .collect()
    }

    /// Keeps a directory in being, for as long as the kernel refers to it.
    pub fn hold_directory(&mut self, key: &str) {
        self.holds += 1;
        if self.by_key.get(key).is_some_and(|&id| id != NodeId::ROOT) {
            self.local.insert(key.to_owned());
        }
    }

    /// Take this before asking the bucket about a directory, and hand it to `release_directory`.
    pub fn holds(&self) -> u64 {
        self.holds
    }

    /// The bucket has the directory, so it need not be held, unless the answer is out of date.
    pub fn release_directory(&mut self, key: &str, holds: u64) {
        if holds == self.holds {
            self.local.remove(key);
        }
    }

    /// The keys at and under a directory that exist whether or not the bucket lists them.
    pub fn local<'a>(&'a self, directory: &'a str) -> impl Iterator<Item = &'a str> {
        let from = (Bound::Included(directory), Bound::Unbounded);
        let keys = self.local.range::<str, _>(from).map(String::as_str);
        keys.take_while(move |key| key.starts_with(directory))
    }
}
