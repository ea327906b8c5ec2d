//! What a source may tell, and ask of, whoever keeps copies of its files' content.

use bytes::Bytes;
use futures_util::future::BoxFuture;

use crate::{Content, FileId};

/// Keeps content by file and version, and so wants to know when a version is no news.
pub trait Observer: Send + Sync {
    /// Whether anything of the file may be kept.
    fn knows(&self, file: FileId) -> bool;

    /// The source gave a file a new version, and left its bytes alone.
    fn relabel(&self, before: Content, after: Content);

    /// Drops what is kept of every other file that has this version and size, also for a later
    /// mount. This blocks.
    fn drop_others_like(&self, content: Content);

    /// Those bytes of that content, if all are kept; fewer only at its end. It never asks the source.
    fn cached(&self, _content: Content, _offset: u64, _len: usize) -> BoxFuture<'_, Option<Bytes>> {
        Box::pin(std::future::ready(None))
    }

    /// Where identities outlive the mount, if anywhere.
    fn identities(&self) -> Option<Box<dyn Identities>>;
}

/// Remembers which file a name stood for, by the hash of the name. It may forget. Its calls block.
pub trait Identities: Send + Sync {
    /// The identity last inserted under `name`.
    fn get(&self, name: u128) -> Option<u128>;

    /// Replaces what `name` stood for.
    fn insert(&self, name: u128, id: u128);

    /// Once this returns, the name is unknown, also to a later mount.
    fn remove(&self, name: u128);
}
