//! What the answer to a change means for the nodes, and for whoever made it.

use jbod_source::{Changed, Errno, Kind, NodeId, Result, Stale, XattrFlags};
use tokio::time::Instant;

use super::log::Done;
use super::shared::{Role, State};
use crate::wire::{Change, Name, New, Outcome, SourceKind, ToOwner};

/// Of losses to more files than this, the root stands for the rest.
const MOST_UNREPORTED: usize = 4096;

impl State {
    pub fn refuse(&mut self, number: u64, errno: Errno) {
        let failure = Some(errno.into());
        let outcome = Outcome {
            failure,
            ..Outcome::default()
        };
        self.take_outcome(number, outcome);
    }

    pub fn take_outcome(&mut self, number: u64, outcome: Outcome) {
        let Some(record) = self.log.get(number) else {
            return;
        };
        let (change, waiter) = (record.change.clone(), record.waiter.take());
        let was_made = std::mem::replace(&mut record.is_made, outcome.failure.is_none());
        record.is_void = outcome.failure.is_some();
        if let Change::SetXattr { flags, .. } = &mut record.change {
            // Whether the attribute exists will not be the same at a repeat.
            *flags = XattrFlags::empty().bits();
        }
        if outcome.failure.is_some() || self.role == Role::OwnMount {
            self.log.drop_data(number);
        }
        let is_behind = waiter.is_none();
        let mut done = self.take_stats(number, &change, &outcome, is_behind);
        let outcome_for_caller = match outcome.failure.map(Errno::from) {
            Some(errno) => {
                self.take_failure(number, &change, errno, is_behind);
                Err(errno)
            }
            None => {
                self.take_success(number, &change, &outcome, was_made, &mut done);
                Ok(done)
            }
        };
        // Even with nobody waiting, it may hold a guard.
        self.defer(move || {
            if let Some(waiter) = waiter {
                _ = waiter.send(outcome_for_caller);
            }
        });
        if outcome.is_committed {
            self.drop_through(number);
        }
    }

    fn take_stats(
        &mut self,
        number: u64,
        change: &Change<NodeId>,
        outcome: &Outcome,
        is_behind: bool,
    ) -> Done {
        let mut done = Done::default();
        for id in change.nodes() {
            let Some(node) = self
                .nodes
                .get(id)
                .ok()
                .filter(|it| it.last_change == number)
            else {
                continue;
            };
            let before = node.attributes.map(|it| it.content);
            node.is_blocked = false;
            if change.content().is_some() && !is_behind {
                node.renew_version();
            }
            let stat = outcome.stats.iter().find(|it| it.0 == node.remote);
            match stat.filter(|_| node.lease.is_some()) {
                Some((_, stat)) => node.take_stat(id, stat),
                None => node.attributes = None,
            }
            if change.subject() == Some(id) {
                done.attributes = node.attributes;
                let after = node.attributes.map(|it| it.content);
                done.changed = after.map(|after| Changed { before, after });
            }
            if is_behind {
                self.later.stale.push(Stale::Attributes(id));
            }
        }
        done
    }

    fn take_failure(
        &mut self,
        number: u64,
        change: &Change<NodeId>,
        errno: Errno,
        is_behind: bool,
    ) {
        if matches!(change, Change::Close(_)) && errno == Errno::STALE {
            return;
        }
        let nodes = self.log.get(number).map(|it| it.nodes.clone());
        for id in nodes.unwrap_or_default() {
            let Ok(node) = self.nodes.get(id) else {
                continue;
            };
            node.takes_writes = false;
            if is_behind {
                node.renew_version();
                self.outdate(id);
                self.note_loss(id, errno);
            } else if change.is_of_names() && !matches!(errno, Errno::NOTEMPTY | Errno::NOSPC) {
                // It may have been made all the same.
                node.cache = None;
            }
        }
    }

    fn take_success(
        &mut self,
        number: u64,
        change: &Change<NodeId>,
        outcome: &Outcome,
        was_made: bool,
        done: &mut Done,
    ) {
        for id in change.nodes() {
            let Ok(node) = self.nodes.get(id) else {
                continue;
            };
            node.takes_writes |= matches!(change, Change::Write { .. }) && node.lease.is_some();
            let is_parent = change.names().any(|it| it.parent == id);
            node.is_unsynced |= match (self.kind, change) {
                (SourceKind::Volume, _) | (_, Change::Close(_)) => false,
                (SourceKind::Directory, _) => is_parent || !change.is_of_names(),
                (SourceKind::Bucket, _) => change.content().is_some(),
            };
            if let Some(cache) = node.cache.as_mut().filter(|_| change.is_of_names()) {
                cache.listing = None;
            }
        }
        let victim = change.victim().map(|it| it.node);
        match change {
            Change::Create { at, new, .. } => self.take_creation(number, at, new, outcome, done),
            Change::Link { node, at } => self.give_name(at, Some(*node)),
            Change::Remove { at, .. } => self.give_name(at, None),
            Change::Rename { node, from, to, .. } => {
                self.give_name(from, victim.filter(|_| change.is_exchange()));
                self.give_name(to, Some(*node));
            }
            _ => {}
        }
        if let Some(id) = victim.filter(|_| !change.is_exchange() && !was_made)
            && (outcome.took_last_name || self.nodes.remote(id).is_none())
        {
            let node = self.nodes.get(id).ok();
            done.removed = node
                .filter(|it| it.kind == Kind::RegularFile)
                .map(|it| it.file());
            self.note_removal(id);
        }
    }

    fn give_name(&mut self, at: &Name<NodeId>, node: Option<NodeId>) {
        self.nodes.cache_name(at, node);
        if let Some(id) = node {
            self.nodes.set_place(id, at);
        }
    }

    fn take_creation(
        &mut self,
        number: u64,
        at: &Name<NodeId>,
        new: &New,
        outcome: &Outcome,
        done: &mut Done,
    ) {
        let (Some(found), Some(record)) = (&outcome.created, self.log.get(number)) else {
            return;
        };
        if let Some(id) = record.created {
            // The node that a crash had lost, under whatever number it has now.
            if !self.nodes.bind(id, found) {
                self.stream.push(&ToOwner::Forget(found.node, 1));
            }
            return;
        }
        let id = self.nodes.admit(found);
        record.created = Some(id);
        record.nodes.push(id);
        self.give_name(at, Some(id));
        let Ok(node) = self.nodes.get(id) else { return };
        let keeps_open = *new == New::File { opens: true } && self.kind != SourceKind::Volume;
        node.uses += 1;
        node.last_change = node.last_change.max(number);
        node.is_new = node.lease.is_some();
        node.takes_writes = node.is_new && *new == New::File { opens: true };
        node.is_kept_open |= keeps_open;
        node.is_unsynced |= keeps_open;
        done.attributes = node.attributes;
        done.created = Some(self.use_nodes([id], false));
        if *new == New::Directory
            && let Some(cache) = self.nodes.cache(id, 1, 0)
        {
            cache.is_complete = true;
        }
    }

    pub fn note_removal(&mut self, id: NodeId) {
        self.unreported.remove(&id);
        if let Ok(node) = self.nodes.get(id)
            && !std::mem::replace(&mut node.is_removed, true)
        {
            self.removed.push((id, Instant::now()));
        }
    }

    /// A change to the node was lost after its call had returned.
    pub fn note_loss(&mut self, id: NodeId, errno: Errno) {
        let Ok(node) = self.nodes.get(id) else { return };
        // To a program, this would mean that its name for the file is outdated.
        let errno = if errno == Errno::STALE {
            Errno::IO
        } else {
            errno
        };
        node.failures = (node.failures.0.wrapping_add(1), errno);
        if node.is_removed {
            return;
        }
        let name = node
            .place
            .as_ref()
            .map(|it| it.name.escape_ascii().to_string());
        let has_room = self.unreported.len() < MOST_UNREPORTED;
        let key = if has_room { id } else { NodeId::ROOT };
        if self.unreported.insert(key, errno).is_none() {
            tracing::error!(
                "a change to \"{}\" (inode {}) is lost: {errno}; the next fsync fails",
                name.unwrap_or(".".into()),
                id.0
            );
        }
    }

    /// Tells once of the losses that no open file is left to tell of. What the source has refused is
    /// for that file's `fsync` alone, or one user could fail another's at will.
    pub fn report_losses(&mut self) -> Result<()> {
        let nodes = &mut self.nodes;
        let is_closed = |&id: &NodeId, errno: &mut Errno| {
            *errno == Errno::IO && nodes.get(id).map_or(true, |it| it.opens == 0)
        };
        let last = self.unreported.extract_if(.., is_closed).last();
        last.map_or(Ok(()), |(_, errno)| Err(errno))
    }
}
