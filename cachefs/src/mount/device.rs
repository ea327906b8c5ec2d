//! Puts a mount on a directory and takes it off, as root or through fusermount3.
//!
//! `fuser` could mount, but unless everyone is let in it then refuses most calls of other users,
//! even on a descriptor that the owner has handed them. The kernel's own check is the right one.

use std::ffi::{CString, OsStr};
use std::fs::File;
use std::io::{self, ErrorKind, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags};
use rustix::process::{getgid, getuid};

use super::settings::MountSettings;
use super::table::SUBTYPE;

/// What to do about [`ErrorKind::Unsupported`], without which an ordinary user can do neither.
pub(super) const INSTALL_HELPER: &str = "install the package fuse3";

/// Returns the connection. `name` is what `df` shows.
pub(super) fn mount(
    name: &str,
    path: &Path,
    settings: &MountSettings,
    kernel_checks_modes: bool,
) -> io::Result<OwnedFd> {
    let mut options = format!("subtype={SUBTYPE}");
    options.extend(kernel_checks_modes.then_some(",default_permissions"));
    options.extend(settings.allow_other.then_some(",allow_other"));
    let mut flags = settings.flags.0;
    flags.set(MountFlags::RDONLY, settings.read_only);

    let device = File::options().read(true).write(true).open("/dev/fuse");
    let device = device.map_err(|it| io::Error::new(it.kind(), format!("/dev/fuse: {it}")))?;
    let (fd, uid, gid) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let data = format!("{options},fd={fd},rootmode=40000,user_id={uid},group_id={gid}");
    match rustix::mount::mount(name, path, "fuse", flags, &*CString::new(data)?) {
        Err(Errno::PERM) => {}
        mounted => return Ok(mounted.map(|()| device.into())?),
    }

    let flags = settings.flags.for_helper();
    let flags = flags.chain(settings.read_only.then_some("ro"));
    options.extend(flags.flat_map(|it| [",", it]));
    options.extend([",fsname=", &name.replace('\\', "\\\\").replace(',', "\\,")]);
    let (ours, theirs) = UnixStream::pair()?;
    run_helper(&["-o", &options], path, Some(theirs.into()))?;
    receive_descriptor(&ours)
}

/// With `lazily`, the mount leaves the tree even while it is in use.
pub(super) fn unmount(path: &Path, lazily: bool) -> io::Result<()> {
    let (flags, flag) = match lazily {
        true => (UnmountFlags::DETACH, "-uz"),
        false => (UnmountFlags::empty(), "-u"),
    };
    match rustix::mount::unmount(path, flags) {
        Err(Errno::PERM) => run_helper(&[flag], path, None),
        result => Ok(result?),
    }
}

/// A helper that mounts sends the connection to `socket`.
fn run_helper(flags: &[&str], path: &Path, socket: Option<OwnedFd>) -> io::Result<()> {
    let run = |helper: &OsStr| {
        let mut command = Command::new(helper);
        command.args(flags).arg("--").arg(path).stdin(Stdio::null());
        if let Some(socket) = &socket {
            command.env("_FUSE_COMMFD", "0").stdin(socket.try_clone()?);
        }
        command.output()
    };
    let named = std::env::var_os("FUSERMOUNT_PATH");
    let usual = ["fusermount3", "fusermount"].map(OsStr::new);
    // mount(8) leaves its helpers no PATH of their own, and so may others.
    let fixed = ["/bin/fusermount3", "/sbin/fusermount3"].map(OsStr::new);
    let fixed = fixed.into_iter().filter(|_| socket.is_some());
    let output = (named.as_deref().into_iter().chain(usual).chain(fixed))
        .map(run)
        .find(|it| !matches!(it, Err(error) if error.kind() == ErrorKind::NotFound))
        .ok_or_else(|| io::Error::new(ErrorKind::Unsupported, "fusermount3 is missing"))??;
    let message = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(()),
        false => Err(io::Error::other(message.trim())),
    }
}

fn receive_descriptor(socket: &UnixStream) -> io::Result<OwnedFd> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut messages = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT;
    rustix::net::recvmsg(
        socket,
        &mut [IoSliceMut::new(&mut [0])],
        &mut messages,
        flags,
    )?;
    let received = messages.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    received.ok_or_else(|| io::Error::other("fusermount3 handed over no connection"))
}
