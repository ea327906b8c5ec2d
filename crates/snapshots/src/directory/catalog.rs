//! Which snapshots there are, and the numbers of their nodes.
//!
//! ```text
//!  63  62  61 ........ 32  31 ............ 0
//!   0   1  range           low half of the node's number within its snapshot
//! ```
//!
//! The live tree's numbers lie under 2^62. A *range* stands for one snapshot and one high half, and
//! is never given out twice. So no two files share a number, and nothing is kept for each node.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use jbod_source::{Attributes, Content, Errno, FileId, NodeId, Result, Version};
use rustc_hash::FxHashMap;

use crate::Snapshot;

const FIRST_NODE: u64 = 1 << 62;
const RANGES: u64 = 1 << 30;

/// `.snapshots` itself, which has range 0 to itself.
pub(super) const TOP: NodeId = NodeId(FIRST_NODE);

pub(super) fn is_live(node: NodeId) -> bool {
    node < TOP
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Range(u64);

impl Range {
    fn of(node: NodeId) -> Self {
        Self(node.0.wrapping_sub(FIRST_NODE) >> 32)
    }

    fn node(self, inner: NodeId) -> NodeId {
        NodeId(FIRST_NODE + (self.0 << 32) + u64::from(inner.0 as u32))
    }
}

/// A snapshot that has its numbers.
pub(super) struct Member {
    pub snapshot: Snapshot,
    /// Of the nodes whose high half is 0, its root among them.
    first: Range,
    /// So that listing `.snapshots` again opens nothing.
    pub root_attributes: OnceLock<Attributes>,
    /// The kernel's, to the nodes beneath its root.
    references: AtomicU64,
}

impl Member {
    pub fn root(&self) -> NodeId {
        self.first.node(NodeId::ROOT)
    }

    /// Where a listing goes on after it. Later snapshots have higher ones, and 1 and 2 are the dots'.
    pub fn cookie(&self) -> u64 {
        self.first.0 + 2
    }

    pub fn references(&self) -> u64 {
        self.references.load(Ordering::Relaxed)
    }

    pub fn add_reference(&self) {
        self.references.fetch_add(1, Ordering::Relaxed);
    }

    pub fn forget(&self, references: u64) {
        self.references.fetch_sub(references, Ordering::Relaxed);
    }

    /// The same in every mount, so that the disk cache serves it again. A live file's id has a high
    /// half of 0.
    pub fn content(&self, inner: NodeId, size: u64) -> Content {
        let id = self.snapshot.id;
        let high = ((id >> 64) as u64 ^ id as u64) | 1 << 63;
        Content {
            file: FileId(u128::from(high) << 64 | u128::from(inner.0)),
            version: Version(id),
            size,
        }
    }
}

pub(super) struct Catalog {
    listed: Vec<Snapshot>,
    by_name: FxHashMap<String, Arc<Member>>,
    /// Each with the high half that it stands for.
    ranges: BTreeMap<Range, (Arc<Member>, u64)>,
    /// By a snapshot's first range and a high half other than 0.
    further_ranges: FxHashMap<(Range, u64), Range>,
    last_range: Range,
    /// Differs for each state of the list, which is how the kernel knows to list it again.
    pub modified: SystemTime,
}

impl Catalog {
    pub fn new() -> Self {
        Self {
            listed: Vec::new(),
            by_name: FxHashMap::default(),
            ranges: BTreeMap::new(),
            further_ranges: FxHashMap::default(),
            last_range: Range::of(TOP),
            modified: SystemTime::now(),
        }
    }

    /// Takes note of what there is now, and returns those that have gone.
    pub fn update(&mut self, listed: Vec<Snapshot>) -> Result<Vec<Arc<Member>>> {
        if listed == self.listed {
            return Ok(Vec::new());
        }
        self.modified = SystemTime::now().max(self.modified + Duration::from_nanos(1));
        let present = FxHashMap::from_iter(listed.iter().map(|it| (&it.name, it.id)));
        let is_present = |it: &Member| present.get(&it.snapshot.name) == Some(&it.snapshot.id);
        let gone = self.by_name.extract_if(|_, member| !is_present(member));
        let gone = gone.map(|(_, member)| member).collect();
        self.ranges.retain(|_, (member, _)| is_present(member));
        (self.further_ranges).retain(|_, range| self.ranges.contains_key(range));
        for snapshot in &listed {
            if !self.by_name.contains_key(&snapshot.name) {
                let member = Arc::new(Member {
                    snapshot: snapshot.clone(),
                    first: self.new_range()?,
                    root_attributes: OnceLock::new(),
                    references: AtomicU64::new(0),
                });
                self.ranges.insert(member.first, (member.clone(), 0));
                self.by_name.insert(snapshot.name.clone(), member);
            }
        }
        self.listed = listed;
        Ok(gone)
    }

    pub fn named(&self, name: &OsStr) -> Option<Arc<Member>> {
        self.by_name.get(name.to_str()?).cloned()
    }

    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    /// Those that follow `cookie` in a listing.
    pub fn after(&self, cookie: u64) -> impl Iterator<Item = &Arc<Member>> {
        let ranges = self.ranges.range(Range(cookie.saturating_sub(1))..);
        ranges.filter_map(|(_, (member, high))| (*high == 0).then_some(member))
    }

    /// The snapshot that has `node`, and its number there. `ESTALE` if it has been destroyed.
    pub fn locate(&self, node: NodeId) -> Result<(Arc<Member>, NodeId)> {
        let (member, high) = self.ranges.get(&Range::of(node)).ok_or(Errno::STALE)?;
        let inner = NodeId(high << 32 | u64::from(node.0 as u32));
        Ok((member.clone(), inner))
    }

    /// The reverse of [`locate`](Self::locate).
    pub fn number(&mut self, member: &Arc<Member>, inner: NodeId) -> Result<NodeId> {
        let high = inner.0 >> 32;
        if high == 0 {
            return Ok(member.first.node(inner));
        }
        if let Some(range) = self.further_ranges.get(&(member.first, high)) {
            return Ok(range.node(inner));
        }
        self.locate(member.root())?;
        let range = self.new_range()?;
        self.further_ranges.insert((member.first, high), range);
        self.ranges.insert(range, (member.clone(), high));
        Ok(range.node(inner))
    }

    fn new_range(&mut self) -> Result<Range> {
        let next = self.last_range.0 + 1;
        if next == RANGES {
            return Err(Errno::OVERFLOW);
        }
        self.last_range = Range(next);
        Ok(self.last_range)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn snapshot(name: &str, id: u128) -> Snapshot {
        Snapshot {
            name: name.into(),
            id,
            created: SystemTime::UNIX_EPOCH,
            scheduled: false,
        }
    }

    #[test]
    fn no_two_files_share_a_number_or_an_id_however_high_their_own_numbers() {
        let mut catalog = Catalog::new();
        let both = vec![snapshot("a", 0), snapshot("b", 1)];
        catalog.update(both).unwrap();
        let inners = [1, 2, u32::MAX.into(), 1 << 32, (1 << 32) + 1, (1 << 62) - 1].map(NodeId);
        let mut nodes = BTreeSet::from_iter(inners.into_iter().chain([TOP]));
        let mut files = BTreeSet::from(inners.map(|it| FileId(it.0.into())));
        for name in ["a", "b"] {
            let member = catalog.named(name.as_ref()).unwrap();
            for inner in inners {
                let node = catalog.number(&member, inner).unwrap();
                assert!(!is_live(node) && node.0 < 1 << 63 && nodes.insert(node));
                assert!(files.insert(member.content(inner, 0).file));
                assert_eq!(catalog.number(&member, inner), Ok(node));
                let (found, within) = catalog.locate(node).unwrap();
                assert_eq!((&*found.snapshot.name, within), (name, inner));
            }
        }
        assert_eq!(catalog.after(0).count(), 2);
    }

    #[test]
    fn a_name_that_is_used_again_gets_new_numbers_and_the_old_ones_are_stale() {
        let mut catalog = Catalog::new();
        catalog.update(vec![snapshot("a", 1)]).unwrap();
        let (old, modified) = (catalog.named("a".as_ref()).unwrap(), catalog.modified);
        let far = catalog.number(&old, NodeId(1 << 40)).unwrap();
        assert_eq!(catalog.update(vec![snapshot("a", 2)]).unwrap().len(), 1);
        assert_ne!(catalog.named("a".as_ref()).unwrap().root(), old.root());
        assert!(catalog.modified > modified);
        for node in [old.root(), far] {
            assert_eq!(catalog.locate(node).err(), Some(Errno::STALE));
        }
        assert_eq!(catalog.number(&old, NodeId(1 << 40)), Err(Errno::STALE));
    }

    #[test]
    fn a_listing_goes_on_in_the_right_place_after_a_change() {
        let mut catalog = Catalog::new();
        let [a, b, c, d] = [("a", 1), ("b", 2), ("c", 3), ("d", 4)].map(|it| snapshot(it.0, it.1));
        catalog.update(vec![a, b, c.clone()]).unwrap();
        let cookie = catalog.after(2).nth(1).unwrap().cookie();
        catalog.update(vec![c, d]).unwrap();
        let rest = Vec::from_iter(catalog.after(cookie).map(|it| &it.snapshot.name));
        assert_eq!(rest, ["c", "d"]);
    }
}
