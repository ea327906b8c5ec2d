//! Ends the mount of another process, and waits for its last flush.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::control;
use super::device::{INSTALL_HELPER, unmount};
use super::table::MountEntry;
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
    let root = fs::File::open(&mount.path);
    let events = root.as_ref().ok().and_then(|_| watch(&mount.path).ok());
    // This is all that can be done for a tree that stays mounted in some other place too.
    let synced = root.and_then(|root| root.sync_all());
    unmount(&mount.path, false).map_err(failed)?;
    let stays = mount.is_listed()
        || events.is_some_and(|events| rustix::io::ioctl_fionread(events) == Ok(0));
    let outcome = program.filter(|_| !stays);
    let outcome = outcome.and_then(|(program, _)| program.outcome());
    outcome.unwrap_or(synced).map_err(|cause| Error::Unclean {
        path: path.to_owned(),
        cause,
    })
}

/// It has an event once the tree has left its last mount point, in whichever mount namespace.
fn watch(root: &Path) -> io::Result<OwnedFd> {
    let events = inotify::init(CreateFlags::CLOEXEC)?;
    inotify::add_watch(&events, root, WatchFlags::DELETE_SELF)?;
    Ok(events)
}
