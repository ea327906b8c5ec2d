//! A writer's device: it changes an export only under its [`Lease`], and hides that claim.
//!
//! The claim follows the volume's first bytes: it is made before a format is written there, and
//! withdrawn before anything else is. Its page reads as zeros, and whoever writes other bytes
//! there gets the page. So every byte reads as it was written.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Error, Extent, Result};
use tokio::sync::RwLock;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::disk::Disk;
use super::lease::{Lease, RENEW_EVERY, is_zero};
use crate::claim::{HEAD, PAGE, REACH};

pub struct LeasedDisk {
    disk: Arc<Disk>,
    lease: Arc<Lease>,
    /// Shared by calls that a claim could get in the way of; exclusive to move the claim.
    moving: RwLock<()>,
    _heartbeat: AbortOnDropHandle<()>,
}

/// A write, or without data a discard.
struct Change {
    extent: Extent,
    data: Option<Bytes>,
}

impl Change {
    /// The part of it from `start` to `end`.
    fn clip(&self, start: Address, end: Address) -> Self {
        let (first, last) = (self.extent.start, self.extent.end());
        let (start, end) = (start.clamp(first, last).0, end.clamp(first, last).0);
        let part = (start - first.0) as usize..(end - first.0) as usize;
        Self {
            extent: Extent::new(Address(start), end - start),
            data: self.data.as_ref().map(|data| data.slice(part)),
        }
    }

    fn fills(&self, page: Address) -> bool {
        (self.clip(page, page + PAGE).data).is_some_and(|data| !is_zero(&data))
    }

    async fn apply(self, disk: &Disk) -> Result<()> {
        match self.data {
            Some(data) => disk.write(self.extent.start, data).await,
            None => disk.discard(self.extent).await,
        }
    }
}

impl LeasedDisk {
    pub async fn open(disk: Disk, lease: Arc<Lease>, resuming: bool) -> Result<Self> {
        lease.enter(&disk, resuming).await?;
        let disk = Arc::new(disk);
        let heartbeat = tokio::spawn(keep_renewing(disk.clone(), lease.clone()));
        Ok(Self {
            disk,
            lease,
            moving: RwLock::default(),
            _heartbeat: AbortOnDropHandle::new(heartbeat),
        })
    }

    fn page(&self) -> Result<Option<Address>> {
        self.lease.page(&*self.disk)
    }

    async fn change(&self, change: Change) -> Result<()> {
        change.extent.check_within(self.size())?;
        if change.extent.start.0 >= REACH {
            return self.apply_around(change, None).await;
        }
        let shared = self.moving.read().await;
        let held = self.page()?;
        // A change of only a part of the head could race with one of another part.
        let splits_head = (1..HEAD).contains(&change.clip(Address(0), Address(HEAD)).extent.len);
        if !splits_head
            && self.page_after(&change).await? == held
            && !held.is_some_and(|page| change.fills(page))
        {
            return self.apply_around(change, held).await;
        }
        drop(shared);
        let _exclusive = self.moving.write().await;
        let (held, wanted) = (self.page()?, self.page_after(&change).await?);
        let filled = wanted.is_some_and(|page| change.fills(page));
        if filled || held != wanted {
            self.lease.release(&*self.disk, filled).await?;
        }
        if let Some(page) = wanted {
            self.lease.take(&*self.disk, page).await?;
        }
        self.apply_around(change, self.page()?).await
    }

    /// Where the claim belongs once `change` is made.
    async fn page_after(&self, change: &Change) -> Result<Option<Address>> {
        let Change { extent, data } = change.clip(Address(0), Address(HEAD));
        if extent.len == 0 || self.size() < HEAD {
            return self.page();
        }
        let mut head = match extent.len {
            HEAD => vec![0; HEAD as usize],
            _ => self.disk.read(Address(0), HEAD as usize).await?.into(),
        };
        let changed = &mut head[extent.start.0 as usize..extent.end().0 as usize];
        match data {
            Some(data) => changed.copy_from_slice(&data),
            None => changed.fill(0),
        }
        Ok(self.lease.locate(&head, self.size()))
    }

    async fn apply_around(&self, change: Change, page: Option<Address>) -> Result<()> {
        self.lease.ensure_valid(&*self.disk).await?;
        let Some(page) = page else {
            return change.apply(&self.disk).await;
        };
        let before = change.clip(Address(0), page).apply(&self.disk);
        let after = change.clip(page + PAGE, Address(u64::MAX));
        let (before, after) = tokio::join!(before, after.apply(&self.disk));
        before.and(after)
    }
}

async fn keep_renewing(disk: Arc<Disk>, lease: Arc<Lease>) {
    loop {
        sleep(RENEW_EVERY).await;
        match lease.renew(&*disk, RENEW_EVERY / 2).await {
            Err(error @ (Error::Disconnected { .. } | Error::Closed { .. })) => {
                return disk.end(error);
            }
            Err(error @ (Error::Fenced { .. } | Error::Swapped { .. })) => {
                return tracing::error!("{error}");
            }
            // If it lasts, the next change meets it too, and reports it.
            Err(_) | Ok(()) => {}
        }
    }
}

impl fmt::Display for LeasedDisk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.disk.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for LeasedDisk {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let _shared = match at.0 < REACH {
            true => Some(self.moving.read().await),
            false => None,
        };
        let data = self.disk.read(at, len).await?;
        // After a takeover, these bytes would be mixed with those cached from before it.
        self.lease.ensure_valid(&*self.disk).await?;
        let place = |address: Address| address.0.saturating_sub(at.0).min(len as u64) as usize;
        let hidden = self
            .page()?
            .map_or(0..0, |page| place(page)..place(page + PAGE));
        if hidden.is_empty() {
            return Ok(data);
        }
        let mut data = Vec::from(data);
        data[hidden].fill(0);
        Ok(data.into())
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let (extent, data) = (Extent::new(at, data.len() as u64), Some(data));
        let outcome = self.change(Change { extent, data }).await;
        self.lease.heed(&*self.disk, outcome)
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        let outcome = self.change(Change { extent, data: None }).await;
        self.lease.heed(&*self.disk, outcome)
    }

    async fn flush(&self) -> Result<()> {
        self.disk.flush().await?;
        self.lease.ensure_valid(&*self.disk).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.page()?;
        self.disk.next_data(within).await
    }

    async fn close(&self) -> Result<()> {
        let _exclusive = self.moving.write().await;
        let released = async {
            self.flush().await?;
            self.lease.release(&*self.disk, false).await
        };
        released.await.and(self.disk.close().await)
    }
}
