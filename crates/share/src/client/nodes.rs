//! The nodes that a client knows, under numbers that outlast the owner's restarts.
//!
//! A node is *bound* while the owner has references to it for us. One that is not keeps its number
//! and its name, by which it is found again.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use jbod_source::{Attributes, Entry, Errno, FileId, Kind, NodeId, Result, Version, random_id};
use rustc_hash::FxHashMap;

use crate::locks::FileLocks;
use crate::wire::{self, Found, Grant, Mode, Name, Recall, Stat};

/// About the most bytes of names, listings, links and extended attributes.
const CACHE_BYTES: usize = 64 << 20;
/// What an entry of a cache takes besides its text.
const ENTRY_BYTES: usize = 64;

pub struct Nodes {
    by_id: FxHashMap<NodeId, Node>,
    by_remote: FxHashMap<wire::Node, NodeId>,
    /// For a node whose own number is taken, they count down from here.
    spare: u64,
    clock: u64,
    /// Never less than the caches take.
    cached: usize,
    pub bound: usize,
}

pub struct Node {
    pub remote: wire::Node,
    pub remote_file: u128,
    pub kind: Kind,
    file: FileId,
    /// The name that it was last seen under.
    pub place: Option<Name<NodeId>>,
    children: u32,

    /// The owner's references for us, and the kernel's to us.
    pub held: u64,
    pub references: u64,
    /// Calls under way that need it bound, and those of them that need its lease too.
    pub uses: u32,
    pub pins: u32,
    pub opens: u32,
    pub used: u64,

    pub lease: Option<Mode>,
    pub recall: Option<Recall>,
    /// With our changes in them. `None` without a lease, or when the owner could not tell.
    pub attributes: Option<Attributes>,
    /// The owner's version of the content, and the one that we show for it.
    versions: Option<(u128, Version)>,
    pub cache: Option<Box<Cache>>,
    pub is_volatile: bool,

    /// The number of our last change to it.
    pub last_change: u64,
    /// That change's outcome cannot be foreseen, and the next must wait for it.
    pub is_blocked: bool,
    /// We have made it, and have had it to ourselves ever since.
    pub is_new: bool,
    /// The source has taken a write to it under this lease, and so is likely to take more.
    pub takes_writes: bool,
    /// Its time of modification is our clock's, and the owner is about to give it another.
    pub has_guessed_time: bool,
    /// The owner keeps it open until we say `Close`.
    pub is_kept_open: bool,
    /// It has changes that a directory or a bucket has not made durable.
    pub is_unsynced: bool,
    pub is_removed: bool,

    pub locks: FileLocks<()>,
    /// How often a change to it was lost, and why the last one.
    pub failures: (u32, Errno),
    /// How often its open files were made useless.
    pub revocations: u32,
}

/// What is known of a node under its lease, besides its attributes.
#[derive(Default)]
pub struct Cache {
    /// Users choose these keys, so the hash is the standard one.
    pub names: HashMap<Vec<u8>, Option<NodeId>>,
    /// Any other name is free.
    pub is_complete: bool,
    pub listing: Option<Arc<[Entry]>>,
    pub texts: HashMap<Text, Result<Bytes>>,
    bytes: usize,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Text {
    Target,
    Xattr(Vec<u8>),
    XattrNames,
}

impl Node {
    fn new(remote: wire::Node, file: u128, kind: Kind) -> Self {
        Self {
            remote,
            remote_file: file,
            kind,
            file: FileId(file),
            place: None,
            children: 0,
            held: 0,
            references: 0,
            uses: 0,
            pins: 0,
            opens: 0,
            used: 0,
            lease: None,
            recall: None,
            attributes: None,
            versions: None,
            cache: None,
            is_volatile: false,
            last_change: 0,
            is_blocked: false,
            is_new: false,
            takes_writes: false,
            has_guessed_time: false,
            is_kept_open: false,
            is_unsynced: false,
            is_removed: false,
            locks: FileLocks::default(),
            failures: (0, Errno::IO),
            revocations: 0,
        }
    }

    pub fn file(&self) -> FileId {
        self.file
    }

    pub fn is_leased(&self, mode: Mode) -> bool {
        self.lease >= Some(mode) && self.attributes.is_some() && !self.is_volatile
    }

    /// Takes the owner's word. While we have the lease, only we can have changed the content.
    pub fn take_stat(&mut self, id: NodeId, stat: &Stat) {
        let mut attributes = stat.attributes(id);
        let version = match (self.attributes, self.versions) {
            (Some(ours), _) if !self.is_volatile => ours.content.version,
            (_, Some((remote, shown))) if remote == stat.version => shown,
            _ => attributes.content.version,
        };
        (attributes.content.file, attributes.content.version) = (self.file, version);
        self.versions = Some((stat.version, version));
        self.attributes = Some(attributes);
        self.has_guessed_time = false;
    }

    pub fn take_grant(&mut self, id: NodeId, grant: &Grant) {
        if self.is_volatile {
            self.cache = None;
        }
        if self.attributes.is_none() || self.is_volatile {
            self.take_stat(id, &grant.stat);
        }
        self.lease = self.lease.max(Some(grant.mode));
    }

    /// We have changed the content.
    pub fn renew_version(&mut self) {
        self.versions = None;
        if let Some(attributes) = &mut self.attributes {
            attributes.content.version = Version(random_id());
        }
    }

    pub fn drop_lease(&mut self) {
        (self.lease, self.attributes, self.cache) = (None, None, None);
        (self.is_new, self.takes_writes, self.has_guessed_time) = (false, false, false);
    }
}

impl Nodes {
    pub fn new() -> Self {
        let mut root = Node::new(wire::Node::ROOT, 0, Kind::Directory);
        (root.held, root.uses) = (1, 1);
        Self {
            by_id: FxHashMap::from_iter([(NodeId::ROOT, root)]),
            by_remote: FxHashMap::from_iter([(wire::Node::ROOT, NodeId::ROOT)]),
            spare: u64::MAX,
            clock: 0,
            cached: 0,
            bound: 0,
        }
    }

    pub fn get(&mut self, id: NodeId) -> Result<&mut Node> {
        self.by_id.get_mut(&id).ok_or(Errno::STALE)
    }

    /// The same, and it counts as a use.
    pub fn touch(&mut self, id: NodeId) -> Result<&mut Node> {
        self.clock += 1;
        let node = self.by_id.get_mut(&id).ok_or(Errno::STALE)?;
        node.used = self.clock;
        Ok(node)
    }

    pub fn all(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        self.by_id.iter().map(|(&id, node)| (id, node))
    }

    pub fn select(&self, is_wanted: impl Fn(&Node) -> bool) -> Vec<NodeId> {
        Vec::from_iter(self.all().filter(|it| is_wanted(it.1)).map(|it| it.0))
    }

    pub fn local(&self, remote: wire::Node) -> Option<NodeId> {
        self.by_remote.get(&remote).copied()
    }

    /// The owner's number for a node that is bound.
    pub fn remote(&self, id: NodeId) -> Option<wire::Node> {
        let node = self.by_id.get(&id).filter(|it| it.held > 0);
        node.map(|it| it.remote)
    }

    /// Counts a reference that the owner has given, to whichever node it is.
    pub fn admit(&mut self, found: &Found) -> NodeId {
        let is_same =
            |it: &Node| it.held > 0 || (it.remote_file, it.kind) == (found.file, found.kind.0);
        let known = self
            .local(found.node)
            .filter(|id| self.by_id.get(id).is_some_and(is_same));
        let id = known.unwrap_or_else(|| {
            let mut id = found.node.id();
            while id.0 == 0 || self.by_id.contains_key(&id) {
                self.spare -= 1;
                id = NodeId(self.spare);
            }
            self.by_id
                .insert(id, Node::new(found.node, found.file, found.kind.0));
            id
        });
        self.bind(id, found);
        id
    }

    /// Counts it to the node `id`. Tells whether it could: the two may be bound to others.
    pub fn bind(&mut self, id: NodeId, found: &Found) -> bool {
        let other = self
            .local(found.node)
            .filter(|&it| it != id && self.remote(it).is_some());
        if other.is_some() || self.remote(id).is_some_and(|it| it != found.node) {
            return false;
        }
        let Ok(node) = self.touch(id) else {
            return false;
        };
        let earlier = std::mem::replace(&mut node.remote, found.node);
        (node.remote_file, node.is_volatile) = (found.file, found.is_volatile);
        node.held += 1;
        if let Some(grant) = &found.grant {
            node.take_grant(id, grant);
        }
        self.bound += usize::from(node.held == 1);
        if self.local(earlier) == Some(id) {
            self.by_remote.remove(&earlier);
        }
        self.by_remote.insert(found.node, id);
        true
    }

    /// Returns the references that the owner has for us.
    pub fn unbind(&mut self, id: NodeId) -> u64 {
        let Ok(node) = self.get(id) else { return 0 };
        node.drop_lease();
        (node.recall, node.is_kept_open) = (None, false);
        if id == NodeId::ROOT {
            return 0;
        }
        let held = std::mem::take(&mut node.held);
        self.bound -= usize::from(held > 0);
        held
    }

    pub fn set_place(&mut self, id: NodeId, place: &Name<NodeId>) {
        let is_new = self
            .get(id)
            .is_ok_and(|it| it.place.as_ref() != Some(place));
        if is_new
            && id != NodeId::ROOT
            && let Ok(parent) = self.get(place.parent)
        {
            parent.children += 1;
            let earlier = self.get(id).map(|it| it.place.replace(place.clone()));
            self.leave(earlier.ok().flatten());
        }
    }

    fn leave(&mut self, mut place: Option<Name<NodeId>>) {
        while let Some(Name { parent, .. }) = place
            && let Ok(directory) = self.get(parent)
        {
            directory.children -= 1;
            place = self.take_if_unused(parent).and_then(|it| it.place);
        }
    }

    /// Removes a node that nothing refers to.
    pub fn remove_if_unused(&mut self, id: NodeId) {
        let removed = self.take_if_unused(id);
        self.leave(removed.and_then(|it| it.place));
    }

    fn take_if_unused(&mut self, id: NodeId) -> Option<Node> {
        let node = self.by_id.get(&id)?;
        let counts =
            node.held + node.references + u64::from(node.children + node.uses + node.opens);
        if counts > 0 || node.recall.is_some() || !node.locks.is_empty() {
            return None;
        }
        if self.local(node.remote) == Some(id) {
            self.by_remote.remove(&node.remote);
        }
        let node = self.by_id.remove(&id)?;
        if node.is_unsynced && !node.is_removed {
            // Somebody must still answer for it if the owner loses it.
            self.get(NodeId::ROOT).ok()?.is_unsynced = true;
        }
        Some(node)
    }

    /// The cache of a leased node, to which `entries` with so much `text` are about to be added.
    pub fn cache(&mut self, id: NodeId, entries: usize, text: usize) -> Option<&mut Cache> {
        if self.cached > CACHE_BYTES {
            let caches = self.by_id.values().filter_map(|it| it.cache.as_ref());
            self.cached = caches.map(|it| it.bytes).sum();
            if self.cached > CACHE_BYTES / 4 * 3 {
                self.by_id.values_mut().for_each(|it| it.cache = None);
                self.cached = 0;
            }
        }
        let node = self
            .by_id
            .get_mut(&id)
            .filter(|it| it.is_leased(Mode::Shared))?;
        let (cache, bytes) = (
            node.cache.get_or_insert_default(),
            entries * ENTRY_BYTES + text,
        );
        cache.bytes += bytes;
        self.cached += bytes;
        Some(cache)
    }

    pub fn cache_name(&mut self, at: &Name<NodeId>, node: Option<NodeId>) {
        if let Some(cache) = self.cache(at.parent, 1, at.name.len()) {
            match node.is_none() && cache.is_complete {
                true => cache.names.remove(&at.name),
                false => cache.names.insert(at.name.clone(), node),
            };
        }
    }

    /// What a name stands for, if that is known and the node is bound.
    pub fn cached_name(&self, parent: NodeId, name: &[u8]) -> Option<Option<NodeId>> {
        let cache = self.by_id.get(&parent)?.cache.as_ref()?;
        match cache.names.get(name) {
            Some(&Some(id)) => self.remote(id).map(|_| Some(id)),
            Some(None) => Some(None),
            None => cache.is_complete.then_some(None),
        }
    }
}
