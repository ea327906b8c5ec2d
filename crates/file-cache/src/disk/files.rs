//! Opens the cache's files so that they are this user's and this process's alone.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::fs::{FallocateFlags, Mode, OFlags};
use rustix::io::Errno;

use super::layout::Layout;

pub const INDEX_FILE: &str = "cachefs.index";
/// Takes the name of the index once it is whole.
pub const NEW_INDEX_FILE: &str = "cachefs.index.new";
pub const IMAGE_FILE: &str = "cachefs.image";
/// `umount` returns before the program behind the mount has let go of its cache.
const LOCK_TIMEOUT: Duration = Duration::from_secs(3);

/// Opens a file that only this user can read, and that no other user can have put there.
pub fn open_private(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let file = File::from(rustix::fs::open(path, flags, Mode::RUSR | Mode::WUSR)?);
    let found = file.metadata()?;
    if !found.is_file() || found.uid() != rustix::process::geteuid().as_raw() {
        let name = path.file_name().unwrap_or_default();
        return Err(io::Error::other(format!("{name:?} is not a file of yours")));
    }
    if found.mode() & 0o077 != 0 {
        file.set_permissions(fs::Permissions::from_mode(0o600))?;
    }
    Ok(file)
}

/// Opens and locks a file. `None` if the lock was not free in time.
pub fn open_locked(path: &Path) -> io::Result<Option<File>> {
    let start = Instant::now();
    loop {
        let file = open_private(path)?;
        match file.try_lock() {
            Ok(()) if file.metadata()?.nlink() > 0 => return Ok(Some(file)),
            Err(TryLockError::Error(cause)) => return Err(cause),
            // It is held, or its holder has just put another file in its place.
            _ if start.elapsed() > LOCK_TIMEOUT => return Ok(None),
            _ => thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// Gives an empty index its length.
pub fn allocate(index: &File, layout: Layout) -> io::Result<()> {
    // With this room taken now, a full disk cannot keep us from invalidating a block.
    match rustix::fs::fallocate(index, FallocateFlags::empty(), 0, layout.seals_at()) {
        Ok(()) | Err(Errno::OPNOTSUPP) => index.set_len(layout.index_len()),
        Err(cause) => Err(cause.into()),
    }
}

/// Whether a write failed for want of room.
pub fn is_full(cause: &io::Error) -> bool {
    [io::ErrorKind::StorageFull, io::ErrorKind::QuotaExceeded].contains(&cause.kind())
}

/// A second try often works, and costs less than what a failure throws away.
pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    #[cfg(test)]
    BEFORE_WRITE.with_borrow_mut(|hook| hook.iter_mut().for_each(|hook| hook()));
    let write = || file.write_all_at(bytes, offset);
    write().or_else(|_| write())
}

#[cfg(test)]
thread_local! {
    /// Lets a test see each state in which a crash could leave the files.
    pub static BEFORE_WRITE: std::cell::RefCell<Option<Box<dyn FnMut()>>> = Default::default();
}
