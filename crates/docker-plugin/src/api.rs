//! The calls of Docker's volume plug-in API. Those that change one volume take turns.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, UNIX_EPOCH};

use jbod_pool::VolumeInfo;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::catalog::{Catalog, Origin};
use crate::mounts::Mounts;
use crate::{Error, Result, Settings};

/// The last second that RFC 3339 can write.
const END_OF_9999: u64 = 253_402_300_799;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Arguments {
    name: String,
    /// Stands for one container's use of the volume.
    #[serde(rename = "ID", default)]
    id: String,
    opts: Option<BTreeMap<String, String>>,
}

pub struct Driver {
    catalog: Catalog,
    mounts: Mounts,
    /// Docker's volumes, for when the pool does not answer.
    known: parking_lot::Mutex<HashSet<String>>,
    turns: parking_lot::Mutex<HashMap<String, Weak<Mutex<()>>>>,
}

/// A name that passes is also safe as a file's.
pub fn check_name(name: &str) -> Result<()> {
    jbod_pool_format::catalog::check_name(name).map_err(|flaw| Error::BadName {
        name: name.into(),
        flaw,
    })
}

impl Driver {
    pub async fn start(settings: Settings) -> Result<Self> {
        let catalog = Catalog::new(settings.pool, settings.options);
        let volumes = catalog.list().await?;
        Ok(Self {
            known: HashSet::from_iter(volumes.into_iter().map(|it| it.name)).into(),
            catalog,
            mounts: Mounts::new(&settings.root, settings.program, settings.mount_flags)?,
            turns: Default::default(),
        })
    }

    /// `None` for a path that names no call.
    pub async fn call(&self, path: &str, body: &[u8]) -> Result<Option<Value>> {
        let arguments = || {
            let arguments: Arguments = serde_json::from_slice(body)
                .map_err(|cause| Error::Malformed(cause.to_string()))?;
            check_name(&arguments.name).map(|()| arguments)
        };
        Ok(Some(match path {
            "/Plugin.Activate" => json!({"Implements": ["VolumeDriver"]}),
            // A pool is open on one machine at a time.
            "/VolumeDriver.Capabilities" => json!({"Capabilities": {"Scope": "local"}}),
            "/VolumeDriver.List" => {
                let volumes = self.catalog.list().await?;
                json!({"Volumes": Vec::from_iter(volumes.iter().map(|it| self.describe(it)))})
            }
            "/VolumeDriver.Get" => json!({"Volume": self.get(arguments()?).await?}),
            "/VolumeDriver.Path" => json!({"Mountpoint": self.mounts.path(&arguments()?.name)}),
            "/VolumeDriver.Create" => self.create(arguments()?).await?,
            "/VolumeDriver.Remove" => self.remove(arguments()?).await?,
            "/VolumeDriver.Mount" => self.mount(arguments()?).await?,
            "/VolumeDriver.Unmount" => self.unmount(arguments()?).await?,
            _ => return Ok(None),
        }))
    }

    /// Docker takes any error to mean that there is no such volume, and would then give a container
    /// an empty local one. So while the pool is away the volume still exists, and its mount fails.
    async fn get(&self, Arguments { name, .. }: Arguments) -> Result<Value> {
        match self.catalog.get(&name).await {
            Ok(volume) => Ok(self.describe(&volume)),
            Err(Error::Pool(cause)) if self.known.lock().contains(&name) => {
                let (point, problem) = (self.mounts.path(&name), cause.to_string());
                Ok(json!({"Name": name, "Mountpoint": point, "Status": {"problem": problem}}))
            }
            Err(error) => Err(error),
        }
    }

    async fn create(&self, Arguments { name, opts, .. }: Arguments) -> Result<Value> {
        let origin = Origin::parse(opts.unwrap_or_default())?;
        let _turn = self.turn(&name).await;
        self.catalog.create(&name, origin).await?;
        self.known.lock().insert(name);
        Ok(json!({}))
    }

    /// Docker asks only once no container has the volume, so any users on record are stale.
    async fn remove(&self, Arguments { name, .. }: Arguments) -> Result<Value> {
        let _turn = self.turn(&name).await;
        self.mounts.end(&name).await?;
        self.catalog.remove(&name).await?;
        self.known.lock().remove(&name);
        Ok(json!({}))
    }

    async fn mount(&self, Arguments { name, id, .. }: Arguments) -> Result<Value> {
        check_name(&id)?;
        let _turn = self.turn(&name).await;
        self.catalog.get(&name).await?;
        let source = self.catalog.full_name(&name);
        Ok(json!({"Mountpoint": self.mounts.acquire(&name, &source, &id).await?}))
    }

    async fn unmount(&self, Arguments { name, id, .. }: Arguments) -> Result<Value> {
        check_name(&id)?;
        let _turn = self.turn(&name).await;
        self.mounts.release(&name, &id).await?;
        Ok(json!({}))
    }

    fn describe(&self, volume: &VolumeInfo) -> Value {
        let created = UNIX_EPOCH + Duration::from_secs(volume.created.min(END_OF_9999));
        json!({
            "Name": volume.name,
            "Mountpoint": self.mounts.path(&volume.name),
            "CreatedAt": humantime::format_rfc3339_seconds(created).to_string(),
            "Status": {
                "volume": self.catalog.full_name(&volume.name),
                "size": volume.size,
                "snapshots": Vec::from_iter(volume.snapshots.iter().map(|it| &it.name)),
            },
        })
    }

    async fn turn(&self, name: &str) -> OwnedMutexGuard<()> {
        let lock = {
            let mut turns = self.turns.lock();
            turns.retain(|_, lock| lock.strong_count() > 0);
            let lock = turns.get(name).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(name.into(), Arc::downgrade(&lock));
            lock
        };
        lock.lock_owned().await
    }
}
