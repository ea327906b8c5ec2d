//! Opens a pool's volume or snapshot by its name. Closing its device lets the pool go too.

use std::sync::{Arc, Weak};

use jbod_device::{Device, Result};
use jbod_pool::{Guid, PoolError, VolumeInfo};
use jbod_pool_host::{Access, OpenVolume, SharedPool, VolumeUser};
use parking_lot::Mutex;

use super::{PoolMonitor, Refusal, closing, connect};
use crate::{Options, PoolName};

/// An open volume's place in its pool.
#[derive(Clone)]
pub struct PoolVolume {
    /// The pool. It is closed with the volume's device.
    pub pool: SharedPool,
    /// The volume's name in it.
    pub name: String,
    /// The snapshot that is open, if it is one.
    pub snapshot: Option<String>,
    /// Changes with a clone, a rollback and a receive. For a snapshot it is the snapshot's guid.
    pub history: Guid,
    /// Whether opening it has made it.
    pub was_created: bool,
    open: Weak<OpenVolume>,
    known: Arc<Mutex<Option<Known>>>,
}

/// The volume as it was at one version of the pool's catalog.
type Known = (Guid, Arc<VolumeInfo>);

impl PoolVolume {
    /// The volume and its snapshots as they are now. It is cheap while nothing changes.
    pub async fn info(&self) -> Result<Arc<VolumeInfo>> {
        let version = self.pool.catalog_version().await?;
        if let Some((_, info)) = self.known.lock().clone().filter(|known| known.0 == version) {
            return Ok(info);
        }
        let info = Arc::new(self.pool.volume(&self.name).await?);
        *self.known.lock() = Some((version, info.clone()));
        Ok(info)
    }

    pub(crate) fn set_user(&self, user: Weak<dyn VolumeUser>) {
        if let Some(open) = self.open.upgrade() {
            open.set_user(user);
        }
    }
}

pub(crate) async fn open(
    name: &PoolName,
    options: &Options,
) -> Result<(Device, PoolMonitor, PoolVolume)> {
    let volume = name
        .volume
        .as_ref()
        .ok_or_else(|| Refusal::WholePool(name.to_string()))?;
    let access = match (options.read_only, options.shared_lease) {
        (false, _) => Access::Write,
        (true, true) => Access::Share,
        (true, false) => Access::Observe,
    };
    let may_create = options.create.is_some()
        && access == Access::Write
        && name.snapshot.is_none()
        && jbod_pool::check_name(volume).is_ok();
    let pool = connect(&name.pool, options).await?;
    let opening = async {
        let was_created = may_create && create_if_missing(&pool, volume).await?;
        Ok((
            pool.open(volume, name.snapshot.as_deref(), access).await?,
            was_created,
        ))
    };
    let (open, was_created) = match opening.await {
        Ok(opened) => opened,
        Err(error) => return closing(&pool, Err(error)).await,
    };
    open.close_pool_with_it();
    let place = PoolVolume {
        pool,
        name: volume.clone(),
        snapshot: name.snapshot.clone(),
        history: open.history(),
        was_created,
        open: Arc::downgrade(&open),
        known: Arc::default(),
    };
    Ok((open.clone(), PoolMonitor::new(&open), place))
}

async fn create_if_missing(pool: &SharedPool, name: &str) -> Result<bool> {
    if pool.volume(name).await.is_ok() {
        return Ok(false);
    }
    match pool.create_volume(name, None).await {
        Err(error) if matches!(PoolError::of(&error), Some(PoolError::Exists { .. })) => Ok(false),
        created => created.map(|()| true),
    }
}
