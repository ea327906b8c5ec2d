//! A volume's file system: mounting, formatting and checking it. Nothing but a blank volume is
//! ever formatted unasked.

mod acquire;
mod snapshots;
mod source;
mod tools;
mod upkeep;

use std::sync::Arc;

use blockfs::{Access, FileSystem, Probe};
use buffer_cache::Pool;
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_snapshots::WithSnapshots;
use jbod_source::Source;
use jbod_volume::{Monitor, Volume, VolumeName};

pub(crate) use self::acquire::HANDOVER;
use self::acquire::{Need, acquire, this_user};
use self::snapshots::PoolSnapshots;
use self::source::source_of;
pub use self::tools::{find_damage, fsck, mkfs};
pub(crate) use self::upkeep::Upkeep;
use crate::{Error, MountOptions, Result};

/// Larger blocks slow small random reads down; smaller ones cost more to look up.
const DEFAULT_BLOCK_SIZE: usize = 32 << 10;
/// Never to change: it is what a pool derives the key of its disk caches for.
const CACHE_KEY_PURPOSE: &str = "cachefs disk cache";

/// A volume's file system, open.
pub(crate) struct OpenVolume {
    pub source: Arc<dyn Source>,
    /// Tells this file system from every other, and from its clones and its other histories.
    pub id: Vec<u8>,
    /// What the disk cache is to be sealed with.
    pub cache_key: Option<[u8; 32]>,
    pub metadata_cache: CachedDevice,
    pub monitor: Monitor,
    pub upkeep: Upkeep,
}

pub(crate) async fn open(
    name: &VolumeName,
    buffer_cache: &Pool,
    options: &MountOptions,
    was_missing: bool,
) -> Result<OpenVolume> {
    let mut wanted = options.volume.clone();
    if options.read_only && !wanted.read_only {
        (wanted.read_only, wanted.shared_lease) = (true, true);
    }
    let need = match (options.read_only, options.create) {
        (true, _) => Need::Read,
        (false, false) => Need::Write,
        (false, true) => Need::Create,
    };
    let volume = acquire(name, &wanted, need).await?;
    if was_missing || volume.pool().is_some_and(|it| it.was_created) {
        tracing::info!(target: "cachefs::notice", "created {name}, which did not exist");
    }
    // A pool keeps unflushed writes itself, and only it can tell whether one fits.
    let may_defer = volume.pool().is_none();
    let mut caching = CacheOptions::default().with_write_back(options.write_back && may_defer);
    caching.needs_reserve = true;
    caching.write_window =
        may_defer && !options.sync_writes && !options.read_only && name.reports_space();
    let cache = CachedDevice::new(volume.device(), buffer_cache, caching);
    let opening = async {
        format_if_blank(name, &volume, options.read_only).await?;
        let (metadata, content) = (cache.metadata(), cache.content());
        let files = if options.read_only {
            FileSystem::open(metadata, content, Access::ReadOnly).await?
        } else if caching.write_back {
            let (files, scratch) = FileSystem::open_with_scratch(metadata, content).await?;
            cache.reserve_in(scratch).await;
            files
        } else {
            FileSystem::open(metadata, content, Access::ReadWrite).await?
        };
        assemble(&volume, files, &cache, buffer_cache, options).await
    };
    let opened = opening.await;
    if opened.is_err() {
        let _ = cache.content().close().await;
    }
    opened
}

async fn format_if_blank(name: &VolumeName, volume: &Volume, read_only: bool) -> Result<()> {
    match blockfs::probe(&volume.device()).await? {
        Probe::Blank | Probe::Unfinished if read_only => Err(Error::Blank {
            volume: name.to_string(),
        }),
        Probe::Blank | Probe::Unfinished => {
            blockfs::mkfs(&volume.device(), this_user()).await?;
            tracing::info!(target: "cachefs::notice", "formatted {name}, which was blank");
            Ok(())
        }
        Probe::Foreign => Err(Error::Foreign {
            volume: name.to_string(),
        }),
        _ => Ok(()),
    }
}

/// Makes a source of an open file system, with all that its kind of volume adds.
async fn assemble(
    volume: &Volume,
    files: FileSystem,
    cache: &CachedDevice,
    buffer_cache: &Pool,
    options: &MountOptions,
) -> Result<OpenVolume> {
    let (files, block_size) = (
        Arc::new(files),
        options.block_size.unwrap_or(DEFAULT_BLOCK_SIZE),
    );
    let source = source_of(files.clone(), cache, block_size, volume.monitor()).await?;
    let mut opened = OpenVolume {
        source,
        id: files.id().into(),
        cache_key: None,
        metadata_cache: cache.clone(),
        monitor: volume.monitor(),
        upkeep: Upkeep::new(volume, files, cache.content(), options.read_only),
    };
    let Some(pooled) = volume.pool() else {
        return Ok(opened);
    };
    opened.id.extend(pooled.history.to_bytes());
    opened.cache_key = pooled.pool.derive_key(CACHE_KEY_PURPOSE).await?;
    if pooled.snapshot.is_some() {
        return Ok(opened);
    }
    let snapshots = Arc::new(PoolSnapshots {
        volume: pooled.clone(),
        monitor: volume.monitor(),
        buffer_cache: buffer_cache.clone(),
        block_size,
    });
    let source = WithSnapshots::new(opened.source, snapshots.clone());
    if source.is_shadowed().await == Ok(true) {
        tracing::warn!(
            "{}/{} has a .snapshots of its own; rename it, and the snapshots show there",
            pooled.pool,
            pooled.name
        );
    }
    opened.source = Arc::new(source);
    if let Some(schedule) = &options.snapshots {
        opened.upkeep.follow(schedule.clone(), snapshots);
    }
    Ok(opened)
}
