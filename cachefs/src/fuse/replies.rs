//! Puts a source's results into the kernel's replies.

use std::any::Any;
use std::ffi::OsStr;
use std::time::Duration;

use bytes::Bytes;
use fuser::{
    FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyIoctl, ReplyLock,
    ReplyLseek, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr,
};
use jbod_source::{Attributes, Entry, Errno, Kind, Lock, NodeId, Result, Space};

use super::shared::lock_type;

/// The kernel's wait for one result, of whatever type.
pub(super) trait Refuse: Any + Send {
    fn refuse(self: Box<Self>, errno: Errno);
}

/// The kernel's wait for one result.
pub(super) trait Answer: Send + Sized + 'static {
    type Value: Send + Sync;

    /// `ttl` is how long the kernel may keep a name or attributes.
    fn answer(self, result: Result<Self::Value>, ttl: Duration);

    /// The references and the handle that the kernel gets with `value`, and is to give back.
    fn grants(_value: &Self::Value) -> (Vec<NodeId>, Option<FileHandle>) {
        (Vec::new(), None)
    }

    /// The attributes that the kernel gets with `value`.
    fn shows(_value: &Self::Value) -> impl Iterator<Item = &Attributes> + Clone {
        std::iter::empty()
    }

    /// The names of a listing that the kernel takes as if it had looked them up.
    fn resolves(_value: &Self::Value) -> impl Iterator<Item = &OsStr> + Clone {
        std::iter::empty()
    }
}

impl<R: Answer> Refuse for R {
    fn refuse(self: Box<Self>, errno: Errno) {
        self.answer(Err(errno), Duration::ZERO);
    }
}

/// An open file or directory, and how the kernel is to cache it.
pub(super) type Handle = (FileHandle, FopenFlags);

/// A name, and the attributes of its node unless they cannot be read. The kernel gets one
/// reference with each but `.` and `..`.
pub(super) struct Listed {
    pub entry: Entry,
    pub attributes: Option<Attributes>,
}

/// An attribute's value or a list of names, or only its length if the caller asked for that.
pub(super) enum Xattr {
    Length(u32),
    Bytes(Vec<u8>),
}

impl Xattr {
    pub fn fit(bytes: Vec<u8>, room: u32) -> Result<Self> {
        let length = u32::try_from(bytes.len()).map_err(|_| Errno::TOOBIG)?;
        match room {
            0 => Ok(Self::Length(length)),
            _ if length <= room => Ok(Self::Bytes(bytes)),
            _ => Err(Errno::RANGE),
        }
    }
}

macro_rules! answers {
    (@grants $value:ty, $body:expr) => {
        fn grants(value: &$value) -> (Vec<NodeId>, Option<FileHandle>) {
            let grants: fn(&$value) -> _ = $body;
            grants(value)
        }
    };
    (@shows $value:ty, $body:expr) => {
        fn shows(value: &$value) -> impl Iterator<Item = &Attributes> + Clone {
            let shows: fn(&$value) -> Option<&Attributes> = $body;
            shows(value).into_iter()
        }
    };
    ($($reply:ty, $value:ty => $send:expr $(, $hook:ident $body:expr)*;)*) => {$(
        impl Answer for $reply {
            type Value = $value;

            fn answer(self, result: Result<$value>, ttl: Duration) {
                let send: fn(Self, $value, &Duration) = $send;
                match result {
                    Ok(value) => send(self, value, &ttl),
                    Err(errno) => self.error(fuser::Errno::from_i32(errno.raw_os_error())),
                }
            }

            $(answers!(@$hook $value, $body);)*
        }
    )*};
}

answers! {
    ReplyEmpty, () => |reply, (), _| reply.ok();
    ReplyIoctl, () => |reply, (), _| reply.ioctl(0, &[]);
    ReplyData, Bytes => |reply, bytes, _| reply.data(&bytes);
    ReplyWrite, usize => |reply, len, _| reply.written(len as u32);
    ReplyLseek, u64 => |reply, offset, _| reply.offset(offset as i64);
    ReplyOpen, Handle => |reply, (handle, flags), _| reply.opened(handle, flags),
        grants |(handle, _)| (Vec::new(), Some(*handle));
    ReplyAttr, Attributes => |reply, attributes, ttl| reply.attr(ttl, &stat(attributes)),
        shows |attributes| Some(attributes);
    ReplyEntry, Option<Attributes> => |reply, found, ttl| {
        reply.entry(ttl, &found.map_or(ABSENT, stat), Generation(0))
    }, grants |found| (Vec::from_iter(found.map(|it| it.node)), None), shows Option::as_ref;
    ReplyCreate, (Attributes, Handle) => |reply, (attributes, (handle, flags)), ttl| {
        reply.created(ttl, &stat(attributes), Generation(0), handle, flags)
    }, grants |(attributes, (handle, _))| (vec![attributes.node], Some(*handle)),
        shows |(attributes, _)| Some(attributes);
    ReplyXattr, Xattr => |reply, value, _| match value {
        Xattr::Length(length) => reply.size(length),
        Xattr::Bytes(bytes) => reply.data(&bytes),
    };
    ReplyDirectory, Vec<Entry> => |reply, entries, _| list(reply, entries);
    ReplyLock, Option<Lock> => |reply, found, _| match found {
        Some(it) => reply.locked(it.first, it.last, lock_type(it.kind), it.pid),
        None => reply.locked(0, 0, libc::F_UNLCK, 0),
    };
    ReplyStatfs, Space => |reply, space, _| statfs(reply, space);
}

impl Answer for ReplyDirectoryPlus {
    type Value = Vec<Listed>;

    fn answer(mut self, result: Result<Vec<Listed>>, ttl: Duration) {
        let listed = match result {
            Ok(listed) => listed,
            Err(errno) => return self.error(fuser::Errno::from_i32(errno.raw_os_error())),
        };
        for Listed { entry, attributes } in listed {
            // No file has this size, so the kernel lists the name and gives the reference back.
            let unknown = FileAttr {
                ino: INodeNo(entry.node.0),
                kind: file_type(entry.kind),
                size: u64::MAX,
                ..ABSENT
            };
            let shown = attributes.map_or(unknown, stat);
            let is_full = self.add(
                shown.ino,
                entry.next,
                entry.name,
                &ttl,
                &shown,
                Generation(0),
            );
            debug_assert!(!is_full, "the entries were chosen to fit");
        }
        self.ok();
    }

    fn grants(listed: &Vec<Listed>) -> (Vec<NodeId>, Option<FileHandle>) {
        let named = listed.iter().filter(|it| !it.entry.is_dot());
        (named.map(|it| it.entry.node).collect(), None)
    }

    fn shows(listed: &Vec<Listed>) -> impl Iterator<Item = &Attributes> + Clone {
        listed.iter().filter_map(|it| it.attributes.as_ref())
    }

    fn resolves(listed: &Vec<Listed>) -> impl Iterator<Item = &OsStr> + Clone {
        let described = listed.iter().filter(|it| it.attributes.is_some());
        described.map(|it| &*it.entry.name)
    }
}

/// Node 0 tells the kernel that a name is absent, and lets it remember so.
const ABSENT: FileAttr = FileAttr {
    ino: INodeNo(0),
    size: 0,
    blocks: 0,
    atime: std::time::UNIX_EPOCH,
    mtime: std::time::UNIX_EPOCH,
    ctime: std::time::UNIX_EPOCH,
    crtime: std::time::UNIX_EPOCH,
    kind: FileType::RegularFile,
    perm: 0,
    nlink: 0,
    uid: 0,
    gid: 0,
    rdev: 0,
    blksize: 0,
    flags: 0,
};

/// Whether `tar` and the like take the file for one hole, without a look at it.
pub(super) fn is_all_hole(attributes: &Attributes) -> bool {
    attributes.kind == Kind::RegularFile && attributes.sectors == 0 && attributes.content.size > 0
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::RegularFile => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::NamedPipe => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

fn stat(attributes: Attributes) -> FileAttr {
    FileAttr {
        ino: INodeNo(attributes.node.0),
        size: attributes.content.size,
        blocks: attributes.sectors,
        atime: attributes.accessed,
        mtime: attributes.modified,
        ctime: attributes.changed,
        kind: file_type(attributes.kind),
        perm: attributes.permissions,
        nlink: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        rdev: attributes.device,
        blksize: attributes.io_size,
        ..ABSENT
    }
}

fn list(mut reply: ReplyDirectory, entries: Vec<Entry>) {
    for entry in entries {
        let full = reply.add(
            INodeNo(entry.node.0),
            entry.next,
            file_type(entry.kind),
            entry.name,
        );
        if full {
            break;
        }
    }
    reply.ok();
}

fn statfs(reply: ReplyStatfs, space: Space) {
    reply.statfs(
        space.blocks,
        space.free_blocks,
        space.available_blocks,
        space.files,
        space.free_files,
        space.block_size,
        space.longest_name,
        space.block_size,
    );
}
