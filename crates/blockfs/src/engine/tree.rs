//! The B+tree that holds every item. Removing never allocates, and each descent checks levels and
//! key ranges, so no stored tree can make a search loop or go backwards.

use super::{Step, Txn};
use crate::layout::block::BlockNo;
use crate::layout::item::{Key, tag};
use crate::layout::node::{Bounds, CAPACITY, MAX_LEVEL, Node, SLOT};
use crate::{Error, Part};

/// An item that has been found. It shows the tree as it was then.
pub struct Item {
    leaf: Frame,
}

impl Item {
    pub fn key(&self) -> Key {
        self.leaf.node.key(self.leaf.index)
    }

    pub fn value(&self) -> &[u8] {
        self.leaf.node.value(self.leaf.index)
    }
}

/// A node on the way down, and the slot that the way takes in it.
struct Frame {
    at: BlockNo,
    node: Node,
    bounds: Bounds,
    index: usize,
}

impl Txn<'_> {
    pub fn get(&mut self, key: Key) -> Step<Option<Item>> {
        let (leaf, found) = self.descend(key, drop)?;
        Ok(found.then_some(Item { leaf }))
    }

    /// The first item from `first` to `last`, both included.
    pub fn seek(&mut self, first: Key, last: Key) -> Step<Option<Item>> {
        let (leaf, _) = self.descend(first, drop)?;
        self.item_at_or_after(leaf, last)
    }

    /// The item after `item`, if it is not after `last`. The tree must not have changed since.
    pub fn next(&mut self, item: Item, last: Key) -> Step<Option<Item>> {
        let mut leaf = item.leaf;
        leaf.index += 1;
        self.item_at_or_after(leaf, last)
    }

    /// Inserts or replaces an item.
    pub fn put(&mut self, key: Key, value: &[u8]) -> Step<()> {
        let mut path = Vec::new();
        let (mut leaf, found) = self.descend(key, |frame| path.push(frame))?;
        if found && leaf.node.value(leaf.index).len() == value.len() {
            leaf.node.overwrite(leaf.index, value);
            self.write(leaf.at, leaf.node.0);
            return Ok(());
        }
        if found {
            leaf.node.remove(leaf.index);
        }
        let mut level = 0;
        let mut split = self.insert(leaf, key, value)?;
        while let Some((least, right)) = split {
            level += 1;
            let Some(mut parent) = path.pop() else {
                return self.add_root(level, least, right);
            };
            parent.index += 1;
            split = self.insert(parent, least, &right.0.to_le_bytes())?;
        }
        Ok(())
    }

    /// Removes an item, if it is there.
    pub fn remove(&mut self, key: Key) -> Step<()> {
        let mut path = Vec::new();
        let (mut frame, found) = self.descend(key, |frame| path.push(frame))?;
        if !found {
            return Ok(());
        }
        frame.node.remove(frame.index);
        while let Some(mut parent) = path.pop() {
            let Some(gone) = self.shrink(frame, &parent)? else {
                return Ok(());
            };
            parent.node.remove(gone);
            frame = parent;
        }
        while !frame.node.is_leaf() && frame.node.len() == 1 {
            self.drop_block(frame.at)?;
            frame = self.child(&frame, 0)?;
        }
        if frame.node.len() == 0 {
            frame.node = Node::build(0, []);
        }
        self.totals.root = frame.at;
        self.write(frame.at, frame.node.0);
        Ok(())
    }

    /// Goes down to where `key` is or would be, and says whether it is there.
    fn descend(&mut self, key: Key, mut passed: impl FnMut(Frame)) -> Step<(Frame, bool)> {
        let at = self.totals.root;
        let mut frame = Frame {
            at,
            node: Node(self.read(at)?),
            bounds: Bounds::ALL,
            index: 0,
        };
        loop {
            let place = frame.node.search(key);
            if frame.node.is_leaf() {
                frame.index = place.unwrap_or_else(|index| index);
                return Ok((frame, place.is_ok()));
            }
            frame.index = place.unwrap_or_else(|index| index - 1);
            let child = self.child(&frame, frame.index)?;
            passed(std::mem::replace(&mut frame, child));
        }
    }

    fn child(&mut self, parent: &Frame, index: usize) -> Step<Frame> {
        let at = parent.node.child(index);
        let node = Node(self.read(at)?);
        let bounds = parent.node.child_bounds(index, parent.bounds);
        if !node.fits_under(parent.node.level(), bounds) {
            return Err(Part::Block(at.0).into());
        }
        Ok(Frame {
            at,
            node,
            bounds,
            index: 0,
        })
    }

    /// The item at the leaf's index, or the first of the next leaf.
    fn item_at_or_after(&mut self, mut leaf: Frame, last: Key) -> Step<Option<Item>> {
        while leaf.index == leaf.node.len() {
            match leaf.bounds.high {
                Some(next) if next <= last => leaf = self.descend(next, drop)?.0,
                _ => return Ok(None),
            }
        }
        Ok(Some(Item { leaf }).filter(|item| item.key() <= last))
    }

    /// Inserts at the frame's index. After a split, gives the new node and its least key.
    fn insert(&mut self, mut frame: Frame, key: Key, value: &[u8]) -> Step<Option<(Key, BlockNo)>> {
        if frame.node.used() + SLOT + value.len() <= CAPACITY {
            frame.node.insert(frame.index, key, value);
            self.write(frame.at, frame.node.0);
            return Ok(None);
        }
        let mut items: Vec<_> = frame.node.items().collect();
        items.insert(frame.index, (key, value));
        // Where keys arrive in rising order, an even split would leave every node half empty.
        let at_the_end = frame.bounds.high.is_none() && frame.index == frame.node.len();
        let in_a_value = key.tag == tag::CHUNK && key.offset & 0xff > 0;
        let cut = choose_cut(
            &items,
            (at_the_end || in_a_value).then_some(frame.index + 1),
        );
        let (level, right) = (frame.node.level(), self.allocate_node()?);
        self.write(frame.at, Node::build(level, items[..cut].iter().copied()).0);
        self.write(right, Node::build(level, items[cut..].iter().copied()).0);
        Ok(Some((items[cut].0, right)))
    }

    fn add_root(&mut self, level: u8, least: Key, right: BlockNo) -> Step<()> {
        if level > MAX_LEVEL {
            return Err(Error::NoSpace.into());
        }
        let children = [(Key::MIN, self.totals.root), (least, right)];
        self.totals.root = self.allocate_node()?;
        self.write(self.totals.root, Node::branch(level, &children).0);
        Ok(())
    }

    /// Stores a node that has lost an item. If that frees a node, gives its index in the parent.
    fn shrink(&mut self, frame: Frame, parent: &Frame) -> Step<Option<usize>> {
        if frame.node.len() == 0 {
            self.drop_block(frame.at)?;
            return Ok(Some(parent.index));
        }
        if frame.node.used() < CAPACITY / 4 {
            let before = parent.index.checked_sub(1);
            let after = Some(parent.index + 1).filter(|index| *index < parent.node.len());
            for index in before.into_iter().chain(after) {
                let sibling = self.child(parent, index)?;
                if frame.node.used() + sibling.node.used() <= CAPACITY {
                    if index < parent.index {
                        self.merge(&sibling, &frame)?;
                    } else {
                        self.merge(&frame, &sibling)?;
                    }
                    return Ok(Some(index.max(parent.index)));
                }
            }
        }
        self.write(frame.at, frame.node.0);
        Ok(None)
    }

    fn merge(&mut self, left: &Frame, right: &Frame) -> Step<()> {
        let mut items: Vec<_> = left.node.items().chain(right.node.items()).collect();
        if !right.node.is_leaf() {
            items[left.node.len()].0 = right.bounds.low;
        }
        self.write(left.at, Node::build(left.node.level(), items).0);
        self.drop_block(right.at)
    }
}

/// How many of `items` stay in the left node: as near to `wish`, or to half, as lets both fit.
fn choose_cut(items: &[(Key, &[u8])], wish: Option<usize>) -> usize {
    let sizes = items.iter().map(|(_, value)| SLOT + value.len());
    let total: usize = sizes.clone().sum();
    let lefts = sizes.scan(0, |left, size| {
        *left += size;
        Some(*left)
    });
    (1..items.len())
        .zip(lefts)
        .filter(|(_, left)| *left <= CAPACITY && total - left <= CAPACITY)
        .min_by_key(|(cut, left)| wish.map_or(left.abs_diff(total / 2), |at| cut.abs_diff(at)))
        .map(|(cut, _)| cut)
        .expect("no item is larger than a third of a node")
}
