//! Opens the cache's files so that they are this user's and this process's alone.

use std::fs::{self, File, TryLockError};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::fs::{Mode, OFlags};

pub const INDEX_FILE: &str = "cachefs.index";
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

/// Tells whether the lock was free, or became so in time.
pub fn lock(file: &File) -> io::Result<bool> {
    let start = Instant::now();
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(true),
            Err(TryLockError::Error(cause)) => return Err(cause),
            Err(_) if start.elapsed() > LOCK_TIMEOUT => return Ok(false),
            Err(_) => thread::sleep(Duration::from_millis(20)),
        }
    }
}

/// A second try often works, and costs less than what a failure throws away.
pub fn write_at(file: &File, bytes: &[u8], offset: u64) -> io::Result<()> {
    let write = || file.write_all_at(bytes, offset);
    write().or_else(|_| write())
}
