//! What the kernel may hold of each node, beyond what the source has been told.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use jbod_source::{Caller, Entry, NodeId, OFlags};
use parking_lot::Mutex;

use super::shared::Pages;

/// A listing is worth renewing once one in so many of its files has outdated attributes.
const OUTDATED_ONE_IN: u32 = 8;

#[derive(Default)]
pub(crate) struct Inodes {
    /// Has an entry only for a node of which there is something to say. A B-tree gives its memory
    /// back as the kernel forgets them.
    known: Mutex<BTreeMap<NodeId, Inode>>,
    /// Opens do not reach us, so any file of which the kernel has pages may be mapped.
    misses_opens: AtomicBool,
    is_read_only: AtomicBool,
}

#[derive(Default, PartialEq)]
struct Inode {
    /// Handles that can write.
    writers: u32,
    /// Those of them that can read too, as a shared mapping needs.
    mappers: u32,
    /// All the kernel's references, where they are counted.
    references: u64,
    /// References that the kernel did not get from the source.
    extra_references: u64,
    cached: Cached,
}

/// What ends when the kernel drops the node.
#[derive(Default, PartialEq)]
struct Cached {
    /// A hole has to be read into the page cache before a mapping can fill it.
    was_paged_in: bool,
    was_written: bool,
    /// Only on a shared mount.
    pages: Option<Box<Pages>>,
    /// The kernel may trust attributes by which the file is all hole.
    was_shown_as_hole: bool,
    /// The directory in whose listing the kernel was last shown it.
    listed_in: Option<NodeId>,
    listing: Option<Listing>,
    /// The thread that has just removed its capabilities.
    lost_capabilities_to: Option<u32>,
}

/// Of a directory, since it was last listed from its start.
#[derive(Default, PartialEq)]
struct Listing {
    entries: u32,
    outdated: u32,
}

/// What follows from the first read of a file into the page cache.
pub(super) struct FirstRead {
    pub was_shown_as_hole: bool,
    pub listed_in: Option<NodeId>,
}

impl Inodes {
    pub(super) fn miss_opens(&self) {
        self.misses_opens.store(true, Ordering::Relaxed);
    }

    /// No mapping can change a file of a read-only mount.
    pub fn set_read_only(&self, is_read_only: bool) {
        self.is_read_only.store(is_read_only, Ordering::Relaxed);
    }

    pub(super) fn opened(&self, node: NodeId, mode: OFlags) {
        self.count(node, mode, |count| *count += 1);
    }

    pub(super) fn released(&self, node: NodeId, mode: OFlags) {
        self.count(node, mode, |count| *count -= 1);
    }

    pub(super) fn paged_in(&self, node: NodeId) -> Option<FirstRead> {
        self.update(node, |Inode { cached, .. }| {
            let is_first = !std::mem::replace(&mut cached.was_paged_in, true);
            is_first.then_some(FirstRead {
                was_shown_as_hole: cached.was_shown_as_hole,
                listed_in: cached.listed_in,
            })
        })
    }

    /// For a node that the kernel does not have, nothing is kept.
    pub(super) fn pages<T>(&self, node: NodeId, change: impl FnOnce(&mut Pages) -> T) -> T {
        match self.known.lock().get_mut(&node) {
            Some(inode) => change(inode.cached.pages.get_or_insert_default()),
            None => change(&mut Pages::default()),
        }
    }

    pub(super) fn is_referenced(&self, node: NodeId) -> bool {
        self.look(node, |inode| inode.references > 0)
    }

    pub(super) fn written(&self, node: NodeId) {
        self.update(node, |inode| inode.cached.was_written = true);
    }

    /// Call it before the kernel gets the reference. Then a node is known to have been dropped
    /// when none is left, in whatever order requests are served.
    pub(super) fn granted(&self, node: NodeId) {
        self.update(node, |inode| inode.references += 1);
    }

    /// Tells whether the kernel has no reference left, as far as they are counted.
    pub(super) fn forgotten(&self, node: NodeId, references: u64) -> bool {
        self.update(node, |inode| {
            inode.references = inode.references.saturating_sub(references);
            // Where they are not, the kernel may have looked it up and opened it again since.
            if inode.references == 0 && inode.writers == 0 {
                inode.cached = Cached::default();
            }
            inode.references == 0
        })
    }

    pub(super) fn add_reference(&self, node: NodeId) {
        self.update(node, |inode| inode.extra_references += 1);
    }

    /// Returns how many of the `references` are the source's.
    pub(super) fn drop_references(&self, node: NodeId, references: u64) -> u64 {
        self.update(node, |inode| {
            let extra = inode.extra_references.min(references);
            inode.extra_references -= extra;
            references - extra
        })
    }

    pub(super) fn listed<'a>(
        &self,
        directory: NodeId,
        cookie: u64,
        entries: impl Iterator<Item = &'a Entry>,
    ) {
        let (mut known, mut count) = (self.known.lock(), 0);
        for entry in entries.filter(|entry| !entry.is_dot()) {
            known.entry(entry.node).or_default().cached.listed_in = Some(directory);
            count += 1;
        }
        let cached = &mut known.entry(directory).or_default().cached;
        let listing = cached.listing.get_or_insert_default();
        if cookie == 0 {
            *listing = Listing::default();
        }
        listing.entries = listing.entries.saturating_add(count);
    }

    /// Tells whether the kernel may have a listing of the directory, which it is now to drop.
    pub(super) fn take_listing(&self, directory: NodeId) -> bool {
        self.look(directory, |inode| inode.cached.listing.take().is_some())
    }

    /// Counts one more file with outdated attributes, and tells whether the listing should now go.
    pub(super) fn count_outdated(&self, directory: NodeId) -> bool {
        self.look(directory, |inode| {
            inode.cached.listing.as_mut().is_some_and(|listing| {
                listing.outdated = listing.outdated.saturating_add(1);
                // A listing takes three requests.
                listing.outdated == (listing.entries / OUTDATED_ONE_IN).max(4)
            })
        })
    }

    pub(super) fn lost_capabilities(&self, node: NodeId, to: Caller) {
        self.update(node, |it| it.cached.lost_capabilities_to = Some(to.pid));
    }

    pub(super) fn take_loss_of_capabilities(&self, node: NodeId, to: Caller) -> bool {
        self.look(node, |it| {
            it.cached.lost_capabilities_to.take() == Some(to.pid)
        })
    }

    pub(super) fn is_open_for_writing(&self, node: NodeId) -> bool {
        self.look(node, |inode| inode.writers > 0)
    }

    pub(super) fn has_pages(&self, node: NodeId) -> bool {
        self.look(node, |inode| inode.has_pages())
    }

    /// Takes note that the file is shown as all hole, and tells whether a mapping could change
    /// that without a word to us.
    pub(super) fn show_as_hole(&self, node: NodeId) -> bool {
        if !self.misses_opens() {
            return self.look(node, |inode| inode.mappers > 0);
        }
        self.update(node, |inode| {
            inode.cached.was_shown_as_hole = true;
            inode.cached.was_paged_in
        })
    }

    pub(super) fn may_have_dirty_holes(&self, node: NodeId) -> bool {
        self.look(node, |it| self.is_mappable(it) && it.cached.was_paged_in)
    }

    /// The files of which the kernel may hold dirty pages.
    pub fn mappable(&self) -> Vec<NodeId> {
        let known = self.known.lock();
        let mappable = known.iter().filter(|(_, it)| self.is_mappable(it));
        mappable.map(|(&node, _)| node).collect()
    }

    fn misses_opens(&self) -> bool {
        self.misses_opens.load(Ordering::Relaxed) && !self.is_read_only.load(Ordering::Relaxed)
    }

    fn is_mappable(&self, inode: &Inode) -> bool {
        inode.mappers > 0 || (self.misses_opens() && inode.has_pages())
    }

    fn count(&self, node: NodeId, mode: OFlags, step: impl Fn(&mut u32)) {
        if mode.intersects(OFlags::RWMODE) {
            self.update(node, |inode| {
                step(&mut inode.writers);
                if mode & OFlags::RWMODE == OFlags::RDWR {
                    step(&mut inode.mappers);
                }
            });
        }
    }

    /// `false` for a node that has no entry.
    fn look(&self, node: NodeId, ask: impl FnOnce(&mut Inode) -> bool) -> bool {
        self.known.lock().get_mut(&node).is_some_and(ask)
    }

    fn update<T>(&self, node: NodeId, change: impl FnOnce(&mut Inode) -> T) -> T {
        let mut known = self.known.lock();
        let inode = known.entry(node).or_default();
        let result = change(inode);
        if *inode == Inode::default() {
            known.remove(&node);
        }
        result
    }
}

impl Inode {
    fn has_pages(&self) -> bool {
        self.cached.was_paged_in || self.cached.was_written
    }
}
