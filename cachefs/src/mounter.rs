//! Puts sources, caches and mount points together.

use std::convert::Infallible;
use std::path::{self, Path};
use std::sync::{Arc, Weak};
use std::time::Instant;

use buffer_cache::{Budget, Policy, Pool};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;

use crate::disk_cache::{DiskCache, DiskCacheOptions, check_block_size};
use crate::file_cache::FileCache;
use crate::fuse::Tree;
use crate::mount::Access;
use crate::source::Source;
use crate::source::bucket::{self, Bucket};
use crate::source::directory::{self, DirectoryOptions, DirectorySource};
use crate::stats::{MemoryStats, SourceStats, Stats, TierStats};
use crate::{Error, Mount, MountOptions, MountPoint, Result, SourceName, volume};

/// Mounts any number of sources behind one budget of memory. Clones share it.
///
/// ```no_run
/// use cachefs::{MountOptions, Mounter};
///
/// # #[tokio::main] async fn main() -> cachefs::Result<()> {
/// let mounter = Mounter::new(MountOptions::default());
/// let mount = mounter.mount(&"local:./volume".parse()?, "./mnt".as_ref()).await?;
/// mount.serve_until(async { tokio::signal::ctrl_c().await.unwrap_or(()) }).await
/// # }
/// ```
#[derive(Clone)]
pub struct Mounter(Arc<Shared>);

struct Shared {
    options: MountOptions,
    pool: Pool,
    disk: OnceCell<DiskCache>,
    started: Instant,
    mounts: Mutex<Vec<Weak<Report>>>,
}

/// Tells how one mount is doing, for as long as it is mounted.
type Report = dyn Fn() -> SourceStats + Send + Sync;

/// A source, open.
struct Opened {
    source: Arc<dyn Source>,
    /// Names its storage in the disk cache, from one mount to the next.
    id: Vec<u8>,
    /// Adds what only this kind of source knows.
    report: Box<dyn Fn(&mut SourceStats) + Send + Sync>,
}

impl Mounter {
    /// It takes memory only as its mounts need it.
    pub fn new(options: MountOptions) -> Self {
        let pool = Pool::new(
            Budget::Bytes(options.cache_size),
            options.policy.unwrap_or_default(),
        );
        Self(Arc::new(Shared {
            options,
            pool,
            disk: OnceCell::new(),
            started: Instant::now(),
            mounts: Mutex::default(),
        }))
    }

    /// Returns once the mount answers. It creates a missing mount point and a missing `local:`
    /// volume, and formats a blank volume.
    pub async fn mount(&self, name: &SourceName, point: &Path) -> Result<Mount> {
        let Shared { options, pool, .. } = &*self.0;
        if let Some(size) = options.block_size {
            check_block_size(size as u64)?;
        }
        if let SourceName::Directory(path) = name {
            // Before anything is created there.
            let directory = self.open_directory(path).await?;
            let mut ours = options.cache_dir.as_deref().into_iter().chain([point]);
            ours.try_for_each(|path| directory.refuse_inside(path))?;
        }
        let disk = self.disk().await?;
        let point = MountPoint::prepare(point)?;
        refuse_hiding(name, &point)?;
        let Opened { source, id, report } = self.open(name).await?;
        let shelf = disk.map(|disk| disk.shelf(&id));
        let cache = FileCache::with_disk(pool, source.behaviour(), shelf);
        let tree = Arc::new(Tree::new(source, cache));
        let (name, path) = (name.to_string(), point.path().to_owned());
        let access = Access {
            read_only: options.read_only,
            allow_other: options.allow_other,
        };
        let mut mount = Mount::start(tree.clone(), &name, point, access).await?;

        let mount_point = path.to_string_lossy().into_owned();
        let report: Arc<Report> = Arc::new(move || {
            let mut stats = SourceStats {
                source: name.clone(),
                mount_point: mount_point.clone(),
                tiers: tree.cache.tiers(),
                operations: [tree.operations(), tree.cache.operations()].concat(),
                volume: None,
            };
            report(&mut stats);
            stats
        });
        self.0.mounts.lock().push(Arc::downgrade(&report));
        let this = self.clone();
        mount.answer(move || {
            let _while_mounted = &report;
            this.stats()
        });
        Ok(mount)
    }

    /// What its mounts have done so far.
    pub fn stats(&self) -> Stats {
        let Shared {
            options,
            pool,
            started,
            mounts,
            ..
        } = &*self.0;
        let mut mounts = mounts.lock();
        mounts.retain(|report| report.strong_count() > 0);
        Stats {
            uptime_seconds: started.elapsed().as_secs_f64(),
            memory: MemoryStats {
                policy: pool.policy().to_string(),
                budget_bytes: options.cache_size,
                used_bytes: pool.used(),
            },
            sources: mounts
                .iter()
                .filter_map(Weak::upgrade)
                .map(|report| report())
                .collect(),
        }
    }

    /// Serves those statistics to Prometheus, until the future is dropped.
    pub async fn serve_metrics(self, listener: TcpListener) -> Infallible {
        jbod_protocol::metrics::serve(listener, move || self.stats().to_page()).await
    }

    /// Call it once its mounts have ended: it waits until the disk cache has all that was read.
    pub async fn close(&self) {
        if let Some(disk) = self.0.disk.get().cloned() {
            blocking(move || disk.close()).await;
        }
    }

    async fn disk(&self) -> Result<Option<&DiskCache>> {
        let Shared { options, disk, .. } = &*self.0;
        let Some(path) = options.cache_dir.clone() else {
            return Ok(None);
        };
        let options = DiskCacheOptions {
            size: options.cache_dir_size,
            block_size: options.block_size.unwrap_or(directory::DEFAULT_BLOCK_SIZE),
            policy: options.policy.unwrap_or(Policy::Lru),
        };
        let open = || blocking(move || DiskCache::open(&path, options));
        Ok(Some(disk.get_or_try_init(open).await?))
    }

    async fn open_directory(&self, path: &Path) -> Result<DirectorySource> {
        let (path, options) = (path.to_owned(), &self.0.options);
        let options = DirectoryOptions {
            attribute_ttl: options.attribute_ttl,
            block_size: options.block_size.unwrap_or(directory::DEFAULT_BLOCK_SIZE),
        };
        Ok(blocking(move || DirectorySource::open(&path, options)).await?)
    }

    async fn open(&self, name: &SourceName) -> Result<Opened> {
        let Shared { options, pool, .. } = &*self.0;
        match name {
            SourceName::Volume(name) => {
                let volume = volume::open(name, pool, options).await?;
                let (cache, monitor) = (volume.metadata_cache, volume.monitor);
                let report = Box::new(move |stats: &mut SourceStats| {
                    stats
                        .tiers
                        .push(TierStats::new("metadata", cache.counters()));
                    stats.volume = Some(monitor.status());
                });
                Ok(Opened {
                    source: volume.source,
                    id: volume.id.into(),
                    report,
                })
            }
            SourceName::Directory(path) => {
                let source = self.open_directory(path).await?;
                Ok(Opened {
                    id: source.storage_id().into(),
                    source: Arc::new(source),
                    report: Box::new(|_| ()),
                })
            }
            SourceName::Bucket(name) => {
                let bucket = Bucket::connect(name, options).await?;
                Ok(Opened {
                    id: bucket.storage_id().into(),
                    source: Arc::new(bucket.clone()),
                    report: Box::new(move |stats| bucket.report(stats)),
                })
            }
        }
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let ended = spawn_blocking(work).await;
    ended.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}

/// A mount over its own storage would have to go through itself to reach it.
fn refuse_hiding(name: &SourceName, point: &MountPoint) -> Result<()> {
    let staging = bucket::staging_directory();
    let needed = match name {
        SourceName::Volume(name) => name.local_paths().collect(),
        SourceName::Bucket(_) => vec![staging.as_path()],
        SourceName::Directory(_) => Vec::new(),
    };
    for path in needed {
        let absolute = path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let existing = absolute
            .ancestors()
            .find_map(|ancestor| ancestor.canonicalize().ok());
        if existing.is_some_and(|existing| existing.starts_with(point.path())) {
            return Err(Error::WouldHide {
                point: point.path().to_owned(),
                hidden: path.to_owned(),
            });
        }
    }
    Ok(())
}
