//! Where the directory is, and what lies inside it. These calls block.

use std::path::{Path, PathBuf};

use super::DirectoryError;

/// Fails if `path`, which need not exist yet, is `directory` or lies under it.
pub(crate) fn refuse_inside(directory: &Path, path: &Path) -> Result<(), DirectoryError> {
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
pub(crate) fn resolve(path: &Path) -> PathBuf {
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
