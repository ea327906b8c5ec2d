//! Has the kernel write out a file's dirty mapped pages, by opening it through our own mount.
//!
//! A thread that waits on its own mount cannot be killed, and if it also holds `/dev/fuse` open,
//! the kernel never learns that nobody will answer. So this runs on a thread that shares no
//! descriptor with the others: once they have died the connection ends, and with it the wait. That
//! thread must not log or wake a task, since both use descriptors.
//!
//! A node has no path. The thread opens an *alias* in the root, which only its own lookup finds.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;
use std::{io, thread};

use jbod_source::{NodeId, random_id};
use parking_lot::Mutex;

/// Before Linux 6.16 a page counts as written once it is queued for us, and only `fsync` waits.
pub(super) static WAITS_FOR_PAGES: LazyLock<bool> = LazyLock::new(|| {
    let system = rustix::system::uname();
    let release = system.release().to_string_lossy();
    let numbers = release.split(|it: char| !it.is_ascii_digit());
    numbers.map_while(|it| it.parse::<u32>().ok()).ge([6, 16])
});

pub(crate) struct Writeback {
    thread: u32,
    alias: OsString,
    /// What the next lookup of the alias finds.
    target: Arc<Mutex<Option<NodeId>>>,
    jobs: mpsc::Sender<Job>,
}

struct Job {
    node: NodeId,
    call: fn(&File) -> io::Result<()>,
    done: mpsc::Sender<io::Result<()>>,
}

impl Writeback {
    /// This blocks.
    pub(super) fn start(point: &Path) -> io::Result<Self> {
        let alias = OsString::from(format!(".cachefs-{:032x}", random_id()));
        let (path, target) = (point.join(&alias), Arc::<Mutex<_>>::default());
        let ((jobs, queue), (ready, started)) = (mpsc::channel::<Job>(), mpsc::channel());
        let next = target.clone();
        let serve = move || {
            drop_descriptors();
            let _ = ready.send(rustix::thread::gettid().as_raw_pid() as u32);
            for job in queue {
                *next.lock() = Some(job.node);
                let result = File::open(&path).and_then(|file| (job.call)(&file));
                *next.lock() = None;
                // This finds nothing, so the kernel drops the alias, which would keep the file alive.
                let _ = fs::symlink_metadata(&path);
                let _ = job.done.send(result);
            }
        };
        let thread = thread::Builder::new().name("writeback".into());
        thread.spawn(serve)?;
        Ok(Self {
            thread: started.recv().map_err(io::Error::other)?,
            alias,
            target,
            jobs,
        })
    }

    pub(super) fn is_caller(&self, thread: u32) -> bool {
        thread == self.thread
    }

    /// What a lookup by this thread finds.
    pub(super) fn resolve(&self, name: &OsStr) -> Option<NodeId> {
        self.target.lock().take_if(|_| name == self.alias)
    }

    /// Returns once the pages have reached the source. It takes no lock of the file, so a request
    /// may wait for it; but whoever holds the root's lock may be waiting for that request.
    pub(super) fn write(&self, node: NodeId, timeout: Duration) -> io::Result<()> {
        if !*WAITS_FOR_PAGES {
            return Err(io::ErrorKind::Unsupported.into());
        }
        self.run(node, timeout, |file| {
            let how = libc::SYNC_FILE_RANGE_WAIT_BEFORE
                | libc::SYNC_FILE_RANGE_WRITE
                | libc::SYNC_FILE_RANGE_WAIT_AFTER;
            // SAFETY: it touches no memory of ours.
            match unsafe { libc::sync_file_range(file.as_raw_fd(), 0, 0, how) } {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        })
    }

    /// The same on any kernel, but it takes the file's lock. Each request in it has a timeout.
    pub fn write_exclusively(&self, node: NodeId) -> io::Result<()> {
        self.run(node, Duration::MAX, File::sync_data)
    }

    fn run(
        &self,
        node: NodeId,
        timeout: Duration,
        call: fn(&File) -> io::Result<()>,
    ) -> io::Result<()> {
        let (done, result) = mpsc::channel();
        let _ = self.jobs.send(Job { node, call, done });
        result.recv_timeout(timeout).map_err(io::Error::other)?
    }
}

/// Gives the calling thread an empty table of descriptors. Before Linux 5.9 it keeps the shared one.
fn drop_descriptors() {
    // SAFETY: the other threads keep their descriptors, and this one uses none but those it opens.
    unsafe {
        libc::syscall(
            libc::SYS_close_range,
            0,
            u32::MAX,
            libc::CLOSE_RANGE_UNSHARE,
        )
    };
}
