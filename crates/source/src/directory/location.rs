//! Where the directory is, and what lies inside it. These calls block.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::error::DirectoryError;

/// Fails if `path`, which need not exist yet, is `directory` or lies under it.
pub fn refuse_inside(directory: &Path, path: &Path) -> Result<(), DirectoryError> {
    // Only a directory that we may enter shows its `.`.
    let found = directory
        .canonicalize()
        .and_then(|it| it.join(".").metadata().map(|_| it));
    let directory = found.map_err(|cause| DirectoryError::Unusable {
        path: directory.to_owned(),
        cause,
    })?;
    if resolve(path).starts_with(&directory) {
        let path = path.to_owned();
        return Err(DirectoryError::Inside { path, directory });
    }
    Ok(())
}

/// What `path` will name once its missing directories are made.
pub fn resolve(path: &Path) -> PathBuf {
    let mut resolved = PathBuf::new();
    for part in &std::path::absolute(path).unwrap_or_else(|_| path.to_owned()) {
        if part == ".." {
            resolved.pop();
        } else {
            resolved.push(part);
            resolved = resolved.canonicalize().unwrap_or(resolved);
        }
    }
    resolved
}

/// `path` from the root, with no `..` in it. Symbolic links after the last `..` stay.
pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let Some(start) = path.ancestors().find(|it| it.ends_with("..")) else {
        return Ok(path);
    };
    let rest = path.components().skip(start.components().count());
    let mut absolute = start.canonicalize()?;
    absolute.extend(rest);
    Ok(absolute)
}

/// Whether a mount on `point` would cut the way to `directory`.
pub fn leads_through(directory: &Path, point: &Path) -> bool {
    let is_covered = |path: &Path| path.canonicalize().is_ok_and(|it| it.starts_with(point));
    absolute(directory).is_ok_and(|path| path.ancestors().any(is_covered))
}

/// A path that leads to an open file itself, even a symbolic link, and no further. It is
/// borrowed, since the path is another file's once it is closed.
pub fn path_to(file: &impl AsFd) -> String {
    format!("/proc/self/fd/{}", file.as_fd().as_raw_fd())
}

pub fn reopen(file: impl AsFd, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    rustix::fs::open(path_to(&file), flags | OFlags::CLOEXEC, Mode::empty())
}
