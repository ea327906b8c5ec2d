//! Carries out requests on the pool, the same for the owner's process and for its guests.

use std::time::Duration;

use jbod_device::{Address, Result};
use jbod_pool::{Guid, MemberState, PoolError, VolumeInfo};
use tokio::time::{Instant, sleep};

use super::Owner;
use crate::request::{Change, Reply, Request, Secret};
use crate::wire::run_of;

/// How long the calls of a guest that has been killed may keep its volume open.
pub(super) const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);

/// Makes a call again while a volume is open, since its last user may be on the way out.
pub(super) async fn when_free<T, F: Future<Output = Result<T>>>(call: impl Fn() -> F) -> Result<T> {
    let deadline = Instant::now() + DRAIN_TIMEOUT;
    loop {
        let outcome = call().await;
        let refusal = outcome.as_ref().err().and_then(PoolError::of);
        if !matches!(refusal, Some(PoolError::InUse { .. })) || Instant::now() >= deadline {
            return outcome;
        }
        sleep(DRAIN_TIMEOUT / 100).await;
    }
}

/// A volume's stored note is the token of its last writer, a space, and the note that callers see.
pub(super) fn split_note(stored: &str) -> (Option<Guid>, &str) {
    let split =
        (stored.split_once(' ')).and_then(|(token, note)| Some((token.parse().ok()?, note)));
    split.map_or((None, stored), |(token, note)| (Some(token), note))
}

fn without_token(volume: VolumeInfo) -> VolumeInfo {
    let note = split_note(&volume.note).1.to_owned();
    VolumeInfo { note, ..volume }
}

/// Renews the catalog's version however a change ends.
struct Changing<'a>(&'a Owner);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        *self.0.catalog_version.lock() = Guid::random();
    }
}

impl Owner {
    pub async fn carry_out(&self, request: &Request) -> Result<Reply> {
        let (pool, done) = (&self.pool, |()| Reply::Done);
        match request {
            Request::News => Ok(Reply::News(Box::new(self.news()))),
            Request::CatalogVersion => Ok(Reply::CatalogVersion(*self.catalog_version.lock())),
            Request::Volumes => Ok(Reply::Volumes(
                pool.volumes().into_iter().map(without_token).collect(),
            )),
            Request::Volume { name } => pool.volume(name).map(without_token).map(Reply::Volume),
            Request::Usage => pool.usage().await.map(Reply::Usage),
            Request::DeriveKey { purpose } => Ok(Reply::Key(pool.derive_key(purpose))),
            Request::CheckClosed { name } => when_free(|| async { pool.open_volume(name) })
                .await
                .map(|_| Reply::Done),
            Request::IsWritten { name } => {
                pool.is_written_since_snapshot(name).map(Reply::IsWritten)
            }
            Request::Differences {
                name,
                snapshot,
                since,
                from,
            } => {
                let runs = pool
                    .differences(name, snapshot, since.as_deref(), Address(*from))
                    .await?;
                Ok(Reply::Differences(runs.into_iter().map(run_of).collect()))
            }
            Request::Resize { name, size } => {
                let _changing = Changing(self);
                pool.resize(name, *size).await.map(done)
            }
            Request::SetNote { name, note } => {
                self.store_note(name, None, Some(note)).await.map(done)
            }
            Request::Set(settings) => pool.set(*settings).await.map(done),
            Request::SetPassphrase(new) => self.set_passphrase(new).await.map(done),
            Request::Scrub => pool.scrub().await.map(Reply::Scrubbed),
            Request::WaitIdle => pool.wait_idle().await.map(done),
            Request::Change(change) => self.change(change).await,
            Request::Mark(change) => Ok(Reply::Mark(self.mark(change))),
        }
    }

    async fn change(&self, change: &Change) -> Result<Reply> {
        let (pool, _changing) = (&self.pool, Changing(self));
        match change {
            Change::Snapshot {
                name,
                snapshot,
                scheduled,
            } => {
                return pool
                    .snapshot(name, snapshot, *scheduled)
                    .await
                    .map(Reply::Snapshot);
            }
            Change::Create { name, size } => pool.create_volume(name, *size).await,
            Change::Clone {
                name,
                snapshot,
                new,
            } => pool.clone_snapshot(name, snapshot, new).await,
            Change::Rollback { name, snapshot } => {
                when_free(|| pool.rollback(name, snapshot)).await
            }
            Change::DestroyVolume { name } => when_free(|| pool.destroy_volume(name)).await,
            Change::DestroySnapshot { name, snapshot } => {
                pool.destroy_snapshot(name, snapshot).await
            }
            Change::Adopt {
                from,
                name,
                snapshot,
            } => when_free(|| pool.adopt(from, name, snapshot.clone())).await,
            Change::Add { address, force } => pool.add(address, *force).await,
            Change::Remove { address } => pool.remove(address).await,
        }?;
        Ok(Reply::Done)
    }

    fn mark(&self, change: &Change) -> Option<String> {
        let guid_of = |name: &str, snapshot: &str| {
            let mut all = self.pool.volume(name).ok()?.snapshots.into_iter();
            Some(all.find(|it| it.name == snapshot)?.guid.to_string())
        };
        let state_of = |address: &str| {
            let mut all = self.pool.status().members.into_iter();
            Some(all.find(|it| it.name == address)?.state)
        };
        match change {
            Change::Create { name, .. }
            | Change::Clone { new: name, .. }
            | Change::Rollback { name, .. }
            | Change::DestroyVolume { name } => {
                Some(self.pool.volume(name).ok()?.history.to_string())
            }
            Change::Snapshot { name, snapshot, .. }
            | Change::DestroySnapshot { name, snapshot } => guid_of(name, snapshot),
            Change::Adopt { name, snapshot, .. } => guid_of(name, &snapshot.name),
            // Adding also calls a removal off, and replaces a member that has been wiped.
            Change::Add { address, .. } => {
                let is_taken_in = matches!(
                    state_of(address)?,
                    MemberState::Current | MemberState::Missing
                );
                is_taken_in.then(|| address.clone())
            }
            Change::Remove { address } => state_of(address).map(|_| address.clone()),
        }
    }

    /// Replaces the parts of a volume's stored note that are given.
    pub(super) async fn store_note(
        &self,
        name: &str,
        token: Option<Guid>,
        note: Option<&str>,
    ) -> Result<()> {
        let (_in_turn, _changing) = (self.editing.lock().await, Changing(self));
        let stored = self.pool.volume(name)?.note;
        let (old_token, old_note) = split_note(&stored);
        let token = token.or(old_token).unwrap_or_else(Guid::random);
        self.pool
            .set_note(name, &format!("{token} {}", note.unwrap_or(old_note)))
            .await
    }

    async fn set_passphrase(&self, new: &Secret) -> Result<()> {
        let _in_turn = self.editing.lock().await;
        // If this process is killed half way, the next owner needs whichever the labels then have.
        self.passphrases.send_modify(|known| {
            if !known.is_empty() {
                known.push(new.clone());
            }
        });
        self.pool.set_passphrase(&new.0).await?;
        self.passphrases.send_replace(vec![new.clone()]);
        Ok(())
    }
}
