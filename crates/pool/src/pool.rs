//! What can be done with a pool.

use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use jbod_device::{Address, Device, Extent, Result};
use jbod_member::Role;

use crate::catalog::{Action, Catalog, Change};
use crate::engine::{Class, Engine, View, survey_status};
use crate::segment::PAGE;
use crate::store::Survey;
use crate::volume::{Owner, Volume};
use crate::{
    Guid, Options, Passphrase, PoolId, ScrubReport, Settings, SnapshotInfo, Status, Usage,
    VolumeInfo,
};

/// An open pool, whose members this process holds. Clones are the same pool.
///
/// If its last clone and device are dropped without [`close`](Self::close), it is left as a crash
/// would leave it. A change of its volumes or snapshots comes after every write that had returned,
/// and is durable when it returns.
#[derive(Clone)]
pub struct Pool(Arc<Owner>);

fn whole_pages(size: u64) -> u64 {
    size.checked_next_multiple_of(PAGE.into())
        .unwrap_or(u64::MAX)
}

impl Pool {
    /// Makes a pool of members that exist. Without `force`, it refuses any that holds something.
    pub async fn create(
        name: &str,
        addresses: &[String],
        settings: Settings,
        force: bool,
        options: &Options,
    ) -> Result<Self> {
        let engine = Engine::create(name, addresses, settings, force, options).await?;
        Ok(Self(Owner::new(engine)))
    }

    /// Opens the pool that any of `addresses` is a member of, and takes its members' leases.
    pub async fn open(
        name: &str,
        id: Option<PoolId>,
        addresses: &[String],
        options: &Options,
    ) -> Result<Self> {
        Ok(Self(Owner::new(
            Engine::open(name, id, addresses, options).await?,
        )))
    }

    /// What its labels say. This takes no lease, and its bytes are those of the last checkpoint.
    pub async fn survey(
        name: &str,
        id: Option<PoolId>,
        addresses: &[String],
        options: &Options,
    ) -> Result<Status> {
        let survey = Survey::take(name, id, addresses, Role::Observer, options).await?;
        let status = survey_status(name, &survey);
        survey.close().await;
        Ok(status)
    }

    fn engine(&self) -> &Engine {
        &self.0.engine
    }

    fn name(&self) -> &str {
        &self.engine().store.name
    }

    /// Flushes, and lets the members go. Work in the background resumes at the next opening.
    pub async fn close(&self) -> Result<()> {
        self.engine().close().await
    }

    /// Makes every write that has returned durable, on all its volumes.
    pub async fn flush(&self) -> Result<()> {
        self.engine().store.flush().await
    }

    /// How it stands now, without any I/O.
    pub fn status(&self) -> Status {
        self.engine().status()
    }

    /// All its volumes, by name.
    pub fn volumes(&self) -> Vec<VolumeInfo> {
        let state = self.engine().state.lock();
        state
            .catalog
            .volumes
            .iter()
            .map(|(name, it)| it.info(name))
            .collect()
    }

    /// One of them.
    pub fn volume(&self, name: &str) -> Result<VolumeInfo> {
        Ok(self
            .engine()
            .state
            .lock()
            .catalog
            .volume(self.name(), name)?
            .info(name))
    }

    /// Whether a volume holds anything that none of its snapshots does.
    pub fn is_written_since_snapshot(&self, name: &str) -> Result<bool> {
        let catalog = &self.engine().state.lock().catalog;
        Ok(catalog.is_written(catalog.volume(self.name(), name)?))
    }

    /// What each volume and snapshot holds. It reads the whole tree.
    pub async fn usage(&self) -> Result<Vec<Usage>> {
        self.engine().usage().await
    }

    /// A key for some other use, if the pool is encrypted. A new passphrase does not change it.
    pub fn derive_key(&self, purpose: &str) -> Option<[u8; 32]> {
        Some(self.engine().store.codec.0.as_ref()?.derive(purpose))
    }

    async fn change(
        &self,
        class: Class,
        name: &str,
        action: impl Fn(&Catalog) -> Action,
    ) -> Result<()> {
        let time = SystemTime::now()
            .duration_since(UNIX_EPOCH)
            .map_or(0, |it| it.as_secs());
        let guid = Guid::random();
        let decide = |catalog: &Catalog| Change {
            name: name.into(),
            action: action(catalog),
            guid,
            time,
        };
        self.engine().change(class, decide).await
    }

    /// Makes a volume of zeros. Its size is rounded up to 4 KiB. A name may end with `%`, for a
    /// volume that is not yet what it is meant to be.
    pub async fn create_volume(&self, name: &str, size: Option<u64>) -> Result<()> {
        let size = size.map(whole_pages);
        let create = |catalog: &Catalog| Action::Create {
            size,
            family: catalog.free_family(),
        };
        self.change(Class::Reserve, name, create).await
    }

    /// Makes a volume larger, open or not.
    pub async fn resize(&self, name: &str, size: u64) -> Result<()> {
        let size = whole_pages(size);
        self.change(Class::Reserve, name, |_| Action::Resize { size })
            .await
    }

    /// Keeps what a volume holds now.
    pub async fn snapshot(
        &self,
        name: &str,
        snapshot: &str,
        scheduled: bool,
    ) -> Result<SnapshotInfo> {
        self.change(Class::Reserve, name, |_| Action::Snapshot {
            snapshot: snapshot.into(),
            scheduled,
        })
        .await?;
        Ok(self
            .engine()
            .state
            .lock()
            .catalog
            .snapshot(self.name(), name, snapshot)?
            .1
            .clone())
    }

    /// Makes the volume `new` of a snapshot. Either can be destroyed without the other.
    pub async fn clone_snapshot(&self, name: &str, snapshot: &str, new: &str) -> Result<()> {
        self.change(Class::Reserve, new, |_| Action::Clone {
            origin: name.into(),
            snapshot: snapshot.into(),
        })
        .await
    }

    /// Gives a volume that is not open the content and the size of a snapshot. Newer ones stay.
    pub async fn rollback(&self, name: &str, snapshot: &str) -> Result<()> {
        self.change(Class::Freeing, name, |_| Action::Rollback {
            snapshot: snapshot.into(),
        })
        .await
    }

    /// Drops a volume that is not open and has no snapshots. Its room comes back in the background.
    pub async fn destroy_volume(&self, name: &str) -> Result<()> {
        self.change(Class::Freeing, name, |_| Action::Destroy).await
    }

    /// Drops a snapshot. If it is open, its reads fail from then on.
    pub async fn destroy_snapshot(&self, name: &str, snapshot: &str) -> Result<()> {
        self.change(Class::Freeing, name, |_| Action::DestroySnapshot {
            snapshot: snapshot.into(),
        })
        .await
    }

    /// Stores up to 1 KiB with a volume, in a full pool too.
    pub async fn set_note(&self, name: &str, note: &str) -> Result<()> {
        self.change(Class::Freeing, name, |_| Action::Note { note: note.into() })
            .await
    }

    /// In one step, the volume `from` goes, and its content becomes both `snapshot` and the present
    /// content of `name`. That is made if it is missing, and refused if it would lose anything.
    pub async fn adopt(&self, from: &str, name: &str, snapshot: SnapshotInfo) -> Result<()> {
        self.change(Class::Reserve, name, |_| Action::Adopt {
            from: from.into(),
            snapshot: snapshot.clone(),
        })
        .await
    }

    /// A volume's one device. Closing or dropping it lets the volume go, and the pool stays open.
    pub fn open_volume(&self, name: &str) -> Result<Device> {
        Ok(Arc::new(Volume::open(self.0.clone(), name)?))
    }

    /// A device that can only be read.
    pub fn open_snapshot(&self, name: &str, snapshot: &str) -> Result<Device> {
        Ok(Arc::new(Volume::open_snapshot(
            self.0.clone(),
            name,
            snapshot,
        )?))
    }

    /// The next runs, from the page of `from` on, in which `snapshot` may differ from `since`, or
    /// from zeros. There are none only at the end.
    pub async fn differences(
        &self,
        name: &str,
        snapshot: &str,
        since: Option<&str>,
        from: Address,
    ) -> Result<Vec<Extent>> {
        let view = |snapshot: &str| {
            let state = self.engine().state.lock();
            let (generation, info) = state.catalog.snapshot(self.name(), name, snapshot)?;
            Result::<_>::Ok((
                View::Snapshot(format!("{name}@{snapshot}"), *generation),
                info.size,
            ))
        };
        let ((new, size), old) = (view(snapshot)?, since.map(view).transpose()?);
        let (page, old) = (u64::from(PAGE), old.map(|(view, _)| view));
        let mut pages = self
            .engine()
            .differences(&new, old.as_ref(), from.0 / page)
            .await?;
        pages.remove(size.unwrap_or(crate::UNLIMITED_SIZE) / page..u64::MAX);
        let extent = |pages: std::ops::Range<u64>| {
            Extent::new(
                Address(pages.start * page),
                (pages.end - pages.start) * page,
            )
        };
        Ok(pages.into_iter().map(extent).collect())
    }

    /// Adds a member, and rebalances in the background. One that is leaving stays after all, and one
    /// that has been wiped, or has diverged, is replaced.
    pub async fn add(&self, address: &str, force: bool) -> Result<()> {
        self.engine().add(address, force).await
    }

    /// Returns once nothing depends on a member, live or lost, and erases it if it is there. If this
    /// is dropped, the removal goes on in the background.
    pub async fn remove(&self, address: &str) -> Result<()> {
        self.engine().remove(address).await
    }

    /// Changes the settings, and converts what is stored in the background.
    pub async fn set(&self, settings: Settings) -> Result<()> {
        self.engine().set(settings).await
    }

    /// Wraps the pool's key with another passphrase. Every member must be there.
    pub async fn set_passphrase(&self, new: &Passphrase) -> Result<()> {
        self.engine().set_passphrase(new).await
    }

    /// Checks all data and parity, and stores afresh what is wrong.
    pub async fn scrub(&self) -> Result<ScrubReport> {
        self.engine().scrub().await
    }

    /// Returns once the log is merged, and the mover has done all that it can for now.
    pub async fn wait_idle(&self) -> Result<()> {
        self.engine().wait_idle().await
    }

    /// Counts all room again from the tree, and names each leak, overlap and stray entry. It is
    /// meant for an idle pool.
    pub async fn check(&self) -> Result<Vec<String>> {
        self.engine().check().await
    }
}
