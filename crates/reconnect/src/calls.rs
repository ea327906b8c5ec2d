//! Each call of a source, of its files and of its directories, under the monitor.

use std::any::Any;
use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryFutureExt;
use jbod_source::{
    AttributeChanges, Attributes, Behaviour, Caller, Changed, CloseError, Directory, Entry, Errno,
    FallocateFlags, Fetched, File, FileId, Listing, NewNode, NodeId, OFlags, Observer, Opened,
    Place, RenameFlags, Result, Seek, Source, Space, WholeFile, Written, XattrFlags,
};
use tokio_util::task::AbortOnDropHandle;

use crate::monitor::Call::{Change, Question};
use crate::{Monitor, Remote, Traits};

pub struct Reconnecting {
    monitor: Arc<Monitor>,
    traits: Traits,
    source: OnceLock<Arc<dyn Source>>,
    observer: OnceLock<Arc<dyn Observer>>,
    watching: AbortOnDropHandle<()>,
}

impl Reconnecting {
    /// The source is away until it has been [checked](Monitor::check), which happens by itself
    /// after a second. `name` is what the log calls it.
    pub fn new(name: &str, remote: impl Remote, timeout: Duration) -> Self {
        let traits = remote.traits();
        let monitor = Arc::new(Monitor::new(name, Box::new(remote), timeout));
        Self {
            watching: AbortOnDropHandle::new(tokio::spawn(monitor.clone().watch_for_return())),
            monitor,
            traits,
            source: OnceLock::new(),
            observer: OnceLock::new(),
        }
    }

    pub fn monitor(&self) -> &Arc<Monitor> {
        &self.monitor
    }

    fn source(&self) -> Result<&dyn Source> {
        if let Some(source) = self.source.get() {
            return Ok(&**source);
        }
        let source = self.monitor.remote.source().ok_or(Errno::NETDOWN)?;
        Ok(&**self.source.get_or_init(|| {
            self.observer
                .get()
                .inspect(|&it| source.report_to(it.clone()));
            source
        }))
    }

    fn watched(&self, Opened { file, attributes }: Opened) -> Opened {
        let file = Arc::new(Watched(file, self.monitor.clone()));
        Opened { file, attributes }
    }
}

/// An open file or directory.
struct Watched<T: ?Sized>(Arc<T>, Arc<Monitor>);

// One line a signature keeps this a table of calls.
#[rustfmt::skip]
#[async_trait]
impl Source for Reconnecting {
    fn behaviour(&self) -> Behaviour {
        self.traits.behaviour
    }

    fn bypasses_page_cache(&self) -> bool {
        self.traits.bypasses_page_cache
    }

    fn has_acls(&self) -> bool {
        self.traits.has_acls
    }

    fn puts_whole_files(&self) -> bool {
        self.traits.puts_whole_files
    }

    fn answer_age(&self) -> Duration {
        self.source.get().map_or(Duration::ZERO, |it| it.answer_age())
    }

    fn report_to(&self, observer: Arc<dyn Observer>) {
        let _ = self.observer.set(observer.clone());
        self.source.get().inspect(|it| it.report_to(observer));
    }

    fn unacknowledged(&self, node: NodeId) {
        self.source.get().inspect(|it| it.unacknowledged(node));
    }

    fn forget(&self, node: NodeId, references: u64) {
        self.source.get().inspect(|it| it.forget(node, references));
    }

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes> {
        self.monitor.run(Question, self.source()?.lookup(caller, at)).await
    }

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        self.monitor.run(Question, self.source()?.attributes(caller, node)).await
    }

    async fn set_attributes(&self, caller: Caller, node: NodeId, file: Option<&dyn File>, changes: AttributeChanges) -> Result<Attributes> {
        let file = file.and_then(|file| (file as &dyn Any).downcast_ref::<Watched<dyn File>>());
        let file = file.map(|file| &*file.0);
        self.monitor.run(Change, self.source()?.set_attributes(caller, node, file, changes)).await
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString> {
        self.monitor.run(Question, self.source()?.read_link(caller, node)).await
    }

    async fn create(&self, caller: Caller, at: Place<'_>, new: NewNode<'_>, permissions: u16) -> Result<Attributes> {
        self.monitor.run(Change, self.source()?.create(caller, at, new, permissions)).await
    }

    async fn create_and_open(&self, caller: Caller, at: Place<'_>, permissions: u16, flags: OFlags) -> Result<Opened> {
        let creating = self.source()?.create_and_open(caller, at, permissions, flags);
        Ok(self.watched(self.monitor.run(Change, creating).await?))
    }

    async fn put(&self, caller: Caller, at: Place<'_>, file: WholeFile) -> Result<Attributes> {
        let put = self.monitor.run(Change, self.source()?.put(caller, at, file)).await;
        put.inspect(|_| self.monitor.note_progress())
    }

    async fn link(&self, caller: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes> {
        self.monitor.run(Change, self.source()?.link(caller, node, at)).await
    }

    async fn unlink(&self, caller: Caller, at: Place<'_>) -> Result<Option<FileId>> {
        self.monitor.run(Change, self.source()?.unlink(caller, at)).await
    }

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()> {
        self.monitor.run(Change, self.source()?.remove_directory(caller, at)).await
    }

    async fn rename(&self, caller: Caller, from: Place<'_>, to: Place<'_>, flags: RenameFlags) -> Result<Option<FileId>> {
        self.monitor.run(Change, self.source()?.rename(caller, from, to, flags)).await
    }

    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened> {
        Ok(self.watched(self.monitor.run(Question, self.source()?.open(caller, node, flags)).await?))
    }

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>> {
        let opened = self.monitor.run(Question, self.source()?.open_directory(caller, node)).await?;
        Ok(Arc::new(Watched(opened, self.monitor.clone())))
    }

    async fn space(&self) -> Result<Space> {
        let space = self.source()?.space().map_err(|errno| match errno {
            // The server of an sshfs has lost the top, which sshfs itself still remembers.
            Errno::NOENT => Errno::NOTCONN,
            errno => errno,
        });
        self.monitor.run(Question, space).await
    }

    async fn xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<Vec<u8>> {
        self.monitor.run(Question, self.source()?.xattr(caller, node, name)).await
    }

    async fn xattr_names(&self, caller: Caller, node: NodeId) -> Result<Vec<OsString>> {
        self.monitor.run(Question, self.source()?.xattr_names(caller, node)).await
    }

    async fn set_xattr(&self, caller: Caller, node: NodeId, name: &OsStr, value: &[u8], flags: XattrFlags) -> Result<()> {
        self.monitor.run(Change, self.source()?.set_xattr(caller, node, name, value, flags)).await
    }

    async fn remove_xattr(&self, caller: Caller, node: NodeId, name: &OsStr) -> Result<()> {
        self.monitor.run(Change, self.source()?.remove_xattr(caller, node, name)).await
    }

    async fn sync_all(&self, caller: Caller) -> Result<()> {
        self.monitor.run(Change, self.source()?.sync_all(caller)).await
    }

    async fn close(&self) -> std::result::Result<(), CloseError> {
        self.watching.abort();
        match self.source() {
            Ok(source) => source.close().await,
            Err(_) => Ok(()),
        }
    }
}

#[async_trait]
impl File for Watched<dyn File> {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        let fetched = self.1.run(Question, self.0.read(offset, len)).await?;
        if !fetched.bytes.is_empty() {
            self.1.note_progress();
        }
        Ok(fetched)
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        let written = self.1.run(Change, self.0.write(offset, data)).await;
        written.inspect(|_| self.1.note_progress())
    }

    async fn fill(&self, offset: u64, data: Bytes) -> Result<usize> {
        let written = self.1.run(Change, self.0.fill(offset, data)).await;
        written.inspect(|_| self.1.note_progress())
    }

    async fn append(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.1.run(Change, self.0.append(offset, data)).await
    }

    async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<Changed> {
        self.1.run(Change, self.0.allocate(range, mode)).await
    }

    async fn seek(&self, offset: u64, to: Seek) -> Result<u64> {
        self.1.run(Question, self.0.seek(offset, to)).await
    }

    async fn flush(&self) -> Result<()> {
        self.1.run(Change, self.0.flush()).await
    }

    async fn sync(&self, data_only: bool) -> Result<()> {
        self.1.run(Change, self.0.sync(data_only)).await
    }

    fn reads_exactly(&self) -> bool {
        self.0.reads_exactly()
    }

    fn is_anchored(&self) -> bool {
        self.0.is_anchored()
    }
}

#[async_trait]
impl Directory for Watched<dyn Directory> {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        self.1.run(Question, self.0.read(cookie, limit)).await
    }

    async fn sync(&self) -> Result<()> {
        self.1.run(Change, self.0.sync()).await
    }

    fn listing(&self) -> Listing {
        self.0.listing()
    }
}
