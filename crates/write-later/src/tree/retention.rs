//! Which content stays: all that is unsent or pinned, and of the rest what the share has room for.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use jbod_source::Result;

use super::Tree;
use super::records::{Id, Node, Retention};
use jbod_write_later_store::disk::Key;
use jbod_write_later_store::transaction::{Table, after};

const BATCH: usize = 256;

fn pin_key(path: &Path) -> Key {
    Table::Pins.named(&[], path.as_os_str().as_bytes())
}

impl Tree<'_, '_> {
    pub fn pins(&mut self) -> Result<Vec<PathBuf>> {
        let rows = self.rows.rows::<()>(&Table::Pins.key(&[]), usize::MAX)?;
        Ok(rows
            .iter()
            .map(|(key, ())| OsStr::from_bytes(&key[1..]).into())
            .collect())
    }

    pub fn set_pin(&mut self, path: &Path, is_pinned: bool) {
        match is_pinned {
            true => self.rows.mark(pin_key(path)),
            false => self.rows.remove(pin_key(path)),
        }
    }

    /// The pin at or above `path`.
    pub fn pin_over(&mut self, path: &Path) -> Result<Option<PathBuf>> {
        for above in path.ancestors() {
            if self.rows.get::<()>(&pin_key(above))?.is_some() {
                return Ok(Some(above.into()));
            }
        }
        Ok(None)
    }

    /// A pin is of a path, since editors replace files. It follows a directory that we move.
    pub(super) fn move_pins(&mut self, moves: &[(PathBuf, PathBuf)]) -> Result<()> {
        let mut moved = vec![];
        for pin in self.pins()? {
            for (from, to) in moves {
                if let Ok(rest) = pin.strip_prefix(from) {
                    moved.push(PathBuf::from_iter(to.iter().chain(rest)));
                    self.set_pin(&pin, false);
                }
            }
        }
        moved.iter().for_each(|pin| self.set_pin(pin, true));
        Ok(())
    }

    pub fn is_pinned(&mut self, node: &Node) -> Result<bool> {
        for name in &node.local {
            let path = self.path_of(name)?;
            if self.pin_over(&path)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Drops content that the source has, the oldest first, until the rest fits the share.
    pub fn evict(&mut self) -> Result<()> {
        let mut from = vec![];
        while self.rows.totals.shared_bytes > self.setting.share {
            let Some((key, id)) = self.listed(Table::Evictable, &from, 1)?.pop() else {
                break;
            };
            from = after(&key);
            let node = self.node(id)?;
            // Without the rest of a changed file, a conflict would leave only pieces of it.
            let is_needed = node.has_unsent_content() && node.size <= self.setting.share / 8;
            if self.is_pinned(&node)? {
                self.edit(id, |it| it.retention = Retention::Pinned)?;
            } else if !is_needed && node.intent.is_none() {
                self.drop_extents(id, |node, extent| extent.edit <= node.sent_edits)?;
            }
        }
        Ok(())
    }

    /// Lets go of some files that are no longer under a pin. Returns where to go on.
    pub fn release_unpinned(&mut self, from: &[u8]) -> Result<Option<Key>> {
        let held = self.listed(Table::PinnedFiles, from, BATCH)?;
        for &(_, id) in &held {
            let node = self.node(id)?;
            if !self.is_pinned(&node)? {
                self.edit(id, |it| it.retention = Retention::None)?;
            }
        }
        self.evict()?;
        Ok(held.last().map(|it| after(&it.0)))
    }

    /// Deletes some nodes that nobody can reach. Returns where to go on.
    pub fn reap(&mut self, from: &[u8]) -> Result<Option<Key>> {
        let orphans = self.listed(Table::Orphans, from, BATCH)?;
        for &(_, id) in &orphans {
            let is_needed = |it: Node| it.unsent_entries > 0;
            if id != Id::ROOT && !self.live.is_referred_to(id) && !is_needed(self.node(id)?) {
                self.delete(id)?;
            }
        }
        Ok(orphans.last().map(|it| after(&it.0)))
    }
}
