//! Builds the stack of a mount that works offline, whether or not its source answers.

use std::io;
use std::path::Path;
use std::sync::Arc;

use jbod_reconnect::{OriginStore, Reconnecting, RemoteDirectory};
use jbod_s3::{BucketName, ObjectError};
use jbod_source::bucket::Bucket;
use jbod_write_later::{Mode, Options, Store, WriteLater};

use super::Offline;
use super::refusal::{Refusal, sending_command, store_name};
use crate::mounter::{blocking, bucket_options, check_directory, directory_options};
use crate::{Error, MountOptions, Result, SourceName};

/// Unsent changes get the other half of the cache directory.
pub(crate) fn disk_cache_size(options: &MountOptions) -> u64 {
    match options.write_later {
        true => options.cache_dir_size / 2,
        false => options.cache_dir_size,
    }
}

/// `source` has passed [`check_options`](super::check_options).
pub(crate) async fn open(
    source: &SourceName,
    point: &Path,
    options: &MountOptions,
) -> Result<Offline> {
    let (name, timeout) = (store_name(source), options.volume.timeout);
    // Both are opened again later, when a daemon has left its working directory.
    let whole = |path: &Path| std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let cache_dir = options.cache_dir.as_deref().map(whole).unwrap_or_default();
    let mode = match options.write_later {
        true => Mode::WriteLater,
        false => Mode::Offline,
    };
    let (place, named) = (cache_dir.clone(), name.clone());
    let store = blocking(move || Store::open(&place, &named, mode)).await?;
    let inner = match source {
        SourceName::Directory(path) => {
            let notes = Arc::new(Notes(store.clone()));
            let remote = RemoteDirectory::new(whole(path), directory_options(options, true), notes);
            let inner = Reconnecting::new(&name, remote, timeout);
            match inner.monitor().check().await {
                Ok(()) => {
                    let (path, point) = (path.clone(), point.to_owned());
                    blocking(move || check_directory(&path, &point, Some(&cache_dir))).await?;
                }
                Err(cause) if store.is_new() => {
                    return Err(Refusal::NeverSeen { name, cause }.into());
                }
                Err(_) => {}
            }
            inner
        }
        SourceName::Bucket(bucket) => open_bucket(bucket, &name, &store, options).await?,
        _ => unreachable!("only directories and buckets pass the check"),
    };
    let monitor = inner.monitor().clone();
    let settings = Options {
        share: options.cache_dir_size - disk_cache_size(options),
        ..Options::default()
    };
    Ok(Offline {
        source: WriteLater::start(store, Arc::new(inner), monitor.away(), settings).await?,
        monitor,
        writes_later: options.write_later,
        timeout,
        sending_command: sending_command(&name, point, options),
    })
}

/// A bucket of the same name on another server is another source.
async fn open_bucket(
    bucket: &BucketName,
    name: &str,
    store: &Store,
    options: &MountOptions,
) -> Result<Reconnecting> {
    let bucket = Bucket::without_connecting(bucket, &bucket_options(options)).await?;
    let (notes, found) = (Notes(store.clone()), bucket.storage_id().to_owned());
    let known = notes
        .origin()
        .map(|it| String::from_utf8_lossy(&it).into_owned());
    let is_known = known.as_ref() == Some(&found);
    if let Some(known) = known.filter(|_| !is_known && notes.has_unsent()) {
        let cache_dir = options.cache_dir.clone().unwrap_or_default();
        return Err(Refusal::OtherEndpoint {
            cache_dir,
            known,
            found,
        }
        .into());
    }
    let inner = Reconnecting::new(name, bucket.clone(), options.volume.timeout);
    match inner.monitor().check().await {
        // Keys that are refused should fail the mount, and not each call.
        Ok(()) => match bucket.probe().await {
            Err(denied @ ObjectError::Denied { .. }) => return Err(denied.into()),
            _ if is_known => {}
            _ => {
                let noted = blocking(move || notes.set_origin(found.as_bytes())).await;
                noted.map_err(|cause| Error::DiskCache(cause.into()))?;
            }
        },
        Err(_) if is_known && !store.is_new() => {}
        Err(cause) => {
            let name = name.to_owned();
            return Err(Refusal::NeverSeen { name, cause }.into());
        }
    }
    Ok(inner)
}

struct Notes(Store);

impl OriginStore for Notes {
    fn origin(&self) -> Option<Vec<u8>> {
        self.0.origin()
    }

    fn set_origin(&self, origin: &[u8]) -> io::Result<()> {
        self.0.set_origin(origin).map_err(io::Error::other)
    }

    fn has_unsent(&self) -> bool {
        self.0.has_unsent()
    }
}

impl From<jbod_write_later::Error> for Error {
    fn from(error: jbod_write_later::Error) -> Self {
        Self::Offline(error.into())
    }
}
