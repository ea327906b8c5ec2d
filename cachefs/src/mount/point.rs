//! Gets a directory ready to be mounted on.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::device::unmount;
use super::table::MountEntry;
use crate::{Error, Result};

/// A directory that exists and has none of our mounts on it.
#[derive(Debug, Clone)]
pub struct MountPoint(PathBuf);

impl MountPoint {
    /// Creates the directory if it is missing, and clears away the dead mount of a killed program.
    pub fn prepare(path: &Path) -> Result<Self> {
        let failed = |cause| Error::MountPoint {
            path: path.to_owned(),
            cause,
        };
        if let Some(mount) = MountEntry::at(path) {
            // Unlike `stat`, this is never answered from the kernel's cache.
            match rustix::fs::statfs(&mount.path) {
                Err(Errno::NOTCONN | Errno::CONNABORTED) => {
                    unmount(&mount.path, true).map_err(failed)?
                }
                _ => {
                    return Err(Error::AlreadyMounted {
                        path: path.to_owned(),
                    });
                }
            }
        }
        match fs::create_dir_all(path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs::read_dir(path).map(drop).map_err(failed)?;
            }
            created => created.map_err(failed)?,
        }
        path.canonicalize().map(Self).map_err(failed)
    }

    /// Its absolute path, free of symbolic links.
    pub fn path(&self) -> &Path {
        &self.0
    }
}
