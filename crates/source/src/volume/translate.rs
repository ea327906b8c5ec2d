//! blockfs's values and errors as a source's, and back.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::{Duration, Instant, SystemTime};

use blockfs::{Changes, DirEntry, Error, Fallocate, Ino, Rename, SetXattr, Usage};
use parking_lot::Mutex;

use crate::{
    AttributeChanges, Attributes, Content, Entry, Errno, FallocateFlags, FileId, Kind, NewNode,
    NodeId, RenameFlags, Result, Space, TimeOrNow, Version, XattrFlags,
};

/// Each write is a trip to the server, so programs should buffer more than a page.
const IO_SIZE: u32 = 128 << 10;

/// The one mapping from blockfs's errors to errno.
pub(super) trait OrErrno<T>: Sized {
    /// For a call on the inode `of`, which the log then names.
    fn or_errno_of(self, of: Option<Ino>) -> Result<T>;

    fn or_errno(self) -> Result<T> {
        self.or_errno_of(None)
    }
}

impl<T> OrErrno<T> for std::result::Result<T, Error> {
    fn or_errno_of(self, of: Option<Ino>) -> Result<T> {
        self.map_err(|error| match error {
            Error::NotFound => Errno::NOENT,
            Error::Exists => Errno::EXIST,
            Error::NotDirectory => Errno::NOTDIR,
            Error::IsDirectory => Errno::ISDIR,
            Error::NotEmpty => Errno::NOTEMPTY,
            Error::NameTooLong => Errno::NAMETOOLONG,
            Error::Invalid(_) => Errno::INVAL,
            Error::DirectoryLink => Errno::PERM,
            Error::TooManyLinks => Errno::MLINK,
            Error::FileTooLarge => Errno::FBIG,
            Error::NoSpace => Errno::NOSPC,
            Error::NoAttribute => Errno::NODATA,
            Error::AttributeTooLarge => Errno::TOOBIG,
            Error::ReadOnly => Errno::ROFS,
            Error::Device(jbod_device::Error::NoSpace { .. }) => logged(&error, of, Errno::NOSPC),
            _ => logged(&error, of, Errno::IO),
        })
    }
}

/// The errno alone does not say what to do, so the cause goes to the log. In one second that is
/// one line, and one for each of a few damaged files.
fn logged(error: &Error, of: Option<Ino>, errno: Errno) -> Errno {
    const LINES_PER_SECOND: usize = 10;
    static RECENT: Mutex<Vec<(Instant, Option<Ino>)>> = Mutex::new(Vec::new());
    let is_damage = matches!(
        error,
        Error::Corrupt(_) | Error::Device(jbod_device::Error::Damaged { .. })
    );
    let (mut recent, damaged) = (RECENT.lock(), of.filter(|_| is_damage));
    recent.retain(|(when, _)| when.elapsed() < Duration::from_secs(1));
    if recent.len() < LINES_PER_SECOND && recent.iter().all(|(_, file)| *file != damaged) {
        recent.push((Instant::now(), damaged));
        match damaged {
            Some(ino) => tracing::error!(
                "inode {ino}: {error}; `find MOUNTPOINT -inum {ino}` gives its path, and \
                 `cachefs damaged VOLUME` all that are affected"
            ),
            None => tracing::error!("{error}"),
        }
    }
    errno
}

/// Inode numbers are never used twice.
pub(super) fn file_id(ino: Ino) -> FileId {
    FileId(ino.0.into())
}

fn kind(kind: blockfs::Kind) -> Kind {
    match kind {
        blockfs::Kind::File => Kind::RegularFile,
        blockfs::Kind::Directory => Kind::Directory,
        blockfs::Kind::Symlink => Kind::Symlink,
        blockfs::Kind::Fifo => Kind::NamedPipe,
        blockfs::Kind::Socket => Kind::Socket,
        blockfs::Kind::CharDevice => Kind::CharDevice,
        blockfs::Kind::BlockDevice => Kind::BlockDevice,
    }
}

pub(super) fn attributes(
    found: std::result::Result<blockfs::Attributes, Error>,
) -> Result<Attributes> {
    attributes_of(None, found)
}

/// The same for a call on the inode `of`, which the log then names.
pub(super) fn attributes_of(
    of: Option<Ino>,
    found: std::result::Result<blockfs::Attributes, Error>,
) -> Result<Attributes> {
    let found = found.or_errno_of(of)?;
    Ok(Attributes {
        node: NodeId(found.ino.0),
        kind: kind(found.kind),
        content: Content {
            file: file_id(found.ino),
            version: Version(found.version),
            size: found.size,
        },
        permissions: found.mode,
        links: found.links,
        uid: found.uid,
        gid: found.gid,
        device: found.rdev,
        sectors: found.allocated.div_ceil(512),
        io_size: IO_SIZE,
        accessed: found.atime,
        modified: found.mtime,
        changed: found.ctime,
    })
}

pub(super) fn entry(entry: DirEntry) -> Entry {
    Entry {
        name: OsString::from_vec(entry.name),
        node: NodeId(entry.ino.0),
        kind: kind(entry.kind),
        next: entry.cookie,
    }
}

pub(super) fn space(usage: Usage) -> Space {
    Space {
        block_size: usage.block_size,
        blocks: usage.blocks,
        free_blocks: usage.free_blocks,
        available_blocks: usage.available_blocks,
        files: usage.inodes,
        free_files: usage.free_inodes,
        longest_name: usage.name_max,
    }
}

pub(super) fn changes(asked: AttributeChanges) -> Changes {
    let now = SystemTime::now();
    let time = |time| match time {
        TimeOrNow::SpecificTime(time) => time,
        TimeOrNow::Now => now,
    };
    let mut changes = Changes::default();
    changes.mode = asked.permissions;
    changes.uid = asked.uid;
    changes.gid = asked.gid;
    changes.size = asked.size;
    changes.atime = asked.accessed.map(time);
    changes.mtime = asked.modified.map(time);
    changes
}

pub(super) fn new_node(new: NewNode<'_>) -> blockfs::NewNode<'_> {
    match new {
        NewNode::File => blockfs::NewNode::File,
        NewNode::Directory => blockfs::NewNode::Directory,
        NewNode::Symlink(target) => blockfs::NewNode::Symlink(target.as_bytes()),
        NewNode::Fifo => blockfs::NewNode::Fifo,
        NewNode::Socket => blockfs::NewNode::Socket,
        NewNode::CharacterDevice(number) => blockfs::NewNode::CharDevice(number),
        NewNode::BlockDevice(number) => blockfs::NewNode::BlockDevice(number),
    }
}

pub(super) fn rename(flags: RenameFlags) -> Result<Rename> {
    match flags {
        RenameFlags::NOREPLACE => Ok(Rename::NoReplace),
        RenameFlags::EXCHANGE => Ok(Rename::Exchange),
        _ if flags.is_empty() => Ok(Rename::Replace),
        _ => Err(Errno::INVAL),
    }
}

pub(super) fn set_xattr(flags: XattrFlags) -> Result<SetXattr> {
    match flags {
        XattrFlags::CREATE => Ok(SetXattr::Create),
        XattrFlags::REPLACE => Ok(SetXattr::Replace),
        _ if flags.is_empty() => Ok(SetXattr::Any),
        _ => Err(Errno::INVAL),
    }
}

pub(super) fn fallocate(mode: FallocateFlags) -> Result<Fallocate> {
    let keep_size = mode.contains(FallocateFlags::KEEP_SIZE);
    match mode - FallocateFlags::KEEP_SIZE {
        FallocateFlags::PUNCH_HOLE if keep_size => Ok(Fallocate::PunchHole),
        FallocateFlags::ZERO_RANGE => Ok(Fallocate::ZeroRange { keep_size }),
        rest if rest.is_empty() => Ok(Fallocate::Allocate { keep_size }),
        _ => Err(Errno::OPNOTSUPP),
    }
}
