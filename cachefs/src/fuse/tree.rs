//! One mounted tree: its source, its file cache and what is open. Whatever can show or change a
//! file's content goes through here, so that the cache learns of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use fuser::{FileHandle, FopenFlags};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::handles::Handles;
use super::replies::Handle;
use crate::file_cache::{CachedFile, FileCache, Moment};
use crate::source::{
    AttributeChanges, Attributes, Behaviour, Caller, Directory, Errno, FileId, Listing, NodeId,
    OFlags, Opened, Place, Result, Source,
};
use crate::stats::{Meter, OperationStats};

pub(crate) struct Tree {
    pub(crate) source: Arc<dyn Source>,
    pub(crate) cache: Arc<FileCache>,
    pub(super) behaviour: Behaviour,
    /// Whether files are opened past the page cache; the kernel's handshake decides.
    pub(super) direct: AtomicBool,
    pub(super) files: Handles<CachedFile>,
    pub(super) directories: Handles<dyn Directory>,
    /// The files that are open for both reading and writing.
    mappable: Mutex<FxHashMap<FileHandle, NodeId>>,
    reads: Meter,
    writes: Meter,
    syncs: Meter,
}

impl Tree {
    pub(crate) fn new(source: Arc<dyn Source>, cache: Arc<FileCache>) -> Self {
        let behaviour = source.behaviour();
        source.connect(&cache);
        Self {
            direct: AtomicBool::new(false),
            source,
            cache,
            behaviour,
            files: Handles::new(),
            directories: Handles::new(),
            mappable: Mutex::default(),
            reads: Meter::default(),
            writes: Meter::default(),
            syncs: Meter::default(),
        }
    }

    /// `None` is an absence that the kernel may remember.
    pub(super) async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Option<Attributes>> {
        match self.observed(self.source.lookup(caller, at)).await {
            Err(Errno::NOENT) => Ok(None),
            found => found.map(Some),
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

    pub(super) async fn set_attributes(
        &self,
        caller: Caller,
        node: NodeId,
        handle: Option<FileHandle>,
        changes: AttributeChanges,
    ) -> Result<Attributes> {
        let open = handle.and_then(|handle| self.files.get(handle).ok());
        let file = open.as_deref().map(CachedFile::source);
        let set = self.source.set_attributes(caller, node, file, changes);
        let Some(size) = changes.size else {
            return self.observed(set).await;
        };
        let before = self.observed(self.source.attributes(caller, node)).await?;
        self.cache.resize(before.content, size, set).await
    }

    pub(super) async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Handle> {
        let asked = self.cache.now();
        Ok(self.register(self.source.open(caller, node, flags).await?, flags, asked))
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

    fn register(&self, opened: Opened, mode: OFlags, asked: Moment) -> Handle {
        let (mut file, unchanged) = self
            .cache
            .open(opened.file, opened.attributes.content, asked);
        let direct = self.direct.load(Ordering::Relaxed);
        if direct || mode.contains(OFlags::DIRECT) {
            file.skips_page_cache();
        }
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_DIRECT_IO, direct);
        flags.set(
            FopenFlags::FOPEN_KEEP_CACHE,
            unchanged && !self.behaviour.literal,
        );
        let only_reads = !mode.intersects(OFlags::RWMODE);
        flags.set(
            FopenFlags::FOPEN_NOFLUSH,
            only_reads && !self.behaviour.literal,
        );
        let handle = self.files.insert(Arc::new(file));
        if mode & OFlags::RWMODE == OFlags::RDWR {
            self.mappable.lock().insert(handle, opened.attributes.node);
        }
        (handle, flags)
    }

    pub(super) fn release(&self, handle: FileHandle) -> Result<()> {
        self.mappable.lock().remove(&handle);
        self.files.remove(handle).map(drop)
    }

    /// The files of which the kernel may hold dirty pages.
    pub(crate) fn mappable_for_writing(&self) -> FxHashSet<NodeId> {
        self.mappable.lock().values().copied().collect()
    }

    pub(crate) fn writes(&self) -> OperationStats {
        self.writes.stats("write")
    }

    pub(super) async fn read(&self, handle: FileHandle, offset: u64, len: usize) -> Result<Bytes> {
        let file = self.files.get(handle)?;
        self.reads.measure(file.read(offset, len), Bytes::len).await
    }

    pub(super) async fn write(
        &self,
        handle: FileHandle,
        offset: u64,
        data: Bytes,
        appending: bool,
    ) -> Result<usize> {
        let file = self.files.get(handle)?;
        let write = async {
            match appending {
                true => file.append(offset, data).await,
                false => file.write(offset, data).await,
            }
        };
        self.writes.measure(write, |&len| len).await
    }

    pub(super) async fn sync(&self, handle: FileHandle, data_only: bool) -> Result<()> {
        let file = self.files.get(handle)?;
        self.syncs
            .measure(file.source().sync(data_only), |()| 0)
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
            Listing::Uncached => FopenFlags::empty(),
            Listing::Renewed => FopenFlags::FOPEN_CACHE_DIR,
            Listing::Kept => FopenFlags::FOPEN_CACHE_DIR | FopenFlags::FOPEN_KEEP_CACHE,
        };
        Ok((self.directories.insert(directory), flags))
    }

    /// Frees the cached blocks of a file that has lost its last name.
    pub(super) fn removed(&self, file: Option<FileId>) {
        if let Some(file) = file {
            self.cache.discard(file);
        }
    }
}
