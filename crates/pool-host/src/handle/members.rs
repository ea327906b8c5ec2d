//! The calls on a pool's members and settings. The pool's file follows its members.

use jbod_device::Result;
use jbod_pool::{Passphrase, ScrubReport, Settings};
use tokio::task::spawn_blocking;

use super::SharedPool;
use crate::HostError;
use crate::file::addresses;
use crate::request::{Change, Reply, Request, Secret};

impl SharedPool {
    /// Takes a member in. Data moves to it in the background.
    pub async fn add(&self, address: &str, force: bool) -> Result<()> {
        self.change_members(Change::Add {
            address: address.into(),
            force,
        })
        .await
    }

    /// Returns once nothing depends on the member.
    pub async fn remove(&self, address: &str) -> Result<()> {
        self.change_members(Change::Remove {
            address: address.into(),
        })
        .await
    }

    async fn change_members(&self, change: Change) -> Result<()> {
        self.change(change).await?;
        self.status().await?;
        self.note_members().await;
        Ok(())
    }

    /// Any one member leads to the others, so a file that cannot be written does no harm yet.
    pub(super) async fn note_members(&self) {
        let members = addresses(&self.last_status());
        let Some(file) = self
            .file()
            .filter(|file| file.reread().members != members)
            .cloned()
        else {
            return;
        };
        if let Ok(Err(error)) =
            spawn_blocking(move || file.update(|file| file.members = members)).await
        {
            tracing::warn!("{self} has other members than its file names: {error}");
        }
    }

    /// What is stored is converted in the background.
    pub async fn set(&self, settings: Settings) -> Result<()> {
        self.ask(Request::Set(settings)).await.map(drop)
    }

    /// Every process that has the pool open learns the new one.
    pub async fn set_passphrase(&self, new: &Passphrase) -> Result<()> {
        self.ask(Request::SetPassphrase(Secret(new.clone())))
            .await?;
        self.status().await.map(drop)
    }

    /// Checks all data and parity. Under a new owner it begins again.
    pub async fn scrub(&self) -> Result<ScrubReport> {
        expect!(self, Scrubbed, Request::Scrub)
    }

    /// Returns once the work in the background has gone as far as it can.
    pub async fn wait_idle(&self) -> Result<()> {
        self.ask(Request::WaitIdle).await?;
        self.status().await?;
        self.note_members().await;
        Ok(())
    }
}
