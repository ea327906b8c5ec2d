//! The nodes that the kernel refers to, and the names that lead to them.
//!
//! Nothing here does I/O. A node that we are renaming or removing is *moving*: whoever needs a
//! route through it waits, and a route that was taken meanwhile shows so by its count of moves.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::Instant;

use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use super::kernel_size::KernelSize;
use super::status::Status;
use crate::{Errno, FileId, Kind, NodeId, Place, Result, fingerprint};

/// Of a file with more links, the latest are kept. The kernel looks the others up again.
const MOST_NAMES: usize = 32;
const MOST_CACHED_ROUTES: usize = 64;
/// The fewest files that are opened before the aliases of the directories above them are renewed.
const SHORTEST_ALIAS_ROUND: usize = 32;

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
    /// The tree that it was found in. Its name means another file in any other.
    pub tree: u128,
    /// What the kernel was last told.
    pub status: Status,
}

pub struct Node {
    pub known: Known,
    pub size: KernelSize,
    /// When the kernel began to keep its listing, and for which user.
    pub listed: Option<(Instant, u32)>,
    /// A name in it was removed whose file we may not have closed yet.
    pub may_hide_files: bool,
    /// The name that it lost when we renamed another file over it.
    pub replaced_at: Option<Box<Name>>,
    references: u64,
    /// The latest last.
    names: Vec<Name>,
    descriptors: Vec<Weak<OwnedFd>>,
    moving: u32,
    moves: u64,
    /// The round in which its alias was last renewed.
    alias_round: Option<u64>,
}

impl Node {
    /// Takes note of what the kernel is about to be told.
    pub fn told(&mut self, status: Status) {
        self.known.status = status;
        if status.kind == Kind::RegularFile {
            self.size.told(status.size, status.asked);
        }
    }

    fn is_directory(&self) -> bool {
        self.known.status.kind == Kind::Directory
    }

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
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Route {
    pub path: PathBuf,
    moves: u64,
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
    /// Those of the directories last used, so that a deep one is not climbed from for each call.
    routes: FxHashMap<NodeId, Route>,
    /// Rises whenever those are forgotten because a directory has moved or gone.
    pub directory_moves: u64,
    alias_round: AliasRound,
}

/// A directory's alias is renewed once in a round, which has no fewer opens than its longest climb.
#[derive(Default)]
struct AliasRound {
    number: u64,
    opens: usize,
    longest_climb: usize,
}

impl AliasRound {
    fn end(&mut self) {
        (self.number, self.opens, self.longest_climb) = (self.number + 1, 0, 0);
    }
}

/// A route cannot be told while a node on it is moving.
pub struct Busy;

/// Keeps nodes marked as moving.
pub struct Moving<'a>(&'a Nodes, [Option<NodeId>; 2]);

impl Nodes {
    pub fn new(root: Known) -> Self {
        let mut table = Table::default();
        table.insert(NodeId::ROOT, root).references = u64::MAX / 2;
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

    fn when_still<T>(&self, ask: impl Fn(&mut Table) -> std::result::Result<T, Busy>) -> T {
        let mut table = self.table();
        loop {
            match ask(&mut table) {
                Ok(answer) => return answer,
                Err(Busy) => self.moved.wait(&mut table),
            }
        }
    }

    /// Its holder must ask for no route and no occupant.
    pub fn moving(&self, nodes: [Option<NodeId>; 2]) -> Moving<'_> {
        let mut table = self.table();
        for id in nodes.into_iter().flatten() {
            table.unroute(id);
            table.nodes.entry(id).and_modify(|node| node.moving += 1);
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
    fn route(&mut self, id: NodeId, skip: usize) -> std::result::Result<Option<Route>, Busy> {
        if id == NodeId::ROOT {
            return Ok((skip == 0).then(Route::default));
        }
        let Some((name, node)) = self.step(id, skip)? else {
            return Ok(None);
        };
        let (Name { parent, name }, moves) = (name.clone(), node.moves);
        let route = self.directory_route(parent)?.map(|above| Route {
            path: above.path.join(name),
            moves: above.moves + moves,
        });
        Ok(route)
    }

    fn directory_route(&mut self, id: NodeId) -> std::result::Result<Option<&Route>, Busy> {
        if !self.routes.contains_key(&id) {
            let (mut at, mut climbed) = (id, Vec::new());
            while at != NodeId::ROOT && !self.routes.contains_key(&at) {
                // Others can move directories so that the names which we know form a loop.
                let step = self.step(at, 0)?;
                let Some((name, node)) = step.filter(|_| climbed.len() < self.nodes.len()) else {
                    return Ok(None);
                };
                climbed.push((&name.name, node.moves));
                at = name.parent;
            }
            let mut route = self.routes.get(&at).cloned().unwrap_or_default();
            for (name, moves) in climbed.into_iter().rev() {
                route.path.push(name);
                route.moves += moves;
            }
            if self.routes.len() == MOST_CACHED_ROUTES {
                self.routes.clear();
            }
            self.routes.insert(id, route);
        }
        Ok(self.routes.get(&id))
    }

    /// A node, and its latest name but `skip`.
    fn step(&self, id: NodeId, skip: usize) -> std::result::Result<Option<(&Name, &Node)>, Busy> {
        match self.nodes.get(&id) {
            Some(node) if node.moving > 0 => Err(Busy),
            node => Ok(node.and_then(|it| Some((it.names.iter().rev().nth(skip)?, it)))),
        }
    }

    /// Call it before a node's names change: what is remembered of the way through it ends here.
    fn unroute(&mut self, id: NodeId) {
        if self.nodes.get(&id).is_some_and(Node::is_directory) {
            self.routes.clear();
            self.directory_moves += 1;
            self.alias_round.end();
        }
    }

    /// The directory, name and id of a node, and of those above it that this round has not had yet.
    pub fn take_due_aliases(&mut self, mut id: NodeId) -> Vec<(FileId, OsString, FileId)> {
        let round = &mut self.alias_round;
        if round.opens >= round.longest_climb.max(SHORTEST_ALIAS_ROUND) {
            round.end();
        }
        let (round, mut due, mut climbed) = (Some(round.number), Vec::new(), 0);
        while let Ok(Some((name, node))) = self.step(id, 0)
            && (climbed == 0 || node.alias_round != round)
            && let Some(parent) = self.nodes.get(&name.parent)
        {
            if !node.known.numbered && node.known.tree == parent.known.tree {
                due.push((parent.known.id, name.name.clone(), node.known.id));
            }
            let done = std::mem::replace(&mut id, name.parent);
            self.nodes
                .entry(done)
                .and_modify(|it| it.alias_round = round);
            climbed += 1;
        }
        let round = &mut self.alias_round;
        (round.opens, round.longest_climb) = (round.opens + 1, round.longest_climb.max(climbed));
        due
    }

    /// Takes note of what is at the directory's path now.
    pub fn set_root(&mut self, known: Known) {
        let Some(root) = self.nodes.get_mut(&NodeId::ROOT) else {
            return;
        };
        let last = std::mem::replace(&mut root.known, known);
        if last.id != known.id {
            self.by_number.remove(&last.id);
            self.by_number
                .extend(known.numbered.then_some((known.id, NodeId::ROOT)));
            self.nodes.values_mut().for_each(|node| node.listed = None);
            self.alias_round.end();
        }
    }

    pub fn occupant(&self, at: &Name) -> std::result::Result<Option<Occupant>, Busy> {
        let found = self.by_name.get(at);
        match found.and_then(|&id| Some((id, self.nodes.get(&id)?))) {
            Some((_, node)) if node.moving > 0 => Err(Busy),
            found => Ok(found.map(|(id, node)| Occupant(id, node.moves))),
        }
    }

    /// Whether the file at a name, or with a number, is open or has been heard of since `asked`.
    pub fn knows_better(&self, at: &Name, number: Option<FileId>, asked: Instant) -> bool {
        let ids = [
            self.by_name.get(at),
            number.and_then(|it| self.by_number.get(&it)),
        ];
        let mut nodes = ids.into_iter().filter_map(|id| self.nodes.get(id?));
        nodes.any(|it| {
            it.known.status.asked > asked || it.descriptors.iter().any(|it| it.strong_count() > 0)
        })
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
        let is_another = |node: &Node| !node.known.status.is_same_inode(&found.status);
        if self.nodes.get(&id).is_some_and(is_another) {
            // Without a number, it is the same node even if someone has replaced it.
            self.unroute(id);
        }
        if let Some(node) = self.nodes.get_mut(&id) {
            node.references += 1;
            node.known.tree = found.tree;
            node.told(found.status);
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
            size: KernelSize::default(),
            listed: None,
            may_hide_files: false,
            replaced_at: None,
            references: 0,
            names: Vec::new(),
            descriptors: Vec::new(),
            moving: 0,
            moves: 0,
            alias_round: None,
        })
    }

    /// Makes `at` the node's latest name, and takes it from any other.
    pub fn name(&mut self, id: NodeId, at: &Name) {
        match self.nodes.get(&id).and_then(|node| node.names.last()) {
            Some(latest) if latest == at => return,
            Some(_) => self.unroute(id),
            None => {}
        }
        self.vacate(at);
        let Some(node) = self.nodes.get_mut(&id) else {
            return;
        };
        if node.names.len() >= if node.is_directory() { 1 } else { MOST_NAMES } {
            self.by_name.remove(&node.names.remove(0));
        }
        node.names.reserve_exact(1);
        node.names.push(at.clone());
        self.by_name.insert(at.clone(), id);
    }

    /// Takes a name from the node that has it, and returns that.
    pub fn vacate(&mut self, at: &Name) -> Option<NodeId> {
        let id = self.by_name.remove(at)?;
        self.unroute(id);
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

    /// The same for a name that we gave to another file.
    pub fn replaced(&mut self, at: &Name) -> Option<FileId> {
        let node = self.nodes.get_mut(self.by_name.get(at)?)?;
        node.replaced_at = Some(Box::new(at.clone()));
        self.removed(at)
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
        if node.references > 0 {
            return;
        }
        self.unroute(id);
        if let Some(node) = self.nodes.remove(&id) {
            for name in &node.names {
                self.by_name.remove(name);
            }
            if self.by_number.get(&node.known.id) == Some(&id) {
                self.by_number.remove(&node.known.id);
            }
        }
    }
}
