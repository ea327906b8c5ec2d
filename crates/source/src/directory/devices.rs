//! How far the inode numbers of each file system in and under the directory can be believed.

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::StatFs;

use super::status::{Device, Status};
use crate::{FileId, Result};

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
const OVERLAYFS: u32 = 0x794c_7630;
const AUTOFS: u32 = 0x0187;
/// NFS, CephFS, Lustre, GPFS and overlayfs.
const NUMBER_ALONE: [u32; 5] = [NFS, 0x00c3_6400, 0x0bd0_0bd0, 0x4750_4653, OVERLAYFS];

fn gives_numbers(magic: u32) -> bool {
    NUMBER_AND_BIRTH.contains(&magic) || NUMBER_ALONE.contains(&magic)
}

/// The types of the file systems in and under the directory.
pub struct Devices(Mutex<State>);

struct State {
    root: Device,
    /// Keeps the files of a later mount at the path apart from the first's, even in a clone of it.
    salt: u64,
    types: FxHashMap<Device, u32>,
}

impl Devices {
    pub fn new(root: Device) -> Self {
        let (salt, types) = Default::default();
        Self(Mutex::new(State { root, salt, types }))
    }

    /// Call it when mounts have changed: a device's number may have gone to another file system.
    pub fn start_over(&self, root: Device, salt: u64) {
        let types = FxHashMap::default();
        *self.0.lock() = State { root, salt, types };
    }

    pub fn gives_numbers(kind: &StatFs) -> bool {
        gives_numbers(kind.f_type as u32)
    }

    /// The file's identity, if its file system is known to give numbers that last.
    ///
    /// Elsewhere, as on sshfs, a number may change at any look-up and be given to another file.
    pub fn number(
        &self,
        status: &Status,
        describe: impl FnOnce() -> Result<StatFs>,
    ) -> Result<Option<FileId>> {
        let known = self.0.lock().types.get(&status.device).copied();
        let magic = match known {
            Some(magic) => magic,
            None => {
                let magic = describe()?.f_type as u32;
                self.0.lock().types.insert(status.device, magic);
                magic
            }
        };
        let born = match magic {
            _ if NUMBER_AND_BIRTH.contains(&magic) => status.born,
            _ if NUMBER_ALONE.contains(&magic) => 0,
            _ => return Ok(None),
        };
        let low = self.inode_number(status.device, status.inode);
        let high = born ^ low ^ status.inode ^ self.0.lock().salt;
        Ok(Some(FileId(u128::from(high) << 64 | u128::from(low))))
    }

    /// Whether files on a device that has been seen have a [`number`](Self::number).
    pub fn is_numbered(&self, device: Device) -> bool {
        let magic = self.0.lock().types.get(&device).copied();
        magic.is_some_and(gives_numbers)
    }

    /// Whether a device that has been seen is known to need no server.
    pub fn is_local(&self, device: Device) -> bool {
        let magic = self.0.lock().types.get(&device).copied();
        magic.is_some_and(|it| NUMBER_AND_BIRTH.contains(&it) || [OVERLAYFS, AUTOFS].contains(&it))
    }

    /// Whether no other file can get the number of one that is open. An NFS server gives it away
    /// as soon as another client has removed the file.
    pub fn keeps_open_numbers(&self, device: Device) -> bool {
        let is_nfs = self.0.lock().types.get(&device) == Some(&NFS);
        !is_nfs && self.is_numbered(device)
    }

    /// The low half of an identity. The directory's own device is left out, since a network file
    /// system gets another with each mount.
    pub fn inode_number(&self, device: Device, inode: u64) -> u64 {
        if device == self.0.lock().root {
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
            devices.0.lock().types.insert(device, magic);
            assert_eq!(devices.keeps_open_numbers(device), keeps, "{magic:x}");
        }
    }
}
