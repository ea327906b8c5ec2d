//! Docker's volumes among the pool's. A volume's note says whether it is one, so the pool's others
//! are never shown to Docker, and Docker destroys only what it has made.
//!
//! The pool is opened for each call. Held open, it would be ours to run, and every mount's I/O would
//! pass through the plug-in.

use std::collections::BTreeMap;
use std::time::Duration;

use jbod_pool::{PoolError, VolumeInfo};
use jbod_volume::Options;
use jbod_volume::pool::{SharedPool, closing, connect};
use tokio::time::timeout;

use crate::api::check_name;
use crate::{Error, Result};

const MADE: &str = "made by docker";
const LENT: &str = "lent to docker";

/// How long a removal stays to free room. What is left is freed when the pool is next open.
const FREEING_TIMEOUT: Duration = Duration::from_secs(10);

/// What a new volume starts as.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Origin {
    size: Option<u64>,
    /// A volume and its snapshot.
    from: Option<(String, String)>,
}

impl Origin {
    /// Reads the `-o` options of `docker volume create`.
    pub fn parse(options: BTreeMap<String, String>) -> Result<Self> {
        let mut origin = Self::default();
        for (key, value) in options {
            let flawed = |flaw: &dyn ToString| Error::BadOption {
                option: format!("{key}={value}"),
                flaw: flaw.to_string(),
            };
            match (&*key, value.split_once('@')) {
                ("size", _) => {
                    let size = jbod_enclosure::parse_size(&value);
                    origin.size = Some(size.map_err(|flaw| flawed(&flaw))?);
                }
                ("from", Some((volume, snapshot)))
                    if check_name(volume).and(check_name(snapshot)).is_ok() =>
                {
                    origin.from = Some((volume.into(), snapshot.into()));
                }
                ("from", _) => Err(flawed(&"write NAME@SNAPSHOT, of a volume in this pool"))?,
                _ => Err(flawed(&"the options are size=SIZE and from=NAME@SNAPSHOT"))?,
            }
        }
        Ok(origin)
    }
}

pub struct Catalog {
    pool: String,
    options: Options,
}

fn is_dockers(volume: &VolumeInfo) -> bool {
    [MADE, LENT].contains(&&*volume.note)
}

async fn find(pool: &SharedPool, name: &str) -> Result<Option<VolumeInfo>> {
    match pool.volume(name).await {
        Err(error) if matches!(PoolError::of(&error), Some(PoolError::NoSuchVolume { .. })) => {
            Ok(None)
        }
        found => Ok(Some(found?)),
    }
}

impl Catalog {
    pub fn new(pool: String, options: Options) -> Self {
        Self { pool, options }
    }

    pub fn full_name(&self, name: &str) -> String {
        format!("pool:{}/{name}", self.pool)
    }

    async fn connect(&self) -> Result<SharedPool> {
        Ok(connect(&self.pool, &self.options).await?)
    }

    pub async fn list(&self) -> Result<Vec<VolumeInfo>> {
        let pool = self.connect().await?;
        let volumes = closing(&pool, pool.volumes().await).await?;
        Ok(volumes.into_iter().filter(is_dockers).collect())
    }

    pub async fn get(&self, name: &str) -> Result<VolumeInfo> {
        let pool = self.connect().await?;
        let found = closing(&pool, find(&pool, name).await).await?;
        (found.filter(is_dockers)).ok_or_else(|| Error::NoSuchVolume(name.into()))
    }

    /// A volume that exists is lent to Docker as it is.
    pub async fn create(&self, name: &str, origin: Origin) -> Result<()> {
        let pool = self.connect().await?;
        let creating = async {
            match find(&pool, name).await? {
                Some(found) if is_dockers(&found) => Ok(()),
                Some(_) if origin == Origin::default() => Ok(pool.set_note(name, LENT).await?),
                Some(_) => Err(Error::Exists(self.full_name(name))),
                None => make(&pool, name, origin).await,
            }
        };
        closing(&pool, creating.await).await
    }

    /// Scheduled snapshots go with their volume. Any other keeps it.
    pub async fn remove(&self, name: &str) -> Result<()> {
        let pool = self.connect().await?;
        let removing = async {
            let Some(found) = find(&pool, name).await?.filter(is_dockers) else {
                return Ok(());
            };
            if found.note == LENT {
                return Ok(pool.set_note(name, "").await?);
            }
            if let Some(kept) = found.snapshots.into_iter().find(|it| !it.scheduled) {
                let (volume, snapshot) = (self.full_name(name), kept.name);
                return Err(Error::HasSnapshot { volume, snapshot });
            }
            pool.destroy_volume_and_snapshots(name).await?;
            if pool.is_owner() && pool.last_status().job.is_none() {
                let _ = timeout(FREEING_TIMEOUT, pool.wait_idle()).await;
            }
            Ok(())
        };
        closing(&pool, removing.await).await
    }
}

/// A failure leaves no volume. One that a crash leaves blank is formatted when it is mounted.
async fn make(pool: &SharedPool, name: &str, Origin { size, from }: Origin) -> Result<()> {
    match &from {
        Some((volume, snapshot)) => pool.clone_snapshot(volume, snapshot, name).await?,
        None => pool.create_volume(name, size).await?,
    }
    let finishing = async {
        pool.set_note(name, MADE).await?;
        match (from, size) {
            (Some(_), Some(size)) => pool.resize(name, size).await?,
            (Some(_), None) => {}
            (None, _) => {
                let device = pool.open_volume(name).await?;
                let formatted = blockfs::mkfs(&device, blockfs::Owner::default()).await;
                jbod_device::closing(&device, formatted).await?;
            }
        }
        Ok(())
    };
    let finished = finishing.await;
    if finished.is_err() {
        let _ = pool.destroy_volume(name).await;
    }
    finished
}
