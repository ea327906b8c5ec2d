//! Where a directory was found, in terms that outlast the process and the boot.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::SystemTime;

/// A directory, and the mount that it is in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    /// With no symbolic link in it.
    pub path: PathBuf,
    /// Empty without `/proc`.
    pub mount_point: PathBuf,
    /// What is mounted there, such as `host:/srv`. Empty if the kernel's table does not tell.
    pub address: Vec<u8>,
    /// The directories under it that have had a mount on them, each with a time at which it had.
    pub points_below: BTreeMap<PathBuf, SystemTime>,
}

/// Remembers a directory from one mount to the next. Its calls may block.
pub trait OriginGuard: Send + Sync {
    /// The last that was accepted.
    fn known(&self) -> Option<Origin>;

    /// Whether what is at the path now is to be served.
    fn accept(&self, found: &Origin) -> bool;
}
