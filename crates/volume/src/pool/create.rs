//! Makes a volume in a pool: of zeros, or as the copy of any other volume.

use futures_util::{TryStreamExt, stream};
use jbod_array::Progress;
use jbod_array::pages::next_chunk;
use jbod_device::{Address, Device, Error, Extent, Result};
use jbod_pool::{Guid, PoolError, SnapshotInfo, UNLIMITED_SIZE};
use jbod_pool_host::SharedPool;

use super::{Refusal, closing, connect};
use crate::contents::holds_file_system;
use crate::{Options, PoolName};

/// The note of a hidden volume that a copy goes to. It tells it from an unfinished receive.
const COPYING: &str = "copy";
const CHUNKS_AT_ONCE: usize = 8;

fn new_volume(name: &PoolName) -> Result<&str, Refusal> {
    let volume = name
        .volume
        .as_deref()
        .filter(|it| jbod_pool::check_name(it).is_ok());
    (volume.filter(|_| name.snapshot.is_none()))
        .ok_or_else(|| Refusal::NotANewVolume(name.to_string()))
}

/// With `force`, a volume that exists is erased. Its snapshots stay.
pub(crate) async fn create_volume(
    name: &PoolName,
    size: Option<u64>,
    force: bool,
    options: &Options,
) -> Result<u64> {
    let (volume, pool) = (new_volume(name)?, connect(&name.pool, options).await?);
    let making = async {
        if force && pool.volume(volume).await.is_ok() {
            let device = pool.open_volume(volume).await?;
            let erasing = async {
                if let Some(size) = size {
                    pool.resize(volume, size).await?;
                }
                device.discard(Extent::new(Address(0), device.size())).await
            };
            jbod_device::closing(&device, erasing.await).await?;
        } else {
            pool.create_volume(volume, size).await?;
        }
        Ok(pool.volume(volume).await?.size.unwrap_or(UNLIMITED_SIZE))
    };
    closing(&pool, making.await).await
}

/// Makes the volume `name` of `pool` a copy of `source`, and returns the size that it has been given.
///
/// It appears only once it is whole. Unless `size` is given, a file system gets no limit, and grows
/// when it is next mounted; other content keeps its size.
pub async fn copy_in(
    pool: &SharedPool,
    name: &PoolName,
    source: &Device,
    size: Option<u64>,
    watcher: impl Fn(Progress),
) -> Result<Option<u64>> {
    let (volume, exact) = (
        new_volume(name)?,
        Some(source.size()).filter(|&it| it != UNLIMITED_SIZE),
    );
    if size.is_some_and(|size| size < source.size()) {
        let (volume, source_name) = (name.to_string(), source.to_string());
        return Err(Refusal::SmallerThanSource {
            volume,
            source_name,
        }
        .into());
    }
    if pool.volume(volume).await.is_ok() {
        return Err(PoolError::Exists {
            pool: name.pool.clone(),
            name: volume.into(),
        }
        .into());
    }
    let draft = format!("{volume}%");
    match pool.volume(&draft).await {
        Ok(left) if left.note == COPYING => pool.destroy_volume(&draft).await?,
        Ok(_) => return Err(Refusal::Receiving(name.to_string()).into()),
        Err(_) => {}
    }
    let is_elastic = holds_file_system(source).await;
    pool.create_volume(&draft, size.or(exact.filter(|_| !is_elastic)))
        .await?;
    let copying = async {
        pool.set_note(&draft, COPYING).await?;
        let target = pool.open_volume(&draft).await?;
        jbod_device::closing(&target, copy(source, &target, watcher).await).await?;
        // Only a snapshot can give a hidden volume its name.
        let (info, guid) = (pool.volume(&draft).await?, Guid::random());
        let (name, size, created) = (format!("copy-{guid}"), info.size, info.created);
        let snapshot = SnapshotInfo {
            name: name.clone(),
            guid,
            size,
            created,
            scheduled: false,
        };
        pool.adopt(&draft, volume, snapshot).await?;
        pool.destroy_snapshot(volume, &name).await.map(|()| size)
    };
    let copied = copying.await;
    if copied.is_err() {
        let _ = pool.destroy_volume(&draft).await;
    }
    copied
}

async fn copy(source: &Device, target: &Device, watcher: impl Fn(Progress)) -> Result<()> {
    let total = source.size();
    let chunks = stream::try_unfold(0, async |at: u64| {
        let chunk = next_chunk(&**source, at..total).await?;
        Ok::<_, Error>(chunk.map(|chunk| (chunk.clone(), chunk.end)))
    });
    let copies = chunks.try_for_each_concurrent(CHUNKS_AT_ONCE, |chunk| {
        watcher(Progress::new(chunk.start, total));
        async move {
            let data = source
                .read(Address(chunk.start), (chunk.end - chunk.start) as usize)
                .await?;
            target.write(Address(chunk.start), data).await
        }
    });
    copies.await
}
