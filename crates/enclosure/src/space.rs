//! The disks are sparse, so the file system under them can fill up long before they do.

use std::os::unix::fs::MetadataExt;
use std::sync::LazyLock;
use std::{fs, io};

/// Tells this running kernel, and so its device numbers, from every other.
static KERNEL: LazyLock<u64> = LazyLock::new(|| {
    let boot = fs::read("/proc/sys/kernel/random/boot_id");
    let name = boot.unwrap_or_else(|_| rustix::system::uname().nodename().to_bytes().into());
    crc_fast::crc64_nvme(&name)
});

/// What the disks may still ask of the file system that holds them, and what it has left.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// The bytes of the disks that take no space yet.
    pub holes: u64,
    /// The bytes of data that the file system has room for, with their checksums.
    pub free: u64,
    /// Equal for all disks on one file system, which share its `free`.
    pub file_system: u64,
}

impl Space {
    pub(crate) fn of(file: &fs::File) -> io::Result<Option<Self>> {
        let (found, system) = (file.metadata()?, rustix::fs::fstatvfs(file)?);
        // A file system that keeps no count, as many FUSE ones, says that it has no blocks.
        Ok((system.f_blocks > 0).then(|| Self {
            holes: found.len().saturating_sub(found.blocks() * 512),
            free: system.f_bavail.saturating_mul(system.f_frsize),
            file_system: *KERNEL ^ found.dev(),
        }))
    }
}
