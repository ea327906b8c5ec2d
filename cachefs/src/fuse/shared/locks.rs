//! Hands `flock` and `fcntl` locks to the source, and ends them as files are closed.
//!
//! A wait for a lock is a task of its own. It holds no thread and has no timeout, and it ends at
//! any signal, which the kernel then treats as on a local file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::pin::pin;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use fuser::{FileHandle, LockOwner, ReplyEmpty, Request};
use jbod_source::{CancellationToken, Errno, Lock, LockFamily, LockKind, NodeId, Result, Sharing};
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::fuse::process::{Signal, is_signalled, pending_signal};
use crate::fuse::replies::Answer;
use crate::fuse::tree::Tree;

const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);
/// The last `close` of a file returns before the kernel tells us of it, and so before its `flock`
/// has ended. A refusal is tried once more after this long.
const RELEASE_DELAY: Duration = Duration::from_millis(10);
/// Where `fuse_lk_in` lies in a request, and where it has the owner and the flags.
const ARGUMENTS_AT: usize = 40;
const OWNER_AT: usize = 8;
const FLAGS_AT: usize = 40;
const FUSE_LK_FLOCK: u8 = 1;

/// Who may hold locks, on each file that has any.
pub(in crate::fuse) struct Locks {
    tree: Arc<Tree>,
    holders: Mutex<FxHashMap<NodeId, Vec<Holder>>>,
    runtime: Handle,
    stopping: CancellationToken,
}

#[derive(Clone, Copy, PartialEq)]
struct Holder {
    family: LockFamily,
    owner: u64,
    /// The open file that it locked through.
    handle: FileHandle,
}

/// The arguments of the kernel's three requests about locks.
#[derive(Clone, Copy)]
pub(in crate::fuse) struct LockRequest {
    pub node: NodeId,
    pub handle: FileHandle,
    pub thread: u32,
    pub lock: Lock,
}

impl LockRequest {
    pub fn new(
        request: &Request,
        node: NodeId,
        handle: FileHandle,
        owner: LockOwner,
        [first, last]: [u64; 2],
        kind: i32,
        pid: u32,
    ) -> Self {
        let is_flock = (first, last) == (0, Lock::END) && is_flock(request, owner);
        let family = match is_flock {
            true => LockFamily::Flock,
            false => LockFamily::Posix,
        };
        let kind = match kind {
            libc::F_RDLCK => LockKind::Read,
            libc::F_WRLCK => LockKind::Write,
            _ => LockKind::Unlock,
        };
        Self {
            node,
            handle,
            thread: request.pid(),
            lock: Lock {
                family,
                owner: owner.0,
                kind,
                first,
                last,
                pid,
            },
        }
    }

    fn holder(&self) -> Holder {
        Holder {
            family: self.lock.family,
            owner: self.lock.owner,
            handle: self.handle,
        }
    }
}

pub(in crate::fuse) fn lock_type(kind: LockKind) -> i32 {
    match kind {
        LockKind::Read => libc::F_RDLCK,
        LockKind::Write => libc::F_WRLCK,
        LockKind::Unlock => libc::F_UNLCK,
    }
}

/// `fuser` does not pass this flag on, but a `Request` points into the kernel's message. Should
/// that fail, `flock` and `fcntl` locks conflict with each other, as they do on NFS.
fn is_flock(request: &Request, owner: LockOwner) -> bool {
    static MEMORY: LazyLock<Option<File>> = LazyLock::new(|| File::open("/proc/self/mem").ok());
    let at = (std::ptr::from_ref(request).addr() + ARGUMENTS_AT) as u64;
    let mut arguments = [0; FLAGS_AT + 4];
    let flag = u32::from(FUSE_LK_FLOCK).to_ne_bytes();
    (MEMORY.as_ref()).is_some_and(|memory| memory.read_exact_at(&mut arguments, at).is_ok())
        && arguments[OWNER_AT..].starts_with(&owner.0.to_ne_bytes())
        && arguments[FLAGS_AT..] == flag
}

impl Locks {
    pub fn new(tree: Arc<Tree>) -> Arc<Self> {
        Arc::new(Self {
            tree,
            holders: Mutex::default(),
            runtime: Handle::current(),
            stopping: CancellationToken::new(),
        })
    }

    /// Ends every wait, now and from now on.
    pub fn stop(&self) {
        self.stopping.cancel();
    }

    pub async fn test(&self, request: LockRequest) -> Result<Option<Lock>> {
        self.sharing()?.test_lock(request.node, request.lock).await
    }

    pub fn set(self: &Arc<Self>, request: LockRequest, waits: bool, reply: ReplyEmpty) {
        let this = self.clone();
        self.runtime
            .spawn(async move { this.serve(request, waits, reply).await });
    }

    /// A process has closed a descriptor of the file, which ends all its `fcntl` locks on that.
    pub async fn closed(&self, node: NodeId, owner: LockOwner) {
        let is_its = |it: &Holder| (it.family, it.owner) == (LockFamily::Posix, owner.0);
        self.end(node, is_its).await;
    }

    /// The last descriptor of an open file has gone, and with it the locks that this file owns.
    pub async fn released(&self, node: NodeId, handle: FileHandle) {
        self.end(node, |it| it.handle == handle).await;
    }

    async fn serve(&self, request: LockRequest, waits: bool, reply: ReplyEmpty) {
        let takes = request.lock.kind != LockKind::Unlock;
        if takes {
            self.add(&request);
        }
        let (wait, mut reply) = (self.stopping.child_token(), Some(reply));
        let mut call = pin!(self.call(&request, (waits && takes).then(|| wait.clone())));
        let mut was_signalled = false;
        let result = loop {
            tokio::select! {
                result = &mut call => break result,
                () = sleep(SIGNAL_INTERVAL), if reply.is_some() => {}
            }
            if pending_signal(request.thread) == Some(Signal::Fatal) {
                wait.cancel();
                let killed = reply.take().into_iter();
                killed.for_each(|reply| reply.answer(Err(Errno::INTR), Duration::ZERO));
            } else if waits && is_signalled(request.thread) {
                was_signalled = true;
                wait.cancel();
            }
        };
        let result = match result {
            // The kernel turns `EINTR` into a code that only the delivery of a signal takes away.
            Err(Errno::INTR) if !was_signalled => Err(Errno::NOLCK),
            result => result,
        };
        match reply {
            Some(reply) => {
                // Another thread may have closed another descriptor meanwhile.
                if takes && result.is_ok() {
                    self.add(&request);
                }
                reply.answer(result, Duration::ZERO);
            }
            None if takes && !self.has(&request) => {
                self.unlock(request.node, request.holder()).await;
            }
            None => {}
        }
    }

    async fn call(&self, request: &LockRequest, wait: Option<CancellationToken>) -> Result<()> {
        let (sharing, LockRequest { node, lock, .. }) = (self.sharing()?, *request);
        match sharing.lock(node, lock, wait).await {
            Err(Errno::AGAIN) if lock.family == LockFamily::Flock => {
                sleep(RELEASE_DELAY).await;
                sharing.lock(node, lock, None).await
            }
            result => result,
        }
    }

    fn sharing(&self) -> Result<&dyn Sharing> {
        self.tree.source.sharing().ok_or(Errno::NOLCK)
    }

    fn add(&self, request: &LockRequest) {
        let mut holders = self.holders.lock();
        let holders = holders.entry(request.node).or_default();
        if !holders.contains(&request.holder()) {
            holders.push(request.holder());
        }
    }

    fn has(&self, request: &LockRequest) -> bool {
        let holders = self.holders.lock();
        (holders.get(&request.node)).is_some_and(|it| it.contains(&request.holder()))
    }

    async fn end(&self, node: NodeId, is_over: impl Fn(&Holder) -> bool) {
        if self.tree.is_shared {
            for holder in self.take(node, is_over) {
                self.unlock(node, holder).await;
            }
        }
    }

    fn take(&self, node: NodeId, is_over: impl Fn(&Holder) -> bool) -> Vec<Holder> {
        let mut all = self.holders.lock();
        let Some(holders) = all.get_mut(&node) else {
            return Vec::new();
        };
        let over = holders.extract_if(.., |it| is_over(it)).collect();
        if holders.is_empty() {
            all.remove(&node);
        }
        over
    }

    async fn unlock(&self, node: NodeId, holder: Holder) {
        let everything = Lock {
            family: holder.family,
            owner: holder.owner,
            kind: LockKind::Unlock,
            first: 0,
            last: Lock::END,
            pid: 0,
        };
        // If this fails the source is out of reach, and the lock ends with the lease.
        if let Ok(sharing) = self.sharing() {
            let _ = sharing.lock(node, everything, None).await;
        }
    }
}
