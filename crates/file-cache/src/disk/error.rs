//! Why a disk cache cannot be opened. Once it is open, nothing about it is an error.

use std::io;
use std::path::PathBuf;

/// A cache directory or a setting that is refused.
#[derive(Debug, thiserror::Error)]
pub enum DiskCacheError {
    /// Blocks cannot have this size.
    #[error("a block cannot have {size} bytes; give --block-size a power of two from 4K to 4M")]
    BlockSize { size: u64 },

    /// There is no room for an index and a block.
    #[error(
        "a disk cache of {size} bytes holds no block; raise --cache-dir-size to {}K or more, or lower --block-size",
        least.div_ceil(1024)
    )]
    TooSmall { size: u64, least: u64 },

    /// The directory or its files cannot be made or opened.
    #[error("cannot keep a cache in {path:?}: {cause}; give --cache-dir a directory of your own")]
    Unusable { path: PathBuf, cause: io::Error },

    /// A file has the image's name, and nothing shows that it is a cache.
    #[error(
        "{path:?} has no cache index beside it, so it may not be a cache; delete it, or name another --cache-dir"
    )]
    Foreign { path: PathBuf },

    /// Another process has it.
    #[error(
        "the cache directory {path:?} is in use by another mount; unmount that, or name another --cache-dir"
    )]
    InUse { path: PathBuf },

    /// A later release wrote it.
    #[error(
        "the cache index {path:?} has format version {version}, which is newer than this program; upgrade, or delete the cache"
    )]
    Newer { path: PathBuf, version: u32 },
}
