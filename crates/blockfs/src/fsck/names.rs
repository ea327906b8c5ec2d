//! Checks that directories form one tree from the root, and that each inode counts its names.

use super::inodes::{Census, Known, Placement};
use super::tree::visit_leaves;
use super::{Faults, Finding, Fix};
use crate::engine::journal::Journal;
use crate::layout::item::{Entry, Key, Named, tag};
use crate::layout::node::Node;
use crate::layout::superblock::Identity;
use crate::{Ino, Kind, Result};

/// What the directories say of one inode.
#[derive(Clone, Copy, Default)]
struct Seen {
    names: u32,
    subdirectories: u32,
    /// For a directory that has a name: its parent's place in the census, and its slot there.
    parent: usize,
    slot: u64,
}

struct Names<'a> {
    inodes: &'a [Known],
    seen: Vec<Seen>,
    placement: Placement,
    faults: &'a mut Faults,
}

pub async fn follow(journal: &Journal, census: &mut Census, faults: &mut Faults) -> Result<()> {
    let identity = journal.superblock().identity;
    let leaves = std::mem::take(&mut census.leaves_with_names);
    let mut names = Names {
        inodes: &census.inodes,
        seen: vec![Seen::default(); census.inodes.len()],
        placement: Placement::default(),
        faults,
    };
    let visit = |_, leaf: &Node| {
        for (key, value) in leaf.items().filter(|(key, _)| key.tag == tag::ENTRY) {
            if let Err(finding) = names.count(&identity, key, value) {
                names.faults.mend(finding, Fix::Remove(key));
            }
        }
    };
    visit_leaves(journal, leaves, visit).await?;
    names.break_rings();
    names.compare();
    Ok(())
}

impl Names<'_> {
    fn place(&self, ino: Ino) -> Option<usize> {
        let found = self.inodes.binary_search_by_key(&ino, |known| known.ino);
        found.ok()
    }

    /// Counts an entry, or says why it must go.
    fn count(&mut self, identity: &Identity, key: Key, value: &[u8]) -> Result<(), Finding> {
        let directory = key.ino;
        let holds_names = |place: &usize| {
            let known = &self.inodes[*place];
            known.kind == Kind::Directory && !known.deleted
        };
        let parent = self.place(directory).filter(holds_names);
        let Some((parent, (entry, name))) = parent.zip(Entry::decode(value)) else {
            return Err(Finding::Stray { ino: directory });
        };
        let (ino, owned_name) = (entry.ino, || name.to_vec());
        let place = self.place(ino).ok_or_else(|| Finding::Dangling {
            directory,
            name: owned_name(),
            ino,
        })?;
        let kind = self.inodes[place].kind;
        let second_name = kind == Kind::Directory && self.seen[place].names > 0;
        if !self.placement.is_right(identity, key, name) || second_name {
            let name = owned_name();
            return Err(Finding::Misplaced { directory, name });
        }
        if entry.kind != kind {
            let fix = Fix::Put(key, Entry { ino, kind }.encode(name));
            let name = owned_name();
            self.faults
                .mend(Finding::WrongKind { directory, name }, fix);
        }
        let seen = &mut self.seen[place];
        (seen.names, seen.parent, seen.slot) = (seen.names.saturating_add(1), parent, key.offset);
        if kind == Kind::Directory {
            let count = &mut self.seen[parent].subdirectories;
            *count = count.saturating_add(1);
        }
        Ok(())
    }

    /// Takes the name from one directory of each ring, which then counts as unreachable.
    fn break_rings(&mut self) {
        // The directory whose climb towards the root first came by each.
        let mut passed_by = vec![None; self.inodes.len()];
        for start in 0..self.inodes.len() {
            let mut place = start;
            while self.inodes[place].kind == Kind::Directory && self.seen[place].names > 0 {
                let Seen { parent, slot, .. } = self.seen[place];
                match passed_by[place].replace(start) {
                    None => place = parent,
                    Some(climber) if climber == start => {
                        let key = Key::new(self.inodes[parent].ino, tag::ENTRY, slot);
                        self.faults.fixes.push(Fix::Remove(key));
                        self.seen[place].names = 0;
                        self.seen[parent].subdirectories -= 1;
                    }
                    Some(_) => break,
                }
            }
        }
    }

    fn compare(&mut self) {
        let mut unreachable = Vec::new();
        for (known, seen) in self.inodes.iter().zip(&self.seen) {
            let ino = known.ino;
            if known.deleted && seen.names == 0 {
                continue;
            }
            // With no name, the root and those that go to lost+found have the root as parent.
            let (links, parent) = match known.kind {
                Kind::Directory if seen.names == 0 => (2, Ino::ROOT),
                Kind::Directory => (2, self.inodes[seen.parent].ino),
                _ => (seen.names.max(1), known.parent),
            };
            let links = links.saturating_add(seen.subdirectories);
            let fix = Fix::Relink { ino, links, parent };
            if seen.names == 0 && ino != Ino::ROOT {
                self.faults.mend(Finding::Unreachable { ino }, fix);
                unreachable.push(Fix::Adopt(ino));
            } else if (links, parent) != (known.links, known.parent) {
                self.faults.mend(Finding::Links { ino }, fix);
            }
        }
        self.faults.fixes.append(&mut unreachable);
    }
}
