//! Opens files afresh, and has the kernel catch up with what others did to them.
//!
//! The kernel opens the node that a name had when it last looked, with the size that it had then.
//! If either is out of date the open fails with `ESTALE`, on which the kernel looks the whole path
//! up again and tries once more. The application sees only that second try.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::Mode;

use super::file::OpenFile;
use super::location::reopen;
use super::nodes::Name;
use super::status::{Freshness, Status};
use super::walk::{Found, Walk};
use super::workers::Rights;
use crate::{Attributes, Caller, Errno, Kind, NodeId, OFlags, Opened, Result};

/// `O_APPEND` and `O_SYNC` are left to each write, which may differ from its descriptor in both.
fn passed_on(flags: OFlags) -> OFlags {
    flags & (OFlags::RWMODE | OFlags::NOATIME)
}

impl Walk {
    pub(super) fn open(
        &self,
        caller: Caller,
        rights: Rights,
        node: NodeId,
        flags: OFlags,
    ) -> Result<Opened> {
        let flags = passed_on(flags);
        if flags.intersects(OFlags::RWMODE) {
            rights.may_change()?;
        }
        let changes = self.changes.count();
        let first_try = !self.retries.is_second_try(caller, node);
        let (told, held) = self
            .nodes()
            .with(node, |node| (node.known.status, node.descriptor()))?;
        let kernel_remembers = !self.options.attribute_ttl.is_zero();
        // The kernel does not say by which of a file's names it came.
        let is_behind = |status: &Status| status.differs(&told) || self.has_lost_a_name(node);
        let found = match self.find_for_opening(node, flags)? {
            Found::Nothing if !first_try && held.is_none() => self.find_replacement(node, flags)?,
            found => found,
        };
        let (file, status) = match (found, held) {
            (Found::Same(file, status), _)
                if !(first_try && kernel_remembers && is_behind(&status)) =>
            {
                (file, status)
            }
            _ if first_try => return Err(self.retries.ask(caller, node)),
            // It has no name, and was reached through `/proc`, or lost it this very moment.
            (_, Some(held)) => {
                let file = reopen(held, flags)?;
                let status = Status::of(&file, Freshness::Now)?;
                (file, status)
            }
            (Found::Other(file, status), None) if status.kind == Kind::RegularFile => {
                // The kernel has checked a guest's right to the file that was here before.
                rights.may_change()?;
                let id = self.number(&file, &status)?.ok_or(Errno::STALE)?;
                let attributes = self.attributes(node, id, &status);
                return Ok(self.opened(Arc::new(file), rights, attributes, flags));
            }
            _ => return Err(Errno::NOENT),
        };
        let id = self.nodes().with(node, |node| {
            node.size.seen(status.size, status.asked);
            node.known.id
        })?;
        self.just_opened.keep(node, status, changes);
        let attributes = self.attributes(node, id, &status);
        self.attach(file, rights, attributes, flags)
    }

    /// Opens the file that we renamed over a node since the kernel's look-up. The kernel makes no
    /// third try, and the name has been there all along.
    fn find_replacement(&self, node: NodeId, flags: OFlags) -> Result<Found> {
        let Some(at) = self.nodes().with(node, |node| node.replaced_at.clone())? else {
            return Ok(Found::Nothing);
        };
        while let Some(occupant) = self.nodes().occupant(&at) {
            match self.find_for_opening(occupant.0, flags) {
                _ if self.nodes().occupant(&at) != Some(occupant) => {}
                Ok(Found::Same(file, status)) => return Ok(Found::Other(file, status)),
                found => return found,
            }
        }
        Ok(Found::Nothing)
    }

    fn find_for_opening(&self, node: NodeId, flags: OFlags) -> Result<Found> {
        let find = |more| self.find(node, flags | more, Freshness::Now);
        if !self.unbuffered {
            return find(OFlags::empty());
        }
        match find(OFlags::SYNC | OFlags::DIRECT) {
            Err(Errno::INVAL) => find(OFlags::SYNC),
            found => found,
        }
    }

    pub(super) fn create_and_open(
        &self,
        rights: Rights,
        at: &Name,
        mode: Mode,
        flags: OFlags,
    ) -> Result<Opened> {
        let creating = passed_on(flags) | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match rustix::fs::openat(self.reach(at.parent)?, &at.name, creating, mode) {
            // The kernel remembers that the name is free, so it would neither check nor truncate.
            Err(Errno::EXIST) if !flags.contains(OFlags::EXCL) => Err(Errno::STALE),
            opened => opened,
        }?;
        let status = Status::of(&file, Freshness::Usual)?;
        let attributes = self.created(at, status, self.number(&file, &status)?)?;
        self.attach(file, rights, attributes, flags)
    }

    /// Keeps the node within reach for as long as the file is open.
    fn attach(
        &self,
        file: OwnedFd,
        rights: Rights,
        attributes: Attributes,
        flags: OFlags,
    ) -> Result<Opened> {
        let file = Arc::new(file);
        let numbered = self.nodes().with(attributes.node, |node| {
            node.opened(&file);
            node.known.numbered
        })?;
        if !numbered && !flags.contains(OFlags::WRONLY) {
            self.keep_aliases(attributes.node);
        }
        Ok(self.opened(file, rights, attributes, flags))
    }

    fn opened(
        &self,
        file: Arc<OwnedFd>,
        rights: Rights,
        attributes: Attributes,
        flags: OFlags,
    ) -> Opened {
        let file = OpenFile::new(self.shared.clone(), file, rights, &attributes, flags);
        let file = Arc::new(file);
        Opened { file, attributes }
    }
}
