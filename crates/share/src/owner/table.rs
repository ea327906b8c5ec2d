//! The nodes that clients refer to, and who holds which lease on each.
//!
//! The table has one of the source's references to each. Like the kernel, it keeps a node's
//! directory for as long as the node.

use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jbod_source::{Attributes, Errno, Kind, Result, Source};
use rustc_hash::FxHashMap;

use super::session::Session;
use crate::wire::{
    self, Found, Grant, Incarnation, MOST_NODES, Mode, Node, Recall, Stat, ToClient,
};

/// Beyond so many files of one client, the owner opens them as it needs them.
const MOST_OPEN_FILES: usize = 1024;

/// Orders events within one incarnation.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

pub struct Table {
    source: Arc<dyn Source>,
    incarnation: Incarnation,
    nodes: FxHashMap<Node, Known>,
    now: Tick,
    /// The latest `quiet_since` of the nodes that have left.
    quiet_since: Tick,
}

pub struct Known {
    pub kind: Kind,
    pub holders: Vec<Holder>,
    parent: Option<Node>,
    children: u32,
    /// When an exclusive lease last ended.
    quiet_since: Tick,
    /// When its content last changed, for a source whose versions are coarse times.
    changed: Option<Tick>,
}

pub struct Holder {
    pub session: Arc<Session>,
    pub lease: Option<Mode>,
    pub recall: Option<Recall>,
    references: u64,
    is_open: bool,
    /// What another client's sync of the descriptor that they share was told.
    sync_failure: Option<Errno>,
}

impl Holder {
    fn set_open(&mut self, is_open: bool) {
        let count = &self.session.counts.open_files;
        match (self.is_open, is_open) {
            (false, true) if count.load(Relaxed) < MOST_OPEN_FILES => count.fetch_add(1, Relaxed),
            (true, false) => count.fetch_sub(1, Relaxed),
            _ => return,
        };
        self.is_open = is_open;
    }
}

impl Known {
    fn new(kind: Kind, quiet_since: Tick) -> Self {
        Self {
            kind,
            holders: Vec::with_capacity(1),
            parent: None,
            children: 0,
            quiet_since,
            changed: None,
        }
    }

    pub fn holder(&mut self, session: &Session) -> Option<&mut Holder> {
        let mut holders = self.holders.iter_mut();
        holders.find(|it| std::ptr::eq(&*it.session, session))
    }

    fn add_reference(&mut self, session: &Arc<Session>) {
        match self.holder(session) {
            Some(holder) => holder.references += 1,
            None => {
                session.counts.nodes.fetch_add(1, Relaxed);
                self.holders.push(Holder {
                    session: session.clone(),
                    lease: None,
                    recall: None,
                    references: 1,
                    is_open: false,
                    sync_failure: None,
                });
            }
        }
    }
}

impl Table {
    pub fn new(source: Arc<dyn Source>, incarnation: Incarnation) -> Self {
        let root = Known::new(Kind::Directory, Tick::default());
        Self {
            source,
            incarnation,
            nodes: FxHashMap::from_iter([(Node::ROOT, root)]),
            now: Tick::default(),
            quiet_since: Tick::default(),
        }
    }

    pub fn now(&self) -> Tick {
        self.now
    }

    fn tick(&mut self) -> Tick {
        self.now.0 += 1;
        self.now
    }

    pub fn get(&mut self, node: Node) -> Result<&mut Known> {
        self.nodes.get_mut(&node).ok_or(Errno::STALE)
    }

    pub fn holders(&self) -> impl Iterator<Item = &Holder> {
        self.nodes.values().flat_map(|it| &it.holders)
    }

    /// The node's kind, if the session refers to it and has at least this lease.
    pub fn check(&mut self, session: &Session, node: Node, lease: Option<Mode>) -> Result<Kind> {
        let known = self.get(node)?;
        let holder = known.holder(session).ok_or(Errno::STALE)?;
        (holder.lease >= lease)
            .then_some(known.kind)
            .ok_or(Errno::PROTO)
    }

    pub fn give_root(&mut self, session: &Arc<Session>) {
        if let Ok(root) = self.get(Node::ROOT) {
            root.add_reference(session);
        }
    }

    /// Takes over the reference that the source has just given, and gives the session one.
    pub fn refer(
        &mut self,
        session: &Arc<Session>,
        found: &Attributes,
        parent: Option<Node>,
    ) -> Result<Found> {
        let node = Node(found.node.0);
        if session.ended.is_cancelled() || session.counts.nodes.load(Relaxed) >= MOST_NODES {
            self.source.forget(found.node, 1);
            return Err(Errno::NFILE);
        }
        let known = match self.nodes.entry(node) {
            Entry::Occupied(known) => {
                self.source.forget(found.node, 1);
                known.into_mut()
            }
            Entry::Vacant(place) => place.insert(Known::new(found.kind, self.quiet_since)),
        };
        known.add_reference(session);
        if let Some(parent) = parent {
            self.set_parent(node, parent);
        }
        Ok(Found {
            node,
            file: found.content.file.0,
            kind: wire::Kind(found.kind),
            is_volatile: self.source.is_volatile(found.node),
            grant: None,
        })
    }

    /// Grants a lease with attributes that the source was `asked` for earlier, if they must still be
    /// true and nobody is in the way.
    pub fn offer(
        &mut self,
        session: &Session,
        found: &Attributes,
        asked: Tick,
        mode: Mode,
    ) -> Option<Grant> {
        let known = self.get(Node(found.node.0)).ok()?;
        let is_in_the_way = |it: &Holder| it.lease.is_some_and(|it| it.conflicts_with(mode));
        if known.quiet_since > asked || known.holders.iter().any(is_in_the_way) {
            return None;
        }
        known.holder(session).filter(|it| it.lease.is_none())?.lease = Some(mode);
        let stat = self.stat(found);
        Some(Grant { mode, stat })
    }

    /// The attributes, with a version that differs after each change that we have made.
    pub fn stat(&self, found: &Attributes) -> Stat {
        let mut stat = Stat::from(*found);
        if let Some(Tick(tick)) = self
            .nodes
            .get(&Node(found.node.0))
            .and_then(|it| it.changed)
        {
            let salt = u128::from(self.incarnation.0) << 64 | u128::from(tick);
            let parts = [stat.version, salt].map(u128::to_le_bytes);
            stat.version = jbod_source::fingerprint(&[parts.as_flattened()]);
        }
        stat
    }

    pub fn content_changed(&mut self, node: Node) {
        let now = self.tick();
        if let Ok(known) = self.get(node) {
            known.changed = Some(now);
        }
    }

    pub fn set_parent(&mut self, node: Node, parent: Node) {
        if node == Node::ROOT || node == parent || !self.nodes.contains_key(&node) {
            return;
        }
        let Ok(directory) = self.get(parent) else {
            return;
        };
        directory.children += 1;
        let earlier = self.get(node).map(|it| it.parent.replace(parent));
        self.leave(earlier.ok().flatten());
    }

    /// Takes a child from `parent`, which may have been its last use.
    fn leave(&mut self, mut parent: Option<Node>) {
        while let Some(node) = parent
            && let Ok(known) = self.get(node)
        {
            known.children -= 1;
            parent = self.remove_if_unused(node).and_then(|it| it.parent);
        }
    }

    fn remove_if_unused(&mut self, node: Node) -> Option<Known> {
        let known = self.nodes.get(&node)?;
        if node == Node::ROOT || known.children > 0 || !known.holders.is_empty() {
            return None;
        }
        self.quiet_since = self.quiet_since.max(known.quiet_since);
        self.source.forget(node.id(), 1);
        self.nodes.remove(&node)
    }

    /// Leaves the session no more than `keep`, and ends the recall.
    pub fn release(&mut self, session: &Session, node: Node, keep: Option<Mode>) {
        let now = self.tick();
        let Ok(known) = self.get(node) else { return };
        let Some(holder) = known.holder(session) else {
            return;
        };
        let was_exclusive = holder.lease == Some(Mode::Exclusive);
        holder.lease = holder.lease.min(keep);
        if let Some(recall) = holder.recall.take() {
            session.answered(recall.id);
        }
        if was_exclusive {
            known.quiet_since = now;
        }
    }

    /// Tells whether any client has the file open now.
    pub fn set_open(&mut self, session: &Session, node: Node, is_open: bool) -> bool {
        if let Some(holder) = self.get(node).ok().and_then(|it| it.holder(session)) {
            holder.set_open(is_open);
        }
        self.is_open(node)
    }

    pub fn open_for_others(&mut self, session: &Session, node: Node) {
        let holders = self.get(node).into_iter().flat_map(|it| &mut it.holders);
        let others = holders.filter(|it| it.session.id != session.id);
        others.for_each(|it| it.set_open(true));
    }

    /// A descriptor tells of a failed write-back once. This tells each client that has it open.
    pub fn spread_sync(&mut self, session: &Session, node: Node, synced: Result<()>) -> Result<()> {
        let known = self.get(node)?;
        for holder in known.holders.iter_mut().filter(|it| it.is_open) {
            holder.sync_failure = holder.sync_failure.or(synced.err());
        }
        let earlier = known.holder(session).and_then(|it| it.sync_failure.take());
        earlier.map_or(synced, Err)
    }

    pub fn is_open(&self, node: Node) -> bool {
        let known = self.nodes.get(&node);
        known.is_some_and(|known| known.holders.iter().any(|it| it.is_open))
    }

    /// Tells whether the node has left the table.
    pub fn forget(&mut self, session: &Session, node: Node, references: u64) -> bool {
        let Some(holder) = self.get(node).ok().and_then(|it| it.holder(session)) else {
            return false;
        };
        holder.references = holder.references.saturating_sub(references);
        if holder.references > 0 {
            return false;
        }
        holder.set_open(false);
        self.release(session, node, None);
        session.counts.nodes.fetch_sub(1, Relaxed);
        if let Ok(known) = self.get(node) {
            known.holders.retain(|it| it.references > 0);
        }
        let removed = self.remove_if_unused(node);
        removed.map(|it| self.leave(it.parent)).is_some()
    }

    pub fn nodes_of(&mut self, session: &Session) -> Vec<Node> {
        let nodes = self.nodes.iter_mut();
        Vec::from_iter(nodes.filter_map(|(&node, known)| known.holder(session).map(|_| node)))
    }

    /// Whether any session but this one refers to the node.
    pub fn has_others(&mut self, session: &Session, node: Node) -> bool {
        let mut holders = self.get(node).into_iter().flat_map(|it| &it.holders);
        holders.any(|it| it.session.id != session.id)
    }

    /// Tells those other sessions.
    pub fn announce(&mut self, session: &Session, node: Node, news: &ToClient) {
        let holders = self.get(node).into_iter().flat_map(|it| &it.holders);
        for holder in holders.filter(|it| it.session.id != session.id) {
            holder.session.stream.push(news);
        }
    }
}
