//! What a mount can show: the contract between the FUSE adapter and a tree of files.
//!
//! A source keeps no file content of its own: the file cache stands between it and the kernel.
//! Its calls must not block, because they start on the thread that reads the kernel's requests.

#![allow(
    missing_docs,
    reason = "an inner crate, in which a plain name needs no comment"
)]

pub mod bucket;
pub mod directory;
mod error;
mod ids;
mod node;
mod observer;
mod sharing;
pub mod volume;

use std::ffi::{OsStr, OsString};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
pub use error::CloseError;
pub use ids::{fingerprint, random_id};
pub use node::*;
pub use observer::{Identities, Observer};
pub use rustix::fs::{FallocateFlags, OFlags, RenameFlags, XattrFlags};
pub use rustix::io::Errno;
pub use sharing::{CancellationToken, Lock, LockFamily, LockKind, Recall, Sharing, Stale};

/// The errno is what the application will see.
pub type Result<T> = std::result::Result<T, Errno>;

/// Has the kernel drop a name, and forget every node beneath it that is not in use. It returns at once.
pub type Prune = Box<dyn Fn(Place<'_>) + Send + Sync>;

/// How the layers above must treat a source.
#[derive(Debug, Clone, Copy)]
pub struct Behaviour {
    /// How long the kernel may trust a name, the absence of one, or attributes.
    pub attribute_ttl: Duration,
    /// Nothing changes the source except through this mount. Such a source has [`Source::hold`],
    /// opens a node alike for every caller and mode, and uses the number of a file that can be
    /// removed as its [`FileId`].
    pub exclusive: bool,
    /// The unit in which content is fetched and cached.
    pub block_size: usize,
    /// Closing a file can fail or has work to do, so [`File::flush`] must be called.
    pub flush_on_close: bool,
    /// Calls arrive one at a time and as the application made them: the kernel caches no content
    /// and checks no permission, nothing is read ahead, and each block is fetched on its own.
    pub literal: bool,
}

/// A request of the kernel, for a source that keeps a record of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Init,
    Destroy,
    Lookup,
    GetAttributes,
    GetAttributesOfOpenFile,
    Access,
    Open,
    Read,
    Flush,
    Release,
    OpenDirectory,
    ReadDirectory,
    ReleaseDirectory,
    Rename,
    Ioctl,
    Other,
}

/// A tree of files, addressed by node.
///
/// Each success of `lookup`, `hold`, `create` and `link` gives the kernel one reference to the node.
/// The node must stay usable, even without a name, until `forget` has returned them all.
#[async_trait]
pub trait Source: Send + Sync + 'static {
    fn behaviour(&self) -> Behaviour;

    /// Whether reads and writes should skip the kernel's page cache, where it can still map such
    /// files. Otherwise one `read` can join pages from before and after another writer's change.
    fn bypasses_page_cache(&self) -> bool {
        false
    }

    /// Whether the kernel should enforce the POSIX ACLs among the extended attributes. The source
    /// itself keeps them in step with the mode, and hands them down to new files.
    fn has_acls(&self) -> bool {
        false
    }

    /// Whether others change this directory of an [exclusive](Behaviour::exclusive) source. The
    /// kernel then keeps neither its attributes nor its names, and its listing only for as long as
    /// its time of modification stays.
    fn is_volatile(&self, _directory: NodeId) -> bool {
        false
    }

    /// How old an answer that is given now may be already. The kernel keeps it for that much less.
    fn answer_age(&self) -> Duration {
        Duration::ZERO
    }

    /// `Some` if other machines mount the source too. It is then not
    /// [exclusive](Behaviour::exclusive).
    fn sharing(&self) -> Option<&dyn Sharing> {
        None
    }

    /// Called once, before any request.
    fn report_to(&self, _observer: Arc<dyn Observer>) {}

    /// Called once, before any request.
    fn prune_with(&self, _prune: Prune) {}

    /// Told of every request before it is served, whether or not it reaches the source.
    fn called(&self, _call: Call) {}

    /// Told that a change to a node has ended, and that its caller was given an error all the same.
    fn unacknowledged(&self, _node: NodeId) {}

    async fn lookup(&self, caller: Caller, at: Place<'_>) -> Result<Attributes>;

    /// As `lookup`, for a node that a listing of an [exclusive](Behaviour::exclusive) source gave.
    async fn hold(&self, _node: NodeId) -> Result<Attributes> {
        Err(Errno::NOSYS)
    }

    fn forget(&self, node: NodeId, references: u64);

    async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes>;

    /// `file` is the open file of an `ftruncate`, whose rights count instead of the caller's.
    async fn set_attributes(
        &self,
        caller: Caller,
        node: NodeId,
        file: Option<&dyn File>,
        changes: AttributeChanges,
    ) -> Result<Attributes>;

    /// Reached only in a [literal](Behaviour::literal) source.
    async fn access(
        &self,
        _caller: Caller,
        _node: NodeId,
        _mask: rustix::fs::Access,
    ) -> Result<()> {
        Ok(())
    }

    async fn read_link(&self, caller: Caller, node: NodeId) -> Result<OsString>;

    /// `permissions` already has the caller's umask taken out.
    async fn create(
        &self,
        caller: Caller,
        at: Place<'_>,
        new: NewNode<'_>,
        permissions: u16,
    ) -> Result<Attributes>;

    /// Creates a regular file and opens it, whatever its permissions.
    async fn create_and_open(
        &self,
        caller: Caller,
        at: Place<'_>,
        permissions: u16,
        flags: OFlags,
    ) -> Result<Opened> {
        let node = self
            .create(caller, at, NewNode::File, permissions)
            .await?
            .node;
        self.open(caller, node, flags)
            .await
            .inspect_err(|_| self.forget(node, 1))
    }

    /// Whether the source has [`put`](Self::put). Such a source has only regular files and
    /// directories, and each file has one name.
    fn puts_whole_files(&self) -> bool {
        false
    }

    /// Stores a file under its name in one step, and gives one reference to it. `EEXIST` if the
    /// name does not hold what the file [replaces](WholeFile::replaces).
    async fn put(&self, _caller: Caller, _at: Place<'_>, _file: WholeFile) -> Result<Attributes> {
        Err(Errno::NOSYS)
    }

    async fn link(&self, caller: Caller, node: NodeId, at: Place<'_>) -> Result<Attributes>;

    /// Returns the file whose last name this was, if the source knows it.
    async fn unlink(&self, caller: Caller, at: Place<'_>) -> Result<Option<FileId>>;

    async fn remove_directory(&self, caller: Caller, at: Place<'_>) -> Result<()>;

    /// Returns the file whose last name was replaced, if the source knows it.
    async fn rename(
        &self,
        caller: Caller,
        from: Place<'_>,
        to: Place<'_>,
        flags: RenameFlags,
    ) -> Result<Option<FileId>>;

    /// The attributes must be fresh: they decide whether cached content is still good. `flags`
    /// never has `O_TRUNC`, which arrives as a change of size.
    async fn open(&self, caller: Caller, node: NodeId, flags: OFlags) -> Result<Opened>;

    async fn open_directory(&self, caller: Caller, node: NodeId) -> Result<Arc<dyn Directory>>;

    async fn space(&self) -> Result<Space>;

    async fn xattr(&self, _caller: Caller, _node: NodeId, _name: &OsStr) -> Result<Vec<u8>> {
        Err(Errno::NOSYS)
    }

    async fn xattr_names(&self, _caller: Caller, _node: NodeId) -> Result<Vec<OsString>> {
        Err(Errno::NOSYS)
    }

    async fn set_xattr(
        &self,
        _caller: Caller,
        _node: NodeId,
        _name: &OsStr,
        _value: &[u8],
        _flags: XattrFlags,
    ) -> Result<()> {
        Err(Errno::NOSYS)
    }

    async fn remove_xattr(&self, _caller: Caller, _node: NodeId, _name: &OsStr) -> Result<()> {
        Err(Errno::NOSYS)
    }

    /// Any ioctl, on any file or directory.
    async fn ioctl(&self) -> Result<()> {
        Err(Errno::NOTTY)
    }

    /// Returns once every change that has ended is durable in the storage itself.
    async fn sync_all(&self, caller: Caller) -> Result<()> {
        self.open_directory(caller, NodeId::ROOT)
            .await?
            .sync()
            .await
    }

    /// Makes everything durable and lets go of the storage. No request is running or will follow,
    /// but files may still be open and nodes referenced.
    async fn close(&self) -> std::result::Result<(), CloseError>;
}

/// What [`Source::put`] stores.
#[derive(Clone)]
pub struct WholeFile {
    /// It is only read, and must have `size` bytes.
    pub content: Arc<dyn File>,
    pub size: u64,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub modified: std::time::SystemTime,
    /// The version that has the name now. With `None`, the name must be free.
    pub replaces: Option<Version>,
}

/// A file just opened.
pub struct Opened {
    pub file: Arc<dyn File>,
    pub attributes: Attributes,
}

/// Bytes of a file, and the state that the file was in once they had been read.
pub struct Fetched {
    pub bytes: Bytes,
    /// May be left out by an [exclusive](Behaviour::exclusive) source.
    pub content: Option<Content>,
}

/// An open regular file. It is closed when dropped, which must not block.
#[async_trait]
pub trait File: std::any::Any + Send + Sync {
    /// Returns fewer than `len` bytes only at the end of the file. A `len` of 0 asks for its state.
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched>;

    /// Writes at `offset`, even if opened with `O_APPEND`.
    async fn write(&self, offset: u64, data: Bytes) -> Result<Written>;

    /// As `write`, for a file that nobody else knows of yet and that the caller will sync. It does
    /// not ask for the file's state, which may take two round trips.
    async fn fill(&self, offset: u64, data: Bytes) -> Result<usize> {
        Ok(self.write(offset, data).await?.len)
    }

    /// Writes at the end of the file. That is `offset`, unless another writer has moved it. An
    /// `offset` that the kernel cannot take for the end is meant as it is: see `RWF_NOAPPEND`.
    async fn append(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.write(offset, data).await
    }

    /// Told before each write of pages that were stored through a mapping. They hold whatever else
    /// the file had when they were read, so they must not be written once recalls have been missed.
    fn writes_mapped_pages(&self) {}

    async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<Changed>;

    /// The first offset at or after `offset` that is data, or a hole. `ENXIO` if there is none.
    async fn seek(&self, offset: u64, to: Seek) -> Result<u64>;

    /// A descriptor of the file is being closed, and `close` will return this result.
    async fn flush(&self) -> Result<()> {
        Ok(())
    }

    async fn sync(&self, data_only: bool) -> Result<()>;

    /// Whether the bytes of a read keep no more memory alive than was asked for.
    fn reads_exactly(&self) -> bool {
        false
    }

    /// Whether the state that a read reports is always that of the bytes read. On sshfs it is that
    /// of whichever file has the name now. After another writer's change, such a file skips the cache.
    fn is_anchored(&self) -> bool {
        true
    }
}

/// The outcome of a write.
pub struct Written {
    /// Less than was given only if the rest could not be written.
    pub len: usize,
    pub changed: Changed,
}

/// A file's state around a change that we made.
#[derive(Debug, Clone, Copy)]
pub struct Changed {
    /// Shows whether someone else got there first. An exclusive source may leave it out.
    pub before: Option<Content>,
    pub after: Content,
}

/// What [`File::seek`] looks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seek {
    Data,
    Hole,
}

/// An open directory.
#[async_trait]
pub trait Directory: Send + Sync {
    /// About `limit` entries from `cookie` on, `.` and `..` among them; none only at the end.
    /// Cookie 0 is the start, and any entry's `next` may come back at any time.
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>>;

    async fn sync(&self) -> Result<()>;

    fn listing(&self) -> Listing {
        Listing::Uncached
    }
}

/// What the kernel is to do with the entries of a directory just opened.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Listing {
    Uncached,
    /// Drop those that it has, and keep the new ones.
    Renewed,
    /// Use those that it has.
    Kept,
}
