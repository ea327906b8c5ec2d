//! Puts sources, caches and mount points together.

mod opening;
mod placement;
mod sharing;

use std::convert::Infallible;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{fmt, io};

use buffer_cache::{Budget, Policy, Pool};
use futures_util::future::OptionFuture;
use jbod_file_cache::FileCache;
use jbod_file_cache::disk::{DiskCache, DiskCacheOptions, check_block_size};
use jbod_source::directory;
use opening::OpenSource;
pub(crate) use opening::{bucket_options, directory_options};
use parking_lot::Mutex;
pub(crate) use placement::check_directory;
use tokio::net::TcpListener;
use tokio::sync::OnceCell;
use tokio::task::spawn_blocking;

use crate::fuse::{Timeout, Tree};
use crate::mount::MountSettings;
use crate::stats::{Advice, MemoryStats, SourceStats, Stats};
use crate::{Error, Mount, MountOptions, Result, SourceName, offline};

/// Mounts any number of sources behind one budget of memory. Clones share it.
///
/// The [crate's page](crate) has an example. It needs a tokio runtime with I/O and time.
#[derive(Clone)]
pub struct Mounter(Arc<Shared>);

struct Shared {
    options: MountOptions,
    buffer_cache: Pool,
    disk: OnceCell<DiskCache>,
    /// The sources whose unsent changes are this process's to send.
    sending: Mutex<Vec<String>>,
    started: Instant,
    mounts: Mutex<Vec<Weak<Report>>>,
}

/// Tells how one mount is doing, for as long as it is mounted.
type Report = dyn Fn() -> SourceStats + Send + Sync;

impl Mounter {
    /// It takes memory only as its mounts need it.
    pub fn new(mut options: MountOptions) -> Self {
        let buffer_cache = Pool::new(
            Budget::Bytes(options.cache_size),
            options.policy.unwrap_or_default(),
        );
        options.volume.share_memory_with(&buffer_cache);
        Self(Arc::new(Shared {
            options,
            buffer_cache,
            disk: OnceCell::new(),
            sending: Mutex::default(),
            started: Instant::now(),
            mounts: Mutex::default(),
        }))
    }

    /// Returns once the mount answers. It creates a missing mount point and a missing `local:`
    /// or `pool:` volume, and formats a blank volume; the log says so, under the target
    /// `cachefs::notice`. A snapshot is always mounted read-only.
    pub async fn mount(&self, name: &SourceName, point: &Path) -> Result<Mount> {
        let Shared {
            options,
            buffer_cache,
            ..
        } = &*self.0;
        options.check(name)?;
        let mut options = options.clone();
        options.read_only |= name.is_snapshot();
        if let Some(size) = options.block_size {
            check_block_size(size as u64)?;
        }
        let (source, path) = (name.clone(), point.to_owned());
        let cache_dir = options.cache_dir.clone();
        let may_be_away = options.works_offline();
        let timeout = Timeout {
            duration: options.volume.timeout,
            by_source: may_be_away || !matches!(name, SourceName::Directory(_)),
            has_long_changes: options.write_later
                || matches!(name, SourceName::Bucket(_) | SourceName::Share(_)),
        };
        self.refuse_if_unsent(name, point).await?;
        if let SourceName::Directory(directory) = name
            && !may_be_away
        {
            let directory = directory.clone();
            let probe = blocking(move || rustix::fs::statfs(&directory));
            let answered = tokio::time::timeout(timeout.duration, probe).await;
            let _ = answered.map_err(|_| Error::Mount {
                path: point.to_owned(),
                cause: io::Error::new(io::ErrorKind::TimedOut, format!("{name} does not answer")),
                advice: "check what is mounted there, or raise --timeout",
            })?;
        }
        let listener = OptionFuture::from(options.share.as_ref().map(sharing::listen));
        let listener = listener.await.transpose()?;
        let keeps_state = options.read_only || !matches!(name, SourceName::Volume(_));
        let state_dir = (listener.is_some() && keeps_state).then(sharing::state_directory);
        let prepare = move || {
            placement::prepare(
                &source,
                &path,
                cache_dir.as_deref(),
                state_dir.as_deref(),
                may_be_away,
            )
        };
        let point = blocking(prepare).await?;
        let disk = self.disk().await?;
        self.refuse_if_unsent(name, point.path()).await?;
        let mut offline = None;
        if may_be_away {
            offline = Some(Arc::new(offline::open(name, point.path(), &options).await?));
            self.0.sending.lock().push(offline::store_name(name));
        }
        let mut opened = match offline.clone() {
            Some(offline) => opening::of_offline(name, offline),
            None => opening::open(name, point.path(), buffer_cache, &options).await?,
        };
        if let Some(listener) = listener {
            opened = listener.share(name, opened, &options).await?;
        }
        let OpenSource {
            source,
            id,
            cache_key,
            is_read_only,
            upkeep,
            report,
        } = opened;
        let namespace = disk.map(|disk| match &cache_key {
            Some(key) => disk.sealed_namespace(&id, key),
            None => disk.namespace(&id),
        });
        let mut behaviour = source.behaviour();
        if source.sharing().is_some() {
            // Only the source knows whether a lease still covers the cached blocks.
            behaviour.attribute_ttl = Duration::ZERO;
        }
        let cache = FileCache::with_disk(buffer_cache, behaviour, namespace);
        let tree = Arc::new(Tree::new(source, cache).with_page_cache(options.page_cache));
        let (name, path) = (name.to_string(), point.path().to_owned());
        let settings = MountSettings {
            read_only: options.read_only || is_read_only,
            allow_other: options.allow_other,
            flags: options.flags,
            timeout,
        };
        let mut mount = Mount::start(tree.clone(), &name, point, settings, upkeep).await?;

        let mount_point = path.to_string_lossy().into_owned();
        let report: Arc<Report> = Arc::new(move || {
            let mut stats = SourceStats {
                source: name.clone(),
                mount_point: mount_point.clone(),
                tiers: tree.cache.tiers(),
                operations: [tree.operations(), tree.cache.operations()].concat(),
                volume: None,
                schedule: None,
                offline: None,
                share: None,
                connection: None,
            };
            report(&mut stats);
            stats
        });
        self.0.mounts.lock().push(Arc::downgrade(&report));
        let this = self.clone();
        mount.answer(offline, move || {
            let _while_mounted = &report;
            this.stats()
        });
        Ok(mount)
    }

    /// What its mounts have done so far.
    pub fn stats(&self) -> Stats {
        let Shared {
            options,
            buffer_cache,
            started,
            mounts,
            ..
        } = &*self.0;
        let mut mounts = mounts.lock();
        mounts.retain(|report| report.strong_count() > 0);
        Stats {
            uptime_seconds: started.elapsed().as_secs_f64(),
            memory: MemoryStats {
                policy: buffer_cache.policy().to_string(),
                budget_bytes: options.cache_size,
                used_bytes: buffer_cache.used(),
                advice: Some(Advice::of(buffer_cache)),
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
        jbod_net::metrics::serve(listener, move || self.stats().to_page()).await
    }

    /// Call it once its mounts have ended: it waits until the disk cache has all that was read.
    pub async fn close(&self) {
        if let Some(disk) = self.0.disk.get().cloned() {
            blocking(move || disk.close()).await;
        }
    }

    /// Ask before the disk cache is opened, which may rebuild it, and again once that is locked.
    async fn refuse_if_unsent(&self, name: &SourceName, point: &Path) -> Result<()> {
        let (shared, name, point) = (self.0.clone(), name.clone(), point.to_owned());
        blocking(move || {
            let (sending, is_locked) = (shared.sending.lock().clone(), shared.disk.initialized());
            offline::refuse_if_unsent(&shared.options, &name, &point, &sending, is_locked)
        })
        .await
    }

    async fn disk(&self) -> Result<Option<&DiskCache>> {
        let Shared { options, disk, .. } = &*self.0;
        let Some(path) = options.cache_dir.clone() else {
            return Ok(None);
        };
        let options = DiskCacheOptions {
            size: offline::disk_cache_size(options),
            block_size: options.block_size.unwrap_or(directory::DEFAULT_BLOCK_SIZE),
            policy: options.policy.unwrap_or(Policy::Lru),
        };
        let open = || blocking(move || DiskCache::open(&path, options));
        Ok(Some(disk.get_or_try_init(open).await?))
    }
}

impl fmt::Debug for Mounter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Mounter").field(&self.0.options).finish()
    }
}

pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let ended = spawn_blocking(work).await;
    ended.unwrap_or_else(|failure| std::panic::resume_unwind(failure.into_panic()))
}
