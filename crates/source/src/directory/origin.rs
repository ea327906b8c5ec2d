//! Where a directory was found, in terms that outlast the process and the boot.

use std::path::PathBuf;
use std::sync::Arc;

/// A directory, and the mount that it is in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    /// With no symbolic link in it.
    pub path: PathBuf,
    /// Empty without `/proc`.
    pub mount_point: PathBuf,
    /// What is mounted there, such as `host:/srv`. Empty if the kernel's table does not tell.
    pub address: Vec<u8>,
}

/// Decides whether a tree that has come to be at the path is served. It may block.
pub type Accept = Arc<dyn Fn(&Origin) -> bool + Send + Sync>;
