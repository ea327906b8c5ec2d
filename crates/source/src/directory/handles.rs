//! Keeps deep directories open for a moment, so that a question about a file need not walk down to
//! it from the top. They keep the source's mount busy, so a shallow tree gets none.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::beneath::open_beneath;
use super::workers::Workers;
use crate::{OFlags, Result};

/// A walk through more directories than this leaves a handle.
const LONGEST_WALK: usize = 32;
const MOST_HANDLES: usize = 64;
const LIFETIME: Duration = Duration::from_secs(1);

/// A handle stands for its path only while all of this stays as it was.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Validity {
    /// Whose right to search the directories above it has been checked.
    pub user: (u32, u32),
    pub mounts: u64,
    pub directory_moves: u64,
}

struct Handle {
    /// With a slash at its end.
    path: Vec<u8>,
    validity: Validity,
    directory: Arc<OwnedFd>,
}

/// The latest last. While there are any, a worker waits to close them all.
#[derive(Default)]
pub struct DirectoryHandles(Arc<Mutex<Vec<Handle>>>);

impl DirectoryHandles {
    /// As [`open_beneath`], but it may miss that someone else has just moved a directory above.
    pub fn open(
        &self,
        top: BorrowedFd<'_>,
        path: &[u8],
        flags: OFlags,
        validity: Validity,
        workers: &Workers,
    ) -> Result<OwnedFd> {
        let nearest = self.nearest(path, validity);
        let (from, start) = nearest.as_ref().map_or((top, 0), |it| (it.0.as_fd(), it.1));
        let rest = &path[start..];
        let mut slashes = (0..rest.len()).filter(|&at| rest[at] == b'/');
        let Some(last) = slashes
            .next_back()
            .filter(|_| slashes.count() >= LONGEST_WALK)
        else {
            return open_beneath(from, rest, flags);
        };
        let directory = open_beneath(from, &rest[..last], OFlags::PATH | OFlags::DIRECTORY)?;
        let opened = open_beneath(directory.as_fd(), &rest[last + 1..], flags);
        let handle = Handle {
            path: path[..=start + last].to_vec(),
            validity,
            directory: Arc::new(directory),
        };
        self.keep(handle, workers);
        opened
    }

    /// The deepest directory on `path`, and where the rest of the path begins.
    fn nearest(&self, path: &[u8], validity: Validity) -> Option<(Arc<OwnedFd>, usize)> {
        let handles = self.0.lock();
        let usable = handles.iter();
        let usable = usable.filter(|it| it.validity == validity && path.starts_with(&it.path));
        let nearest = usable.max_by_key(|it| it.path.len())?;
        Some((nearest.directory.clone(), nearest.path.len()))
    }

    fn keep(&self, handle: Handle, workers: &Workers) {
        let mut handles = self.0.lock();
        let oldest = (handles.len() == MOST_HANDLES).then(|| handles.remove(0));
        handles.push(handle);
        if handles.len() == 1 {
            let handles = self.0.clone();
            workers.spawn(move || {
                thread::sleep(LIFETIME);
                let expired = std::mem::take(&mut *handles.lock());
                drop(expired);
            });
        }
        // The last user of a mount that is gone waits for its end.
        drop(handles);
        drop(oldest);
    }
}
