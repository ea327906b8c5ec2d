//! Which bytes of a file are known here. Where it has no extent, it is as at the source.

use std::ops::Range;

use jbod_source::Result;
use serde::{Deserialize, Serialize};

use super::Tree;
use super::records::{Coverage, FETCHED, Id, Node, Time};
use jbod_write_later_store::disk::SEGMENT;
use jbod_write_later_store::log::Hold;
use jbod_write_later_store::transaction::{Table, number};

/// Small writes in a row make one extent of up to this length.
const LONGEST_JOINED: u64 = 256 << 10;

/// A row, under the node and the extent's end.
#[derive(Serialize, Deserialize)]
struct StoredExtent {
    len: u64,
    address: Option<u64>,
    edit: u64,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Extent {
    pub range: Range<u64>,
    /// Where its bytes are in the log. `None` is a hole.
    pub address: Option<u64>,
    pub edit: u64,
}

/// Part or all of a file as it was at one moment, whatever is written to it later.
pub struct Snapshot {
    pub node: Node,
    pub extents: Vec<Extent>,
    _hold: Hold,
}

impl Extent {
    pub fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The part of it in `range`.
    pub fn within(&self, range: &Range<u64>) -> Option<Self> {
        let range = self.range.start.max(range.start)..self.range.end.min(range.end);
        (!range.is_empty()).then(|| Self {
            address: self.address.map(|it| it + (range.start - self.range.start)),
            range,
            edit: self.edit,
        })
    }

    fn in_log(&self) -> Option<Range<u64>> {
        self.address.map(|it| it..it + self.len())
    }

    fn count(&self, node: &mut Node, apply: fn(u64, u64) -> u64) {
        let stored = self.address.map_or(0, |_| self.len());
        let sums = &mut node.coverage;
        (sums.known, sums.stored) = (apply(sums.known, self.len()), apply(sums.stored, stored));
        if self.edit > node.sent_edits {
            sums.unsent_known = apply(sums.unsent_known, self.len());
            sums.unsent_stored = apply(sums.unsent_stored, stored);
        }
    }
}

/// The parts of `range` that none of `extents` has.
pub fn gaps(extents: &[Extent], range: Range<u64>) -> Vec<Range<u64>> {
    let (mut gaps, mut at) = (vec![], range.start);
    for extent in extents.iter().filter_map(|it| it.within(&range)) {
        gaps.push(at..extent.range.start);
        at = extent.range.end;
    }
    gaps.push(at..range.end);
    gaps.retain(|it| !it.is_empty());
    gaps
}

impl Snapshot {
    /// The extents that reach into `range`.
    pub fn overlapping(&self, range: &Range<u64>) -> &[Extent] {
        let start = self
            .extents
            .partition_point(|it| it.range.end <= range.start);
        let end = self
            .extents
            .partition_point(|it| it.range.start < range.end);
        &self.extents[start..end.max(start)]
    }

    pub fn unsent(&self) -> impl Iterator<Item = &Extent> {
        self.extents
            .iter()
            .filter(|it| it.edit > self.node.sent_edits)
    }
}

impl Tree<'_, '_> {
    /// The first `limit` extents that end after `offset`.
    pub fn extents_after(&mut self, id: Id, offset: u64, limit: usize) -> Result<Vec<Extent>> {
        let from = Table::Extents.key(&[id.0, offset.saturating_add(1)]);
        let rows = self
            .rows
            .rows_from(&Table::Extents.key(&[id.0]), &from, limit)?;
        let extents = rows
            .into_iter()
            .map(|(key, StoredExtent { len, address, edit })| {
                let end = number(&key, 1);
                let range = end.saturating_sub(len)..end;
                Extent {
                    range,
                    address,
                    edit,
                }
            });
        Ok(extents.collect())
    }

    /// The extents that reach into `range`.
    fn extents(&mut self, id: Id, node: &Node, range: Range<u64>) -> Result<Vec<Extent>> {
        let (mut found, mut at, mut limit) = (vec![], range.start, 2);
        while at < range.end && node.coverage.known > 0 {
            let batch = self.extents_after(id, at, limit)?;
            at = batch.get(limit - 1).map_or(u64::MAX, |it| it.range.end);
            found.extend(batch.into_iter().filter(|it| it.range.start < range.end));
            limit = (limit * 4).min(1024);
        }
        Ok(found)
    }

    pub fn snapshot(&mut self, id: Id, range: Range<u64>) -> Result<Snapshot> {
        let node = self.node(id)?;
        let extents = self.extents(id, &node, range)?;
        let _hold = self
            .rows
            .hold(extents.iter().filter_map(Extent::in_log).collect());
        Ok(Snapshot {
            node,
            extents,
            _hold,
        })
    }

    fn insert_extent(&mut self, id: Id, node: &mut Node, extent: Extent) -> Result<()> {
        extent.count(node, u64::saturating_add);
        let (len, address, edit) = (extent.len(), extent.address, extent.edit);
        let key = Table::Extents.key(&[id.0, extent.range.end]);
        self.rows.put(key, &StoredExtent { len, address, edit })
    }

    fn remove_extent(&mut self, id: Id, node: &mut Node, extent: &Extent) {
        extent.count(node, u64::saturating_sub);
        self.rows
            .remove(Table::Extents.key(&[id.0, extent.range.end]));
    }

    /// Leaves `range` without extents.
    fn clear(&mut self, id: Id, node: &mut Node, range: Range<u64>) -> Result<()> {
        for extent in self.extents(id, node, range.clone())? {
            self.remove_extent(id, node, &extent);
            if let Some(freed) = extent.within(&range).and_then(|it| it.in_log()) {
                self.rows.free(freed)?;
            }
            for rest in [0..range.start, range.end..u64::MAX] {
                if let Some(rest) = extent.within(&rest) {
                    self.insert_extent(id, node, rest)?;
                }
            }
        }
        Ok(())
    }

    /// Puts `data` where there is no extent.
    fn place(
        &mut self,
        id: Id,
        node: &mut Node,
        mut offset: u64,
        mut data: &[u8],
        edit: u64,
    ) -> Result<()> {
        while !data.is_empty() {
            let stored = self.rows.append(data)?;
            let len = stored.end - stored.start;
            let mut extent = Extent {
                range: offset..offset + len,
                address: Some(stored.start),
                edit,
            };
            let before = match offset > 0 && stored.start % SEGMENT != 0 {
                true => self
                    .rows
                    .get::<StoredExtent>(&Table::Extents.key(&[id.0, offset]))?,
                false => None,
            };
            if let Some(StoredExtent {
                len: first,
                address: Some(address),
                edit: earlier,
            }) = before
                && address + first == stored.start
                && first + len <= LONGEST_JOINED
                && (earlier > node.sent_edits) == (edit > node.sent_edits)
            {
                let before = Extent {
                    range: offset - first..offset,
                    address: Some(address),
                    edit: earlier,
                };
                self.remove_extent(id, node, &before);
                (extent.range.start, extent.address) = (before.range.start, before.address);
                extent.edit = edit.max(earlier);
            }
            self.insert_extent(id, node, extent)?;
            (offset, data) = (offset + len, &data[len as usize..]);
        }
        Ok(())
    }

    fn place_hole(&mut self, id: Id, node: &mut Node, range: Range<u64>, edit: u64) -> Result<()> {
        match range.is_empty() {
            true => Ok(()),
            false => self.insert_extent(
                id,
                node,
                Extent {
                    range,
                    address: None,
                    edit,
                },
            ),
        }
    }

    /// Runs a change of extents, which keeps the node's sums.
    fn with_node(
        &mut self,
        id: Id,
        work: impl FnOnce(&mut Self, &mut Node) -> Result<()>,
    ) -> Result<()> {
        let mut node = self.node(id)?;
        work(self, &mut node)?;
        self.edit(id, |it| *it = node)
    }

    /// An application's change of content, which leaves the file at least `end` long.
    fn edit_content(
        &mut self,
        id: Id,
        end: u64,
        work: impl FnOnce(&mut Self, &mut Node) -> Result<()>,
    ) -> Result<()> {
        self.with_node(id, |tree, node| {
            node.edits += 1;
            work(tree, node)?;
            node.size = node.size.max(end);
            node.modified = Time::now();
            node.renew_version();
            Ok(())
        })?;
        self.change(id, |node| node.changed = node.modified)
    }

    pub fn write(&mut self, id: Id, offset: u64, data: &[u8]) -> Result<()> {
        let end = offset + data.len() as u64;
        self.edit_content(id, end, |tree, node| {
            tree.clear(id, node, offset..end.min(node.size))?;
            tree.place_hole(id, node, node.size..offset, node.edits)?;
            tree.place(id, node, offset, data, node.edits)
        })
    }

    pub fn resize(&mut self, id: Id, size: u64) -> Result<()> {
        self.edit_content(id, 0, |tree, node| {
            tree.clear(id, node, size..node.size)?;
            tree.place_hole(id, node, node.size..size, node.edits)?;
            node.size = size;
            Ok(())
        })
    }

    /// Makes a hole of what the file has of `range`.
    pub fn punch(&mut self, id: Id, range: Range<u64>) -> Result<()> {
        self.edit_content(id, 0, |tree, node| {
            let range = range.start..range.end.min(node.size);
            tree.clear(id, node, range.clone())?;
            tree.place_hole(id, node, range, node.edits)
        })
    }

    /// Keeps what the source has at `offset`, wherever nothing is known yet. If it `is_theirs`,
    /// and so of another version, it counts as written here.
    pub fn fill(&mut self, id: Id, offset: u64, data: &[u8], is_theirs: bool) -> Result<()> {
        self.with_node(id, |tree, node| {
            let edit = if is_theirs { node.edits } else { FETCHED };
            if is_theirs {
                node.renew_version();
            }
            let range = offset..node.size.min(offset + data.len() as u64);
            for gap in gaps(&tree.extents(id, node, range.clone())?, range) {
                let part = &data[(gap.start - offset) as usize..(gap.end - offset) as usize];
                match part.iter().all(|&it| it == 0) {
                    true => tree.place_hole(id, node, gap, edit)?,
                    false => tree.place(id, node, gap.start, part, edit)?,
                }
            }
            Ok(())
        })
    }

    /// Makes holes of all that is not known, and has the whole file count as unsent.
    pub fn unsend(&mut self, id: Id) -> Result<()> {
        self.with_node(id, |tree, node| {
            for gap in gaps(&tree.extents(id, node, 0..u64::MAX)?, 0..node.size) {
                tree.place_hole(id, node, gap, FETCHED)?;
                node.renew_version();
            }
            Ok(())
        })?;
        self.mark_sent(id, 0)
    }

    /// Takes note that the source has the content as it was after `edits` changes.
    pub fn mark_sent(&mut self, id: Id, edits: u64) -> Result<()> {
        self.with_node(id, |tree, node| {
            let extents = tree.extents(id, node, 0..u64::MAX)?;
            (node.sent_edits, node.coverage) = (edits, Coverage::default());
            extents
                .iter()
                .for_each(|it| it.count(node, u64::saturating_add));
            Ok(())
        })
    }

    pub fn drop_extents(&mut self, id: Id, goes: impl Fn(&Node, &Extent) -> bool) -> Result<()> {
        self.with_node(id, |tree, node| {
            for extent in tree.extents(id, node, 0..u64::MAX)? {
                if goes(node, &extent) {
                    tree.remove_extent(id, node, &extent);
                    extent.in_log().map_or(Ok(()), |it| tree.rows.free(it))?;
                }
            }
            Ok(())
        })
    }

    /// Gives `to`, which has no extents, those of `from`.
    pub fn move_extents(&mut self, from: Id, to: Id) -> Result<()> {
        let mut extents = vec![];
        self.with_node(from, |tree, node| {
            extents = tree.extents(from, node, 0..u64::MAX)?;
            extents
                .iter()
                .for_each(|it| tree.remove_extent(from, node, it));
            Ok(())
        })?;
        self.with_node(to, |tree, node| {
            extents
                .into_iter()
                .try_for_each(|it| tree.insert_extent(to, node, it))
        })
    }
}
