//! One mounted tree: its source, its file cache and what is open. Whatever can show or change a
//! file's content goes through here, so that the cache learns of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bytes::Bytes;
use fuser::{FileHandle, FopenFlags};
use jbod_file_cache::{CachedFile, FileCache, Meter, Moment, OperationStats};
use jbod_source::{
    AttributeChanges, Attributes, Behaviour, Caller, Directory, Errno, FileId, Kind, Listing,
    NodeId, OFlags, Opened, Place, Result, Source,
};

use super::handles::Handles;
use super::inodes::Inodes;
use super::process::keeps_setgid;
use super::replies::Handle;

const SETGID: u16 = 0o2000;

pub(super) struct OpenFile {
    pub content: CachedFile,
    pub node: NodeId,
    mode: OFlags,
    /// The largest that the file has been, as far as this handle knows.
    size: AtomicU64,
}

pub(crate) struct Tree {
    pub(crate) source: Arc<dyn Source>,
    pub(crate) cache: Arc<FileCache>,
    pub(super) behaviour: Behaviour,
    /// Whether files are opened past the page cache; the kernel's handshake decides.
    pub(super) direct: AtomicBool,
    pub(super) files: Handles<OpenFile>,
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
            direct: AtomicBool::new(false),
            source,
            cache,
            behaviour,
            files: Handles::new(),
            directories: Handles::new(),
            inodes: Inodes::default(),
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

    /// Gives the kernel one more reference to a node that it already has.
    pub(super) async fn lookup_node(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        let found = self.observed(self.source.attributes(caller, node)).await?;
        self.inodes.add_reference(found.node);
        Ok(found)
    }

    /// The kernel has dropped the node, and its pages.
    pub(super) fn forget(&self, node: NodeId, references: u64) {
        self.inodes.evicted(node);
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

    pub(super) async fn set_attributes(
        &self,
        caller: Caller,
        node: NodeId,
        handle: Option<FileHandle>,
        mut changes: AttributeChanges,
    ) -> Result<Attributes> {
        let open = handle.and_then(|handle| self.files.get(handle).ok());
        let file = open.as_deref().map(|open| open.content.source());
        let sets_owner = changes.uid.or(changes.gid).is_some();
        let sets_times = changes.accessed.or(changes.modified).is_some();
        // Before a write or `fallocate` that is to drop a set-id bit, the kernel asks for a mode
        // without the bits that FUSE knows to drop; or, if there are none, for no change at all.
        let may_drop_setgid = match changes.permissions {
            Some(permissions) => permissions & SETGID != 0 && caller.uid != 0,
            None if sets_owner => caller.uid != 0,
            None => !sets_times,
        };
        if changes.size.is_none() && !may_drop_setgid {
            let set = self.source.set_attributes(caller, node, file, changes);
            return self.observed(set).await;
        }
        let before = self.observed(self.source.attributes(caller, node)).await?;
        let permissions = changes.permissions.unwrap_or(before.permissions);
        // Anyone may `chown(-1, -1)`, which looks the same.
        let may_change = changes.size.is_some()
            || caller.uid == before.uid
            || self.inodes.is_open_for_writing(node);
        // FUSE drops the bit only from a file that its group may execute.
        if before.kind == Kind::RegularFile
            && permissions & before.permissions & SETGID != 0
            && may_change
            && !keeps_setgid(caller, before.gid)
        {
            changes.permissions = Some(permissions & !SETGID);
        }
        let set = self.source.set_attributes(caller, node, file, changes);
        match changes.size {
            Some(size) => self.cache.resize(before.content, size, set).await,
            None => self.observed(set).await,
        }
    }

    pub(super) async fn open(
        &self,
        caller: Caller,
        node: NodeId,
        flags: OFlags,
    ) -> Result<(Attributes, Handle)> {
        let asked = self.cache.now();
        let opened = self.source.open(caller, node, flags).await?;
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
        let node = opened.attributes.node;
        self.inodes.opened(node, mode);
        let file = OpenFile {
            content: file,
            node,
            mode,
            size: opened.attributes.content.size.into(),
        };
        (self.files.insert(Arc::new(file)), flags)
    }

    pub(super) fn release(&self, handle: FileHandle) -> Result<()> {
        let file = self.files.remove(handle)?;
        self.inodes.released(file.node, file.mode);
        Ok(())
    }

    /// How much the source may have to write to make the file durable.
    pub(super) fn size_of(&self, handle: FileHandle) -> u64 {
        let file = self.files.get(handle);
        file.map_or(0, |file| file.size.load(Ordering::Relaxed))
    }

    pub(crate) fn writes(&self) -> OperationStats {
        self.writes.stats("write")
    }

    pub(super) async fn read(&self, handle: FileHandle, offset: u64, len: usize) -> Result<Bytes> {
        let file = self.files.get(handle)?;
        self.reads
            .measure(file.content.read(offset, len), Bytes::len)
            .await
    }

    pub(super) async fn write(
        &self,
        handle: FileHandle,
        offset: u64,
        data: Bytes,
        appending: bool,
    ) -> Result<usize> {
        let open = self.files.get(handle)?;
        let end = offset.saturating_add(data.len() as u64);
        open.size.fetch_max(end, Ordering::Relaxed);
        let file = &open.content;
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
