//! An application's changes of names and attributes, made on the local side only. The kernel has
//! checked permissions.

use jbod_source::{AttributeChanges, Caller, Errno, FileId, Kind, RenameFlags, Result, TimeOrNow};

use super::records::{Id, Name, Node, Time};
use super::{LONGEST_NAME, Tree};

const SETGID: u16 = 0o2000;
const MOST_LINKS: usize = 1000;
const LONGEST_KEY: usize = 1024;
const LARGEST_OBJECT: u64 = 5 << 40;

/// What to make.
#[derive(Debug, Clone)]
pub struct Blueprint {
    pub kind: Kind,
    pub permissions: u16,
    pub device: u32,
    pub target: Option<Vec<u8>>,
}

impl Tree<'_, '_> {
    /// The node that has a name here. `ENETDOWN` if only the source knows.
    pub fn occupant(&mut self, name: &Name) -> Result<Option<Id>> {
        if name.bytes.len() > LONGEST_NAME {
            return Err(Errno::NAMETOOLONG);
        }
        let (entry, parent) = (self.entry(name)?, self.node(name.parent)?);
        match entry.local {
            _ if !parent.is_directory() => Err(Errno::NOTDIR),
            None if !entry.is_unsent() && !parent.is_listed && !parent.local.is_empty() => {
                Err(Errno::NETDOWN)
            }
            local => Ok(local),
        }
    }

    /// Fails at once with what the source would say later.
    fn check_new_name(&mut self, name: &Name) -> Result<()> {
        if self.node(name.parent)?.local.is_empty() {
            return Err(Errno::NOENT);
        }
        if self.setting.is_aside(name) {
            return Err(Errno::INVAL);
        }
        if self.setting.is_bucket {
            let text = str::from_utf8(&name.bytes).map_err(|_| Errno::ILSEQ)?;
            if text.chars().any(|it| it.is_ascii_control()) {
                return Err(Errno::INVAL);
            }
            if self.path_of(name)?.as_os_str().len() > LONGEST_KEY {
                return Err(Errno::NAMETOOLONG);
            }
        }
        Ok(())
    }

    pub fn check_size(&self, size: u64) -> Result<()> {
        let largest = if self.setting.is_bucket {
            LARGEST_OBJECT
        } else {
            i64::MAX as u64
        };
        (size <= largest).then_some(()).ok_or(Errno::FBIG)
    }

    /// Gives a name to `id` or to nobody, with all that this does to times and counts of links.
    fn assign(&mut self, name: &Name, id: Option<Id>) -> Result<()> {
        let old = self.set_local(name, id)?;
        let mut subdirectories = 0;
        for (id, more) in [(old, -1), (id, 1)] {
            let Some(id) = id else { continue };
            self.change(id, |node| match node.is_directory() {
                true => subdirectories += more,
                false => node.links = node.links.saturating_add_signed(more),
            })?;
        }
        self.edit(name.parent, |parent| {
            parent.modified = Time::now();
            parent.changed = parent.modified;
            // 1 means that the source does not count them.
            if parent.links > 1 {
                parent.links = parent.links.saturating_add_signed(subdirectories).max(2);
            }
        })
    }

    fn check_free(&mut self, name: &Name) -> Result<()> {
        match self.occupant(name) {
            Ok(Some(_)) => Err(Errno::EXIST),
            // The kernel has looked. If the source has the name after all, that is a conflict.
            Ok(None) | Err(Errno::NETDOWN) => self.check_new_name(name),
            Err(errno) => Err(errno),
        }
    }

    pub fn create(&mut self, caller: Caller, name: &Name, new: &Blueprint) -> Result<Id> {
        self.check_free(name)?;
        let is_directory = new.kind == Kind::Directory;
        if self.setting.is_bucket && !is_directory && new.kind != Kind::RegularFile {
            return Err(Errno::PERM);
        }
        let (parent, now) = (self.node(name.parent)?, Time::now());
        let inherits = parent.permissions & SETGID != 0;
        let mut node = Node {
            is_stub: false,
            permissions: new.permissions | if inherits && is_directory { SETGID } else { 0 },
            uid: caller.uid,
            gid: if inherits { parent.gid } else { caller.gid },
            device: new.device,
            links: if is_directory {
                2 - u32::from(self.setting.is_bucket)
            } else {
                0
            },
            size: new.target.as_ref().map_or(0, |it| it.len() as u64),
            accessed: now,
            modified: now,
            target: new.target.clone(),
            is_listed: is_directory,
            knows_xattrs: true,
            ..Node::stub(new.kind)
        };
        node.renew_version();
        if node.is_file() {
            node.sent_edits = 0;
        }
        let id = self.add(node)?;
        self.assign(name, Some(id))?;
        Ok(id)
    }

    pub fn link(&mut self, id: Id, name: &Name) -> Result<()> {
        self.check_free(name)?;
        let node = self.node(id)?;
        match node.local.len() {
            _ if self.setting.is_bucket || node.is_directory() => Err(Errno::PERM),
            0 => Err(Errno::NOENT),
            MOST_LINKS.. => Err(Errno::MLINK),
            _ => self.assign(name, Some(id)),
        }
    }

    /// Fails unless what has a name may lose it to something that `is_directory` or not.
    fn check_removable(&mut self, id: Id, is_directory: bool) -> Result<()> {
        let node = self.node(id)?;
        match (node.is_directory(), is_directory) {
            (false, true) => Err(Errno::NOTDIR),
            (true, false) => Err(Errno::ISDIR),
            (true, true) if self.first_entry(id, |_, it| it.local)?.is_some() => {
                Err(Errno::NOTEMPTY)
            }
            (true, true) if !node.is_listed => Err(Errno::NETDOWN),
            // Nobody has seen what it would remove.
            (false, false) if node.is_stub => Err(Errno::STALE),
            _ => Ok(()),
        }
    }

    /// The file, if it has lost its last name.
    pub fn if_gone(&mut self, id: Option<Id>) -> Result<Option<FileId>> {
        let Some(id) = id else { return Ok(None) };
        let node = self.node(id)?;
        Ok((node.is_file() && node.local.is_empty()).then(|| self.setting.content(id, &node).file))
    }

    pub fn remove(&mut self, name: &Name, is_directory: bool) -> Result<Option<FileId>> {
        let id = self.occupant(name)?.ok_or(Errno::NOENT)?;
        self.check_removable(id, is_directory)?;
        self.assign(name, None)?;
        self.if_gone(Some(id))
    }

    /// Whether `directory` is `id`, or under it here.
    fn is_within(&mut self, mut directory: Id, id: Id) -> Result<bool> {
        while directory != id && directory != Id::ROOT {
            directory = self
                .node(directory)?
                .local
                .first()
                .ok_or(Errno::NOENT)?
                .parent;
        }
        Ok(directory == id)
    }

    pub fn rename(&mut self, from: &Name, to: &Name, flags: RenameFlags) -> Result<Option<FileId>> {
        if !(flags - RenameFlags::NOREPLACE - RenameFlags::EXCHANGE).is_empty() {
            return Err(Errno::INVAL);
        }
        let exchanges = flags.contains(RenameFlags::EXCHANGE);
        let id = self.occupant(from)?.ok_or(Errno::NOENT)?;
        let other = self.occupant(to).or_else(|it| {
            if it == Errno::NETDOWN {
                Ok(None)
            } else {
                Err(it)
            }
        })?;
        self.check_new_name(to)?;
        let is_directory = self.node(id)?.is_directory();
        match other {
            Some(_) if flags.contains(RenameFlags::NOREPLACE) => return Err(Errno::EXIST),
            Some(other) if other == id => return Ok(None),
            None if exchanges => return Err(Errno::NOENT),
            _ => {}
        }
        let back = other.filter(|_| exchanges);
        for (moved, into) in [(Some(id), to.parent), (back, from.parent)] {
            if let Some(moved) = moved
                && self.node(moved)?.is_directory()
                && self.is_within(into, moved)?
            {
                return Err(Errno::INVAL);
            }
        }
        if let Some(other) = other.filter(|_| !exchanges) {
            self.check_removable(other, is_directory)?;
        }
        self.carry_pins(from, to, id, back)?;
        self.assign(to, Some(id))?;
        self.assign(from, back)?;
        self.if_gone(other)
    }

    /// Has pins follow `id` from one name to the other, and `back` the other way.
    pub fn carry_pins(&mut self, from: &Name, to: &Name, id: Id, back: Option<Id>) -> Result<()> {
        let mut moves = vec![];
        for (moved, from, to) in [(Some(id), from, to), (back, to, from)] {
            if let Some(moved) = moved
                && self.node(moved)?.is_directory()
            {
                moves.push((self.path_of(from)?, self.path_of(to)?));
            }
        }
        if moves.is_empty() {
            Ok(())
        } else {
            self.move_pins(&moves)
        }
    }

    pub fn set_attributes(&mut self, id: Id, changes: AttributeChanges) -> Result<()> {
        if let Some(size) = changes.size {
            self.check_size(size)?;
            let node = self.node(id)?;
            match node.kind {
                Kind::RegularFile if size == node.size => self.change(id, |it| {
                    (it.modified, it.unsent.times) = (it.changed, true);
                })?,
                Kind::RegularFile => self.resize(id, size)?,
                Kind::Directory => return Err(Errno::ISDIR),
                _ => return Err(Errno::INVAL),
            }
        }
        let is_bucket = self.setting.is_bucket;
        self.change(id, |node| {
            let now = node.changed;
            let time = |time| match time {
                TimeOrNow::SpecificTime(time) => Time::from(time),
                TimeOrNow::Now => now,
            };
            let given = |id: Option<u32>| id.filter(|&it| it != u32::MAX);
            let owner = (
                given(changes.uid).unwrap_or(node.uid),
                given(changes.gid).unwrap_or(node.gid),
            );
            let permissions = changes.permissions.unwrap_or(node.permissions);
            node.unsent.owner |= owner != (node.uid, node.gid);
            node.unsent.permissions |= permissions != node.permissions;
            node.unsent.times |= changes.accessed.or(changes.modified).is_some();
            ((node.uid, node.gid), node.permissions) = (owner, permissions);
            node.accessed = changes.accessed.map_or(node.accessed, time);
            node.modified = changes.modified.map_or(node.modified, time);
            if is_bucket && node.is_directory() {
                node.unsent = Default::default();
            }
        })
    }
}
