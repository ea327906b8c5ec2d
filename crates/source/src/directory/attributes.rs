//! The calls that read and change a node's attributes. All of them block.

use std::ffi::{OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use rustix::buffer::spare_capacity;
use rustix::fs::{AtFlags, CWD, Gid, Mode, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, Uid};

use super::location::{path_to, reopen};
use super::status::{Freshness, Status, signed_nanoseconds};
use super::walk::{Found, Walk};
use crate::{
    AttributeChanges, Attributes, Caller, Errno, Kind, NodeId, OFlags, Result, Space, TimeOrNow,
};

/// The kernel's limit on a value, and on a list of names.
const LARGEST_XATTR: usize = 64 << 10;
const SET_IDS: u16 = 0o6000;

impl Walk {
    pub(super) fn current_attributes(&self, node: NodeId) -> Result<Attributes> {
        match (self.status(node), self.nodes().known(node)?.status) {
            (Ok(status), _) => self.tell(node, status),
            // An error would make the mount itself look dead.
            (Err(_), last) if node == NodeId::ROOT && self.top().is_err() => self.tell(node, last),
            // We removed it, and someone still has it as a working directory, or the like.
            (Err(Errno::STALE), last) if last.links == 0 => self.tell(node, last),
            (Err(Errno::NOENT), _) => Err(Errno::STALE),
            (Err(errno), _) => Err(errno),
        }
    }

    fn status(&self, node: NodeId) -> Result<Status> {
        Status::of(self.reach(node)?, Freshness::Now)
    }

    /// Runs a call that gives a file a new change time and leaves its content alone.
    pub(super) fn keeping_blocks<T>(
        &self,
        node: Option<NodeId>,
        call: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        self.relabelling(node, false, call)
    }

    fn relabelling<T>(
        &self,
        node: Option<NodeId>,
        sets_modified: bool,
        call: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let watched = node.zip(self.observer()).and_then(|(node, observer)| {
            let known = self.nodes().known(node).ok()?;
            let is_cached = known.status.kind == Kind::RegularFile && observer.knows(known.id);
            let before = is_cached.then(|| self.status(node))?.ok()?;
            Some((observer, node, known.id, before))
        });
        let outcome = call()?;
        if let Some((observer, node, id, before)) = watched
            && let Ok(after) = self.status(node)
            && after.size == before.size
            && (after.modified == before.modified || sets_modified)
        {
            observer.relabel(before.content(id), after.content(id));
        }
        Ok(outcome)
    }

    /// `writable` is the open file of an `ftruncate`.
    pub(super) fn set_attributes(
        &self,
        caller: Caller,
        node: NodeId,
        writable: Option<Arc<OwnedFd>>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        let file = match (writable, changes.size) {
            (Some(file), _) => file,
            (None, None) => self.reach(node)?,
            (None, Some(_)) => Arc::new(match self.find(node, OFlags::WRONLY, Freshness::Any)? {
                Found::Same(file, _) => file,
                // The name that the kernel went by is another file's now, or nobody's.
                _ if self.nodes().route(node, 0).is_some() => return Err(Errno::STALE),
                _ => reopen(self.reach(node)?, OFlags::WRONLY)?,
            }),
        };
        let known = self.nodes().known(node)?;
        // A time that is set now can be set back later, with the content changed in between.
        let concerns_links = !known.numbered
            && self.observer().is_some()
            && known.status.kind == Kind::RegularFile
            && (changes.size.is_some() || changes.modified.is_some());
        let before = concerns_links.then(|| Status::of(&file, Freshness::Now));
        let before = before.transpose()?;
        let drop_links = |status: &Status| self.drop_possible_links(known.id, status);
        before.iter().for_each(drop_links);
        // The file cache sees to a change of size itself.
        let watched = changes.size.is_none().then_some(node);
        let outcome = self.relabelling(watched, changes.modified.is_some(), || {
            change(&file, caller, changes)
        });
        before.iter().for_each(drop_links);
        outcome?;
        let after = Status::of(&file, Freshness::Usual)?;
        if changes.size.is_some() {
            before.iter().for_each(|_| drop_links(&after));
            self.nodes()
                .with(node, |it| it.size.truncated(after.size))?;
        }
        self.tell(node, after)
    }

    pub(super) fn read_link(&self, node: NodeId) -> Result<OsString> {
        let target = rustix::fs::readlinkat(self.reach(node)?, "", Vec::new())?;
        Ok(OsString::from_vec(target.into_bytes()))
    }

    pub(super) fn xattr(&self, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        let (file, mut value) = (self.reach(node)?, Vec::with_capacity(LARGEST_XATTR));
        match rustix::fs::getxattr(path_to(&file), name, spare_capacity(&mut value)) {
            // The kernel asks while it checks a permission, and would deny that.
            Err(Errno::OPNOTSUPP) if name.as_bytes().starts_with(b"system.posix_acl_") => {
                Err(Errno::NODATA)
            }
            read => read.map(|_| value),
        }
    }

    pub(super) fn xattr_names(&self, node: NodeId) -> Result<Vec<OsString>> {
        let (file, mut list) = (self.reach(node)?, Vec::with_capacity(LARGEST_XATTR));
        rustix::fs::listxattr(path_to(&file), spare_capacity(&mut list))?;
        let names = list.split(|&byte| byte == 0).filter(|it| !it.is_empty());
        Ok(names.map(|name| OsStr::from_bytes(name).into()).collect())
    }

    /// Runs `call` with a path to the node.
    pub(super) fn change_xattr(
        &self,
        node: NodeId,
        call: impl FnOnce(String) -> Result<()>,
    ) -> Result<()> {
        let file = self.reach(node)?;
        self.keeping_blocks(Some(node), || call(path_to(&file)))
    }

    pub(super) fn space(&self) -> Result<Space> {
        let found = rustix::fs::fstatvfs(&self.top()?.directory)?;
        Ok(Space {
            block_size: found.f_frsize as u32,
            blocks: found.f_blocks,
            free_blocks: found.f_bfree,
            available_blocks: found.f_bavail,
            files: found.f_files,
            free_files: found.f_ffree,
            longest_name: found.f_namemax as u32,
        })
    }
}

fn change(file: &OwnedFd, caller: Caller, changes: AttributeChanges) -> Result<()> {
    let AttributeChanges {
        permissions,
        uid,
        gid,
        size,
        accessed,
        modified,
    } = changes;
    let set_owner = || {
        let uid = uid.filter(|&id| id != u32::MAX).map(Uid::from_raw);
        let gid = gid.filter(|&id| id != u32::MAX).map(Gid::from_raw);
        rustix::fs::chownat(file, "", uid, gid, AtFlags::EMPTY_PATH)
    };
    let sets_times = accessed.or(modified).is_some();
    if uid.or(gid).is_some() {
        set_owner()?;
    } else if permissions.is_none() && size.is_none() && !sets_times {
        // `chown(-1, -1)` sets the change time. The kernel sends as little on its own account.
        let _ = set_owner();
    }
    if let Some(size) = size {
        rustix::fs::ftruncate(file, size)?;
    }
    if let Some(permissions) = permissions {
        match rustix::fs::chmod(path_to(file), Mode::from_raw_mode(permissions.into())) {
            Err(Errno::PERM) if only_drops_privilege(file, caller, permissions)? => {}
            changed => changed?,
        }
    }
    if sets_times {
        let times = Timestamps {
            last_access: timespec(accessed),
            last_modification: timespec(modified),
        };
        rustix::fs::utimensat(CWD, path_to(file), &times, AtFlags::empty())?;
    }
    Ok(())
}

/// When someone other than its owner writes to a set-id file, the kernel takes the bits away in
/// that user's name. The source refuses this, and does the same itself on the write.
fn only_drops_privilege(file: &OwnedFd, caller: Caller, permissions: u16) -> Result<bool> {
    let status = Status::of(file, Freshness::Usual)?;
    let is_stranger = ![0, status.uid].contains(&caller.uid);
    Ok(is_stranger && permissions | (status.permissions & SET_IDS) == status.permissions)
}

fn timespec(time: Option<TimeOrNow>) -> Timespec {
    let (tv_sec, tv_nsec) = match time {
        None => (0, UTIME_OMIT),
        Some(TimeOrNow::Now) => (0, UTIME_NOW),
        Some(TimeOrNow::SpecificTime(time)) => {
            let nanoseconds = signed_nanoseconds(time);
            let seconds = nanoseconds.div_euclid(1_000_000_000);
            (seconds as _, nanoseconds.rem_euclid(1_000_000_000) as _)
        }
    };
    Timespec { tv_sec, tv_nsec }
}
