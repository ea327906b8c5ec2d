//! Opens a source of any kind by its name.

use std::io::ErrorKind::NotFound;
use std::path::Path;
use std::sync::Arc;

use buffer_cache::Pool;
use jbod_source::bucket::{Bucket, BucketOptions};
use jbod_source::directory::{DirectoryOptions, DirectorySource};
use jbod_source::{Source, directory};
use jbod_volume::VolumeName;

use super::blocking;
use crate::offline::{Offline, store_name};
use crate::volume::Upkeep;
use crate::{Error, MountOptions, Result, SourceName, SourceStats, volume};

pub(super) struct OpenSource {
    pub source: Arc<dyn Source>,
    /// Names its storage in the disk cache, from one mount to the next.
    pub id: Vec<u8>,
    /// What that cache is to be sealed with.
    pub cache_key: Option<[u8; 32]>,
    /// It refuses changes, whatever the mount's options.
    pub is_read_only: bool,
    pub upkeep: Option<Upkeep>,
    /// Adds what only this kind of source knows.
    pub report: Box<dyn Fn(&mut SourceStats) + Send + Sync>,
}

/// Whether opening the volume would create it. The members of an array never are.
async fn is_missing(name: &VolumeName) -> bool {
    let is_plain = name.to_string().starts_with("local:");
    let Some(path) = name.local_paths().find(|_| is_plain).map(ToOwned::to_owned) else {
        return false;
    };
    // A directory that may not be entered has an error of its own.
    let is_closed = |path: &Path| path.read_dir().is_err_and(|it| it.kind() != NotFound);
    blocking(move || !jbod_enclosure::is_enclosure(&path) && !is_closed(&path)).await
}

pub(super) async fn open(
    name: &SourceName,
    point: &Path,
    buffer_cache: &Pool,
    options: &MountOptions,
) -> Result<OpenSource> {
    match name {
        SourceName::Share(name) => super::sharing::connect(name, options).await,
        SourceName::Volume(name) => {
            let missing = is_missing(name).await;
            if missing && !options.create {
                let volume = name.to_string();
                return Err(Error::Missing { volume });
            }
            let volume = volume::open(name, buffer_cache, options, missing).await?;
            let (cache, monitor) = (volume.metadata_cache, volume.monitor);
            let schedule = volume.upkeep.schedule.clone();
            let report = Box::new(move |stats: &mut SourceStats| {
                let metadata = jbod_file_cache::tier_stats("metadata", cache.counters());
                stats.tiers.push(metadata);
                stats.volume = Some(monitor.status());
                stats.schedule = schedule.as_ref().map(|it| it.lock().clone());
            });
            Ok(OpenSource {
                source: volume.source,
                id: volume.id,
                cache_key: volume.cache_key,
                is_read_only: false,
                upkeep: Some(volume.upkeep),
                report,
            })
        }
        SourceName::Directory(path) => {
            let (path, way, point) = (path.clone(), path.clone(), point.to_owned());
            let follows_path = blocking(move || !directory::leads_through(&way, &point)).await;
            let options = directory_options(options, follows_path);
            let source = blocking(move || DirectorySource::open(&path, options)).await?;
            Ok(OpenSource {
                id: source.storage_id().into(),
                source: Arc::new(source),
                cache_key: None,
                is_read_only: false,
                upkeep: None,
                report: Box::new(|_| ()),
            })
        }
        SourceName::Bucket(name) => {
            let bucket = Bucket::connect(name, &bucket_options(options)).await?;
            Ok(OpenSource {
                id: bucket.storage_id().into(),
                source: Arc::new(bucket.clone()),
                cache_key: None,
                is_read_only: false,
                upkeep: None,
                report: Box::new(move |stats| {
                    if let Some(memory) = stats.tiers.first_mut() {
                        memory.write_backs = bucket.upload_count();
                        memory.dirty_bytes = bucket.unsaved_bytes();
                    }
                }),
            })
        }
    }
}

pub(super) fn of_offline(name: &SourceName, offline: Arc<Offline>) -> OpenSource {
    OpenSource {
        source: Arc::new(offline.source.clone()),
        // Its files have identities of their own, and it must not depend on the source's answer.
        id: format!("offline\0{}", store_name(name)).into(),
        cache_key: None,
        is_read_only: false,
        upkeep: None,
        report: Box::new(move |stats| stats.offline = Some(offline.stats())),
    }
}

pub(crate) fn directory_options(options: &MountOptions, follows_path: bool) -> DirectoryOptions {
    DirectoryOptions {
        follows_path,
        attribute_ttl: options.attribute_ttl,
        block_size: options.block_size.unwrap_or(directory::DEFAULT_BLOCK_SIZE),
    }
}

pub(crate) fn bucket_options(options: &MountOptions) -> BucketOptions {
    BucketOptions {
        s3: options.s3.clone(),
        read_only: options.read_only,
        attribute_ttl: options.attribute_ttl,
        block_size: options.block_size,
    }
}
