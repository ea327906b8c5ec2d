//! What happens where someone else has changed what we changed. Theirs keeps the name, ours is
//! kept beside it, and an edit on either side outlives a removal on the other.
//!
//! These rearrange the remote side, so nothing else may be sent meanwhile.

use std::os::unix::ffi::OsStrExt;
use std::time::SystemTime;

use jbod_source::{Attributes, Result};
use serde::{Deserialize, Serialize};

use super::records::{Id, Name, Node, Stamp, Time};
use super::{LONGEST_NAME, Tree};
use crate::Conflict;
use jbod_write_later_store::transaction::{Table, after};

/// How long a conflict is reported that left no copy of ours under another name.
const REPORTED_SECONDS: u64 = 7 * 24 * 3600;
const LONGEST_EXTENSION: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Clash {
    BothChanged,
    /// Ours has the bytes that were written here, and the rest from theirs.
    BothChangedInPart,
    RemovedThere,
    /// Ours has the bytes that were written here, and zeros for the rest.
    RemovedThereInPart,
    RemovedHere,
    RenamedHere,
}

#[derive(Serialize, Deserialize)]
struct Record {
    clash: Clash,
    path: Vec<u8>,
    /// Our version and its name, if it was given another.
    copy: Option<(Id, Name)>,
    time: Time,
}

impl Clash {
    fn text(self) -> &'static str {
        match self {
            Self::BothChanged => "changed here and at the source",
            Self::BothChangedInPart => {
                "changed here and at the source; ours has the bytes written here, and the rest from theirs"
            }
            Self::RemovedThere => "changed here and removed at the source; it is made again",
            Self::RemovedThereInPart => {
                "changed here and removed at the source; ours has the bytes written here, and zeros for the rest"
            }
            Self::RemovedHere => "removed here and changed at the source; theirs stays",
            Self::RenamedHere => "renamed here and removed at the source; it is gone",
        }
    }
}

/// `STEM.conflict-TIME.EXT`, with a count after the time from the second `attempt` on.
fn conflict_name(name: &[u8], time: SystemTime, attempt: u32) -> Vec<u8> {
    let dot = name.iter().rposition(|&it| it == b'.');
    let dot = dot.filter(|&at| at > 0 && name.len() - at <= LONGEST_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let time = humantime::format_rfc3339_seconds(time.max(SystemTime::UNIX_EPOCH)).to_string();
    let count = if attempt > 1 {
        format!("-{attempt}")
    } else {
        String::new()
    };
    let mark = format!(".conflict-{}{count}", time.replace(['-', ':'], ""));
    let room = (LONGEST_NAME - mark.len() - extension.len()).min(stem.len());
    let room = str::from_utf8(stem).map_or(room, |it| it.floor_char_boundary(room));
    [&stem[..room], mark.as_bytes(), extension].concat()
}

impl Tree<'_, '_> {
    fn report(&mut self, clash: Clash, name: &Name, copy: Option<(Id, Name)>) -> Result<()> {
        let path = self.path_of(name)?;
        let record = Record {
            clash,
            path: path.as_os_str().as_bytes().into(),
            copy,
            time: Time::now(),
        };
        let key = Table::Conflicts.key(&[self.next_sequence()]);
        self.rows.totals.conflicts += 1;
        self.rows.put(key, &record)
    }

    /// The first `limit` conflicts. Those that have been dealt with are dropped on the way.
    pub fn conflicts(&mut self, limit: usize) -> Result<Vec<Conflict>> {
        let (all, mut from, mut found) = (Table::Conflicts.key(&[]), vec![], vec![]);
        while found.len() < limit && self.rows.totals.conflicts > 0 {
            let Some((key, record)) = self.rows.rows_from::<Record>(&all, &from, 1)?.pop() else {
                break;
            };
            from = after(&key);
            let stands = match &record.copy {
                Some((id, name)) => self.entry(name)?.local == Some(*id),
                None => Time::now().seconds() < record.time.seconds() + REPORTED_SECONDS,
            };
            if !stands {
                self.rows.remove(key);
                self.rows.totals.conflicts -= 1;
                continue;
            }
            let kept_as = record.copy.map(|it| self.path_of(&it.1)).transpose()?;
            found.push(Conflict {
                path: String::from_utf8_lossy(&record.path).into(),
                kept_as: kept_as.map(|it| it.to_string_lossy().into()),
                what: record.clash.text().into(),
                time: record.time.seconds(),
            });
        }
        Ok(found)
    }

    fn free_name_beside(&mut self, name: &Name) -> Result<Name> {
        let (now, mut attempt) = (SystemTime::now(), 0);
        loop {
            attempt += 1;
            let beside = Name::new(name.parent, conflict_name(&name.bytes, now, attempt));
            if self.entry(&beside)? == Default::default() {
                return Ok(beside);
            }
        }
    }

    /// Moves whatever has a name here to one beside it. Tells whether there was anything.
    fn displace(&mut self, name: &Name, clash: Clash) -> Result<bool> {
        let Some(id) = self.entry(name)?.local else {
            return Ok(false);
        };
        let beside = self.free_name_beside(name)?;
        self.set_local(&beside, Some(id))?;
        self.set_local(name, None)?;
        self.report(clash, name, Some((id, beside)))?;
        Ok(true)
    }

    /// Gives a directory that was removed here its name back, and those above it. Returns the one
    /// that stands for it now, which is another if the name was given to a new directory.
    pub fn revive(&mut self, id: Id) -> Result<Id> {
        let (mut removed, mut at) = (vec![], id);
        while let Node { local, remote, .. } = self.node(at)?
            && let (None, Some(name)) = (local.first(), remote.first())
        {
            removed.push(at);
            at = name.parent;
        }
        let mut revived = id;
        for id in removed.into_iter().rev() {
            let Some(mut name) = self.node(id)?.remote.pop() else {
                continue;
            };
            if let Some(stem) = self.setting.stem_of_aside(&name) {
                name = self.free_name_beside(&Name::new(name.parent, stem))?;
            }
            revived = match self.entry(&name)?.local {
                Some(new) if self.is_new_directory(new)? => self.merge(id, new).map(|()| new)?,
                _ => {
                    self.displace(&name, Clash::BothChanged)?;
                    self.set_local(&name, Some(id))?;
                    id
                }
            };
        }
        Ok(revived)
    }

    /// Makes a name of the source's usable here. Returns it, in the directory that has it now.
    pub fn vacate(&mut self, name: &Name) -> Result<Name> {
        let name = Name::new(self.revive(name.parent)?, name.bytes.clone());
        self.displace(&name, Clash::BothChanged)?;
        Ok(name)
    }

    fn is_new_directory(&mut self, id: Id) -> Result<bool> {
        let node = self.node(id)?;
        Ok(node.is_directory() && node.remote.is_empty() && node.intent.is_none())
    }

    /// Has the directory `to`, which the source does not have, stand for the source's `from`.
    pub fn merge(&mut self, from: Id, to: Id) -> Result<()> {
        let old = self.node(from)?;
        for name in &old.remote {
            self.set_remote(name, Some(to))?;
        }
        for (name, entry) in self.entries(from, 0, usize::MAX)? {
            if let Some(reserved) = entry.reserved {
                self.set_intent(reserved, None)?;
            }
            if entry.remote.is_some() {
                self.set_remote(&Name::new(to, name.bytes.clone()), entry.remote)?;
                self.set_remote(&name, None)?;
            }
        }
        let keeps_modes = !self.setting.is_bucket;
        self.edit(to, |node| {
            let differs = old.unsent.permissions || node.permissions != old.permissions;
            node.unsent.permissions = keeps_modes && differs;
            node.unsent.owner |= keeps_modes && (old.unsent.owner || node.uid != old.uid);
            (node.stamp, node.expects_new_times) = (old.stamp, true);
        })
    }

    /// Turns the move of a directory into the moves of all that is in it.
    pub fn split(&mut self, id: Id) -> Result<()> {
        let node = self.node(id)?;
        let Node {
            permissions,
            uid,
            gid,
            accessed,
            modified,
            changed,
            is_stub,
            is_listed,
            ..
        } = node;
        let old = Node {
            permissions,
            uid,
            gid,
            accessed,
            modified,
            changed,
            is_stub,
            is_listed,
            ..Node::stub(node.kind)
        };
        let old = self.add(old)?;
        self.merge(id, old)?;
        // It will be made again, and with the time that it has.
        let keeps_times = !self.setting.is_bucket;
        self.edit(id, |it| it.unsent.times |= keeps_times)
    }

    /// Takes note that a directory which was removed here has names of someone else's.
    pub fn keep_directory(&mut self, id: Id) -> Result<()> {
        let kept = self.revive(id)?;
        match self.node(kept)?.local.first() {
            Some(name) => self.report(Clash::RemovedHere, name, None),
            None => Ok(()),
        }
    }

    /// Takes note that the source no longer has a file under `name`, or no longer that version.
    fn detach(&mut self, id: Id, name: &Name, is_replaced: bool) -> Result<()> {
        self.set_remote(name, None)?;
        let node = self.node(id)?;
        if !node.has_unsent_content() && self.entry(name)?.local == Some(id) {
            self.set_local(name, None)?;
        }
        let node = self.node(id)?;
        let Some(first) = node.local.first().filter(|_| node.remote.is_empty()) else {
            return Ok(());
        };
        if !node.is_whole() && !node.has_unsent_content() {
            self.report(Clash::RenamedHere, first, None)?;
            return node
                .local
                .iter()
                .try_for_each(|it| self.set_local(it, None).map(drop));
        }
        if node.is_file() {
            self.unsend(id)?;
        }
        self.edit(id, |it| {
            (it.patched_for, it.knows_xattrs, it.links) = (None, true, 0)
        })?;
        if !node.is_whole() {
            for name in &node.local {
                self.displace(name, Clash::RemovedThereInPart)?;
            }
        } else if !is_replaced {
            self.report(Clash::RemovedThere, first, None)?;
        }
        Ok(())
    }

    /// Takes note that the source no longer has a directory. What is unsent in it stays.
    fn detach_directory(&mut self, top: Id) -> Result<()> {
        let (mut directories, mut next) = (vec![top], 0);
        while let Some(&directory) = directories.get(next) {
            next += 1;
            for (name, entry) in self.entries(directory, 0, usize::MAX)? {
                if let Some(reserved) = entry.reserved {
                    self.set_intent(reserved, None)?;
                }
                match entry.remote {
                    Some(id) if self.node(id)?.is_directory() => directories.push(id),
                    Some(id) => self.detach(id, &name, false)?,
                    None => {}
                }
            }
        }
        for id in directories.into_iter().rev() {
            self.set_intent(id, None)?;
            let node = self.node(id)?;
            node.remote
                .iter()
                .try_for_each(|it| self.set_remote(it, None).map(drop))?;
            self.edit(id, |it| (it.is_listed, it.knows_xattrs) = (true, true))?;
            if node.local == node.remote && self.first_entry(id, |_, it| it.local)?.is_none() {
                node.local
                    .iter()
                    .try_for_each(|it| self.set_local(it, None).map(drop))?;
            }
        }
        Ok(())
    }

    /// Has a node stand for what the source has under `name`, which is the same as it was after
    /// `edits` changes.
    fn adopt(&mut self, id: Id, name: &Name, found: &Attributes, edits: u64) -> Result<()> {
        self.set_remote(name, Some(id))?;
        self.mark_sent(id, edits)?;
        if !self.node(id)?.is_whole() {
            // Only what was written here was compared.
            self.drop_extents(id, |_, extent| extent.edit <= edits)?;
            self.edit(id, Node::renew_version)?;
        }
        self.edit(id, |node| {
            (node.stamp, node.expects_new_times) = (Stamp::of(found), true)
        })
    }

    /// Takes in that the source has `found` under a name, which is not what we knew. `twin` is a
    /// node that was found to have had the same content, with its count of edits then. `is_mixed`
    /// says that our version was completed from theirs.
    pub fn reconcile(
        &mut self,
        name: &Name,
        found: Option<&Attributes>,
        twin: Option<(Id, u64)>,
        is_mixed: bool,
    ) -> Result<()> {
        let entry = self.entry(name)?;
        let mut was_removed_here = false;
        if let Some(id) = entry.remote {
            let node = self.node(id)?;
            let is_only_moved =
                !node.has_unsent_content() && !node.local.is_empty() && node.remote.len() == 1;
            was_removed_here = node.local.is_empty();
            match (found, twin) {
                (Some(found), _) if node.matches(found) => return Ok(()),
                (Some(found), Some((twin, edits))) if twin == id => {
                    return self.adopt(id, name, found, edits);
                }
                (Some(found), _) if is_only_moved && node.kind == found.kind => {
                    return self.import(id, found);
                }
                _ if node.is_directory() => self.detach_directory(id)?,
                _ => self.detach(id, name, found.is_some())?,
            }
        }
        let Some(found) = found else { return Ok(()) };
        if let Some(id) = self.entry(name)?.local {
            let node = self.node(id)?;
            let edits = match twin {
                _ if !node.remote.is_empty() || node.kind != found.kind => None,
                _ if node.is_directory() => Some(node.edits),
                twin => twin.filter(|it| it.0 == id).map(|it| it.1),
            };
            if let Some(edits) = edits {
                return self.adopt(id, name, found, edits);
            }
        }
        let name = Name::new(self.revive(name.parent)?, name.bytes.clone());
        let clash = if is_mixed {
            Clash::BothChangedInPart
        } else {
            Clash::BothChanged
        };
        if !self.displace(&name, clash)? && was_removed_here {
            self.report(Clash::RemovedHere, &name, None)?;
        }
        self.admit(&name, found).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_conflicts_name_keeps_the_extension_and_fits() {
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000);
        let name = |name: &str, attempt| {
            String::from_utf8(conflict_name(name.as_bytes(), time, attempt)).unwrap()
        };
        assert_eq!(name("a.tar.gz", 1), "a.tar.conflict-20231114T221320Z.gz");
        assert_eq!(name(".bashrc", 2), ".bashrc.conflict-20231114T221320Z-2");
        let long = name(&format!("{}.txt", "é".repeat(125)), 1);
        assert!(long.len() <= LONGEST_NAME && long.ends_with("é.conflict-20231114T221320Z.txt"));
    }
}
