//! Where a machine keeps its pools' files, and how they are replaced: whole, durably, or not at all.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::{env, path};

use rustix::process::geteuid;

const SYSTEM: &str = "/etc/jbod";

fn from_environment(variable: &str) -> Option<PathBuf> {
    // This also refuses an empty value. A daemon leaves its working directory.
    path::absolute(env::var_os(variable)?).ok()
}

fn of_user(variable: &str, in_home: &str) -> Option<PathBuf> {
    let base = from_environment(variable).or_else(|| Some(env::home_dir()?.join(in_home)));
    Some(base?.join("jbod"))
}

/// The folders in which a pool is looked up, in order.
pub(crate) fn searched(only: Option<&Path>) -> Vec<PathBuf> {
    let only = only.and_then(|only| path::absolute(only).ok());
    match only.or_else(|| from_environment("JBOD_CONFIG_DIR")) {
        Some(only) => vec![only],
        None => Vec::from_iter(
            (of_user("XDG_CONFIG_HOME", ".config").into_iter()).chain([SYSTEM.into()]),
        ),
    }
}

/// The folder for a new pool's file, which then exists and can be written. Root's pools go where
/// fstab and services find them.
pub(crate) fn for_new_file(only: Option<&Path>) -> Result<PathBuf, (PathBuf, io::Error)> {
    let mut folders = searched(only);
    if geteuid().is_root() && from_environment("XDG_CONFIG_HOME").is_none() {
        folders.reverse();
    }
    let mut first_failure = None;
    for folder in folders {
        match fs::create_dir_all(&folder).and_then(|()| tempfile::tempfile_in(&folder)) {
            Ok(_) => return Ok(folder),
            Err(cause) => drop(first_failure.get_or_insert((folder, cause))),
        }
    }
    Err(first_failure.unwrap_or((SYSTEM.into(), io::ErrorKind::NotFound.into())))
}

/// For what cannot be kept beside a pool's file.
pub(crate) fn for_state() -> Option<PathBuf> {
    of_user("XDG_STATE_HOME", ".local/state")
}

/// Replaces the file at `path`, or the one that it links to. Its owner and mode stay.
pub(crate) fn replace(path: &Path, content: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let folder = path.parent().ok_or(io::ErrorKind::InvalidInput)?;
    fs::create_dir_all(folder)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    draft.write_all(content)?;
    let mut permissions = Permissions::from_mode(0o644);
    if let Ok(old) = path.metadata() {
        // Only root may give a file away, and only then does it matter.
        let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        permissions = old.permissions();
    }
    draft.as_file().set_permissions(permissions)?;
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    File::open(folder)?.sync_all()
}
