//! The nodes that the kernel refers to, and the names that lead to them.
//!
//! Nothing here does I/O. A node that we are renaming or removing is *moving*: whoever needs a
//! route through it waits, and a route that was taken meanwhile shows so by its count of moves.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::status::Status;
use crate::source::{Errno, FileId, Kind, NodeId, Place, Result, fingerprint};

/// Of a file with more links, the latest are kept. The kernel looks the others up again.
const MOST_NAMES: usize = 32;

/// A [`Place`] that can go to another thread.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Name {
    pub parent: NodeId,
    pub name: OsString,
}

impl From<Place<'_>> for Name {
    fn from(Place { parent, name }: Place<'_>) -> Self {
        let name = name.to_owned();
        Self { parent, name }
    }
}

impl Name {
    /// The node number of a file that has none of its own, if no other node has that.
    pub fn number(&self) -> u64 {
        fingerprint(&[&self.parent.0.to_le_bytes(), self.name.as_bytes()]) as u64 >> 1
    }
}

/// Which file a node is.
#[derive(Debug, Clone, Copy)]
pub struct Known {
    pub id: FileId,
    /// The id comes from an inode number. Otherwise the node is whatever has its name and kind.
    pub numbered: bool,
    /// What the kernel was last told.
    pub status: Status,
}

pub struct Node {
    pub known: Known,
    /// When the kernel began to keep its listing, and for which user.
    pub listed: Option<(Instant, u32)>,
    /// A name in it was removed whose file we may not have closed yet.
    pub may_hide_files: bool,
    references: u64,
    /// The latest last.
    names: Vec<Name>,
    descriptors: Vec<Weak<OwnedFd>>,
    moving: u32,
    moves: u64,
}

impl Node {
    /// One of the descriptors that it is open under.
    pub fn descriptor(&self) -> Option<Arc<OwnedFd>> {
        self.descriptors.iter().rev().find_map(Weak::upgrade)
    }

    pub fn opened(&mut self, descriptor: &Arc<OwnedFd>) {
        self.descriptors.retain(|held| held.strong_count() > 0);
        self.descriptors.push(Arc::downgrade(descriptor));
    }
}

/// The way from the root to a node.
#[derive(Debug, PartialEq, Eq)]
pub struct Route {
    pub steps: Vec<Step>,
    moves: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub name: OsString,
    pub directory: FileId,
    /// The id of what it leads to, unless that is numbered.
    pub alias: Option<FileId>,
}

impl Route {
    pub fn names(&self) -> impl Iterator<Item = &OsStr> {
        self.steps.iter().map(|step| &*step.name)
    }
}

/// The node that has a name, and how often it had moved by then.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Occupant(pub NodeId, pub u64);

pub struct Nodes {
    table: Mutex<Table>,
    moved: Condvar,
}

#[derive(Default)]
pub struct Table {
    nodes: FxHashMap<NodeId, Node>,
    /// Users choose these keys, so the hash is the standard one.
    by_name: std::collections::HashMap<Name, NodeId>,
    by_number: FxHashMap<FileId, NodeId>,
}

/// A route cannot be told while a node on it is moving.
pub struct Busy;

/// Keeps nodes marked as moving.
pub struct Moving<'a>(&'a Nodes, [Option<NodeId>; 2]);

impl Nodes {
    pub fn new(status: Status, id: FileId, numbered: bool) -> Self {
        let mut table = Table::default();
        let known = Known {
            id,
            numbered,
            status,
        };
        table.insert(NodeId::ROOT, known).references = u64::MAX / 2;
        Self {
            table: Mutex::new(table),
            moved: Condvar::new(),
        }
    }

    pub fn table(&self) -> parking_lot::MutexGuard<'_, Table> {
        self.table.lock()
    }

    pub fn with<T>(&self, node: NodeId, access: impl FnOnce(&mut Node) -> T) -> Result<T> {
        let mut table = self.table();
        table.nodes.get_mut(&node).map(access).ok_or(Errno::STALE)
    }

    pub fn known(&self, node: NodeId) -> Result<Known> {
        self.with(node, |node| node.known)
    }

    /// The route by its latest name but `skip`. This may wait for a move.
    pub fn route(&self, node: NodeId, skip: usize) -> Option<Route> {
        self.when_still(|table| table.route(node, skip))
    }

    /// This may wait for a move.
    pub fn occupant(&self, at: &Name) -> Option<Occupant> {
        self.when_still(|table| table.occupant(at))
    }

    fn when_still<T>(&self, ask: impl Fn(&Table) -> std::result::Result<T, Busy>) -> T {
        let mut table = self.table();
        loop {
            match ask(&table) {
                Ok(answer) => return answer,
                Err(Busy) => self.moved.wait(&mut table),
            }
        }
    }

    /// Its holder must ask for no route and no occupant.
    pub fn moving(&self, nodes: [Option<NodeId>; 2]) -> Moving<'_> {
        for node in nodes.into_iter().flatten() {
            let _ = self.with(node, |node| node.moving += 1);
        }
        Moving(self, nodes)
    }
}

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        for node in self.1.into_iter().flatten() {
            let _ = self.0.with(node, |node| {
                node.moving = node.moving.saturating_sub(1);
                node.moves += 1;
            });
        }
        self.0.moved.notify_all();
    }
}

impl Table {
    pub fn route(
        &self,
        mut at: NodeId,
        mut skip: usize,
    ) -> std::result::Result<Option<Route>, Busy> {
        let (mut steps, mut moves) = (Vec::new(), 0);
        // Others can move directories so that the names which we know form a loop.
        while steps.len() <= self.nodes.len() {
            if at == NodeId::ROOT && skip == 0 {
                steps.reverse();
                return Ok(Some(Route { steps, moves }));
            }
            let Some(node) = self.nodes.get(&at) else {
                break;
            };
            if node.moving > 0 {
                return Err(Busy);
            }
            let name = node.names.iter().rev().nth(std::mem::take(&mut skip));
            let Some((name, parent)) = name.and_then(|it| Some((it, self.nodes.get(&it.parent)?)))
            else {
                break;
            };
            steps.push(Step {
                name: name.name.clone(),
                directory: parent.known.id,
                alias: (!node.known.numbered).then_some(node.known.id),
            });
            (at, moves) = (name.parent, moves + node.moves);
        }
        Ok(None)
    }

    pub fn occupant(&self, at: &Name) -> std::result::Result<Option<Occupant>, Busy> {
        let found = self.by_name.get(at);
        match found.and_then(|&id| Some((id, self.nodes.get(&id)?))) {
            Some((_, node)) if node.moving > 0 => Err(Busy),
            found => Ok(found.map(|(id, node)| Occupant(id, node.moves))),
        }
    }

    /// The number and kind that a listing shows for a name that has a node.
    pub fn shown(&self, at: &Name) -> Option<(NodeId, Kind)> {
        let id = *self.by_name.get(at)?;
        Some((id, self.nodes.get(&id)?.known.status.kind))
    }

    pub fn parent(&self, node: NodeId) -> NodeId {
        let name = self.nodes.get(&node).and_then(|node| node.names.last());
        name.map_or(NodeId::ROOT, |name| name.parent)
    }

    /// Gives the kernel one more reference to the file that was found `at`.
    pub fn enter(&mut self, at: &Name, found: Known) -> NodeId {
        let same = |id: &&NodeId| {
            self.nodes.get(id).is_some_and(|node| {
                node.known.id == found.id && node.known.status.kind == found.status.kind
            })
        };
        let existing = self.by_name.get(at).filter(same);
        let existing = existing.or(self.by_number.get(&found.id).filter(same));
        let id = existing.copied().unwrap_or_else(|| {
            // The same number in each mount, where it can be, keeps `git` and `rsync -H` right.
            let mut number = match found.numbered {
                true => found.id.0 as u64,
                false => at.number(),
            };
            while number == 0 || self.nodes.contains_key(&NodeId(number)) {
                number = number.wrapping_add(1 << 48 | 1);
            }
            self.insert(NodeId(number), found);
            NodeId(number)
        });
        if let Some(node) = self.nodes.get_mut(&id) {
            node.references += 1;
            node.known.status = found.status;
        }
        self.name(id, at);
        id
    }

    fn insert(&mut self, id: NodeId, known: Known) -> &mut Node {
        if known.numbered {
            self.by_number.insert(known.id, id);
        }
        self.nodes.entry(id).or_insert(Node {
            known,
            listed: None,
            may_hide_files: false,
            references: 0,
            names: Vec::new(),
            descriptors: Vec::new(),
            moving: 0,
            moves: 0,
        })
    }

    /// Makes `at` the node's latest name, and takes it from any other.
    pub fn name(&mut self, id: NodeId, at: &Name) {
        self.vacate(at);
        let Some(node) = self.nodes.get_mut(&id) else {
            return;
        };
        let is_directory = node.known.status.kind == Kind::Directory;
        if node.names.len() >= if is_directory { 1 } else { MOST_NAMES } {
            self.by_name.remove(&node.names.remove(0));
        }
        node.names.reserve_exact(1);
        node.names.push(at.clone());
        self.by_name.insert(at.clone(), id);
    }

    /// Takes a name from the node that has it, and returns that.
    pub fn vacate(&mut self, at: &Name) -> Option<NodeId> {
        let id = self.by_name.remove(at)?;
        self.nodes.get_mut(&id)?.names.retain(|name| name != at);
        Some(id)
    }

    /// Takes note that we removed a name, and returns the file if that was its last.
    pub fn removed(&mut self, at: &Name) -> Option<FileId> {
        let id = self.vacate(at)?;
        let node = self.nodes.get_mut(&id)?;
        let (known, was_opened) = (&mut node.known, !node.descriptors.is_empty());
        known.status.links = match known.status.kind {
            Kind::Directory => 0,
            _ => known.status.links.saturating_sub(1),
        };
        let gone = (known.status.links == 0 && node.names.is_empty()).then_some(known.id);
        if let Some(parent) = self.nodes.get_mut(&at.parent) {
            parent.may_hide_files |= was_opened;
        }
        gone
    }

    /// Takes note that we made a file with this identity: any node that has it is an earlier file.
    pub fn born(&mut self, id: FileId) {
        self.by_number.remove(&id);
    }

    pub fn forget(&mut self, id: NodeId, references: u64) {
        let Some(node) = self.nodes.get_mut(&id) else {
            return;
        };
        node.references = node.references.saturating_sub(references);
        if node.references == 0
            && let Some(node) = self.nodes.remove(&id)
        {
            for name in &node.names {
                self.by_name.remove(name);
            }
            if self.by_number.get(&node.known.id) == Some(&id) {
                self.by_number.remove(&node.known.id);
            }
        }
    }
}
