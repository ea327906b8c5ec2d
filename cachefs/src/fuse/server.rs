//! The course of a request, from its start to its one answer, and the end of all requests.

use std::future::poll_fn;
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::path::Path;
use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use fuser::{INodeNo, Notifier};
use jbod_source::{Caller, Errno, NodeId, OFlags, Prune, Result, Seek};
use parking_lot::{Condvar, Mutex};

use super::dispatch::Dispatcher;
use super::effect::{Action, Effect};
use super::poller::Poller;
use super::replies::{Answer, Handle, is_all_hole};
use super::scan::Scan;
use super::shared::{Locks, Recaller};
use super::tree::{Target, Tree};
use super::watchdog::{Timeout, Watchdog};
use super::writeback::Writeback;

const DRAIN_INTERVAL: Duration = Duration::from_millis(50);
/// How long a question about holes waits for mapped pages, before it calls them all data.
const WRITEBACK_TIMEOUT: Duration = Duration::from_secs(5);

/// What the requests of one mount share.
pub(crate) struct Server {
    pub tree: Arc<Tree>,
    pub writeback: Writeback,
    /// Set after the kernel's handshake.
    pub kernel: Arc<OnceLock<Notifier>>,
    /// The descriptor that `kernel` keeps open.
    connection: OnceLock<RawFd>,
    pub(super) locks: Arc<Locks>,
    pub(super) dispatcher: Dispatcher,
    pub(super) poller: Poller,
    pub(super) scan: Arc<Scan>,
    watchdog: Arc<Watchdog>,
    /// A change of names is durable when its call returns. The kernel leaves this option to us.
    dirsync: bool,
    /// The kernel has let go of the tree, in every place where it was mounted.
    has_ended: (Mutex<bool>, Condvar),
}

/// How long the kernel may keep an answer.
#[derive(Clone, Copy)]
struct Trust {
    ttl: Duration,
    /// When the request began, if a recall may overtake it.
    since: Option<Instant>,
}

impl Server {
    /// This blocks. `name` is the source's, and `point` is where it is about to be mounted.
    pub fn new(
        tree: Arc<Tree>,
        name: &str,
        point: &Path,
        timeout: Timeout,
        dirsync: bool,
    ) -> io::Result<Arc<Self>> {
        let kernel = Arc::default();
        tree.source.prune_with(pruner(Arc::downgrade(&kernel)));
        let this = Arc::new(Self {
            writeback: Writeback::start(point)?,
            kernel,
            connection: OnceLock::new(),
            locks: Locks::new(tree.clone()),
            dispatcher: Dispatcher::new(tree.behaviour.literal),
            poller: Poller::default(),
            watchdog: Watchdog::start(tree.source.clone(), name, timeout)?,
            scan: Scan::new(tree.clone()),
            dirsync,
            has_ended: Default::default(),
            tree,
        });
        if let Some(sharing) = this.tree.source.sharing() {
            sharing.recall_with(Arc::new(Recaller(Arc::downgrade(&this))));
        }
        Ok(this)
    }

    /// Lets threads poll the kernel's `connection`, which must stay open while requests come.
    pub fn poll_on(&self, connection: RawFd) {
        let _ = self.connection.set(connection);
        if !self.tree.behaviour.literal {
            self.poller.poll_on(connection);
        }
    }

    /// `None` before the kernel's handshake.
    pub(super) fn connection(&self) -> Option<BorrowedFd<'_>> {
        let connection = *self.kernel.get().and(self.connection.get())?;
        // SAFETY: the notifier in `kernel` keeps it open for as long as `self` lives.
        Some(unsafe { BorrowedFd::borrow_raw(connection) })
    }

    pub fn timeout(&self) -> Duration {
        self.watchdog.timeout()
    }

    /// Does `work` and answers with its result, unless the watchdog has answered by then.
    pub(super) async fn serve<R: Answer>(
        &self,
        effect: Effect,
        caller: Caller,
        reply: R,
        ttl: Duration,
        work: Pin<&mut impl Future<Output = Result<R::Value>>>,
    ) {
        let is_volatile = effect.nodes().any(|it| self.tree.source.is_volatile(it));
        let ttl = if is_volatile { Duration::ZERO } else { ttl };
        let trust = self.trust(&effect, ttl);
        let mut work = pin!(async {
            let value = work.await.inspect_err(|&it| self.refused(&effect, it))?;
            let changed_names = effect.names.iter().filter(|_| effect.action.changes());
            changed_names.for_each(|name| self.drop_listing(name.0));
            if self.dirsync && effect.action.changes() {
                let synced = self.sync_names(&effect, caller).await;
                synced.inspect_err(|_| self.take_back::<R>(&value))?;
            }
            Ok(value)
        });
        let is_held_up = self.watchdog.holds_up(&effect);
        // The calls of a literal source block, and so must be watched before they begin.
        let begins_unwatched = !is_held_up && !self.tree.behaviour.literal;
        if begins_unwatched {
            let first = poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await;
            if let Poll::Ready(result) = first {
                return self.answer(&effect, reply, result, trust);
            }
        }
        let watched = self
            .watchdog
            .watch(effect.clone(), caller.pid, !is_held_up, reply);
        if is_held_up && !watched.begin().await {
            return;
        }
        let result =
            if is_held_up && matches!(effect.action, Action::OpenForWriting | Action::Truncate) {
                // The name may be another file's now. This makes the kernel look it up again.
                Err(Errno::STALE)
            } else {
                // Work that was polled above wakes this task when it can go on, and not before.
                let mut is_asleep = begins_unwatched;
                poll_fn(|context| match std::mem::take(&mut is_asleep) {
                    true => Poll::Pending,
                    false => work.as_mut().poll(context),
                })
                .await
            };
        match watched.finish::<R>(result.as_ref().err().copied()) {
            Some(reply) => self.answer(&effect, reply, result, trust),
            None => {
                result.iter().for_each(|value| self.take_back::<R>(value));
                self.invalidate(&effect);
            }
        }
    }

    fn trust(&self, effect: &Effect, ttl: Duration) -> Trust {
        match self
            .tree
            .is_shared
            .then(|| self.tree.source.sharing())
            .flatten()
        {
            None => Trust { ttl, since: None },
            Some(sharing) if effect.action == Action::Query => Trust {
                since: Some(Instant::now()),
                ttl: ttl.min(sharing.lease_left()),
            },
            // The kernel would take the outcome of a change even after a recall of it.
            Some(_) => Trust {
                ttl: Duration::ZERO,
                since: None,
            },
        }
    }

    fn answer<R: Answer>(&self, effect: &Effect, reply: R, result: Result<R::Value>, trust: Trust) {
        let (inodes, mut may_change) = (&self.tree.inodes, false);
        if let Ok(value) = &result {
            if self.tree.terms().keeps_listings || self.tree.is_shared {
                R::grants(value)
                    .0
                    .into_iter()
                    .for_each(|it| inodes.granted(it));
            }
            // A mapping can fill a hole without a word to us, so the kernel has to ask each time.
            for hole in R::shows(value).filter(|it| is_all_hole(it)) {
                may_change |= inodes.show_as_hole(hole.node);
            }
            for file in R::shows(value).filter(|_| self.tree.is_shared) {
                may_change |= self.show(file);
            }
            may_change |= R::shows(value).any(|it| self.tree.source.is_volatile(it.node));
        }
        let ttl = trust.ttl.saturating_sub(self.tree.source.answer_age());
        let mut ttl = if may_change { Duration::ZERO } else { ttl };
        if let (Some(since), Ok(value)) = (trust.since, &result) {
            let listed = R::resolves(value).filter_map(|name| Some((effect.node?, name)));
            let names = effect.names.iter().map(|it| (it.0, &*it.1)).chain(listed);
            let nodes = R::shows(value).map(|it| it.node);
            ttl = self.tree.trusted.grant(since, ttl, nodes, names);
        }
        reply.answer(result, ttl);
    }

    /// A kernel that skips opens lets any file be mapped for writing, one of a snapshot too. It
    /// would go on showing the pages that it could not write.
    fn refused(&self, effect: &Effect, errno: Errno) {
        if (errno, effect.action) == (Errno::ROFS, Action::Overwrite)
            && let Some(node) = effect.node.filter(|&it| self.tree.inodes.has_pages(it))
            && let Some(kernel) = self.kernel.get().cloned()
        {
            // This waits for those pages, and so for our answer.
            tokio::task::spawn_blocking(move || kernel.inval_inode(INodeNo(node.0), 0, 0));
        }
    }

    /// Unlike dropping pages or names, this waits for nothing.
    pub(super) fn drop_attributes(&self, node: NodeId) {
        if let Some(kernel) = self.kernel.get() {
            let _ = kernel.inval_inode(INodeNo(node.0), -1, 0);
        }
    }

    pub(super) async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Handle> {
        let (attributes, handle) = self.tree.open(caller, node, flags).await?;
        if is_all_hole(&attributes) && self.tree.inodes.show_as_hole(node) {
            self.drop_attributes(node);
        }
        Ok(handle)
    }

    /// Reads for the kernel's page cache.
    pub(super) async fn page_in(
        self: &Arc<Self>,
        caller: Caller,
        target: Target,
        offset: u64,
        len: usize,
    ) -> Result<Bytes> {
        let file = self.tree.file(caller, target).await?;
        if let Some(first) = self.tree.inodes.paged_in(target.node) {
            if first.was_shown_as_hole {
                self.drop_attributes(target.node);
            }
            if let Some(directory) = first.listed_in {
                self.scan.read(caller, directory, target.node, file.size());
                self.outdate_listing(directory);
            }
        }
        let read = self.tree.read(&file, offset, len);
        self.fill_pages(target.node, read).await
    }

    async fn sync_names(&self, effect: &Effect, caller: Caller) -> Result<()> {
        for name in &effect.names {
            // The caller may be allowed to write to the directory, and not to read it.
            let owner = Caller {
                uid: rustix::process::geteuid().as_raw(),
                gid: rustix::process::getegid().as_raw(),
                ..caller
            };
            let directory = self.tree.source.open_directory(owner, name.0).await?;
            directory.sync().await?;
        }
        Ok(())
    }

    /// Frees what the kernel would have freed, had it been given `value`.
    fn take_back<R: Answer>(&self, value: &R::Value) {
        let (nodes, handle) = R::grants(value);
        if let Some(handle) = handle {
            let _ = self.tree.release(handle);
            let _ = self.tree.directories.remove(handle);
        }
        for node in nodes {
            self.tree.drop_references(node, 1);
        }
    }

    /// Makes the kernel forget what it knew before a change that it was told had failed.
    fn invalidate(&self, effect: &Effect) {
        let Some(kernel) = self.kernel.get().filter(|_| effect.action.changes()) else {
            return;
        };
        let (kernel, effect) = (kernel.clone(), effect.clone());
        // These wait for locks that other callers hold until we have answered them.
        tokio::task::spawn_blocking(move || {
            // A failed write has dropped its pages, and a new size drops the others.
            let first_page = match effect.action {
                Action::Allocate => 0,
                // A directory's pages are its listing.
                Action::Create | Action::Remove if effect.node.is_none() => 0,
                _ => -1,
            };
            for node in effect.nodes() {
                let _ = kernel.inval_inode(INodeNo(node.0), first_page, 0);
            }
            for name in &effect.names {
                let _ = kernel.inval_entry(INodeNo(name.0.0), &name.1);
            }
        });
    }

    /// Has the kernel write out what was stored through mappings of the file. `false` if it may
    /// still hold some of that.
    pub(super) async fn write_back(self: &Arc<Self>, node: NodeId) -> bool {
        if !self.tree.inodes.may_have_dirty_holes(node) {
            return true;
        }
        let (this, timeout) = (self.clone(), WRITEBACK_TIMEOUT.min(self.timeout() / 2));
        let written = tokio::task::spawn_blocking(move || this.writeback.write(node, timeout));
        matches!(written.await, Ok(Ok(())))
    }

    /// The source knows nothing of dirty pages, and would call them holes.
    pub(super) async fn seek(
        self: &Arc<Self>,
        caller: Caller,
        target: Target,
        offset: u64,
        to: Seek,
    ) -> Result<u64> {
        let file = self.tree.file(caller, target).await?;
        let found = file.content.source().seek(offset, to).await;
        if !self.tree.inodes.may_have_dirty_holes(file.node) {
            return found;
        }
        // They can only turn holes into data, so an answer that passed no hole stands.
        let size = self
            .tree
            .source
            .attributes(caller, file.node)
            .await?
            .content
            .size;
        if found == Ok(if to == Seek::Data { offset } else { size }) {
            return found;
        }
        if self.write_back(file.node).await {
            return file.content.source().seek(offset, to).await;
        }
        match to {
            _ if offset >= size => Err(Errno::NXIO),
            Seek::Data => Ok(offset),
            Seek::Hole => Ok(size),
        }
    }

    pub(super) fn end(&self) {
        *self.has_ended.0.lock() = true;
        self.has_ended.1.notify_all();
    }

    /// Whether the kernel ends the connection in that time. This blocks.
    pub fn ends_within(&self, timeout: Duration) -> bool {
        let (mut has_ended, changed) = (self.has_ended.0.lock(), &self.has_ended.1);
        changed.wait_while_for(&mut has_ended, |it| !*it, timeout);
        *has_ended
    }

    /// Comes before dropping the pages of files that may only have been read. That waits, past any
    /// SIGKILL, for each page on its way, so this first waits for a sign that the source answers.
    pub fn wait_for_page_ins(&self) {
        let (start, read) = (Instant::now(), self.tree.bytes_read());
        while self.tree.terms().skips_opens
            && self.dispatcher.running() > 0
            && self.tree.bytes_read() == read
            && start.elapsed() / 3 < self.timeout()
        {
            std::thread::sleep(DRAIN_INTERVAL / 10);
        }
    }

    /// The mount is about to end.
    pub fn stop_soon(&self) {
        self.watchdog.stop_soon();
        self.locks.stop();
    }

    /// Turns further requests away, and waits for those that are running. If it gives up on them,
    /// the error tells how many had something to store.
    pub async fn drain(&self) -> std::result::Result<(), usize> {
        self.stop_soon();
        let mut drained = pin!(self.dispatcher.drain());
        while tokio::time::timeout(DRAIN_INTERVAL, &mut drained)
            .await
            .is_err()
        {
            if let Some(lost) = self.watchdog.give_up(self.dispatcher.running()) {
                return Err(lost);
            }
        }
        Ok(())
    }
}

fn pruner(kernel: Weak<OnceLock<Notifier>>) -> Prune {
    Box::new(move |at| {
        if let Some(kernel) = kernel.upgrade().and_then(|it| it.get().cloned()) {
            let (parent, name) = (INodeNo(at.parent.0), at.name.to_owned());
            // This waits for the directory's lock, which a caller holds until we have answered.
            tokio::task::spawn_blocking(move || kernel.inval_entry(parent, &name));
        }
    })
}
