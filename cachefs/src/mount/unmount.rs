//! Takes a mount off its directory, as root or through fusermount3.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use super::{INSTALL_HELPER, MountEntry, NO_HELPER, control};
use crate::{Error, Result};

/// Unmounts one of our mounts, and returns only once what was written to it is durable.
///
/// `umount` cannot promise that: the kernel lets it return before telling the file system.
pub fn sync_and_unmount(path: &Path) -> Result<()> {
    let failed = |cause: io::Error| Error::Unmount {
        path: path.to_owned(),
        advice: match cause.to_string() {
            _ if cause.kind() == ErrorKind::Unsupported => INSTALL_HELPER,
            text if text.contains("busy") => {
                "leave the folder and close its files (`fuser -vm` lists the programs), then try again"
            }
            _ => "unmount it as root, or as the user who mounted it",
        },
        cause,
    };
    let mount = MountEntry::at(path).ok_or_else(|| Error::NotMounted {
        path: path.to_owned(),
    })?;
    let program = control::Client::connect(&mount).ok();
    // This is all that can be done for a tree that stays mounted in some other place too.
    let synced = fs::File::open(&mount.path).and_then(|root| root.sync_all());
    unmount(&mount.path, false).map_err(failed)?;
    let outcome = program.and_then(|(program, _)| program.outcome());
    outcome.unwrap_or(synced).map_err(|cause| Error::Unclean {
        path: path.to_owned(),
        cause,
    })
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
    let output = run("fusermount3").or_else(|_| run("fusermount"));
    let output = output.map_err(|cause| match cause.kind() {
        ErrorKind::NotFound => io::Error::new(ErrorKind::Unsupported, NO_HELPER),
        _ => cause,
    })?;
    if output.status.success() {
        return Ok(());
    }
    Err(io::Error::other(
        String::from_utf8_lossy(&output.stderr).trim().to_owned(),
    ))
}
