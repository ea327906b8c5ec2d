//! The threads that make the source's blocking calls, each with the rights of its caller.

use std::sync::Arc;
use std::{fs, io};

use futures_util::future::Either;
use parking_lot::Mutex;
use rustc_hash::FxHashSet;
use rustix::fs::Mode;
use rustix::process::{Gid, Uid, getegid, geteuid, getgroups};
use rustix::thread::{UnshareFlags, set_thread_groups, set_thread_res_gid, set_thread_res_uid};
use tokio::runtime::{Builder, Runtime};
use tokio_util::task::AbortOnDropHandle;

use crate::{Caller, Errno, Result};

const MOST_THREADS: usize = 256;

/// A pool of its own, so that a source that hangs holds up no other. Nothing waits for its threads
/// to end.
pub struct Workers {
    /// Without one, calls run on the thread that makes them.
    runtime: Option<Runtime>,
    threads: Arc<Mutex<FxHashSet<u32>>>,
    own: User,
}

#[derive(Debug, Clone)]
pub struct User {
    uid: Uid,
    gid: Gid,
    groups: Vec<Gid>,
}

/// How the process stands to a caller.
#[derive(Debug, Clone)]
pub enum Rights {
    /// They are the same user.
    Own,
    /// It is root, and becomes the caller.
    Of(User),
    /// It cannot become the caller, who may therefore only read, as far as the kernel allows.
    Guest,
}

/// A thread that has become someone else, until this is dropped.
pub struct Acting<'a>(Option<&'a User>);

impl Workers {
    /// A source that serves one request at a time gains nothing from being `threaded`.
    pub fn new(threaded: bool) -> io::Result<Self> {
        let threads = Arc::new(Mutex::new(FxHashSet::default()));
        let (starting, stopping) = (threads.clone(), threads.clone());
        let own = User {
            uid: geteuid(),
            gid: getegid(),
            groups: getgroups()?,
        };
        let at_start = own.clone();
        let mut builder = Builder::new_current_thread();
        builder
            .max_blocking_threads(MOST_THREADS)
            .thread_name("directory")
            .on_thread_start(move || {
                starting.lock().insert(thread_id());
                clear_umask();
                // A thread has the ids of the one that started it, which may be acting for a caller.
                if (geteuid(), getegid()) != (at_start.uid, at_start.gid) {
                    drop(Acting(Some(&at_start)));
                }
            })
            .on_thread_stop(move || _ = stopping.lock().remove(&thread_id()));
        let runtime = threaded.then(|| builder.build()).transpose()?;
        Ok(Self {
            runtime,
            threads,
            own,
        })
    }

    /// Work that still waits for a thread when the future is dropped is never done.
    pub fn run<T: Send + 'static, W: FnOnce() -> Result<T> + Send + 'static>(
        &self,
        work: W,
    ) -> impl Future<Output = Result<T>> + use<T, W> {
        let Some(runtime) = &self.runtime else {
            return Either::Left(std::future::ready(work()));
        };
        let running = AbortOnDropHandle::new(runtime.spawn_blocking(work));
        Either::Right(async { running.await.unwrap_or(Err(Errno::IO)) })
    }

    /// Closes a file in the background: that may mean a round trip, or an upload.
    pub fn close(&self, file: impl Send + 'static) {
        self.spawn(move || drop(file));
    }

    /// Starts work that nobody waits for. Without threads it is only dropped.
    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) {
        if let Some(runtime) = &self.runtime {
            runtime.spawn_blocking(work);
        }
    }

    /// Whether the request comes from one of these threads, whose path has led into our own mount.
    pub fn made(&self, caller: Caller) -> bool {
        self.threads.lock().contains(&caller.pid)
    }

    /// This blocks.
    pub fn rights(&self, caller: Caller) -> Rights {
        let same_user = caller.uid == self.own.uid.as_raw();
        if !self.own.uid.is_root() {
            let may_be_us = same_user || caller.uid == 0;
            return if may_be_us {
                Rights::Own
            } else {
                Rights::Guest
            };
        }
        if same_user && caller.gid == self.own.gid.as_raw() {
            return Rights::Own;
        }
        // To the kernel's calls, -1 means "stay as you are".
        if caller.uid == u32::MAX || caller.gid == u32::MAX {
            return Rights::Guest;
        }
        Rights::Of(User {
            uid: Uid::from_raw(caller.uid),
            gid: Gid::from_raw(caller.gid),
            groups: groups_of(caller).unwrap_or_default(),
        })
    }

    /// Only for work that [`run`](Self::run) has started.
    pub fn act(&self, rights: &Rights) -> Result<Acting<'_>> {
        let Rights::Of(user) = rights else {
            return Ok(Acting(None));
        };
        set_thread_groups(&user.groups)?;
        let acting = Acting(Some(&self.own));
        set_thread_res_gid(None, user.gid, None)?;
        set_thread_res_uid(None, user.uid, None)?;
        Ok(acting)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

impl Rights {
    /// A guest's change would be made, and its files owned, in the name of the mount's user.
    pub fn may_change(&self) -> Result<()> {
        match self {
            Self::Guest => Err(Errno::ACCESS),
            Self::Own | Self::Of(_) => Ok(()),
        }
    }
}

impl Drop for Acting<'_> {
    fn drop(&mut self) {
        let Some(own) = self.0 else { return };
        let restored = set_thread_res_uid(None, own.uid, None)
            .and_then(|()| set_thread_res_gid(None, own.gid, None))
            .and_then(|()| set_thread_groups(&own.groups));
        if let Err(cause) = restored {
            // The thread's next caller would get this one's rights.
            tracing::error!("cannot take back the mount's own rights: {cause}; mount it again");
            std::process::abort();
        }
    }
}

fn thread_id() -> u32 {
    rustix::thread::gettid().as_raw_nonzero().get() as u32
}

/// A request does not carry them. Its thread waits for our answer, so the id is still its own.
fn groups_of(caller: Caller) -> Option<Vec<Gid>> {
    let status = fs::read(format!("/proc/{}/status", caller.pid)).ok()?;
    let status = String::from_utf8_lossy(&status);
    let numbers = |field| {
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        Some(line.split_whitespace().filter_map(|it| it.parse().ok()))
    };
    let is_caller = numbers("Uid:")?.any(|uid: u32| uid == caller.uid);
    is_caller.then_some(numbers("Groups:")?.map(Gid::from_raw).collect())
}

/// The kernel has applied the caller's umask, and ours must not be applied on top.
fn clear_umask() {
    // SAFETY: only unsharing the table of descriptors can invalidate what other threads hold.
    if unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }.is_ok() {
        rustix::process::umask(Mode::empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_worker_that_is_started_while_acting_for_a_caller_has_the_mounts_own_ids() {
        let ids = || (geteuid(), getegid(), getgroups().unwrap());
        let (workers, own) = (Workers::new(true).unwrap(), ids());
        let caller = Caller {
            uid: 4321,
            gid: 4321,
            pid: 0,
            umasked: 0,
        };
        let (tell, told) = std::sync::mpsc::channel();
        let acting = workers.act(&workers.rights(caller)).unwrap();
        workers.spawn(move || tell.send(ids()).unwrap());
        drop(acting);
        assert_eq!(told.recv().unwrap(), own);
    }
}
