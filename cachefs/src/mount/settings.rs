//! How one tree is to be mounted.

use jbod_member::DEFAULT_TIMEOUT;

use super::flags::MountFlags;
use crate::fuse::Timeout;

#[derive(Debug, Clone, Copy)]
pub(crate) struct MountSettings {
    pub read_only: bool,
    pub allow_other: bool,
    pub flags: MountFlags,
    pub timeout: Timeout,
}

impl Default for MountSettings {
    fn default() -> Self {
        Self {
            read_only: false,
            allow_other: false,
            flags: MountFlags::default(),
            timeout: Timeout {
                duration: DEFAULT_TIMEOUT,
                by_source: false,
                has_long_changes: false,
            },
        }
    }
}
