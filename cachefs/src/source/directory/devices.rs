//! How far the inode numbers of each file system in and under the directory can be believed.

use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use rustix::fs::StatFs;

use super::status::{Device, Status};
use crate::source::{FileId, Result};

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
