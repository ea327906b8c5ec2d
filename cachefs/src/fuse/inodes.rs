//! What the kernel may hold of each node, beyond what the source has been told.

use jbod_source::{NodeId, OFlags};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

/// Has an entry only for a node of which there is something to say.
#[derive(Default)]
pub(crate) struct Inodes(Mutex<FxHashMap<NodeId, Inode>>);

#[derive(Default, PartialEq)]
struct Inode {
    /// Handles that can write.
    writers: usize,
    /// Those of them that can read too, as a shared mapping needs.
    mappers: usize,
    /// A hole has to be read into the page cache before a mapping can fill it.
    was_paged_in: bool,
    /// References that the kernel did not get from the source.
    extra_references: u64,
}

impl Inodes {
    pub(super) fn opened(&self, node: NodeId, mode: OFlags) {
        self.count(node, mode, |count| *count += 1);
    }

    pub(super) fn released(&self, node: NodeId, mode: OFlags) {
        self.count(node, mode, |count| *count -= 1);
    }

    pub(super) fn paged_in(&self, node: NodeId) {
        self.0.lock().entry(node).or_default().was_paged_in = true;
    }

    pub(super) fn evicted(&self, node: NodeId) {
        // The kernel may have looked it up and opened it again since.
        self.update(node, |inode| inode.was_paged_in &= inode.writers > 0);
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

    pub(super) fn is_open_for_writing(&self, node: NodeId) -> bool {
        self.0.lock().get(&node).is_some_and(|it| it.writers > 0)
    }

    pub(super) fn is_mappable(&self, node: NodeId) -> bool {
        self.0.lock().get(&node).is_some_and(|it| it.mappers > 0)
    }

    pub(super) fn may_have_dirty_holes(&self, node: NodeId) -> bool {
        let inodes = self.0.lock();
        let inode = inodes.get(&node);
        inode.is_some_and(|it| it.mappers > 0 && it.was_paged_in)
    }

    /// The files of which the kernel may hold dirty pages.
    pub fn mappable(&self) -> Vec<NodeId> {
        let inodes = self.0.lock();
        let mappable = inodes.iter().filter(|(_, it)| it.mappers > 0);
        mappable.map(|(&node, _)| node).collect()
    }

    fn count(&self, node: NodeId, mode: OFlags, step: impl Fn(&mut usize)) {
        if mode.intersects(OFlags::RWMODE) {
            self.update(node, |inode| {
                step(&mut inode.writers);
                if mode & OFlags::RWMODE == OFlags::RDWR {
                    step(&mut inode.mappers);
                }
            });
        }
    }

    fn update<T>(&self, node: NodeId, change: impl FnOnce(&mut Inode) -> T) -> T {
        let mut inodes = self.0.lock();
        let inode = inodes.entry(node).or_default();
        let result = change(inode);
        if *inode == Inode::default() {
            inodes.remove(&node);
        }
        result
    }
}
