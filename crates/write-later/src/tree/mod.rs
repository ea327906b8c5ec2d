//! The tree of nodes and names within one transaction. Nothing here calls the source.
//!
//! Every change of a node goes through [`Tree::edit`], which derives the queue, the other indexes
//! and the totals from it, and every change of a name through `set_local` or `set_remote`.

pub mod conflicts;
pub mod extents;
pub mod learn;
pub mod live;
pub mod names;
pub mod records;
mod retention;
pub mod xattrs;

use std::hash::Hasher;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::SystemTime;

use jbod_source::{Attributes, Content, Errno, FileId, NodeId, Result, Version};
use live::Live;
use records::{Entry, Id, Intent, Name, Node, Retention, Standing, Time};
use siphasher::sip::SipHasher13;

use jbod_write_later_store::disk::Key;
use jbod_write_later_store::transaction::{Table, Totals, Transaction, number};

pub const LONGEST_NAME: usize = 255;
/// The cookies of `.` and `..` are below those of names.
pub const FIRST_COOKIE: u64 = 3;
const IO_SIZE: u32 = 128 << 10;
/// How much of a name its temporary name repeats.
const ASIDE_STEM: usize = 100;

/// What is the same in every transaction.
#[derive(Debug, Clone, Copy)]
pub struct Setting {
    pub store: u128,
    /// Files are stored whole, and there are no links, special files or moves of directories.
    pub is_bucket: bool,
    pub share: u64,
}

pub struct Tree<'a, 'b> {
    pub rows: &'a mut Transaction<'b>,
    pub live: &'a Live,
    pub setting: Setting,
    /// The place in the queue of the change that is being sent. What sending it gives rise to
    /// takes the same, so that whoever waits for the one waits for the other.
    pub sending: Option<u64>,
    /// The names whose remote side has changed. An attempt that is undone must not overtake its own answer.
    pub touched: Vec<Name>,
}

impl Setting {
    fn aside_mark(&self) -> String {
        format!(".cachefs-{:08x}-", self.store as u32)
    }

    /// A temporary name for a node that has or is to get `name`.
    pub fn aside(&self, id: Id, name: &Name) -> Name {
        self.temporary(name, format!("{:x}", id.0))
    }

    /// The name under which a node is made.
    pub fn draft(&self, id: Id, name: &Name) -> Name {
        self.temporary(name, format!("{:x}.new", id.0))
    }

    fn temporary(&self, name: &Name, end: String) -> Name {
        let stem = String::from_utf8_lossy(&name.bytes);
        let stem = &stem[..stem.floor_char_boundary(ASIDE_STEM)];
        Name::new(name.parent, format!(".{stem}{}{end}", self.aside_mark()))
    }

    /// For one of our temporary names, what it repeats.
    pub fn stem_of_aside<'n>(&self, name: &'n Name) -> Option<&'n str> {
        let text = str::from_utf8(name.bytes.strip_prefix(b".")?).ok()?;
        Some(text.rsplit_once(&self.aside_mark())?.0)
    }

    pub fn is_aside(&self, name: &Name) -> bool {
        self.stem_of_aside(name).is_some()
    }

    /// Names are listed in the order of this, so a listing can go on from any of them.
    pub fn cookie(&self, name: &[u8]) -> u64 {
        let mut hasher = SipHasher13::new_with_key(&self.store.to_le_bytes());
        hasher.write(name);
        (hasher.finish() >> 2).max(FIRST_COOKIE)
    }

    pub fn content(&self, id: Id, node: &Node) -> Content {
        Content {
            file: FileId(self.store ^ u128::from(id.0)),
            version: Version(node.version.into()),
            size: node.size,
        }
    }

    pub fn attributes(&self, id: Id, node: &Node) -> Attributes {
        let is_known = node.is_file() && node.is_whole();
        let stored = node.coverage.stored.div_ceil(512);
        Attributes {
            node: NodeId(id.0),
            kind: node.kind,
            content: self.content(id, node),
            permissions: node.permissions,
            links: if node.local.is_empty() {
                0
            } else {
                node.links.max(node.local.len() as u32)
            },
            uid: node.uid,
            gid: node.gid,
            device: node.device,
            sectors: match is_known {
                true => stored,
                false => {
                    stored
                        + node
                            .sectors
                            .min(node.size.saturating_sub(node.coverage.known).div_ceil(512))
                }
            },
            io_size: IO_SIZE,
            accessed: SystemTime::from(node.accessed),
            modified: SystemTime::from(node.modified),
            changed: SystemTime::from(node.changed),
        }
    }
}

/// The keys of the indexes that list a node.
fn index_keys(id: Id, node: &Node) -> [Option<Key>; 4] {
    let standing = match node.standing {
        Standing::Sent => None,
        Standing::Queued { sequence, .. } => Some(Table::Queue.key(&[sequence, id.0])),
        Standing::Refused { .. } => Some(Table::Refused.key(&[id.0])),
    };
    let retention = match node.retention {
        Retention::None => None,
        Retention::Evictable { sequence } => Some(Table::Evictable.key(&[sequence, id.0])),
        Retention::Pinned => Some(Table::PinnedFiles.key(&[id.0])),
    };
    let intent = node.intent.is_some().then(|| Table::Intents.key(&[id.0]));
    let orphan = node.is_orphan().then(|| Table::Orphans.key(&[id.0]));
    [standing, retention, intent, orphan]
}

fn count(totals: &mut Totals, node: &Node, apply: fn(u64, u64) -> u64) {
    let is_pinned = node.retention == Retention::Pinned;
    let (stored, unsent) = (node.coverage.stored, node.coverage.unsent_stored);
    for (total, part) in [
        (&mut totals.unsent, (node.standing != Standing::Sent).into()),
        (
            &mut totals.refused,
            matches!(node.standing, Standing::Refused { .. }).into(),
        ),
        (
            &mut totals.unsent_bytes,
            if node.local.is_empty() { 0 } else { unsent },
        ),
        (
            &mut totals.shared_bytes,
            if is_pinned { unsent } else { stored },
        ),
        (&mut totals.pinned_files, is_pinned.into()),
        (&mut totals.pinned_bytes, if is_pinned { stored } else { 0 }),
    ] {
        *total = apply(*total, part);
    }
}

fn set_member(names: &mut Vec<Name>, name: &Name, is_member: bool) {
    match (names.binary_search(name), is_member) {
        (Err(at), true) => names.insert(at, name.clone()),
        (Ok(at), false) => drop(names.remove(at)),
        _ => {}
    }
}

impl Tree<'_, '_> {
    pub fn find(&mut self, id: Id) -> Result<Option<Node>> {
        self.rows.get(&Table::Nodes.key(&[id.0]))
    }

    pub fn node(&mut self, id: Id) -> Result<Node> {
        self.find(id)?.ok_or(Errno::STALE)
    }

    pub fn next_sequence(&mut self) -> u64 {
        self.rows.totals.last_sequence += 1;
        self.rows.totals.last_sequence
    }

    pub fn add(&mut self, node: Node) -> Result<Id> {
        self.rows.totals.last_node += 1;
        let id = Id(self.rows.totals.last_node);
        self.store(id, None, Some(node))?;
        Ok(id)
    }

    pub fn edit<T>(&mut self, id: Id, change: impl FnOnce(&mut Node) -> T) -> Result<T> {
        let old = self.node(id)?;
        let mut node = old.clone();
        let outcome = change(&mut node);
        if node != old {
            self.store(id, Some(old), Some(node))?;
        }
        Ok(outcome)
    }

    /// As `edit`, for a change that an application made.
    pub fn change<T>(&mut self, id: Id, change: impl FnOnce(&mut Node) -> T) -> Result<T> {
        let (sequence, now) = (self.next_sequence(), Time::now());
        self.edit(id, |node| {
            node.changed = now;
            match &mut node.standing {
                Standing::Queued { again, .. } => *again = again.or(Some(sequence)),
                standing => *standing = Standing::Sent,
            }
            change(node)
        })
    }

    fn store(&mut self, id: Id, old: Option<Node>, mut new: Option<Node>) -> Result<()> {
        if let Some(node) = &mut new {
            self.derive(node);
        }
        let keys = |node: &Option<Node>| {
            node.as_ref()
                .map(|it| index_keys(id, it))
                .unwrap_or_default()
        };
        for (before, after) in keys(&old)
            .into_iter()
            .zip(keys(&new))
            .filter(|it| it.0 != it.1)
        {
            before.into_iter().for_each(|key| self.rows.remove(key));
            after.into_iter().for_each(|key| self.rows.mark(key));
        }
        old.iter()
            .for_each(|it| count(&mut self.rows.totals, it, u64::saturating_sub));
        let Some(node) = new else {
            self.rows.remove(Table::Nodes.key(&[id.0]));
            return Ok(());
        };
        count(&mut self.rows.totals, &node, u64::saturating_add);
        if old.is_some_and(|old| !old.is_stub && old.stamp != node.stamp) {
            self.touched.extend_from_slice(&node.remote);
        }
        self.rows.put(Table::Nodes.key(&[id.0]), &node)
    }

    fn derive(&mut self, node: &mut Node) {
        match (node.is_unsent(), node.standing) {
            (false, _) => node.standing = Standing::Sent,
            (true, Standing::Sent) => {
                node.standing = Standing::Queued {
                    sequence: self.sending.unwrap_or_else(|| self.next_sequence()),
                    since: Time::now(),
                    again: None,
                };
            }
            (true, _) => {}
        }
        let has_copy = node.coverage.stored > node.coverage.unsent_stored;
        match node.retention {
            Retention::None if has_copy && !node.remote.is_empty() => {
                let sequence = self.next_sequence();
                node.retention = Retention::Evictable { sequence };
            }
            Retention::Pinned if node.coverage.stored > 0 => {}
            Retention::Evictable { .. } if has_copy && !node.remote.is_empty() => {}
            _ => node.retention = Retention::None,
        }
    }

    /// Removes an orphan and all that it has.
    pub fn delete(&mut self, id: Id) -> Result<()> {
        self.drop_extents(id, |_, _| true)?;
        self.drop_xattrs(id, true)?;
        let node = self.node(id)?;
        if let Some(key) = node.inode.map(learn::link_key)
            && self.rows.get(&key)? == Some(id)
        {
            self.rows.remove(key);
        }
        self.store(id, Some(node), None)
    }

    /// The nodes that an index lists, each with its key, from `from` on.
    pub fn listed(&mut self, table: Table, from: &[u8], limit: usize) -> Result<Vec<(Key, Id)>> {
        let rows = self.rows.rows_from::<()>(&table.key(&[]), from, limit)?;
        let id = |key: &Key| Id(number(key, key.len() / 8 - 1));
        Ok(rows
            .into_iter()
            .map(|(key, ())| (id(&key), key))
            .map(|it| (it.1, it.0))
            .collect())
    }

    fn entry_key(&self, name: &Name) -> Key {
        Table::Entries.named(
            &[name.parent.0, self.setting.cookie(&name.bytes)],
            &name.bytes,
        )
    }

    pub fn entry(&mut self, name: &Name) -> Result<Entry> {
        Ok(self.rows.get(&self.entry_key(name))?.unwrap_or_default())
    }

    /// The entries of a directory whose cookies are above `cookie`.
    pub fn entries(&mut self, parent: Id, cookie: u64, limit: usize) -> Result<Vec<(Name, Entry)>> {
        let from = Table::Entries.key(&[parent.0, cookie.saturating_add(1)]);
        let rows = self
            .rows
            .rows_from(&Table::Entries.key(&[parent.0]), &from, limit)?;
        let name = |key: Key| Name::new(parent, key.get(from.len()..).unwrap_or_default());
        Ok(rows
            .into_iter()
            .map(|(key, entry)| (name(key), entry))
            .collect())
    }

    /// The first answer that `pick` gives about an entry of a directory.
    pub fn first_entry<T>(
        &mut self,
        parent: Id,
        pick: impl Fn(Name, Entry) -> Option<T>,
    ) -> Result<Option<T>> {
        let (mut cookie, mut limit) = (0, 4);
        loop {
            let entries = self.entries(parent, cookie, limit)?;
            let Some((last, _)) = entries.last() else {
                return Ok(None);
            };
            (cookie, limit) = (self.setting.cookie(&last.bytes), 256);
            if let Some(picked) = entries
                .into_iter()
                .find_map(|(name, entry)| pick(name, entry))
            {
                return Ok(Some(picked));
            }
        }
    }

    /// Returns the entry as it was.
    fn edit_entry(&mut self, name: &Name, change: impl FnOnce(&mut Entry)) -> Result<Entry> {
        let old = self.entry(name)?;
        let mut entry = old;
        change(&mut entry);
        match entry {
            _ if entry == old => {}
            _ if entry == Entry::default() => self.rows.remove(self.entry_key(name)),
            _ => self.rows.put(self.entry_key(name), &entry)?,
        }
        let more = i64::from(entry.is_unsent()) - i64::from(old.is_unsent());
        if more != 0 {
            self.edit(name.parent, |it| {
                it.unsent_entries = it.unsent_entries.saturating_add_signed(more)
            })?;
        }
        Ok(old)
    }

    /// Gives a name to a node here, and returns the one that had it.
    pub fn set_local(&mut self, name: &Name, id: Option<Id>) -> Result<Option<Id>> {
        let old = self.edit_entry(name, |entry| entry.local = id)?.local;
        for (node, has_it) in [(old, false), (id, true)].into_iter().filter(|_| old != id) {
            let Some(node) = node else { continue };
            self.edit(node, |it| set_member(&mut it.local, name, has_it))?;
        }
        Ok(old)
    }

    /// Takes note of which node has a name at the source, and returns the one that had it.
    pub fn set_remote(&mut self, name: &Name, id: Option<Id>) -> Result<Option<Id>> {
        self.touched.push(name.clone());
        let old = self.edit_entry(name, |entry| entry.remote = id)?.remote;
        for (node, has_it) in [(old, false), (id, true)].into_iter().filter(|_| old != id) {
            let Some(node) = node else { continue };
            self.edit(node, |it| set_member(&mut it.remote, name, has_it))?;
        }
        Ok(old)
    }

    /// Adds a node that has one name, which was free, on both sides.
    fn add_sent(&mut self, name: &Name, mut node: Node) -> Result<Id> {
        (node.local, node.remote) = (vec![name.clone()], vec![name.clone()]);
        let id = self.add(node)?;
        self.edit_entry(name, |entry| {
            (entry.local, entry.remote) = (Some(id), Some(id))
        })?;
        Ok(id)
    }

    pub fn set_intent(&mut self, id: Id, intent: Option<Intent>) -> Result<()> {
        let old = self.edit(id, |node| {
            std::mem::replace(&mut node.intent, intent.clone())
        })?;
        for (intent, reserved) in [(old, None), (intent, Some(id))] {
            for name in intent.iter().flat_map(Intent::names) {
                self.touched.push(name.clone());
                self.edit_entry(name, |entry| entry.reserved = reserved)?;
                if reserved.is_some() {
                    self.edit(name.parent, |it| it.expects_new_times = true)?;
                }
            }
        }
        Ok(())
    }

    /// The path of a name here, or as near to that as its directories still have names.
    pub fn path_of(&mut self, name: &Name) -> Result<PathBuf> {
        let (mut parts, mut seen) = (vec![name.bytes.clone()], vec![]);
        let mut parent = name.parent;
        while parent != Id::ROOT && !seen.contains(&parent) {
            seen.push(parent);
            let node = self.node(parent)?;
            let Some(name) = node.local.into_iter().chain(node.remote).next() else {
                break;
            };
            parent = name.parent;
            parts.push(name.bytes);
        }
        let parts = parts.iter().rev().filter(|it| !it.is_empty());
        Ok(parts.map(|it| std::ffi::OsStr::from_bytes(it)).collect())
    }

    pub fn path_of_node(&mut self, node: &Node) -> Result<PathBuf> {
        match node.local.first().or(node.remote.first()) {
            Some(name) => self.path_of(name),
            None => Ok(PathBuf::new()),
        }
    }

    /// The attributes for the kernel, which gets a reference. Nothing may fail after this.
    pub fn refer(&mut self, id: Id) -> Result<Attributes> {
        let attributes = self.attributes(id)?;
        self.live.refer(id);
        Ok(attributes)
    }

    pub fn attributes(&mut self, id: Id) -> Result<Attributes> {
        let node = self.node(id)?;
        Ok(self.setting.attributes(id, &node))
    }
}
