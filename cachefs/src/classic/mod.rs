//! `CachingFileSystem`: a directory, read-only except for rename, with a log of every call and a
//! cache under FBR whose every reference can be foretold.

mod calls;
mod log;
mod paths;
mod settings;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{env, io};

use buffer_cache::{Budget, Policy, Pool};
use jbod_file_cache::FileCache;
use jbod_source::Source;
use jbod_source::directory::{DirectoryOptions, DirectorySource, refuse_inside};
use log::Log;
use parking_lot::Mutex;
use paths::Paths;
pub use settings::{Settings, UsageError};

use crate::fuse::Tree;
use crate::mount::MountSettings;
use crate::{Mount, MountPoint};

/// Why a well-formed command could not mount.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message shows what its fields hold")]
pub enum SystemError {
    /// There is nothing to take the block size from.
    #[error("cannot examine {path:?} for its block size: {cause}; set TMPDIR to a directory")]
    BlockSize { path: PathBuf, cause: io::Error },

    /// The log cannot be appended to.
    #[error("cannot open the log {path:?}: {cause}; rootdir must be writable")]
    Log { path: PathBuf, cause: io::Error },

    /// A directory is refused, or the kernel refused.
    #[error(transparent)]
    Mount(#[from] crate::Error),
}

struct Classic {
    directory: DirectorySource,
    log: Log,
    paths: Mutex<Paths>,
    cache: OnceLock<Arc<FileCache>>,
}

/// Returns once the mount answers.
pub async fn mount(settings: &Settings) -> Result<Mount, SystemError> {
    let temporary = env::temp_dir();
    let found = rustix::fs::stat(&temporary).map_err(|errno| SystemError::BlockSize {
        path: temporary,
        cause: errno.into(),
    })?;
    let options = DirectoryOptions {
        attribute_ttl: Duration::ZERO,
        block_size: (found.st_blksize as usize).max(1),
        follows_path: false,
    };
    let directory = refuse_inside(&settings.root, &settings.point)
        .and_then(|()| DirectorySource::open_unbuffered(&settings.root, options))
        .map_err(crate::Error::from)?;
    let point = MountPoint::prepare(&settings.point)?;
    let source = Arc::new(Classic {
        directory,
        log: Log::open(&settings.root)?,
        paths: Mutex::default(),
        cache: OnceLock::new(),
    });
    let policy = Policy::Fbr(settings.fbr.without_aging());
    let buffer_cache = Pool::new(Budget::Entries(settings.blocks), policy);
    let cache = FileCache::new(&buffer_cache, source.behaviour());
    let _ = source.cache.set(cache.clone());
    let tree = Arc::new(Tree::new(source, cache));
    Ok(Mount::start(
        tree,
        "CachingFileSystem",
        point,
        MountSettings::default(),
        None,
    )
    .await?)
}
