//! A volume's file system: mounting, formatting and checking it. Nothing but a blank volume is
//! ever formatted unasked.

use std::sync::Arc;
use std::time::Duration;

use blockfs::{Access, FileSystem, Owner, Probe};
use buffer_cache::Pool;
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_device::{Extent, closing};
use jbod_source::Source;
use jbod_source::volume::{LastUsage, VolumeSource};
use jbod_volume::{Monitor, Options, Volume, VolumeName};
use tokio::time::{Instant, sleep};

use crate::{Error, MountOptions, Result};

/// Larger blocks slow small random reads down; smaller ones cost more to look up.
const DEFAULT_BLOCK_SIZE: usize = 32 << 10;
/// `umount` returns before the program behind the mount has flushed and let the volume go.
const HANDOVER: Duration = Duration::from_secs(3);

/// A volume's file system, open.
pub(crate) struct OpenVolume {
    pub source: Arc<dyn Source>,
    /// Tells this file system from every other.
    pub id: [u8; 16],
    pub metadata_cache: CachedDevice,
    pub monitor: Monitor,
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
    let volume = acquire(name, &wanted, options.read_only).await?;
    if was_missing {
        tracing::info!(target: "cachefs::notice", "created {name}, which did not exist");
    }
    let mut caching = CacheOptions::default().with_write_back(options.write_back);
    caching.needs_reserve = true;
    caching.write_window = !options.sync_writes && !options.read_only && name.reports_space();
    let cache = CachedDevice::new(volume.device(), buffer_cache, caching);
    let opening = async {
        match blockfs::probe(&volume.device()).await? {
            Probe::Blank | Probe::Unfinished if options.read_only => Err(Error::Blank {
                volume: name.to_string(),
            })?,
            Probe::Blank | Probe::Unfinished => {
                blockfs::mkfs(&volume.device(), this_user()).await?;
                tracing::info!(target: "cachefs::notice", "formatted {name}, which was blank");
            }
            Probe::Foreign => Err(Error::Foreign {
                volume: name.to_string(),
            })?,
            _ => {}
        }
        let (metadata, content) = (cache.metadata(), cache.content());
        let files = if options.read_only {
            FileSystem::open(metadata, content, Access::ReadOnly).await?
        } else if options.write_back {
            let (files, scratch) = FileSystem::open_with_scratch(metadata, content).await?;
            cache.reserve_in(scratch).await;
            files
        } else {
            FileSystem::open(metadata, content, Access::ReadWrite).await?
        };
        Ok((LastUsage::of(&files).await?, Arc::new(files)))
    };
    let (device, opened) = (cache.content(), opening.await);
    if opened.is_err() {
        let _ = device.close().await;
    }
    let block_size = options.block_size.unwrap_or(DEFAULT_BLOCK_SIZE);
    opened.map(|(usage, files): (_, Arc<FileSystem>)| OpenVolume {
        id: files.id(),
        source: Arc::new(VolumeSource {
            files,
            device,
            block_size,
            usage,
            monitor: volume.monitor(),
        }),
        metadata_cache: cache,
        monitor: volume.monitor(),
    })
}

/// Puts an empty file system on a volume, and returns the volume's size. It creates a missing
/// `local:` volume. Without `force`, it refuses a volume that is not blank.
pub async fn mkfs(name: &VolumeName, options: &Options, force: bool) -> Result<u64> {
    let device = acquire(name, options, false).await?.device();
    let formatting = async {
        if !force {
            match blockfs::probe(&device).await? {
                Probe::Blank | Probe::Unfinished => {}
                Probe::Foreign => Err(Error::Foreign {
                    volume: name.to_string(),
                })?,
                _ => Err(Error::Formatted {
                    volume: name.to_string(),
                })?,
            }
        }
        blockfs::mkfs(&device, this_user()).await?;
        Ok(device.size())
    };
    closing(&device, formatting.await).await
}

/// Checks, or repairs, the file system on a volume that nobody has mounted.
pub async fn fsck(
    name: &VolumeName,
    options: &Options,
    mode: blockfs::FsckMode,
) -> Result<blockfs::Report> {
    let device = acquire(name, options, true).await?.device();
    let report = blockfs::fsck(&device, mode).await;
    closing(&device, report.map_err(Error::from)).await
}

/// Names the files that have data in the `lost` extents, or with `None` any that cannot be read. It
/// takes no lease, so the volume may be mounted.
pub async fn find_damage(
    name: &VolumeName,
    options: &Options,
    lost: Option<&[Extent]>,
) -> Result<blockfs::Damage> {
    let mut options = options.clone();
    options.read_only = true;
    let device = jbod_volume::open(name, &options).await?.device();
    let damage = blockfs::find_damage(&device, lost).await;
    closing(&device, damage.map_err(Error::from)).await
}

/// Takes a lease even to read, since a file system must hold still while it is read.
async fn acquire(name: &VolumeName, options: &Options, must_exist: bool) -> Result<Volume> {
    let mut options = options.clone();
    options.create = (!must_exist).then_some(jbod_volume::DEFAULT_SIZE);
    let deadline = Instant::now() + HANDOVER;
    loop {
        match jbod_volume::open(name, &options).await {
            Err(jbod_device::Error::Busy { .. }) if Instant::now() < deadline => {
                sleep(HANDOVER / 30).await
            }
            // Nobody can write to it through this name.
            Err(jbod_device::Error::ReadOnly { .. }) if must_exist && !options.read_only => {
                options.read_only = true
            }
            opened => return Ok(opened?),
        }
    }
}

fn this_user() -> Owner {
    Owner {
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
    }
}
