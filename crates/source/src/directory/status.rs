//! What the source's `statx` says of a file.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use rustix::fs::{AtFlags, FileType, StatxAttributes, StatxFlags, StatxTimestamp};

use crate::{Attributes, Content, FileId, Kind, NodeId, Result, Version};

/// Since Linux 6.8, an id that no later mount gets. Before, the plain one is given.
const UNIQUE_MOUNT_ID: StatxFlags = StatxFlags::from_bits_retain(0x4000);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Device {
    pub major: u32,
    pub minor: u32,
}

/// Whether the source may answer from its own cache of attributes.
#[derive(Debug, Clone, Copy)]
pub enum Freshness {
    /// However old that is: enough to know which file this is.
    Any,
    Usual,
    /// It must ask its server.
    Now,
}

#[derive(Debug, Clone, Copy)]
pub struct Status {
    pub asked: Instant,
    /// The id of the mount that it was reached through; 0 before Linux 5.8.
    pub mount: u64,
    pub is_mount_root: bool,
    is_automount: bool,
    pub device: Device,
    pub inode: u64,
    pub born: u64,
    pub kind: Kind,
    pub permissions: u16,
    pub links: u32,
    pub uid: u32,
    gid: u32,
    special: Device,
    pub size: u64,
    sectors: u64,
    pub io_size: u32,
    accessed: SystemTime,
    pub modified: SystemTime,
    changed: SystemTime,
}

impl Status {
    pub fn of(file: impl AsFd, freshness: Freshness) -> Result<Self> {
        Self::at(file, OsStr::new(""), freshness)
    }

    pub fn at(directory: impl AsFd, name: &OsStr, freshness: Freshness) -> Result<Self> {
        let flags = match freshness {
            Freshness::Any => AtFlags::STATX_DONT_SYNC,
            Freshness::Usual => AtFlags::STATX_SYNC_AS_STAT,
            Freshness::Now => AtFlags::STATX_FORCE_SYNC,
        };
        Self::ask(directory, name, flags)
    }

    /// As is usual, but an automount point stays one.
    pub fn without_mounting(directory: impl AsFd, name: &OsStr) -> Result<Self> {
        Self::ask(directory, name, AtFlags::NO_AUTOMOUNT)
    }

    fn ask(directory: impl AsFd, name: &OsStr, flags: AtFlags) -> Result<Self> {
        let flags = flags | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME | StatxFlags::MNT_ID;
        let asked = Instant::now();
        let found = rustix::fs::statx(directory, name, flags, wanted | UNIQUE_MOUNT_ID)?;
        let device = |major, minor| Device { major, minor };
        let has_birth = found.stx_mask & StatxFlags::BTIME.bits() != 0;
        let born = has_birth.then(|| nanoseconds(time(found.stx_btime)));
        Ok(Self {
            asked,
            mount: found.stx_mnt_id,
            is_mount_root: found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT),
            is_automount: found.stx_attributes.contains(StatxAttributes::AUTOMOUNT),
            device: device(found.stx_dev_major, found.stx_dev_minor),
            inode: found.stx_ino,
            born: born.unwrap_or(0),
            kind: kind(FileType::from_raw_mode(found.stx_mode.into())),
            permissions: found.stx_mode & 0o7777,
            links: found.stx_nlink,
            uid: found.stx_uid,
            gid: found.stx_gid,
            special: device(found.stx_rdev_major, found.stx_rdev_minor),
            size: found.stx_size,
            sectors: found.stx_blocks,
            io_size: found.stx_blksize,
            accessed: time(found.stx_atime),
            modified: time(found.stx_mtime),
            changed: time(found.stx_ctime),
        })
    }

    /// The change time shows a writer who put the modification time back.
    pub fn content(&self, file: FileId) -> Content {
        let [modified, changed] = [self.modified, self.changed].map(nanoseconds);
        Content {
            file,
            version: Version(u128::from(modified) << 64 | u128::from(changed)),
            size: self.size,
        }
    }

    /// Whether both are of one inode in one mount.
    pub fn is_same_inode(&self, other: &Self) -> bool {
        let inode = |it: &Self| (it.mount, it.device, it.inode, it.born);
        inode(self) == inode(other)
    }

    /// Whether it is in the same mount as `other`, and no other mount will take its place.
    pub fn is_beside(&self, other: &Self) -> bool {
        (self.mount, self.device) == (other.mount, other.device) && !self.is_automount
    }

    /// Never so where files have no birth time.
    pub fn was_born_after(&self, time: SystemTime) -> bool {
        self.born > nanoseconds(time)
    }

    /// Whether a program could tell the two apart, other than by reading having taken place.
    pub fn differs(&self, other: &Self) -> bool {
        let shown = |it: &Self| {
            let times = (it.modified, it.changed);
            (it.size, times, it.permissions, it.uid, it.gid)
        };
        shown(self) != shown(other)
    }

    pub fn attributes(&self, node: NodeId, file: FileId) -> Attributes {
        Attributes {
            node,
            kind: self.kind,
            content: self.content(file),
            permissions: self.permissions,
            links: self.links,
            uid: self.uid,
            gid: self.gid,
            // The low half of the C library's encoding is the kernel's.
            device: rustix::fs::makedev(self.special.major, self.special.minor) as u32,
            sectors: self.sectors,
            io_size: self.io_size,
            accessed: self.accessed,
            modified: self.modified,
            changed: self.changed,
        }
    }
}

pub fn kind(of: FileType) -> Kind {
    match of {
        FileType::Directory => Kind::Directory,
        FileType::Symlink => Kind::Symlink,
        FileType::Fifo => Kind::NamedPipe,
        FileType::Socket => Kind::Socket,
        FileType::CharacterDevice => Kind::CharDevice,
        FileType::BlockDevice => Kind::BlockDevice,
        FileType::RegularFile | FileType::Unknown => Kind::RegularFile,
    }
}

fn time(stamp: StatxTimestamp) -> SystemTime {
    let seconds = Duration::from_secs(stamp.tv_sec.unsigned_abs());
    let whole = match stamp.tv_sec {
        0.. => SystemTime::UNIX_EPOCH.checked_add(seconds),
        _ => SystemTime::UNIX_EPOCH.checked_sub(seconds),
    };
    let exact = whole.and_then(|it| it.checked_add(Duration::from_nanos(stamp.tv_nsec.into())));
    exact.unwrap_or(SystemTime::UNIX_EPOCH)
}

/// Since 1970, and negative before.
pub fn signed_nanoseconds(time: SystemTime) -> i128 {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    }
}

fn nanoseconds(time: SystemTime) -> u64 {
    signed_nanoseconds(time) as u64
}
