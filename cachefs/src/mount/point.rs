//! The directory that a tree is mounted on: getting it ready, and taking a mount off it.

use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, path};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::{Error, Result};

/// Our mounts have the type `fuse.cachefs`.
pub(super) const SUBTYPE: &str = "cachefs";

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
        let resolved = resolve(path).map_err(failed)?;
        if is_ours(&resolved) {
            // Unlike `stat`, this is never answered from the kernel's cache.
            match rustix::fs::statfs(&resolved) {
                Err(Errno::NOTCONN | Errno::CONNABORTED) => {
                    unmount(&resolved, true).map_err(failed)?
                }
                _ => {
                    return Err(Error::AlreadyMounted {
                        path: path.to_owned(),
                    });
                }
            }
        }
        match fs::create_dir_all(&resolved) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                fs::read_dir(&resolved).map(drop).map_err(failed)?;
            }
            created => created.map_err(failed)?,
        }
        resolved.canonicalize().map(Self).map_err(failed)
    }

    /// Its absolute path, free of symbolic links.
    pub fn path(&self) -> &Path {
        &self.0
    }
}

/// Unmounts one of our mounts, and returns only once what was written to it is durable.
///
/// `umount` cannot promise that: the kernel lets it return before telling the file system.
pub fn sync_and_unmount(path: &Path) -> Result<()> {
    let failed = |cause| Error::Unmount {
        path: path.to_owned(),
        cause,
    };
    let resolved = resolve(path).map_err(failed)?;
    if !is_ours(&resolved) {
        return Err(Error::NotMounted {
            path: path.to_owned(),
        });
    }
    let synced = sync(&resolved);
    unmount(&resolved, false).map_err(failed)?;
    synced.map_err(|cause| Error::NotSynced {
        path: path.to_owned(),
        cause,
    })
}

/// Has the kernel hand over mapped pages, then has the source make everything durable.
pub(super) fn sync(path: &Path) -> io::Result<()> {
    let root = fs::File::open(path)?;
    rustix::fs::syncfs(&root)?;
    root.sync_all()
}

/// With `lazily`, the mount leaves the tree even while it is in use.
pub(super) fn unmount(path: &Path, lazily: bool) -> io::Result<()> {
    let flags = if lazily {
        UnmountFlags::DETACH
    } else {
        UnmountFlags::empty()
    };
    match rustix::mount::unmount(path, flags) {
        Err(Errno::PERM) => {}
        result => return Ok(result?),
    }
    let run = |helper: &str| {
        let flag = if lazily { "-uz" } else { "-u" };
        Command::new(helper)
            .args([flag, "--"])
            .arg(path)
            .stdin(Stdio::null())
            .output()
    };
    let output = run("fusermount3").or_else(|_| run("fusermount"))?;
    if output.status.success() {
        return Ok(());
    }
    Err(io::Error::other(
        String::from_utf8_lossy(&output.stderr).trim().to_owned(),
    ))
}

/// The path as the mount table has it, even if it is missing or a dead mount.
fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path: PathBuf = path::absolute(path)?.components().collect();
    Ok(path.canonicalize().unwrap_or_else(|_| {
        match (path.parent().map(Path::canonicalize), path.file_name()) {
            (Some(Ok(parent)), Some(name)) => parent.join(name),
            _ => path,
        }
    }))
}

pub(super) fn is_ours(path: &Path) -> bool {
    let table = fs::read("/proc/self/mounts").unwrap_or_default();
    topmost_type(&table, path) == Some(format!("fuse.{SUBTYPE}").as_bytes())
}

fn topmost_type<'a>(table: &'a [u8], path: &Path) -> Option<&'a [u8]> {
    let mut escaped = Vec::new();
    for &byte in path.as_os_str().as_bytes() {
        match byte {
            b' ' | b'\t' | b'\n' | b'\\' => escaped.extend(format!("\\{byte:03o}").bytes()),
            _ => escaped.push(byte),
        }
    }
    table.rsplit(|&byte| byte == b'\n').find_map(|line| {
        let mut fields = line.split(|&byte| byte == b' ').skip(1);
        (fields.next()? == escaped).then(|| fields.next())?
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_mount_on_a_path_with_spaces_is_found() {
        let table = b"a /my\\040files ext4 rw 0 0\nb /my\\040files fuse.cachefs rw 0 0\nc /my tmpfs rw 0 0\n";
        assert_eq!(
            topmost_type(table, Path::new("/my files")),
            Some(&b"fuse.cachefs"[..])
        );
        assert_eq!(topmost_type(table, Path::new("/files")), None);
    }
}
