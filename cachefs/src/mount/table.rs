//! Finds our mounts in the kernel's mount table, without touching the mounts themselves.

use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};
use std::{fs, io};

/// Our mounts have the type `fuse.cachefs`.
pub(super) const SUBTYPE: &str = "cachefs";

/// One of our mounts, alive or dead.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct MountEntry {
    pub path: PathBuf,
    /// `major:minor`, which no other file system has while this one exists.
    pub device: String,
    /// The user who mounted it.
    pub owner: u32,
}

impl MountEntry {
    /// The topmost mount on `path`, if it is ours.
    pub fn at(path: &Path) -> Option<Self> {
        let table = fs::read("/proc/self/mountinfo").ok()?;
        let in_parent = resolve_parent(path).ok()?;
        topmost(&table, in_parent).or_else(|| topmost(&table, path.canonicalize().ok()?))
    }

    /// Whether its tree, or a part of it, is mounted anywhere in this mount namespace.
    pub fn is_listed(&self) -> bool {
        let table = fs::read("/proc/self/mountinfo").unwrap_or_default();
        let table = String::from_utf8_lossy(&table);
        let source = format!(" - fuse.{SUBTYPE} ");
        let mut ours = table.lines().filter(|line| line.contains(&source));
        ours.any(|line| line.split(' ').nth(2) == Some(&self.device))
    }
}

/// The path as the table would have it, unless its last part is a symbolic link.
fn resolve_parent(path: &Path) -> io::Result<PathBuf> {
    let path = path::absolute(path)?;
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) => Ok(parent.canonicalize()?.join(name)),
        _ => path.canonicalize(),
    }
}

fn topmost(table: &[u8], path: PathBuf) -> Option<MountEntry> {
    let mut escaped = Vec::new();
    for &byte in path.as_os_str().as_bytes() {
        match byte {
            b' ' | b'\t' | b'\n' | b'\\' => escaped.extend(format!("\\{byte:03o}").bytes()),
            _ => escaped.push(byte),
        }
    }
    let mut lines = table.rsplit(|&byte| byte == b'\n');
    let line = lines.find(|line| line.split(|&byte| byte == b' ').nth(4) == Some(&escaped))?;
    let line = String::from_utf8_lossy(line);
    let (mount, file_system) = line.split_once(" - ")?;
    let options = file_system
        .strip_prefix(&format!("fuse.{SUBTYPE} "))?
        .rsplit(' ')
        .next()?;
    let owner = options
        .split(',')
        .find_map(|option| option.strip_prefix("user_id="))?;
    Some(MountEntry {
        path,
        device: mount.split(' ').nth(2)?.to_owned(),
        owner: owner.parse().ok()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_mount_on_a_path_with_spaces_is_found() {
        let table = b"\
            30 1 8:1 / /my\\040files rw - ext4 /dev/sda1 rw\n\
            31 30 0:52 / /my\\040files rw shared:7 - fuse.cachefs local:v rw,user_id=1000,group_id=9\n\
            32 1 0:53 / /other rw - fuse.sshfs host: rw,user_id=0\n";
        let expected = MountEntry {
            path: "/my files".into(),
            device: "0:52".into(),
            owner: 1000,
        };
        assert_eq!(topmost(table, "/my files".into()), Some(expected));
        assert_eq!(topmost(table, "/other".into()), None);
    }
}
