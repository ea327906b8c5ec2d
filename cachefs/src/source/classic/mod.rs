//! `CachingFileSystem`: a directory, read-only except for rename, with a log of every call and a
//! cache under FBR whose every reference can be foretold.

mod calls;
mod log;
mod settings;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{env, io};

use buffer_cache::{Budget, Policy, Pool};
use log::Log;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
pub use settings::{Settings, UsageError};

use super::directory::{DirectoryOptions, DirectorySource};
use super::{FileId, Source};
use crate::file_cache::FileCache;
use crate::fuse::Tree;
use crate::mount::Access;
use crate::{Mount, MountPoint};

const FEWEST_PATHS_TO_SWEEP: usize = 1024;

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

/// The path of each file that is open or has blocks, which outlasts the kernel's memory of it.
#[derive(Default)]
struct Paths {
    by_file: FxHashMap<FileId, PathBuf>,
    sweep_at: usize,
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
    };
    let directory = DirectorySource::open_unbuffered(&settings.root, options)
        .and_then(|it| it.refuse_inside(&settings.point).map(|()| it))
        .map_err(crate::Error::from)?;
    let point = MountPoint::prepare(&settings.point)?;
    let source = Arc::new(Classic {
        directory,
        log: Log::open(&settings.root)?,
        paths: Mutex::default(),
        cache: OnceLock::new(),
    });
    let policy = Policy::Fbr(settings.fbr.without_aging());
    let pool = Pool::new(Budget::Entries(settings.blocks), policy);
    let cache = FileCache::new(&pool, source.behaviour());
    let tree = Arc::new(Tree::new(source, cache));
    Ok(Mount::start(tree, "CachingFileSystem", point, Access::default()).await?)
}

impl Paths {
    fn opened(&mut self, file: FileId, path: PathBuf, cache: &FileCache) {
        if self.by_file.len() >= self.sweep_at {
            self.by_file.retain(|&file, _| cache.knows(file));
            self.sweep_at = FEWEST_PATHS_TO_SWEEP.max(self.by_file.len() * 2);
        }
        self.by_file.insert(file, path);
    }

    /// Applies renames that took place at once.
    fn moved(&mut self, moves: &[(&Path, &Path)]) {
        for path in self.by_file.values_mut() {
            let moved = moves.iter().find_map(|(from, to)| {
                let below = path.strip_prefix(from).ok()?;
                Some(to.iter().chain(below).collect())
            });
            if let Some(moved) = moved {
                *path = moved;
            }
        }
    }
}
