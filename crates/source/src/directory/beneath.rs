//! Opens a path under a directory without following a symbolic link, in as few calls as it can.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::LazyLock;

use rustix::fs::{CWD, Mode, ResolveFlags, openat, openat2};

use crate::{OFlags, Result};

/// The longest path that the kernel takes.
const LONGEST_PATH: usize = 4095;

/// It came with Linux 5.6, and some sandboxes refuse it.
static HAS_OPENAT2: LazyLock<bool> = LazyLock::new(|| {
    let flags = OFlags::PATH | OFlags::CLOEXEC;
    openat2(CWD, "/", flags, Mode::empty(), ResolveFlags::empty()).is_ok()
});

/// `path` is one or more names, none of them `..`, and may have any length.
pub fn open_beneath(top: BorrowedFd<'_>, path: &[u8], flags: OFlags) -> Result<OwnedFd> {
    open_in_parts(top, path, flags, *HAS_OPENAT2)
}

fn open_in_parts(
    top: BorrowedFd<'_>,
    mut path: &[u8],
    flags: OFlags,
    has_openat2: bool,
) -> Result<OwnedFd> {
    let mut directory: Option<OwnedFd> = None;
    loop {
        let from = directory.as_ref().map_or(top, AsFd::as_fd);
        let open = |part: &[u8], flags| {
            let (flags, mode) = (flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty());
            match has_openat2 {
                true => openat2(from, part, flags, mode, ResolveFlags::NO_SYMLINKS),
                false => openat(from, part, flags, mode),
            }
        };
        let is_slash = |&byte: &u8| byte == b'/';
        let end = match has_openat2 {
            true => (path.get(..=LONGEST_PATH)).and_then(|it| it.iter().rposition(is_slash)),
            false => path.iter().position(is_slash),
        };
        let Some(end) = end else {
            return open(path, flags);
        };
        directory = Some(open(&path[..end], OFlags::PATH | OFlags::DIRECTORY)?);
        path = &path[end + 1..];
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;

    use super::*;

    #[test]
    fn a_path_of_any_length_opens_and_no_link_on_it_is_followed() {
        let scratch = tempfile::tempdir().unwrap();
        let (top, name) = (File::open(scratch.path()).unwrap(), "n".repeat(255));
        let mut deepest = OwnedFd::from(top.try_clone().unwrap());
        for _ in 0..40 {
            rustix::fs::mkdirat(&deepest, &name, Mode::RWXU).unwrap();
            rustix::fs::symlinkat(&name, &deepest, "link").unwrap();
            deepest = openat(&deepest, &name, OFlags::PATH, Mode::empty()).unwrap();
        }
        let inode = |file: &OwnedFd| rustix::fs::fstat(file).unwrap().st_ino;
        for has_openat2 in [false, *HAS_OPENAT2] {
            let open = |names: &[&str]| {
                let path = names.join("/");
                open_in_parts(top.as_fd(), path.as_bytes(), OFlags::RDONLY, has_openat2)
            };
            assert_eq!(inode(&open(&[&*name; 40]).unwrap()), inode(&deepest));
            for depth in 0..40 {
                let mut names = [&*name; 40];
                names[depth] = "link";
                assert!(open(&names).is_err(), "{depth}");
            }
        }
    }
}
