//! Takes note of what an intent has done at the source, and ends it.

use jbod_source::{Attributes, Result};

use crate::tree::Tree;
use crate::tree::records::{Id, Name, Node, Stamp, UnsentAttributes};
use crate::tree::xattrs::Xattr;

/// The attributes of a node that the source has been given.
#[derive(Debug, Clone, Default)]
pub struct Given {
    pub which: UnsentAttributes,
    pub xattrs: Vec<(Vec<u8>, Xattr)>,
}

impl Tree<'_, '_> {
    /// `sent` is the node as it was when they were read.
    pub fn record_attributes(&mut self, id: Id, sent: &Node, given: &Given) -> Result<()> {
        if self.node(id)?.unsent.xattrs {
            self.mark_xattrs_sent(id, &given.xattrs)?;
        }
        self.edit(id, |node| {
            let which = given.which;
            node.unsent.permissions &= !which.permissions || node.permissions != sent.permissions;
            node.unsent.owner &= !which.owner || (node.uid, node.gid) != (sent.uid, sent.gid);
            node.unsent.times &=
                !which.times || (node.accessed, node.modified) != (sent.accessed, sent.modified);
        })
    }

    /// The source has a new file under `to`. The one that it had for the node is to be removed.
    pub fn record_put(&mut self, id: Id, to: &Name, found: &Attributes, edits: u64) -> Result<()> {
        let node = self.node(id)?;
        self.set_remote(to, Some(id))?;
        let mut old = None;
        for name in node.remote.iter().filter(|it| *it != to) {
            if old.is_none() {
                old = Some(self.add(Node {
                    is_stub: false,
                    stamp: node.stamp,
                    ..Node::stub(node.kind)
                })?);
            }
            self.set_remote(name, old)?;
        }
        self.mark_sent(id, edits)?;
        self.restamp(id, found)
    }

    pub fn restamp(&mut self, id: Id, found: &Attributes) -> Result<()> {
        self.edit(id, |node| {
            node.stamp = Stamp::of(found);
            node.sectors = found.sectors;
        })
    }

    pub fn record_directory(
        &mut self,
        id: Id,
        to: &Name,
        found: &Attributes,
        wants_owner: bool,
    ) -> Result<()> {
        self.set_remote(to, Some(id))?;
        let keeps_attributes = !self.setting.is_bucket;
        self.edit(id, |node| {
            // It was made writable, for the sake of what goes into it.
            let is_given = node.unsent.permissions || node.permissions & 0o7700 != 0o700;
            node.unsent.permissions =
                keeps_attributes && is_given && found.permissions != node.permissions;
            node.unsent.owner =
                keeps_attributes && wants_owner && (found.uid, found.gid) != (node.uid, node.gid);
            (node.stamp, node.expects_new_times) = (Stamp::of(found), true);
        })
    }
}
