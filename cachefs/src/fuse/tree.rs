//! One mounted tree: its source, its file cache and what is open. Whatever can show or change a
//! file's content goes through here, so that the cache learns of it.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use fuser::{FileHandle, FopenFlags};
use jbod_file_cache::{CachedFile, FileCache, Meter, Moment, OperationStats};
use jbod_source::{
    Attributes, Behaviour, Caller, Directory, Errno, FileId, Listing, NodeId, OFlags, Opened,
    Place, Result, Source,
};

use super::handles::Handles;
use super::handshake::Terms;
use super::inodes::Inodes;
use super::recent::Recent;
use super::replies::Handle;
use super::shared::{Pages, Trusted};

/// The open file that a request is about. Where the kernel skips opens, its handle means nothing.
#[derive(Clone, Copy)]
pub(super) struct Target {
    pub node: NodeId,
    pub handle: FileHandle,
    /// It is read with `O_DIRECT`.
    pub is_direct: bool,
}

pub(super) struct OpenFile {
    pub content: CachedFile,
    pub node: NodeId,
    mode: OFlags,
    /// The kernel was told to read and write it past the page cache.
    pub is_direct: bool,
    pub may_have_capabilities: AtomicBool,
    /// The largest that the file has been, as far as this handle knows.
    size: AtomicU64,
}

impl OpenFile {
    pub fn only_reads(&self) -> bool {
        !self.mode.intersects(OFlags::RWMODE)
    }

    pub fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }
}

pub(crate) struct Tree {
    pub(crate) source: Arc<dyn Source>,
    pub(crate) cache: Arc<FileCache>,
    pub(super) behaviour: Behaviour,
    /// Other machines mount the source too.
    pub(super) is_shared: bool,
    pub(super) trusted: Trusted,
    /// The user wants the kernel's page cache, even if the source would bypass it.
    pub(super) uses_page_cache: bool,
    terms: OnceLock<Terms>,
    pub(super) files: Handles<OpenFile>,
    recent: Recent<OpenFile>,
    pub(super) directories: Handles<dyn Directory>,
    pub(crate) inodes: Inodes,
    reads: Meter,
    writes: Meter,
    syncs: Meter,
}

impl Tree {
    pub(crate) fn new(source: Arc<dyn Source>, cache: Arc<FileCache>) -> Self {
        let behaviour = source.behaviour();
        source.report_to(cache.clone());
        Self {
            is_shared: source.sharing().is_some(),
            trusted: Trusted::default(),
            uses_page_cache: false,
            terms: OnceLock::new(),
            source,
            cache,
            behaviour,
            files: Handles::new(),
            recent: Recent::new(),
            directories: Handles::new(),
            inodes: Inodes::default(),
            reads: Meter::default(),
            writes: Meter::default(),
            syncs: Meter::default(),
        }
    }

    pub(crate) fn with_page_cache(mut self, is_wanted: bool) -> Self {
        self.uses_page_cache = is_wanted;
        self
    }

    pub(super) fn agree(&self, terms: Terms) {
        if self.terms.set(terms).is_ok() && terms.skips_opens {
            self.inodes.miss_opens();
        }
    }

    pub(super) fn terms(&self) -> Terms {
        self.terms.get().copied().unwrap_or_default()
    }

    /// `None` is an absence that the kernel may remember.
    pub(super) async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Option<Attributes>> {
        match self.observed(self.source.lookup(caller, at)).await {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some),
        }
    }

    /// Gives the kernel one more reference to a node that it already has.
    pub(super) async fn lookup_node(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        let found = self.observed(self.source.attributes(caller, node)).await?;
        self.inodes.add_reference(found.node);
        Ok(found)
    }

    /// The kernel gives references back. With the last it has dropped the node, and its pages.
    pub(super) fn forget(&self, node: NodeId, references: u64) {
        if self.inodes.forgotten(node, references) {
            self.recent.remove(node);
        }
        self.drop_references(node, references);
    }

    pub(super) fn drop_references(&self, node: NodeId, references: u64) {
        if let references @ 1.. = self.inodes.drop_references(node, references) {
            self.source.forget(node, references);
        }
    }

    /// Shows the cache the attributes that the kernel is about to get, so the two agree on a size.
    pub(super) async fn observed(
        &self,
        call: impl Future<Output = Result<Attributes>>,
    ) -> Result<Attributes> {
        let asked = self.cache.now();
        call.await
            .inspect(|attributes| self.cache.observe(attributes.content, asked))
    }

    pub(super) async fn open(
        &self,
        caller: Caller,
        node: NodeId,
        flags: OFlags,
    ) -> Result<(Attributes, Handle)> {
        let asked = self.cache.now();
        let opened = match self.source.open(caller, node, flags).await {
            // Another machine has removed it. This makes the kernel look the name up again.
            Err(Errno::NOENT) if self.is_shared => Err(Errno::STALE),
            opened => opened,
        }?;
        Ok((opened.attributes, self.register(opened, flags, asked)))
    }

    pub(super) async fn create_and_open(
        &self,
        caller: Caller,
        at: Place<'_>,
        permissions: u16,
        flags: OFlags,
    ) -> Result<(Attributes, Handle)> {
        let asked = self.cache.now();
        let opened = self
            .source
            .create_and_open(caller, at, permissions, flags)
            .await?;
        Ok((opened.attributes, self.register(opened, flags, asked)))
    }

    /// Also tells whether the pages that the kernel holds of the file are still good.
    fn through_cache(&self, opened: Opened, mode: OFlags, asked: Moment) -> (OpenFile, bool) {
        let Attributes { node, content, .. } = opened.attributes;
        let (mut file, unchanged) = self.cache.open(opened.file, content, asked);
        let is_direct = self.opens_direct(node, mode);
        if is_direct || mode.contains(OFlags::DIRECT) {
            file.skips_page_cache();
        }
        let file = OpenFile {
            content: file,
            node,
            mode,
            is_direct,
            may_have_capabilities: (self.is_shared && content.size > 0).into(),
            size: content.size.into(),
        };
        (file, unchanged)
    }

    pub(super) async fn file(&self, caller: Caller, target: Target) -> Result<Arc<OpenFile>> {
        if !self.terms().skips_opens {
            return self.files.get(target.handle);
        }
        let key = (target.node, target.is_direct);
        if let Some(file) = self.recent.get(key) {
            return Ok(file);
        }
        let (mut mode, asked) = (OFlags::RDWR, self.cache.now());
        mode.set(OFlags::DIRECT, target.is_direct);
        let opened = self.source.open(caller, target.node, mode).await?;
        let (mut file, _) = self.through_cache(opened, mode, asked);
        file.content.share();
        Ok(self.recent.insert(key, Arc::new(file)))
    }

    pub(super) async fn directory(
        &self,
        caller: Caller,
        target: Target,
    ) -> Result<Arc<dyn Directory>> {
        match self.terms().keeps_listings {
            true => self.source.open_directory(caller, target.node).await,
            false => self.directories.get(target.handle),
        }
    }

    fn register(&self, opened: Opened, mode: OFlags, asked: Moment) -> Handle {
        let (file, unchanged) = self.through_cache(opened, mode, asked);
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, file.is_direct);
        flags.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            unchanged && !self.behaviour.literal,
        );
        flags.set(
            FopenFlags::FOPEN_NOFLUSH,
            file.only_reads() && !self.behaviour.literal && !self.is_shared,
        );
        self.inodes.opened(file.node, mode);
        (self.files.insert(Arc::new(file)), flags)
    }

    pub(super) fn release(&self, handle: FileHandle) -> Result<()> {
        let file = self.files.remove(handle)?;
        self.inodes.released(file.node, file.mode);
        Ok(())
    }

    /// Each node that is open, once.
    pub(super) fn open_nodes(&self) -> Vec<NodeId> {
        let nodes = self.files.all().into_iter().map(|file| file.node);
        BTreeSet::from_iter(nodes).into_iter().collect()
    }

    /// A descriptor of the file is being closed.
    pub(super) async fn flush(&self, caller: Caller, target: Target) -> Result<()> {
        if !self.behaviour.flush_on_close {
            // The kernel stops asking after `ENOSYS`, yet still writes mapped pages out on close.
            return self.is_shared.then_some(()).ok_or(Errno::NOSYS);
        }
        match self.file(caller, target).await? {
            file if self.is_shared && file.only_reads() => Ok(()),
            file => file.content.source().flush().await,
        }
    }

    /// How much the source may have to write to make the file durable.
    pub(super) fn size_of(&self, target: Target) -> u64 {
        let file = self.files.get(target.handle).ok();
        let file = file.or_else(|| self.recent.get((target.node, false)));
        file.map_or(0, |file| file.size())
    }

    pub(super) fn bytes_read(&self) -> u64 {
        self.reads.stats("read").bytes
    }

    pub(crate) fn writes(&self) -> OperationStats {
        self.writes.stats("write")
    }

    pub(super) async fn read(&self, file: &OpenFile, offset: u64, len: usize) -> Result<Bytes> {
        self.reads
            .measure(file.content.read(offset, len), Bytes::len)
            .await
    }

    pub(super) async fn write(
        &self,
        caller: Caller,
        target: Target,
        offset: u64,
        data: Bytes,
        appending: bool,
    ) -> Result<usize> {
        let write = async {
            let open = self.file(caller, target).await?;
            self.drop_capabilities(caller, &open).await?;
            if self.is_shared && !open.is_direct {
                self.inodes.pages(open.node, Pages::count_fill);
            }
            let end = offset.saturating_add(data.len() as u64);
            open.size.fetch_max(end, Ordering::Relaxed);
            match appending {
                true => open.content.append(offset, data).await,
                false => open.content.write(offset, data).await,
            }
        };
        self.writes.measure(write, |&len| len).await
    }

    pub(super) async fn sync(&self, caller: Caller, target: Target, data_only: bool) -> Result<()> {
        let file = self.file(caller, target).await?;
        self.syncs
            .measure(file.content.source().sync(data_only), |()| 0)
            .await
    }

    pub(crate) fn operations(&self) -> Vec<OperationStats> {
        vec![
            self.reads.stats("read"),
            self.writes(),
            self.syncs.stats("fsync"),
        ]
    }

    pub(super) async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Handle> {
        let directory = self.source.open_directory(caller, node).await?;
        let flags = match directory.listing() {
            _ if self.is_shared => FopenFlags::empty(),
            Listing::Uncached => FopenFlags::empty(),
            Listing::Renewed => FopenFlags::FOPEN_CACHE_DIR,
            Listing::Kept => FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE,
        };
        Ok((self.directories.insert(directory), flags))
    }

    /// Frees the cached blocks of a file that has lost its last name.
    pub(super) fn removed(&self, file: Option<FileId>) {
        if let Some(file) = file {
            if self.terms().skips_opens {
                self.recent.remove(NodeId(file.0 as u64));
            }
            self.cache.discard(file);
        }
    }
}
