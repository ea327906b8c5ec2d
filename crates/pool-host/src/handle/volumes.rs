//! The calls on volumes and snapshots.
//!
//! Whatever writes a volume or replaces its content first takes the volume's lock.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Address, Device, Extent, Result};
use jbod_pool::{Guid, SnapshotInfo, Usage, VolumeInfo};

use super::SharedPool;
use super::locks::HANDOVER;
use crate::request::{Access, Change, Reply, Request};
use crate::wire::extent_of;
use crate::{HostError, OpenVolume};

/// How often a writer that hangs up is asked to commit.
const COMMIT_ATTEMPTS: usize = 3;

impl SharedPool {
    /// All of them, hidden ones too.
    pub async fn volumes(&self) -> Result<Vec<VolumeInfo>> {
        expect!(self, Volumes, Request::Volumes)
    }

    /// One of them.
    pub async fn volume(&self, name: &str) -> Result<VolumeInfo> {
        expect!(self, Volume, Request::Volume { name: name.into() })
    }

    /// What [`volumes`](Self::volumes) has given after this call is current while this stays the same.
    pub async fn catalog_version(&self) -> Result<Guid> {
        expect!(self, CatalogVersion, Request::CatalogVersion)
    }

    /// What each volume and snapshot holds. It reads the pool's whole tree.
    pub async fn usage(&self) -> Result<Vec<Usage>> {
        expect!(self, Usage, Request::Usage)
    }

    /// Whether the volume differs from its newest snapshot or rollback.
    pub async fn is_written_since_snapshot(&self, name: &str) -> Result<bool> {
        expect!(self, IsWritten, Request::IsWritten { name: name.into() })
    }

    /// The next runs from `from` on in which `snapshot` may differ from `since`.
    pub async fn differences(
        &self,
        name: &str,
        snapshot: &str,
        since: Option<&str>,
        from: Address,
    ) -> Result<Vec<Extent>> {
        let (name, snapshot, since) = (name.into(), snapshot.into(), since.map(Into::into));
        let request = Request::Differences {
            name,
            snapshot,
            since,
            from: from.0,
        };
        Ok(expect!(self, Differences, request)?
            .into_iter()
            .map(extent_of)
            .collect())
    }

    /// Stores up to 900 bytes with a volume.
    pub async fn set_note(&self, name: &str, note: &str) -> Result<()> {
        let (name, note) = (name.into(), note.into());
        self.ask(Request::SetNote { name, note }).await.map(drop)
    }

    /// Makes a volume of zeros.
    pub async fn create_volume(&self, name: &str, size: Option<u64>) -> Result<()> {
        self.change(Change::Create {
            name: name.into(),
            size,
        })
        .await
        .map(drop)
    }

    /// Makes a volume larger, and has the process that writes it take up the room.
    pub async fn resize(&self, name: &str, size: u64) -> Result<()> {
        self.ask(Request::Resize {
            name: name.into(),
            size,
        })
        .await?;
        match self.visit(name).await? {
            Some(visit) => visit.grow(size).await.map(drop),
            None => Ok(()),
        }
    }

    /// Has the process that writes the volume commit, and then takes the snapshot.
    pub async fn snapshot(
        &self,
        name: &str,
        snapshot: &str,
        scheduled: bool,
    ) -> Result<SnapshotInfo> {
        self.commit(name).await?;
        let change = Change::Snapshot {
            name: name.into(),
            snapshot: snapshot.into(),
            scheduled,
        };
        if let Reply::Snapshot(taken) = self.change(change).await? {
            return Ok(taken);
        }
        let mut all = self.volume(name).await?.snapshots.into_iter();
        let gone = || {
            HostError::Relayed(format!(
                "{self}/{name}@{snapshot} has been destroyed meanwhile"
            ))
        };
        Ok(all.find(|it| it.name == snapshot).ok_or_else(gone)?)
    }

    /// A writer that has ended has flushed, or else has crashed. One that only hangs up has done neither.
    async fn commit(&self, name: &str) -> Result<()> {
        for _ in 0..COMMIT_ATTEMPTS {
            let Some(writer) = self.visit(name).await? else {
                return Ok(());
            };
            if writer.commit().await? {
                return Ok(());
            }
        }
        let device = format!("{self}/{name}");
        Err(HostError::Silent { device }.into())
    }

    /// Makes the volume `new` with a snapshot's content.
    pub async fn clone_snapshot(&self, name: &str, snapshot: &str, new: &str) -> Result<()> {
        let (name, snapshot, new) = (name.into(), snapshot.into(), new.into());
        self.change(Change::Clone {
            name,
            snapshot,
            new,
        })
        .await
        .map(drop)
    }

    /// Gives a volume that is not open a snapshot's content.
    pub async fn rollback(&self, name: &str, snapshot: &str) -> Result<()> {
        self.change_locked(
            name,
            Change::Rollback {
                name: name.into(),
                snapshot: snapshot.into(),
            },
        )
        .await
    }

    /// The volume must not be open, and must have no snapshots.
    pub async fn destroy_volume(&self, name: &str) -> Result<()> {
        self.change_locked(name, Change::DestroyVolume { name: name.into() })
            .await
    }

    /// The same, but its snapshots go first. None does if the volume is open.
    pub async fn destroy_volume_and_snapshots(&self, name: &str) -> Result<()> {
        let lock = self.lock(name, HANDOVER).await?;
        let destroying = async {
            self.ask(Request::CheckClosed { name: name.into() }).await?;
            for snapshot in self.volume(name).await?.snapshots.iter().rev() {
                self.destroy_snapshot(name, &snapshot.name).await?;
            }
            self.change(Change::DestroyVolume { name: name.into() })
                .await
        };
        let destroyed = destroying.await;
        lock.release().await;
        destroyed.map(drop)
    }

    /// Whoever has the snapshot open gets errors from then on.
    pub async fn destroy_snapshot(&self, name: &str, snapshot: &str) -> Result<()> {
        let (name, snapshot) = (name.into(), snapshot.into());
        self.change(Change::DestroySnapshot { name, snapshot })
            .await
            .map(drop)
    }

    /// The volume `from` goes, and its content becomes that of `name` and of its new `snapshot`.
    pub async fn adopt(&self, from: &str, name: &str, snapshot: SnapshotInfo) -> Result<()> {
        self.change_locked(
            name,
            Change::Adopt {
                from: from.into(),
                name: name.into(),
                snapshot,
            },
        )
        .await
    }

    /// Opens a volume as its one writer.
    pub async fn open_volume(&self, name: &str) -> Result<Device> {
        Ok(self.open(name, None, Access::Write).await?)
    }

    /// Opens a snapshot, for reading.
    pub async fn open_snapshot(&self, name: &str, snapshot: &str) -> Result<Device> {
        Ok(self.open(name, Some(snapshot), Access::Observe).await?)
    }

    /// Opens a volume, or one of its snapshots, which can only be read. `Busy` names who is in the way.
    pub async fn open(
        &self,
        name: &str,
        snapshot: Option<&str>,
        access: Access,
    ) -> Result<Arc<OpenVolume>> {
        let lock = match (snapshot, access) {
            (None, Access::Write) => Some(self.lock(name, Duration::ZERO).await?),
            (None, Access::Share) => self.lock_shared(name).await?,
            _ => None,
        };
        OpenVolume::open(self.seat.clone(), (name, snapshot), access, lock).await
    }

    /// The process on this machine that has a volume open for writing.
    pub async fn writer(&self, name: &str) -> Result<Option<String>> {
        Ok(self.visit(name).await?.map(|visit| visit.identity.process))
    }

    async fn change_locked(&self, name: &str, change: Change) -> Result<()> {
        let lock = self.lock(name, HANDOVER).await?;
        let changed = self.change(change).await;
        lock.release().await;
        changed.map(drop)
    }
}
