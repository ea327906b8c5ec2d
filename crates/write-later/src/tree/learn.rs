//! Takes in what the source shows. Whatever is unsent is left alone: the sender sees to that.

use jbod_source::{Attributes, Kind, Result};

use super::Tree;
use super::live::Question;
use super::records::{Id, Name, Node, Stamp};
use jbod_write_later_store::disk::Key;
use jbod_write_later_store::transaction::Table;

/// This bounds the memory of a transaction.
const FORGOTTEN_AT_ONCE: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Emptied {
    InPart,
    AsFarAsPossible,
}

pub(super) fn link_key(inode: u128) -> Key {
    Table::HardLinks.named(&[], &inode.to_be_bytes())
}

impl Tree<'_, '_> {
    /// The top directory is its own parent, under the empty name, which no listing has.
    pub fn add_root(&mut self, found: &Attributes) -> Result<()> {
        if self.find(Id::ROOT)?.is_none() {
            let name = vec![Name::new(Id::ROOT, "")];
            self.add(Node {
                local: name.clone(),
                remote: name,
                ..Node::stub(Kind::Directory)
            })?;
        }
        self.import(Id::ROOT, found)
    }

    /// Gives a node without unsent content the state that it has at the source.
    pub fn import(&mut self, id: Id, found: &Attributes) -> Result<()> {
        let old = self.node(id)?;
        let is_new = old.is_stub || !old.stamp.matches(found);
        let is_ours = old.is_directory() && !old.is_stub && old.expects_new_times;
        if old.is_directory() && !old.is_stub && old.unsent_entries > 0 {
            return Ok(());
        }
        if is_new {
            self.drop_extents(id, |_, _| true)?;
            self.drop_xattrs(id, false)?;
            self.live.update(id, |it| it.is_outdated = it.handles > 0);
        }
        let is_linked = found.links > 1 && !old.is_directory();
        let inode = is_linked.then_some(found.content.file.0).or(old.inode);
        if let Some(inode) = inode.filter(|_| inode != old.inode) {
            self.rows.put(link_key(inode), &id)?;
        }
        self.edit(id, |node| {
            let stamp = Stamp::of(found);
            if !node.unsent.permissions {
                node.permissions = found.permissions;
            }
            if !node.unsent.owner {
                (node.uid, node.gid) = (found.uid, found.gid);
            }
            if !is_ours && (is_new || stamp.modified != node.stamp.modified) && !node.unsent.times {
                (node.accessed, node.modified) = (found.accessed.into(), stamp.modified);
                node.changed = found.changed.into();
            }
            if is_new {
                (node.size, node.device, node.target) = (stamp.size, found.device, None);
                node.renew_version();
            }
            let unsent_links = node.local.len() as i32 - node.remote.len() as i32;
            node.links = found.links.saturating_add_signed(unsent_links);
            (node.stamp, node.sectors, node.inode) = (stamp, found.sectors, inode);
            (node.is_stub, node.expects_new_times) = (false, false);
        })
    }

    /// Gives a name that is free on both sides to what the source has there.
    pub fn admit(&mut self, name: &Name, found: &Attributes) -> Result<Id> {
        self.touched.push(name.clone());
        if found.links > 1
            && found.kind != Kind::Directory
            && let Some(id) = self.rows.get(&link_key(found.content.file.0))?
            && let Some(node) = self.find(id)?
            && node.matches(found)
            && node.intent.is_none()
            && !node.remote.is_empty()
            && !node.local.is_empty()
        {
            self.set_remote(name, Some(id))?;
            self.set_local(name, Some(id))?;
            return Ok(id);
        }
        let id = self.add_sent(name, Node::stub(found.kind))?;
        self.import(id, found)?;
        Ok(id)
    }

    /// Whether an answer about a name may be taken in.
    fn is_open_to(&mut self, name: &Name, question: &Question) -> Result<bool> {
        let Some(parent) = self.find(name.parent)? else {
            return Ok(false);
        };
        Ok(!question.is_overtaken(name)
            && !parent.remote.is_empty()
            && !parent.local.is_empty()
            && !self.setting.is_aside(name)
            && !self.entry(name)?.is_unsent())
    }

    /// Takes a name away on both sides, unless it is unsent or may be about to be written.
    fn forget_one(&mut self, name: &Name, id: Id) -> Result<bool> {
        let node = self.node(id)?;
        if node.is_unsent()
            || node.unsent_entries > 0
            || self.live.usage(id).writers > 0
            || node.is_directory() && !self.entries(id, 0, 1)?.is_empty()
        {
            return Ok(false);
        }
        self.set_remote(name, None)?;
        self.set_local(name, None).map(|_| true)
    }

    /// Forgets what can be forgotten under a directory that the source no longer has.
    pub fn empty(&mut self, top: Id) -> Result<Emptied> {
        let (mut way, mut count) = (vec![(top, 0, None)], 0);
        while let Some((directory, cookie, own)) = way.pop() {
            let Some((name, entry)) = self.entries(directory, cookie, 1)?.pop() else {
                count += own.map_or(Ok(false), |name| self.forget_one(&name, directory))? as usize;
                continue;
            };
            if count >= FORGOTTEN_AT_ONCE {
                return Ok(Emptied::InPart);
            }
            way.push((directory, self.setting.cookie(&name.bytes), own));
            match entry.remote.filter(|_| !entry.is_unsent()) {
                Some(id) if self.node(id)?.is_directory() => way.push((id, 0, Some(name))),
                Some(id) => count += self.forget_one(&name, id)? as usize,
                None => {}
            }
        }
        Ok(Emptied::AsFarAsPossible)
    }

    /// Takes a name away on both sides, with all under it, and tells whether it has gone. What is
    /// unsent stays, and a large tree goes in the background.
    pub fn forget(&mut self, name: &Name) -> Result<bool> {
        let Some(id) = self.entry(name)?.remote else {
            return Ok(true);
        };
        let node = self.node(id)?;
        if node.is_directory() && node.intent.is_none() && self.empty(id)? == Emptied::InPart {
            self.live.vanished.lock().insert(id, name.clone());
            return Ok(false);
        }
        self.forget_one(name, id)
    }

    /// Takes in the answer to a look-up.
    pub fn learn(
        &mut self,
        name: &Name,
        found: Option<&Attributes>,
        question: &Question,
    ) -> Result<()> {
        let known = self.entry(name)?.remote;
        let node = known.map(|id| self.node(id)).transpose()?;
        if let (Some(id), Some(node), Some(found)) = (known, &node, found)
            && node.kind == found.kind
            && node.is_stub
            && node.intent.is_none()
        {
            return self.import(id, found);
        }
        if !self.is_open_to(name, question)? {
            return Ok(());
        }
        if let (Some(id), Some(node), Some(found)) = (known, &node, found)
            && node.kind == found.kind
        {
            self.live.vanished.lock().remove(&id);
            // Whoever has the old file open keeps it, and so do its other names.
            let is_another = self
                .live
                .usage(id)
                .base
                .is_some_and(|it| it != found.content.file);
            if node.is_unsent() {
                return Ok(());
            } else if node.matches(found) || !is_another && node.remote.len() == 1 {
                return self.import(id, found);
            }
        }
        if known.is_some() && !self.forget(name)? {
            return Ok(());
        }
        found.map_or(Ok(()), |found| self.admit(name, found).map(drop))
    }

    /// Takes in a name of a listing.
    pub fn learn_listed(&mut self, name: &Name, kind: Kind, question: &Question) -> Result<()> {
        if !self.is_open_to(name, question)? {
            return Ok(());
        }
        let is_free = match self.entry(name)?.remote {
            // Some sources list no more than whether a name is a directory.
            Some(id) if self.node(id)?.is_directory() == (kind == Kind::Directory) => false,
            Some(_) => self.forget(name)?,
            None => true,
        };
        if is_free {
            self.add_sent(name, Node::stub(kind))?;
        }
        Ok(())
    }

    /// Takes in that a listing lacks a name.
    pub fn learn_unlisted(&mut self, name: &Name, question: &Question) -> Result<()> {
        if self.is_open_to(name, question)? {
            self.forget(name)?;
        }
        Ok(())
    }

    /// A nameless node that takes a file's new content while the old one is still served.
    pub fn add_scratch(&mut self, found: &Attributes) -> Result<Id> {
        let (size, stamp) = (found.content.size, Stamp::of(found));
        let id = self.add(Node {
            is_stub: false,
            size,
            stamp,
            ..Node::stub(Kind::RegularFile)
        })?;
        self.live.refer(id);
        Ok(id)
    }

    /// Drops what was changed here of a node whose changes were refused.
    pub fn revert(&mut self, id: Id) -> Result<()> {
        let node = self.node(id)?;
        // What is under a temporary name is the source's file all the same, and needs its own back.
        if !node.remote.iter().any(|it| self.setting.is_aside(it)) {
            for name in node.missing() {
                self.set_local(name, None)?;
            }
            for name in node.surplus() {
                let name = self.vacate(name)?;
                self.set_local(&name, Some(id))?;
            }
        }
        if node.remote.is_empty() {
            return Ok(());
        }
        self.drop_extents(id, |_, _| true)?;
        self.drop_xattrs(id, true)?;
        self.edit(id, |node| {
            (node.sent_edits, node.unsent) = (node.edits, Default::default());
            (node.size, node.modified, node.patched_for) =
                (node.stamp.size, node.stamp.modified, None);
            node.renew_version();
        })
    }
}
