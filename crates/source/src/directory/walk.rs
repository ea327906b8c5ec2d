//! Finds a node in the source again. No step follows a symbolic link. All calls here block.

use std::ops::Deref;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::beneath::open_beneath;
use super::handles::Validity;
use super::location::reopen;
use super::nodes::{Known, Route};
use super::root::Top;
use super::shared::Shared;
use super::status::{Freshness, Status};
use crate::{Caller, Errno, FileId, Kind, NodeId, OFlags, Result};

/// What someone has put under the name since must not make us wait, or become our terminal.
const HARMLESS_OPEN: OFlags = OFlags::NONBLOCK.union(OFlags::NOCTTY);

/// The source as one call sees it.
pub struct Walk {
    pub shared: Arc<Shared>,
    /// A call on a file that is open needs none.
    top: Result<Top>,
    /// The caller, if the call only asks about a file. Any other walks all the way from the top.
    pub asker: Option<Caller>,
}

/// What a node's names lead to.
pub enum Found {
    Same(OwnedFd, Status),
    /// Someone else has put another file there.
    Other(OwnedFd, Status),
    Nothing,
}

impl Deref for Walk {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Walk {
    /// Call it before taking on the caller's rights.
    pub fn begin(shared: Arc<Shared>) -> Self {
        let top = shared.root.top();
        Self {
            shared,
            top,
            asker: None,
        }
    }

    pub fn top(&self) -> Result<&Top> {
        self.top.as_ref().map_err(|&cause| cause)
    }

    /// Opens a node by any of its names.
    pub fn find(&self, node: NodeId, flags: OFlags, freshness: Freshness) -> Result<Found> {
        let nodes = self.nodes();
        let known = nodes.known(node)?;
        let (mut skip, mut outcome) = (0, Ok(Found::Nothing));
        let mut route = nodes.route(node, skip);
        while let Some(taken) = route {
            let reached = self.follow(&taken.path, flags);
            let reached = reached.and_then(|file| Ok((Status::of(&file, freshness)?, file)));
            if nodes.route(node, skip) != Some(taken) {
                // We renamed something on the way meanwhile.
                (skip, route) = (0, nodes.route(node, 0));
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
            route = nodes.route(node, skip);
        }
        outcome
    }

    /// Whether someone else has taken one of the names of a file that we know under several.
    pub fn has_lost_a_name(&self, node: NodeId) -> bool {
        let routes = Vec::from_iter((0..).map_while(|skip| self.nodes().route(node, skip)));
        let leads_to_it = |route: &Route| -> Result<bool> {
            let file = self.follow(&route.path, OFlags::PATH)?;
            let status = Status::of(&file, Freshness::Any)?;
            self.is(&self.nodes().known(node)?, &file, &status)
        };
        let is_lost = |route: &Route| {
            matches!(
                leads_to_it(route),
                Ok(false) | Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP)
            )
        };
        routes.len() > 1 && routes.iter().any(is_lost)
    }

    /// Opens what is at a path from the top.
    pub fn follow(&self, relative: &Path, flags: OFlags) -> Result<OwnedFd> {
        let top = self.top()?;
        let path = relative.as_os_str().as_bytes();
        if path.is_empty() {
            return reopen(&top.directory, flags);
        }
        let open = |flags| self.open_path(top, path, flags);
        let open = || match flags.contains(OFlags::PATH) {
            true => open(flags),
            false => match open(flags | HARMLESS_OPEN) {
                // It is a regular file on which someone holds a lease.
                Err(Errno::WOULDBLOCK) => open(flags),
                opened => opened,
            },
        };
        if !top.has_points_below {
            return open();
        }
        loop {
            let (generation, opened) = (self.root.generation(), open());
            if self.root.check_below(top, relative, generation)? {
                return opened;
            }
        }
    }

    fn open_path(&self, top: &Top, path: &[u8], flags: OFlags) -> Result<OwnedFd> {
        let from = top.directory.as_fd();
        let Some(asker) = self.asker.filter(|_| !self.unbuffered) else {
            return open_beneath(from, path, flags);
        };
        let validity = Validity {
            user: (asker.uid, asker.gid),
            mounts: top.generation,
            directory_moves: self.nodes().table().directory_moves,
        };
        match self
            .handles
            .open(from, path, flags, validity, &self.workers)
        {
            // The handle may be of a directory that someone has removed and made again.
            Err(Errno::NOENT | Errno::STALE) => open_beneath(from, path, flags),
            opened => opened,
        }
    }

    fn is(&self, known: &Known, file: &OwnedFd, status: &Status) -> Result<bool> {
        self.is_known_as(known, status, self.number(file, status)?)
    }

    /// Whether a file with this status and number is the one that is `known`.
    pub fn is_known_as(
        &self,
        known: &Known,
        status: &Status,
        number: Option<FileId>,
    ) -> Result<bool> {
        let is_same = match number {
            Some(id) => known.numbered && known.id == id,
            None => !known.numbered && known.tree == self.top()?.tree_of(status),
        };
        Ok(is_same && status.kind == known.status.kind)
    }

    pub fn number(&self, file: &OwnedFd, status: &Status) -> Result<Option<FileId>> {
        let devices = &self.root.devices;
        devices.number(status, || rustix::fs::fstatfs(file))
    }

    /// A descriptor that stands for the node, though maybe not one to read or write through.
    ///
    /// `ESTALE` makes the kernel look the name up afresh and call again.
    pub fn reach(&self, node: NodeId) -> Result<Arc<OwnedFd>> {
        if node == NodeId::ROOT {
            return Ok(self.top()?.directory.clone());
        }
        let (known, open) = self.nodes().with(node, |it| (it.known, it.descriptor()))?;
        let mut flags = OFlags::PATH;
        // This brings back an automounted directory that has expired.
        flags.set(OFlags::DIRECTORY, known.status.kind == Kind::Directory);
        match open {
            Some(open) if known.numbered => Ok(open),
            open => match self.find(node, flags, Freshness::Any) {
                Ok(Found::Same(file, _)) => Ok(Arc::new(file)),
                Ok(_) => open.ok_or(Errno::STALE),
                Err(refusal) => open.ok_or(refusal),
            },
        }
    }
}
