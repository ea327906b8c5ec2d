//! The kernel's requests, each decoded and handed to the tree.
//!
//! Permission checks outside a literal source, and locks outside a shared one, are left to the kernel.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use fuser::{
    AccessFlags, BsdFileFlags, FileHandle, FopenFlags, INodeNo, IoctlFlags, KernelConfig,
    LockOwner, OpenFlags, Owner, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock, ReplyLseek, ReplyOpen,
    ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use jbod_device::spare;
use jbod_source::{
    AttributeChanges, Attributes, Call, Caller, Errno, FallocateFlags, NewNode, NodeId, OFlags,
    RenameFlags, Result, Seek, XattrFlags,
};
use rustix::fs::{Access, FileType};

use super::effect::{Action, Effect, Name};
use super::handshake;
use super::process::keeps_set_id;
use super::replies::{Answer, Xattr, is_all_hole};
use super::server::Server;
use super::shared::LockRequest;
use super::tree::{Target, Tree};

/// The room that a short name takes in a listing.
const ENTRY_BYTES: usize = 32;
/// From this length on, a read or a write is part of a stream, which has a use for every core.
const LARGE: usize = 64 << 10;
const SEEK_DATA: i32 = 3;
const SEEK_HOLE: i32 = 4;
/// The file that [`Server::writeback`] has open. The source knows nothing of it.
const WRITEBACK_HANDLE: FileHandle = FileHandle(0);

/// What `fuser` drives.
pub(crate) struct Adapter(pub Arc<Server>);

fn id(node: INodeNo) -> NodeId {
    NodeId(node.0)
}

fn target(node: INodeNo, handle: FileHandle) -> Target {
    Target {
        node: id(node),
        handle,
        is_direct: false,
    }
}

fn caller(request: &Request) -> Caller {
    Caller {
        uid: request.uid().unwrap_or(u32::MAX),
        gid: request.gid().unwrap_or(u32::MAX),
        pid: request.pid(),
        umasked: 0,
    }
}

fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

/// Takes the umask out of a new node's mode, which the kernel leaves to us where there are ACLs.
fn masked(caller: Caller, mode: u32, umask: u32) -> (Caller, u16) {
    let umasked = permissions(mode & umask);
    (Caller { umasked, ..caller }, permissions(mode & !umask))
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32) - OFlags::TRUNC
}

impl Adapter {
    fn serve<R: Answer, F: Future<Output = Result<R::Value>> + Send + 'static>(
        &self,
        call: Call,
        effect: Effect,
        request: &Request,
        reply: R,
        work: impl FnOnce(Arc<Tree>, Caller) -> F + Send + 'static,
    ) {
        self.start(call, effect, request, reply, work);
        self.poll();
    }

    fn poll(&self) {
        self.0.poller.poll(|| self.0.dispatcher.running());
    }

    fn start<R: Answer, F: Future<Output = Result<R::Value>> + Send + 'static>(
        &self,
        call: Call,
        effect: Effect,
        request: &Request,
        reply: R,
        work: impl FnOnce(Arc<Tree>, Caller) -> F + Send + 'static,
    ) {
        self.0.poller.request_came();
        let (server, caller) = (self.0.clone(), caller(request));
        self.0.dispatcher.run(async move {
            let tree = server.tree.clone();
            tree.source.called(call);
            // The kernel is to ask about an alias again, and so learn that it has gone.
            let ttl = match server.writeback.is_caller(caller.pid) {
                true => Duration::ZERO,
                false => tree.behaviour.attribute_ttl,
            };
            let work = pin!(work(tree, caller));
            server.serve(effect, caller, reply, ttl, work).await;
        });
    }

    fn make(
        &self,
        request: &Request,
        at: Name,
        new: NewNode<'static>,
        mode: u32,
        umask: u32,
        reply: ReplyEntry,
    ) {
        self.serve(
            Call::Other,
            Action::Create.at(&[&at]),
            request,
            reply,
            move |tree, caller| async move {
                let (caller, permissions) = masked(caller, mode, umask);
                tree.source
                    .create(caller, at.place(), new, permissions)
                    .await
                    .map(Some)
            },
        );
    }
}

// One line a signature keeps this a table of requests.
#[rustfmt::skip]
impl fuser::Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.0.tree.source.called(Call::Init);
        self.0.tree.agree(handshake::agree(&*self.0.tree.source, self.0.tree.uses_page_cache, config));
        Ok(())
    }

    fn destroy(&mut self) {
        self.0.tree.source.called(Call::Destroy);
        self.0.end();
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = Name::new(id(parent), name);
        if self.0.writeback.is_caller(request.pid()) {
            let node = self.0.writeback.resolve(name);
            return self.serve(Call::Lookup, Action::Query.on(id(parent)), request, reply, move |tree, caller| async move {
                tree.lookup_node(caller, node.ok_or(Errno::NOENT)?).await.map(Some)
            });
        }
        let effect = match self.0.tree.terms().skips_opens {
            true => Action::Resolve.at(&[&at]),
            false if self.0.tree.is_shared => Effect { node: Some(id(parent)), ..Action::Query.at(&[&at]) },
            false => Action::Query.on(id(parent)),
        };
        self.serve(Call::Lookup, effect.asking(name), request, reply, move |tree, caller| async move {
            tree.lookup(caller, at.place()).await
        });
    }

    fn forget(&self, _: &Request, node: INodeNo, references: u64) {
        let tree = self.0.tree.clone();
        self.0.dispatcher.run(async move { tree.forget(id(node), references) });
    }

    fn getattr(&self, request: &Request, node: INodeNo, handle: Option<FileHandle>, reply: ReplyAttr) {
        let call = handle.map_or(Call::GetAttributes, |_| Call::GetAttributesOfOpenFile);
        let server = self.0.clone();
        self.serve(call, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            let ask = || tree.observed(tree.source.attributes(caller, id(node)));
            let found = match tree.is_shared {
                true => server.attributes_for_pages(id(node), handle.is_some(), ask()).await?,
                false => ask().await?,
            };
            if !is_all_hole(&found) || !tree.inodes.may_have_dirty_holes(id(node)) || server.writeback.is_caller(caller.pid) {
                return Ok(found);
            }
            match server.write_back(id(node)).await {
                true => ask().await,
                false => Ok(Attributes { sectors: 1, ..found }),
            }
        });
    }

    fn setattr(
        &self, request: &Request, node: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, accessed: Option<TimeOrNow>, modified: Option<TimeOrNow>,
        _: Option<SystemTime>, handle: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, drops_set_id: bool, reply: ReplyAttr,
    ) {
        let permissions = mode.map(permissions);
        let [accessed, modified] = [accessed, modified].map(|time| time.map(|time| match time {
            TimeOrNow::SpecificTime(time) => jbod_source::TimeOrNow::SpecificTime(time),
            TimeOrNow::Now => jbod_source::TimeOrNow::Now,
        }));
        let changes = AttributeChanges { permissions, uid, gid, size, accessed, modified };
        let may_be_open = size.is_some() && handle.is_none() && self.0.tree.terms().skips_opens;
        let action = if may_be_open { Action::Truncate } else { Action::Overwrite };
        self.serve(Call::Other, action.on(id(node)), request, reply, move |tree, caller| async move {
            tree.set_attributes(caller, id(node), handle, changes, drops_set_id).await
        });
    }

    fn access(&self, request: &Request, node: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let mask = Access::from_bits_truncate(mask.bits() as _);
        self.serve(Call::Access, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            tree.source.access(caller, id(node), mask).await
        });
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        self.serve(Call::Other, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            Ok(tree.source.read_link(caller, id(node)).await?.into_vec().into())
        });
    }

    fn mknod(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        _: Owner, reply: ReplyEntry,
    ) {
        let new = match FileType::from_raw_mode(mode) {
            FileType::RegularFile => NewNode::File,
            FileType::Fifo => NewNode::Fifo,
            FileType::Socket => NewNode::Socket,
            FileType::CharacterDevice => NewNode::CharacterDevice(device),
            FileType::BlockDevice => NewNode::BlockDevice(device),
            _ => return reply.error(fuser::Errno::EINVAL),
        };
        self.make(request, Name::new(id(parent), name), new, mode, umask, reply);
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner, reply: ReplyEntry) {
        self.make(request, Name::new(id(parent), name), NewNode::Directory, mode, umask, reply);
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let (at, target) = (Name::new(id(parent), name), target.as_os_str().to_owned());
        self.serve(Call::Other, Action::Create.at(&[&at]), request, reply, move |tree, caller| async move {
            tree.source.create(caller, at.place(), NewNode::Symlink(&target), 0o777).await.map(Some)
        });
    }

    fn create(
        &self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, _: Owner, reply: ReplyCreate,
    ) {
        if self.0.tree.terms().skips_opens {
            // From now on the kernel uses `mknod`, which leaves no handle to release.
            return reply.error(fuser::Errno::ENOSYS);
        }
        let at = Name::new(id(parent), name);
        self.serve(Call::Open, Action::Create.at(&[&at]), request, reply, move |tree, caller| async move {
            let (caller, permissions) = masked(caller, mode, umask);
            tree.create_or_open(caller, at.place(), permissions, OFlags::from_bits_retain(flags as u32)).await
        });
    }

    fn link(&self, request: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let at = Name::new(id(parent), name);
        let effect = Effect { node: Some(id(node)), ..Action::Create.at(&[&at]) };
        self.serve(Call::Other, effect, request, reply, move |tree, caller| async move {
            tree.source.link(caller, id(node), at.place()).await.map(Some)
        });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = Name::new(id(parent), name);
        self.serve(Call::Other, Action::Remove.at(&[&at]), request, reply, move |tree, caller| async move {
            tree.source.unlink(caller, at.place()).await.map(|gone| tree.removed(gone))
        });
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let at = Name::new(id(parent), name);
        self.serve(Call::Other, Action::Remove.at(&[&at]), request, reply, move |tree, caller| async move {
            tree.source.remove_directory(caller, at.place()).await
        });
    }

    fn rename(
        &self, request: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: fuser::RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let (from, to) = (Name::new(id(parent), name), Name::new(id(new_parent), new_name));
        let flags = RenameFlags::from_bits_retain(flags.bits());
        let server = self.0.clone();
        self.serve(Call::Rename, Action::Remove.at(&[&from, &to]), request, reply, move |tree, caller| async move {
            let rename = async { tree.source.rename(caller, from.place(), to.place(), flags).await.map(|gone| tree.removed(gone)) };
            server.renaming(&from, &to, flags, rename).await?;
            if parent != new_parent {
                server.drop_listing_at(caller, to.place()).await;
                if flags.contains(RenameFlags::EXCHANGE) {
                    server.drop_listing_at(caller, from.place()).await;
                }
            }
            Ok(())
        });
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.0.tree.terms().skips_opens {
            // The kernel takes this for success, and does not ask again.
            return reply.error(fuser::Errno::ENOSYS);
        }
        if self.0.writeback.is_caller(request.pid()) {
            return reply.opened(WRITEBACK_HANDLE, FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH);
        }
        let action = if open_flags(flags.0).intersects(OFlags::RWMODE) { Action::OpenForWriting } else { Action::Query };
        let server = self.0.clone();
        self.serve(Call::Open, action.on(id(node)), request, reply, move |_, caller| async move {
            server.open(caller, id(node), open_flags(flags.0)).await
        });
    }

    fn read(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, len: u32, flags: OpenFlags,
        owner: Option<LockOwner>, reply: ReplyData,
    ) {
        // Only a read that skips the page cache names its owner.
        let action = owner.map_or(Action::PageIn, |_| Action::Read);
        let target = Target { is_direct: flags.0 & libc::O_DIRECT != 0, ..target(node, handle) };
        let server = self.0.clone();
        self.start(Call::Read, action.on(id(node)).asking(offset), request, reply, move |tree, caller| async move {
            match action {
                Action::PageIn => server.page_in(caller, target, offset, len as usize).await,
                _ => tree.read(&*tree.file(caller, target).await?, offset, len as usize).await,
            }
        });
        // A program asks for as much as its buffer holds, however short the file is.
        let left = self.0.tree.size_of(target).saturating_sub(offset);
        if left.min(len.into()) < LARGE as u64 {
            self.poll();
        }
    }

    fn write(
        &self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, data: &[u8],
        origin: WriteFlags, flags: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let appending = open_flags(flags.0).contains(OFlags::APPEND) && !origin.contains(WriteFlags::FUSE_WRITE_CACHE);
        let (len, data) = (data.len(), spare::copy(data));
        let action = if appending { Action::Update } else { Action::Overwrite };
        let (server, target) = (self.0.clone(), target(node, handle));
        self.start(Call::Other, action.on(id(node)), request, reply, move |tree, caller| async move {
            if tree.terms().skips_opens {
                tree.inodes.written(id(node));
            }
            let drops_set_id = origin.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) && (tree.terms().skips_opens || tree.is_shared);
            if drops_set_id && tree.drop_set_id(caller, id(node), |_| false).await? {
                server.drop_attributes(id(node));
            }
            if tree.is_shared && origin.contains(WriteFlags::FUSE_WRITE_CACHE) {
                tree.file(caller, target).await?.content.source().writes_mapped_pages();
            }
            let written = tree.write(caller, target, offset, data, appending).await?;
            // The kernel follows a synchronous write with an fsync only where it has a page cache.
            if flags.0 & libc::O_DSYNC != 0 && tree.file(caller, target).await?.is_direct {
                let synced = tree.sync(caller, target, flags.0 & libc::O_SYNC != libc::O_SYNC).await;
                synced.inspect_err(|_| tree.source.unacknowledged(id(node)))?;
            }
            Ok(written)
        });
        if len < LARGE {
            self.poll();
        }
    }

    fn fallocate(&self, request: &Request, node: INodeNo, handle: FileHandle, offset: u64, len: u64, mode: i32, reply: ReplyEmpty) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        let server = self.0.clone();
        self.serve(Call::Other, Action::Allocate.on(id(node)).moving(len), request, reply, move |tree, caller| async move {
            let end = offset.checked_add(len).ok_or(Errno::FBIG)?;
            if tree.terms().leaves_set_id && tree.drop_set_id(caller, id(node), keeps_set_id).await? {
                server.drop_attributes(id(node));
            }
            tree.file(caller, target(node, handle)).await?.content.allocate(offset..end, mode).await
        });
    }

    fn lseek(&self, request: &Request, node: INodeNo, handle: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let server = self.0.clone();
        self.serve(Call::Other, Action::Read.on(id(node)), request, reply, move |_, caller| async move {
            let to = match whence {
                SEEK_DATA => Seek::Data,
                SEEK_HOLE => Seek::Hole,
                _ => return Err(Errno::INVAL),
            };
            let offset = u64::try_from(offset).map_err(|_| Errno::NXIO)?;
            server.seek(caller, target(node, handle), offset, to).await
        });
    }

    fn flush(&self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        let effect = Action::Close.on(id(node)).moving(self.0.tree.size_of(target(node, handle)));
        let locks = self.0.locks.clone();
        self.serve(Call::Flush, effect, request, reply, move |tree, caller| async move {
            let flushed = tree.flush(caller, target(node, handle)).await;
            locks.closed(id(node), owner).await;
            flushed
        });
    }

    fn getlk(&self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32, reply: ReplyLock) {
        let (locks, wanted) = (self.0.locks.clone(), LockRequest::new(request, id(node), handle, owner, [first, last], kind, pid));
        self.serve(Call::Other, Action::Query.on(id(node)), request, reply, move |_, _| async move { locks.test(wanted).await });
    }

    fn setlk(&self, request: &Request, node: INodeNo, handle: FileHandle, owner: LockOwner, first: u64, last: u64, kind: i32, pid: u32, waits: bool, reply: ReplyEmpty) {
        self.0.locks.set(LockRequest::new(request, id(node), handle, owner, [first, last], kind, pid), waits, reply);
    }

    fn fsync(&self, request: &Request, node: INodeNo, handle: FileHandle, data_only: bool, reply: ReplyEmpty) {
        if self.0.writeback.is_caller(request.pid()) {
            return reply.ok();
        }
        let effect = Action::Sync.on(id(node)).moving(self.0.tree.size_of(target(node, handle)));
        self.serve(Call::Other, effect, request, reply, move |tree, caller| async move {
            tree.sync(caller, target(node, handle), data_only).await
        });
    }

    fn release(&self, request: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool, reply: ReplyEmpty) {
        let locks = self.0.locks.clone();
        self.serve(Call::Release, Action::Release.on(id(node)), request, reply, move |tree, _| async move {
            locks.released(id(node), handle).await;
            tree.release(handle)
        });
    }

    fn opendir(&self, request: &Request, node: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.0.tree.terms().keeps_listings {
            return reply.error(fuser::Errno::ENOSYS);
        }
        self.serve(Call::OpenDirectory, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            tree.open_directory(caller, id(node)).await
        });
    }

    fn readdir(&self, request: &Request, node: INodeNo, handle: FileHandle, cookie: u64, reply: ReplyDirectory) {
        let limit = reply.remaining_capacity().div_ceil(ENTRY_BYTES).max(1);
        self.serve(Call::ReadDirectory, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            tree.directory(caller, target(node, handle)).await?.read(cookie, limit).await
        });
    }

    fn readdirplus(&self, request: &Request, node: INodeNo, handle: FileHandle, cookie: u64, reply: ReplyDirectoryPlus) {
        let room = reply.remaining_capacity();
        if cookie == 0 {
            self.0.scan.listed(id(node));
        }
        self.serve(Call::ReadDirectory, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            tree.list(caller, target(node, handle), cookie, room).await
        });
    }

    fn fsyncdir(&self, request: &Request, node: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.serve(Call::Other, Action::Sync.on(id(node)), request, reply, move |tree, caller| async move {
            tree.directory(caller, target(node, handle)).await?.sync().await
        });
    }

    fn releasedir(&self, request: &Request, node: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.serve(Call::ReleaseDirectory, Action::Release.on(id(node)), request, reply, move |tree, _| async move {
            tree.directories.remove(handle).map(drop)
        });
    }

    fn statfs(&self, request: &Request, node: INodeNo, reply: ReplyStatfs) {
        self.serve(Call::Other, Action::Query.on(id(node)), request, reply, move |tree, _| async move { tree.source.space().await });
    }

    fn getxattr(&self, request: &Request, node: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let name = name.to_owned();
        self.serve(Call::Other, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            Xattr::fit(tree.source.xattr(caller, id(node), &name).await?, room)
        });
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        self.serve(Call::Other, Action::Query.on(id(node)), request, reply, move |tree, caller| async move {
            let mut list = Vec::new();
            for name in tree.source.xattr_names(caller, id(node)).await? {
                if caller.uid == 0 || !name.as_bytes().starts_with(b"trusted.") {
                    list.extend(name.as_bytes());
                    list.push(0);
                }
            }
            Xattr::fit(list, room)
        });
    }

    fn setxattr(&self, request: &Request, node: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32, reply: ReplyEmpty) {
        let (name, value) = (name.to_owned(), value.to_vec());
        let flags = XattrFlags::from_bits_retain(flags as u32);
        self.serve(Call::Other, Action::Update.on(id(node)), request, reply, move |tree, caller| async move {
            if name == "system.posix_acl_access" && tree.source.has_acls() {
                tree.drop_foreign_setgid(caller, id(node)).await?;
            }
            tree.source.set_xattr(caller, id(node), &name, &value, flags).await
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        self.serve(Call::Other, Action::Update.on(id(node)), request, reply, move |tree, caller| async move {
            tree.source.remove_xattr(caller, id(node), &name).await?;
            if name == "security.capability" {
                tree.inodes.lost_capabilities(id(node), caller);
            }
            Ok(())
        });
    }

    fn ioctl(&self, request: &Request, node: INodeNo, _: FileHandle, _: IoctlFlags, _: u32, _: &[u8], _: u32, reply: ReplyIoctl) {
        self.serve(Call::Ioctl, Action::Query.on(id(node)), request, reply, move |tree, _| async move { tree.source.ioctl().await });
    }
}
