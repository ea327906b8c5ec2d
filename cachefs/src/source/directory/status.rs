//! What the source's `statx` says of a file, and how far its inode number can be believed.

use std::ffi::OsStr;
use std::os::fd::AsFd;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::{AtFlags, FileType, StatFs, StatxFlags, StatxTimestamp};

use crate::source::{Attributes, Content, FileId, Kind, NodeId, Result, Version};

/// ext4, XFS, Btrfs, tmpfs, F2FS, ZFS and bcachefs: a birth time tells apart files of one number.
const NUMBER_AND_BIRTH: [u32; 7] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0x0102_1994,
    0xf2f5_2010,
    0x2fc1_2fc1,
    0xca45_1a4e,
];
const NFS: u32 = 0x6969;
/// NFS, CephFS, Lustre, GPFS and overlayfs.
const NUMBER_ALONE: [u32; 5] = [NFS, 0x00c3_6400, 0x0bd0_0bd0, 0x4750_4653, 0x794c_7630];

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
    pub device: Device,
    pub inode: u64,
    born: u64,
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
        let flags = flags | AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let found = rustix::fs::statx(directory, name, flags, wanted)?;
        let device = |major, minor| Device { major, minor };
        let has_birth = found.stx_mask & StatxFlags::BTIME.bits() != 0;
        let born = has_birth.then(|| nanoseconds(time(found.stx_btime)));
        Ok(Self {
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

/// The types of the file systems in and under the directory.
pub struct Devices {
    root: Device,
    types: Mutex<FxHashMap<Device, u32>>,
}

impl Devices {
    pub fn new(root: Device) -> Self {
        let types = Mutex::default();
        Self { root, types }
    }

    /// The file's identity, if its file system is known to give numbers that last.
    ///
    /// Elsewhere, as on sshfs, a number may change at any look-up and be given to another file.
    pub fn number(
        &self,
        status: &Status,
        describe: impl FnOnce() -> Result<StatFs>,
    ) -> Result<Option<FileId>> {
        let known = self.types.lock().get(&status.device).copied();
        let magic = match known {
            Some(magic) => magic,
            None => {
                let magic = describe()?.f_type as u32;
                self.types.lock().insert(status.device, magic);
                magic
            }
        };
        let born = match magic {
            _ if NUMBER_AND_BIRTH.contains(&magic) => status.born,
            _ if NUMBER_ALONE.contains(&magic) => 0,
            _ => return Ok(None),
        };
        let low = self.inode_number(status.device, status.inode);
        let high = born ^ low ^ status.inode;
        Ok(Some(FileId(u128::from(high) << 64 | u128::from(low))))
    }

    /// Whether files on a device that has been seen have a [`number`](Self::number).
    pub fn is_numbered(&self, device: Device) -> bool {
        let types = self.types.lock();
        let magic = types.get(&device);
        magic.is_some_and(|it| NUMBER_AND_BIRTH.contains(it) || NUMBER_ALONE.contains(it))
    }

    /// Whether no other file can get the number of one that is open. An NFS server gives it away
    /// as soon as another client has removed the file.
    pub fn keeps_open_numbers(&self, device: Device) -> bool {
        let is_nfs = self.types.lock().get(&device) == Some(&NFS);
        !is_nfs && self.is_numbered(device)
    }

    /// The low half of an identity. The directory's own device is left out, since a network file
    /// system gets another with each mount.
    pub fn inode_number(&self, device: Device, inode: u64) -> u64 {
        if device == self.root {
            return inode;
        }
        inode ^ (u64::from(device.major) << 20 | u64::from(device.minor)) << 32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_file_keeps_its_number_on_ext4_but_not_on_nfs_or_fuse() {
        let device = Device { major: 0, minor: 1 };
        for (magic, keeps) in [(0xef53, true), (NFS, false), (0x6573_5546, false)] {
            let devices = Devices::new(device);
            devices.types.lock().insert(device, magic);
            assert_eq!(devices.keeps_open_numbers(device), keeps, "{magic:x}");
        }
    }
}
