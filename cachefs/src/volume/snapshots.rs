//! The snapshots of a pool's volume, as `.snapshots` and the schedule need them.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use async_trait::async_trait;
use blockfs::{Access, FileSystem};
use jbod_block_cache::{CacheOptions, CachedDevice};
use jbod_pool::{PoolError, SnapshotInfo};
use jbod_snapshots::{Failure, Snapshot, Snapshots};
use jbod_source::Source;
use jbod_volume::Monitor;
use jbod_volume::pool::PoolVolume;

use super::source::source_of;

pub(super) struct PoolSnapshots {
    pub volume: PoolVolume,
    pub monitor: Monitor,
    pub buffer_cache: buffer_cache::Pool,
    pub block_size: usize,
}

fn describe(info: &SnapshotInfo) -> Snapshot {
    let created = UNIX_EPOCH.checked_add(Duration::from_secs(info.created));
    Snapshot {
        name: info.name.clone(),
        id: u128::from_le_bytes(info.guid.to_bytes()),
        created: created.unwrap_or(UNIX_EPOCH),
        scheduled: info.scheduled,
    }
}

#[async_trait]
impl Snapshots for PoolSnapshots {
    async fn list(&self) -> Result<Vec<Snapshot>, Failure> {
        let info = self.volume.info().await?;
        Ok(info.snapshots.iter().map(describe).collect())
    }

    async fn open(&self, snapshot: &Snapshot) -> Result<Arc<dyn Source>, Failure> {
        let PoolVolume { pool, name, .. } = &self.volume;
        let device = pool.open_snapshot(name, &snapshot.name).await?;
        let cache = CachedDevice::new(device, &self.buffer_cache, CacheOptions::default());
        let files = FileSystem::open(cache.metadata(), cache.content(), Access::ReadOnly).await?;
        let monitor = self.monitor.clone();
        Ok(source_of(Arc::new(files), &cache, self.block_size, monitor).await?)
    }

    async fn take(&self, snapshot: &str) -> Result<(), Failure> {
        let PoolVolume { pool, name, .. } = &self.volume;
        pool.snapshot(name, snapshot, true).await?;
        Ok(())
    }

    async fn destroy(&self, snapshot: &Snapshot) -> Result<(), Failure> {
        let PoolVolume { pool, name, .. } = &self.volume;
        match pool.destroy_snapshot(name, &snapshot.name).await {
            Err(error)
                if !matches!(
                    PoolError::of(&error),
                    Some(PoolError::NoSuchSnapshot { .. })
                ) =>
            {
                Err(error.into())
            }
            _ => Ok(()),
        }
    }
}
