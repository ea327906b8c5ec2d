//! A file system that, like sshfs, hides its hard links and has times that miss a change.

use std::ffi::OsStr;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use fuser::{
    BackgroundSession, BsdFileFlags, Config, Errno, FileAttr, FileHandle, FileType, Filesystem,
    Generation, INodeNo, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData, ReplyEntry,
    ReplyWrite, Request, Session, TimeOrNow, WriteFlags,
};

/// The first two are links to one file, and the last is another of a different time.
const NAMES: [&str; 3] = ["a", "b", "other"];

struct Remote(Mutex<[(Vec<u8>, SystemTime); 2]>, Duration);

/// Mounts it under the name `source`, with `content` in each file, until the result is dropped.
pub fn mount(point: &Path, source: &str, content: &[u8]) -> BackgroundSession {
    mount_slow(point, source, content, Duration::ZERO)
}

/// The same, but each write takes `delay`, and they are served one at a time.
pub fn mount_slow(
    point: &Path,
    source: &str,
    content: &[u8],
    delay: Duration,
) -> BackgroundSession {
    let time = |seconds| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds);
    let files = [1, 2].map(|seconds| (content.to_vec(), time(seconds)));
    let mut config = Config::default();
    config.mount_options = vec![MountOption::FSName(source.into())];
    let session = Session::new(Remote(Mutex::new(files), delay), point, &config);
    session.unwrap().spawn().unwrap()
}

impl Remote {
    fn with<T>(&self, node: INodeNo, access: impl FnOnce(&mut (Vec<u8>, SystemTime)) -> T) -> T {
        access(&mut self.0.lock().unwrap()[usize::from(node.0 == 4)])
    }

    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (size, time) = self.with(ino, |(bytes, time)| (bytes.len() as u64, *time));
        FileAttr {
            ino,
            size,
            blocks: 0,
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: match ino {
                INodeNo::ROOT => FileType::Directory,
                _ => FileType::RegularFile,
            },
            perm: 0o777,
            nlink: 1,
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

#[rustfmt::skip]
impl Filesystem for Remote {
    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        match NAMES.iter().position(|&it| it == name) {
            Some(index) => reply.entry(&Duration::ZERO, &self.attributes(INodeNo(index as u64 + 2)), Generation(0)),
            None => reply.error(Errno::ENOENT),
        }
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&Duration::ZERO, &self.attributes(node));
    }

    fn setattr(
        &self, _: &Request, node: INodeNo, _: Option<u32>, _: Option<u32>, _: Option<u32>, size: Option<u64>,
        _: Option<TimeOrNow>, modified: Option<TimeOrNow>, _: Option<SystemTime>, _: Option<FileHandle>,
        _: Option<SystemTime>, _: Option<SystemTime>, _: Option<SystemTime>, _: Option<BsdFileFlags>,
        _: bool, reply: ReplyAttr,
    ) {
        self.with(node, |(bytes, time)| {
            bytes.resize(size.map_or(bytes.len(), |size| size as usize), 0);
            if let Some(TimeOrNow::SpecificTime(set)) = modified {
                *time = set;
            }
        });
        reply.attr(&Duration::ZERO, &self.attributes(node));
    }

    fn read(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, len: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.with(node, |(bytes, _)| {
            let rest = bytes.get(offset as usize..).unwrap_or_default();
            reply.data(&rest[..rest.len().min(len as usize)]);
        });
    }

    fn write(
        &self, _: &Request, node: INodeNo, _: FileHandle, offset: u64, data: &[u8], _: WriteFlags,
        _: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        std::thread::sleep(self.1);
        let end = offset as usize + data.len();
        self.with(node, |(bytes, _)| {
            bytes.resize(bytes.len().max(end), 0);
            bytes[offset as usize..end].copy_from_slice(data);
        });
        reply.written(data.len() as u32);
    }
}
