//! Checks each inode against its own items, one inode at a time, and lists those that are sound.

use std::collections::{BTreeMap, BTreeSet};

use super::space::Usage;
use super::tree::{Tree, visit_leaves};
use super::{Faults, Finding, Fix};
use crate::engine::journal::Journal;
use crate::layout::block::{BLOCK, BlockNo, Run};
use crate::layout::inode::Inode;
use crate::layout::item::{
    BUCKET, Backing, CHUNK, Key, MAX_FILE_SIZE, MAX_XATTR_NAMES, Named, Span, Xattr, bucket, tag,
};
use crate::layout::node::Node;
use crate::layout::superblock::{COUNTER_LIMIT, Identity};
use crate::{Ino, Kind, Owner, Result};

/// What is remembered of each inode.
pub struct Known {
    pub ino: Ino,
    pub kind: Kind,
    pub links: u32,
    pub parent: Ino,
    /// Whether it has been deleted, and only waits to be freed.
    pub deleted: bool,
}

#[derive(Default)]
pub struct Census {
    /// In order, and the root among them.
    pub inodes: Vec<Known>,
    /// The leaves that hold directory entries.
    pub leaves_with_names: Vec<BlockNo>,
}

/// Tells whether names, given in the order of their slots, are each in their bucket, and once.
#[derive(Default)]
pub struct Placement {
    bucket: Option<Key>,
    names: Vec<Vec<u8>>,
}

impl Placement {
    pub fn is_right(&mut self, identity: &Identity, key: Key, name: &[u8]) -> bool {
        let first = key.at(key.offset - key.offset % BUCKET);
        if self.bucket.replace(first) != Some(first) {
            self.names.clear();
        }
        let repeated = self.names.iter().any(|earlier| earlier == name);
        self.names.push(name.to_vec());
        !repeated && first.offset == bucket(&identity.hash_key, name)
    }
}

/// The items of one inode so far.
struct Tally {
    ino: Ino,
    stored: Option<Inode>,
    /// As the inode says or, if that is lost, as its items show.
    kind: Option<Kind>,
    /// The length of each attribute's value and of its name in a listing, by slot.
    xattrs: BTreeMap<u64, (usize, u32)>,
    xattr_names: u32,
    /// The length of each chunk, by the offset in its key.
    chunks: BTreeMap<u64, usize>,
    blocks: u64,
    next_block: u64,
    /// The least size that its content needs, and the size that would show all of it.
    least_size: u64,
    full_size: u64,
    straddles_sweep: bool,
}

struct Counter<'a> {
    identity: Identity,
    has_acls: bool,
    usage: &'a mut Usage,
    faults: &'a mut Faults,
    census: Census,
    unfinished: BTreeSet<Ino>,
    placement: Placement,
    /// The extents of deleted inodes, which get their blocks after every living one.
    late: Vec<(Key, Run)>,
}

pub async fn census(
    journal: &Journal,
    tree: &Tree,
    usage: &mut Usage,
    faults: &mut Faults,
) -> Result<Census> {
    let mut counter = Counter {
        identity: journal.superblock().identity,
        has_acls: journal.superblock().has_acls,
        usage,
        faults,
        census: Census::default(),
        unfinished: BTreeSet::new(),
        placement: Placement::default(),
        late: Vec::new(),
    };
    // Begun here, so that there is a root even if none of its items is left.
    let mut tally = Tally::new(Ino::ROOT);
    let visit = |at, leaf: &Node| {
        for (key, value) in leaf.items() {
            if key == Key::unfinished(Ino(key.offset)) {
                counter.unfinished.insert(Ino(key.offset));
            } else if !(Ino::ROOT.0..COUNTER_LIMIT).contains(&key.ino.0) {
                counter.stray(key);
            } else {
                if key.ino != tally.ino {
                    counter.conclude(std::mem::replace(&mut tally, Tally::new(key.ino)));
                }
                counter.count(&mut tally, key, value);
            }
        }
        if leaf.items().any(|(key, _)| key.tag == tag::ENTRY) {
            counter.census.leaves_with_names.push(at);
        }
    };
    visit_leaves(journal, tree.leaf_blocks(), visit).await?;
    counter.conclude(tally);
    for (key, run) in std::mem::take(&mut counter.late) {
        counter.mark_used(key, run);
    }
    for ino in counter.unfinished {
        let fix = Fix::Remove(Key::unfinished(ino));
        counter.faults.mend(Finding::Unfinished { ino }, fix);
    }
    Ok(counter.census)
}

impl Tally {
    fn new(ino: Ino) -> Self {
        Self {
            ino,
            stored: None,
            kind: (ino == Ino::ROOT).then_some(Kind::Directory),
            xattrs: BTreeMap::new(),
            xattr_names: 0,
            chunks: BTreeMap::new(),
            blocks: 0,
            next_block: 0,
            least_size: 0,
            full_size: 0,
            straddles_sweep: false,
        }
    }

    /// Whether it can be of `kind`, which it is from now on if that was not known.
    fn may_be(&mut self, kind: Kind) -> bool {
        *self.kind.get_or_insert(kind) == kind
    }

    /// Takes the chunks of a value off the list, if they are all there.
    fn take_value(&mut self, slot: u64, len: usize) -> bool {
        let offset = |index| Key::chunk(self.ino, slot, index).offset;
        let mut chunks = 0..len.div_ceil(CHUNK);
        let is_whole = |n| self.chunks.get(&offset(n)) == Some(&CHUNK.min(len - n * CHUNK));
        chunks.clone().all(is_whole) && chunks.all(|n| self.chunks.remove(&offset(n)).is_some())
    }
}

impl Counter<'_> {
    fn stray(&mut self, key: Key) {
        let finding = Finding::Stray { ino: key.ino };
        self.faults.mend(finding, Fix::Remove(key));
    }

    fn count(&mut self, tally: &mut Tally, key: Key, value: &[u8]) {
        let sound = match key.tag {
            tag::INODE if key.offset == 0 => {
                let inode = Inode::decode(key.ino, value);
                tally.stored = inode.filter(|inode| tally.may_be(inode.kind));
                tally.stored.is_some()
            }
            tag::ENTRY => {
                // Entries are checked when every inode is known.
                tally.may_be(Kind::Directory);
                true
            }
            tag::XATTR => self.count_xattr(tally, key, value),
            tag::CHUNK => tally.chunks.insert(key.offset, value.len()).is_none(),
            tag::EXTENT => Span::decode(key.offset, value, &self.identity.geometry)
                .filter(|span| span.first >= tally.next_block && tally.may_be(Kind::File))
                .map(|span| self.count_extent(tally, key, &span))
                .is_some(),
            _ => false,
        };
        if !sound {
            self.stray(key);
        }
    }

    fn count_xattr(&mut self, tally: &mut Tally, key: Key, value: &[u8]) -> bool {
        let Some((xattr, name)) = Xattr::decode(value) else {
            return false;
        };
        let listed = name.len() as u32 + 1;
        let sound = self.placement.is_right(&self.identity, key, name)
            && tally.xattr_names + listed <= MAX_XATTR_NAMES;
        if sound {
            tally.xattrs.insert(key.offset, (xattr.len, listed));
            tally.xattr_names += listed;
        }
        sound
    }

    /// Marks as used the blocks of an extent, which must go if they are taken.
    fn mark_used(&mut self, key: Key, run: Run) -> bool {
        let is_marked = self.usage.mark_used(run);
        if !is_marked {
            let finding = Finding::SharedBlocks { ino: key.ino };
            self.faults.mend(finding, Fix::Remove(key));
        }
        is_marked
    }

    /// Whether the inode only waits to be freed.
    fn is_deleted(&self, tally: &Tally) -> bool {
        let nameless = tally.stored.as_ref().is_some_and(|inode| inode.links == 0);
        nameless && tally.ino != Ino::ROOT && self.unfinished.contains(&tally.ino)
    }

    fn count_extent(&mut self, tally: &mut Tally, key: Key, span: &Span) {
        if let Some(run) = span.run() {
            if self.is_deleted(tally) {
                self.late.push((key, run));
            } else if !self.mark_used(key, run) {
                return;
            }
        }
        tally.blocks += span.len;
        tally.next_block = span.end();
        if let Some(sweep) = tally.stored.as_ref().and_then(|inode| inode.sweep)
            && span.first < sweep.to
            && sweep.from < span.end()
        {
            tally.straddles_sweep |= span.first < sweep.from || sweep.to < span.end();
            return;
        }
        (tally.least_size, tally.full_size) = match &span.backing {
            Backing::Inline(bytes) => (bytes.len() as u64, bytes.len() as u64),
            Backing::Written(_) => ((span.end() - 1) * BLOCK + 1, span.end() * BLOCK),
            Backing::Unwritten(_) | Backing::Hole => return,
        };
    }

    fn conclude(&mut self, mut tally: Tally) {
        let ino = tally.ino;
        let stored = tally.stored.clone();
        // Freeing removes a deleted inode's items in order, so any of them may be gone.
        let deleted = self.is_deleted(&tally);
        let inode = match deleted {
            true => stored.clone(),
            false => self.mended(&mut tally),
        };
        let Some(inode) = inode else {
            let xattrs = tally.xattrs.keys().map(|at| Key::new(ino, tag::XATTR, *at));
            let chunks = tally.chunks.keys().map(|at| Key::new(ino, tag::CHUNK, *at));
            return xattrs.chain(chunks).for_each(|key| self.stray(key));
        };
        if stored.as_ref() != Some(&inode) {
            let fix = Fix::Put(Key::inode(ino), inode.encode());
            self.faults.fixes.push(fix);
        }
        if (deleted || inode.sweep.is_some()) && !self.unfinished.remove(&ino) {
            let fix = Fix::Put(Key::unfinished(ino), Vec::new());
            self.faults.mend(Finding::Unfinished { ino }, fix);
        }
        self.census.inodes.push(Known {
            ino,
            kind: inode.kind,
            links: inode.links,
            parent: inode.parent,
            deleted,
        });
    }

    /// The inode that agrees with its items, or `None` if there is nothing to keep.
    fn mended(&mut self, tally: &mut Tally) -> Option<Inode> {
        let (ino, kind) = (tally.ino, tally.kind?);
        let full_size = tally.full_size.min(MAX_FILE_SIZE);
        let mut inode = tally.stored.take().unwrap_or_else(|| {
            self.faults.note(Finding::Inode { ino });
            let mode = match kind {
                Kind::Directory if ino == Ino::ROOT => 0o755,
                Kind::Directory => 0o700,
                _ => 0o600,
            };
            Inode {
                size: full_size,
                blocks: tally.blocks,
                xattr_names: tally.xattr_names,
                ..Inode::new(ino, kind, mode, Owner::default(), Ino::ROOT)
            }
        });
        if kind == Kind::Symlink && !tally.take_value(0, inode.size as usize) {
            let fix = Fix::Remove(Key::inode(ino));
            self.faults.mend(Finding::Symlink { ino }, fix);
            return None;
        }
        self.mend_xattrs(tally, &mut inode);
        if inode.blocks != tally.blocks {
            self.faults.note(Finding::BlockCount {
                ino,
                expected: std::mem::replace(&mut inode.blocks, tally.blocks),
                actual: tally.blocks,
            });
        }
        if inode.size < tally.least_size {
            self.faults.note(Finding::Size { ino });
            inode.size = full_size;
        }
        if tally.straddles_sweep {
            self.faults.note(Finding::Unfinished { ino });
            inode.sweep = None;
        }
        Some(inode)
    }

    fn mend_xattrs(&mut self, tally: &mut Tally, inode: &mut Inode) {
        let ino = inode.ino;
        let mut broken = Vec::new();
        for (slot, (len, listed)) in std::mem::take(&mut tally.xattrs) {
            if !tally.take_value(slot, len) {
                tally.xattr_names -= listed;
                broken.push(Key::new(ino, tag::XATTR, slot));
            }
        }
        broken.extend(tally.chunks.keys().map(|at| Key::new(ino, tag::CHUNK, *at)));
        if !broken.is_empty() || inode.xattr_names != tally.xattr_names {
            self.faults.note(Finding::Xattrs { ino });
            if self.has_acls && tally.xattr_names < inode.xattr_names {
                // What is lost may be a list that kept someone out.
                inode.mode &= !0o077;
            }
            inode.xattr_names = tally.xattr_names;
        }
        self.faults
            .fixes
            .extend(broken.into_iter().map(Fix::Remove));
    }
}
