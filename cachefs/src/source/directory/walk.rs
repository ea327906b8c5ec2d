//! Finds a node in the source again. No step follows a symbolic link.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::fs::{Mode, openat};

use super::Shared;
use super::nodes::{Known, Route};
use super::status::{Freshness, Status};
use crate::source::{Attributes, Errno, FileId, Kind, NodeId, OFlags, Result};

/// What someone has put under the name since must not make us wait, or become our terminal.
const WARY: OFlags = OFlags::NONBLOCK.union(OFlags::NOCTTY);

/// What a node's names lead to.
pub enum Found {
    Same(OwnedFd, Status),
    /// Someone else has put another file there.
    Other(OwnedFd, Status),
    Nothing,
}

/// A path that leads to an open file itself, even a symbolic link, and no further.
pub fn path_to(file: impl AsFd) -> String {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd())
}

pub fn reopen(file: impl AsFd, flags: OFlags) -> Result<OwnedFd> {
    rustix::fs::open(path_to(file), flags | OFlags::CLOEXEC, Mode::empty())
}

impl Shared {
    /// Opens a node by any of its names.
    pub(super) fn find(&self, node: NodeId, flags: OFlags, freshness: Freshness) -> Result<Found> {
        let known = self.nodes.known(node)?;
        let (mut skip, mut outcome) = (0, Ok(Found::Nothing));
        let mut route = self.nodes.route(node, skip);
        while let Some(taken) = route {
            let reached = self.follow(&taken, flags);
            let reached = reached.and_then(|file| Ok((Status::of(&file, freshness)?, file)));
            route = self.nodes.route(node, skip);
            if route.as_ref() != Some(&taken) {
                // We renamed something on the way meanwhile.
                (skip, route) = (0, self.nodes.route(node, 0));
                continue;
            }
            match reached {
                Ok((status, file)) if self.is(&known, &file, &status)? => {
                    return Ok(Found::Same(file, status));
                }
                Ok((status, file)) if skip == 0 => outcome = Ok(Found::Other(file, status)),
                Ok(_) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::STALE) => {}
                Err(refusal) => outcome = Err(refusal),
            }
            skip += 1;
            route = self.nodes.route(node, skip);
        }
        outcome
    }

    /// Whether someone else has taken one of the names of a file that we know under several.
    pub(super) fn has_lost_a_name(&self, node: NodeId) -> bool {
        let routes = Vec::from_iter((0..).map_while(|skip| self.nodes.route(node, skip)));
        let leads_to_it = |route: &Route| -> Result<bool> {
            let file = self.follow(route, OFlags::PATH)?;
            let status = Status::of(&file, Freshness::Any)?;
            self.is(&self.nodes.known(node)?, &file, &status)
        };
        let is_lost = |route: &Route| {
            matches!(
                leads_to_it(route),
                Ok(false) | Err(Errno::NOENT | Errno::NOTDIR)
            )
        };
        routes.len() > 1 && routes.iter().any(is_lost)
    }

    fn follow(&self, route: &Route, flags: OFlags) -> Result<OwnedFd> {
        let Some((last, above)) = route.steps.split_last() else {
            return reopen(&self.root, flags);
        };
        let step = |from: &Option<OwnedFd>, name, flags| {
            let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            let from = from.as_ref().unwrap_or(&self.root);
            openat(from, name, flags, Mode::empty())
        };
        let mut directory = None;
        for next in above {
            let flags = OFlags::PATH | OFlags::DIRECTORY;
            directory = Some(step(&directory, &next.name, flags)?);
        }
        match step(&directory, &last.name, flags | WARY) {
            // It is a regular file on which someone holds a lease.
            Err(Errno::WOULDBLOCK) => step(&directory, &last.name, flags),
            opened => opened,
        }
    }

    fn is(&self, known: &Known, file: &OwnedFd, status: &Status) -> Result<bool> {
        let number = self.number(file, status)?;
        Ok(status.kind == known.status.kind && number == known.numbered.then_some(known.id))
    }

    pub(super) fn number(&self, file: &OwnedFd, status: &Status) -> Result<Option<FileId>> {
        self.devices.number(status, || rustix::fs::fstatfs(file))
    }

    /// A descriptor that stands for the node, though maybe not one to read or write through.
    ///
    /// `ESTALE` makes the kernel look the name up afresh and call again.
    pub(super) fn reach(&self, node: NodeId) -> Result<Arc<OwnedFd>> {
        if node == NodeId::ROOT {
            return Ok(self.root.clone());
        }
        let (numbered, open) = self
            .nodes
            .with(node, |node| (node.known.numbered, node.descriptor()))?;
        match open {
            Some(open) if numbered => Ok(open),
            open => match self.find(node, OFlags::PATH, Freshness::Any) {
                Ok(Found::Same(file, _)) => Ok(Arc::new(file)),
                Ok(_) => open.ok_or(Errno::STALE),
                Err(refusal) => open.ok_or(refusal),
            },
        }
    }

    /// The attributes to give the kernel, of which the node takes note.
    pub(super) fn tell(&self, node: NodeId, status: Status) -> Result<Attributes> {
        let id = self.nodes.with(node, |node| {
            node.known.status = status;
            node.known.id
        })?;
        Ok(self.attributes(node, id, &status))
    }

    pub(super) fn attributes(&self, node: NodeId, id: FileId, status: &Status) -> Attributes {
        let mut attributes = status.attributes(node, id);
        if !self.unbuffered && status.kind == Kind::RegularFile {
            // Each read is a request to us, so programs should make large ones.
            attributes.io_size = self.options.block_size.min(super::DEFAULT_BLOCK_SIZE) as u32;
        }
        attributes
    }
}
