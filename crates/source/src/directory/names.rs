//! The calls that look up, add, move and remove names. All of them block.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::thread;
use std::time::Duration;

use rustix::fs::{AtFlags, CWD, FileType, Mode};

use super::ahead::{Examined, Visit};
use super::location::path_to;
use super::nodes::{Known, Name, Occupant};
use super::status::{Freshness, Status};
use super::walk::Walk;
use crate::{
    Attributes, Errno, FileId, NewNode, NodeId, OFlags, RenameFlags, Result, fingerprint, random_id,
};

/// NFS and sshfs keep a removed file under a hidden name until it is closed, and the kernel tells
/// us of a close only afterwards. So `rm -r` may come to a directory a moment too early.
const CLOSING_TIME: Duration = Duration::from_millis(20);
const CLOSING_TRIES: usize = 10;

/// A [`NewNode`] that can go to another thread.
pub enum OwnedNewNode {
    Directory,
    Symlink(OsString),
    Other(FileType, u32),
}

impl From<NewNode<'_>> for OwnedNewNode {
    fn from(new: NewNode<'_>) -> Self {
        match new {
            NewNode::Directory => Self::Directory,
            NewNode::Symlink(target) => Self::Symlink(target.to_owned()),
            NewNode::File => Self::Other(FileType::RegularFile, 0),
            NewNode::Fifo => Self::Other(FileType::Fifo, 0),
            NewNode::Socket => Self::Other(FileType::Socket, 0),
            NewNode::CharacterDevice(device) => Self::Other(FileType::CharacterDevice, device),
            NewNode::BlockDevice(device) => Self::Other(FileType::BlockDevice, device),
        }
    }
}

impl Walk {
    pub(super) fn lookup(&self, at: &Name) -> Result<Attributes> {
        loop {
            let occupant = self.nodes().occupant(at);
            let examine = || self.examine(&*self.reach(at.parent)?, at);
            let found = match self.asker.and_then(|it| Visit::begin(self, it, at.parent)) {
                Some(visit) => visit.look_up(self, at, examine),
                None => examine(),
            };
            let found = found.and_then(|(status, number)| {
                let tree = self.top()?.tree_of(&status);
                Ok(Known {
                    id: number.unwrap_or_else(|| self.id_by_name(at, occupant, tree, &status)),
                    numbered: number.is_some(),
                    tree,
                    status,
                })
            });
            let mut table = self.nodes().table();
            if table.occupant(at).ok() != Some(occupant) {
                // The name changed hands meanwhile.
                continue;
            }
            if matches!(found, Err(Errno::NOENT)) {
                table.vacate(at);
            }
            return found.map(|it| self.attributes(table.enter(at, it), it.id, &it.status));
        }
    }

    fn examine(&self, directory: &OwnedFd, at: &Name) -> Result<Examined> {
        let status = Status::at(directory, &at.name, Freshness::Usual)?;
        let number = self.root.devices.number(&status, || {
            let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let file = rustix::fs::openat(directory, &at.name, flags, Mode::empty())?;
            rustix::fs::fstatfs(file)
        })?;
        Ok((status, number))
    }

    fn id_by_name(
        &self,
        at: &Name,
        occupant: Option<Occupant>,
        tree: u128,
        status: &Status,
    ) -> FileId {
        let known = occupant.and_then(|Occupant(node, _)| self.nodes().known(node).ok());
        let id = match known.filter(|known| known.tree == tree) {
            _ if status.is_mount_root => self.id_of_mount(at, status),
            Some(known) => {
                (!known.numbered && known.status.kind == status.kind).then_some(known.id)
            }
            None => self.alias(at),
        };
        id.unwrap_or_else(|| FileId(random_id()))
    }

    /// Another tree that is mounted on the same name gets another id, and so do all its files.
    fn id_of_mount(&self, at: &Name, status: &Status) -> Option<FileId> {
        let directory = self.nodes().known(at.parent).ok()?.id.0.to_le_bytes();
        let path = self.nodes().route(at.parent, 0)?.path.join(&at.name);
        let mount = self.root.describe_mount(&path, status);
        Some(FileId(fingerprint(&[
            &directory,
            at.name.as_bytes(),
            &mount,
        ])))
    }

    pub(super) fn create(&self, at: &Name, new: OwnedNewNode, mode: Mode) -> Result<Attributes> {
        let (directory, name) = (self.reach(at.parent)?, &at.name);
        match new {
            OwnedNewNode::Directory => rustix::fs::mkdirat(&directory, name, mode),
            OwnedNewNode::Symlink(target) => rustix::fs::symlinkat(target, &directory, name),
            OwnedNewNode::Other(kind, device) => {
                rustix::fs::mknodat(&directory, name, kind, mode, device.into())
            }
        }?;
        let (status, number) = self.examine(&directory, at)?;
        self.created(at, status, number)
    }

    /// Gives a node to a file that we have just made.
    pub(super) fn created(
        &self,
        at: &Name,
        status: Status,
        number: Option<FileId>,
    ) -> Result<Attributes> {
        self.remove_alias(at);
        let known = Known {
            id: number.unwrap_or_else(|| FileId(random_id())),
            numbered: number.is_some(),
            tree: self.top()?.tree_of(&status),
            status,
        };
        let mut table = self.nodes().table();
        table.vacate(at);
        table.born(known.id);
        Ok(self.attributes(table.enter(at, known), known.id, &status))
    }

    pub(super) fn link(&self, node: NodeId, at: &Name) -> Result<Attributes> {
        let (file, directory) = (self.reach(node)?, self.reach(at.parent)?);
        self.keeping_blocks(Some(node), || {
            let follow = AtFlags::SYMLINK_FOLLOW;
            rustix::fs::linkat(CWD, path_to(&file), &directory, &at.name, follow)
        })?;
        self.remove_alias(at);
        self.nodes().table().vacate(at);
        self.lookup(at)
    }

    pub(super) fn unlink(&self, at: &Name) -> Result<Option<FileId>> {
        let node = self.node_at(at);
        let has_other_names = |&node: &NodeId| {
            let known = self.nodes().known(node);
            known.is_ok_and(|known| known.status.links > 1)
        };
        self.keeping_blocks(node.filter(has_other_names), || {
            self.remove(at, AtFlags::empty())
        })
    }

    pub(super) fn remove_directory(&self, at: &Name) -> Result<()> {
        let hides = |node| {
            let hides = |it: &mut super::nodes::Node| std::mem::take(&mut it.may_hide_files);
            self.nodes().with(node, hides) == Ok(true)
        };
        let mut tries = usize::from(self.node_at(at).is_some_and(hides)) * CLOSING_TRIES;
        loop {
            match self.remove(at, AtFlags::REMOVEDIR) {
                Err(Errno::NOTEMPTY | Errno::PERM) if tries > 0 => thread::sleep(CLOSING_TIME),
                removed => return removed.map(drop),
            }
            tries -= 1;
        }
    }

    fn remove(&self, at: &Name, flags: AtFlags) -> Result<Option<FileId>> {
        let directory = self.reach(at.parent)?;
        let _moving = self.nodes().moving([self.node_at(at), None]);
        self.remove_alias(at);
        rustix::fs::unlinkat(directory, &at.name, flags)?;
        Ok(self.nodes().table().removed(at))
    }

    pub(super) fn rename(
        &self,
        from: &Name,
        to: &Name,
        flags: RenameFlags,
    ) -> Result<Option<FileId>> {
        let (old, new) = (self.reach(from.parent)?, self.reach(to.parent)?);
        let (moved, target) = (self.node_at(from), self.node_at(to));
        let exchange = flags.contains(RenameFlags::EXCHANGE);
        let rename = || {
            let moving = self.nodes().moving([moved, target]);
            let had_aliases = [from, to].map(|at| self.remove_alias(at));
            let renamed = rustix::fs::renameat_with(old, &from.name, new, &to.name, flags);
            let replaced = renamed.map(|()| {
                let mut table = self.nodes().table();
                let replaced = (!exchange).then(|| table.replaced(to)).flatten();
                let (moved, exchanged) = (table.vacate(from), table.vacate(to));
                for (node, at) in [(moved, to), (exchanged, from)] {
                    node.into_iter().for_each(|node| table.name(node, at));
                }
                replaced
            });
            drop(moving);
            for (node, had_alias) in [moved, target].into_iter().zip(had_aliases) {
                if let Some(node) = node.filter(|_| had_alias) {
                    self.keep_aliases(node);
                }
            }
            replaced
        };
        self.keeping_blocks(moved, || {
            self.keeping_blocks(target.filter(|_| exchange), rename)
        })
    }

    fn node_at(&self, at: &Name) -> Option<NodeId> {
        self.nodes().occupant(at).map(|Occupant(node, _)| node)
    }
}
