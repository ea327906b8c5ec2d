//! Gathers an arriving snapshot in the hidden volume `NAME%`, which the pool adopts once it is whole.
//!
//! That volume's note says how far it is durable, so a later transfer of the same snapshot goes on
//! from there. A failure that leaves too little to be worth resuming leaves nothing.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

use crc_fast::{CrcAlgorithm, checksum};
use futures_util::{StreamExt, TryStreamExt, stream};
use jbod_device::{Address, Device, Extent};
use jbod_pool::{PoolError, UNLIMITED_SIZE, VolumeInfo};

use crate::changes::Batches;
use crate::message::{Change, Header};
use crate::{Error, Result, Volume};

/// Progress is noted after so many bytes, and so often at most.
const NOTE_BYTES: u64 = 8 << 20;
const NOTE_EVERY: Duration = Duration::from_secs(2);
const WRITES_AT_ONCE: usize = 8;

/// The sole right to receive into a volume. A pool is open on one machine only, so a lock there does.
pub struct Receiver<'a> {
    pub volume: Volume<'a>,
    hidden: String,
    _lock: UnixDatagram,
}

/// How far a snapshot has come.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    /// All changes before this address have been made.
    pub reached: Address,
    bytes: u64,
}

/// What a note begins with.
fn subject(header: &Header) -> String {
    let base = header
        .base
        .as_ref()
        .map_or("-".into(), |(guid, _)| guid.to_string());
    format!("received {} {base} ", header.snapshot.guid)
}

/// The hidden volume, if an earlier transfer has left it.
pub struct Unfinished(Option<VolumeInfo>);

impl Unfinished {
    /// `None` unless it has a part of just these changes.
    pub fn progress(&self, header: &Header) -> Option<Progress> {
        let note = self.0.as_ref()?.note.strip_prefix(&subject(header))?;
        let (reached, bytes) = note.split_once(' ')?;
        Some(Progress {
            reached: Address(reached.parse().ok()?),
            bytes: bytes.parse().ok()?,
        })
    }
}

impl<'a> Receiver<'a> {
    pub fn lock(volume: Volume<'a>) -> Result<Self> {
        let name = checksum(CrcAlgorithm::Crc64Nvme, volume.name.as_bytes());
        let address =
            SocketAddr::from_abstract_name(format!("jbod/receive/{}/{name:x}", volume.pool.id()));
        let lock = address.and_then(|it| UnixDatagram::bind_addr(&it));
        let lock = lock.map_err(|cause| match cause.kind() {
            std::io::ErrorKind::AddrInUse => Error::Receiving(volume.to_string()),
            _ => jbod_device::Error::Io {
                device: volume.to_string(),
                cause: cause.into(),
            }
            .into(),
        })?;
        Ok(Self {
            volume,
            hidden: format!("{}%", volume.name),
            _lock: lock,
        })
    }

    async fn find(&self, name: &str) -> Result<Option<VolumeInfo>> {
        match self.volume.pool.volume(name).await {
            Err(error) if matches!(PoolError::of(&error), Some(PoolError::NoSuchVolume { .. })) => {
                Ok(None)
            }
            found => Ok(Some(found?)),
        }
    }

    pub async fn target(&self) -> Result<Option<VolumeInfo>> {
        self.find(self.volume.name).await
    }

    pub async fn unfinished(&self) -> Result<Unfinished> {
        Ok(Unfinished(self.find(&self.hidden).await?))
    }

    /// Refuses now what the pool would refuse when all has arrived.
    pub async fn check_replaceable(&self, target: &VolumeInfo) -> Result<()> {
        let (Volume { pool, name }, volume) = (self.volume, self.volume.to_string());
        match pool.open_volume(name).await {
            Err(jbod_device::Error::Busy { .. }) => return Err(Error::InUse(volume)),
            opened => opened?.close().await?,
        }
        match target.snapshots.last() {
            Some(newest) if pool.is_written_since_snapshot(name).await? => Err(Error::Written {
                volume,
                newest: newest.name.clone(),
            }),
            _ => Ok(()),
        }
    }

    /// Checks that the target can take `header`, and returns its own name for the base.
    async fn base_for(&self, header: &Header) -> Result<Option<String>> {
        let (target, volume) = (self.target().await?, self.volume.to_string());
        let snapshots = target.as_ref().map_or(&[][..], |it| &it.snapshots);
        let new = &header.snapshot;
        if let Some(same) = snapshots
            .iter()
            .find(|it| it.guid == new.guid || it.name == new.name)
        {
            return Err(Error::HasSnapshot {
                volume,
                snapshot: same.name.clone(),
            });
        }
        let Some((guid, name)) = &header.base else {
            return target.map_or(Ok(None), |_| Err(Error::Exists(volume)));
        };
        let Some((base, target)) = snapshots
            .iter()
            .find(|it| it.guid == *guid)
            .zip(target.as_ref())
        else {
            return Err(Error::NoBase {
                volume,
                base: name.clone(),
            });
        };
        self.check_replaceable(target).await?;
        Ok(Some(base.name.clone()))
    }
}

/// A snapshot on its way in. Always call [`end`](Self::end).
pub struct Staging<'a> {
    receiver: &'a Receiver<'a>,
    header: &'a Header,
    device: Device,
    pub progress: Progress,
    /// The bytes that the note covers.
    noted: u64,
}

impl<'a> Staging<'a> {
    pub async fn begin(receiver: &'a Receiver<'a>, header: &'a Header) -> Result<Self> {
        let (Volume { pool, name }, hidden) = (receiver.volume, &receiver.hidden);
        let base = receiver.base_for(header).await?;
        let unfinished = receiver.unfinished().await?;
        let earlier = unfinished.progress(header);
        if earlier.is_none() {
            if unfinished.0.is_some() {
                pool.destroy_volume(hidden).await?;
            }
            match base {
                Some(base) => pool.clone_snapshot(name, &base, hidden).await?,
                None => pool.create_volume(hidden, header.snapshot.size).await?,
            }
        }
        if pool.volume(hidden).await?.size.unwrap_or(UNLIMITED_SIZE) < header.size() {
            pool.resize(hidden, header.size()).await?;
        }
        let (device, progress) = (pool.open_volume(hidden).await?, earlier.unwrap_or_default());
        Ok(Self {
            receiver,
            header,
            device,
            progress,
            noted: progress.bytes,
        })
    }

    /// Writes what arrives, tells `written` the bytes of each batch, and returns whether all came.
    pub async fn write(
        &mut self,
        mut batches: Batches,
        written: &(dyn Fn(u64) + Sync),
    ) -> Result<bool> {
        let mut last_note: Option<Instant> = None;
        while let Some(batch) = batches.recv().await {
            let Some(mut changes) = batch else {
                // A rollback can make a snapshot smaller than its base.
                let (size, end) = (self.header.size(), self.device.size());
                self.device
                    .discard(Extent::new(Address(size), end - size))
                    .await?;
                self.device.flush().await?;
                return Ok(true);
            };
            changes.retain(|change| change.extent.end() > self.progress.reached);
            let reached = changes
                .last()
                .map_or(self.progress.reached, |it| it.extent.end());
            let (bytes, device) = (changes.iter().map(Change::bytes).sum(), &self.device);
            let apply = |Change { extent, data }| async move {
                match data {
                    Some(data) => device.write(extent.start, data).await,
                    None => device.discard(extent).await,
                }
            };
            stream::iter(changes)
                .map(apply)
                .buffer_unordered(WRITES_AT_ONCE)
                .try_collect::<()>()
                .await?;
            self.progress = Progress {
                reached,
                bytes: self.progress.bytes + bytes,
            };
            written(bytes);
            let is_due = last_note.is_none_or(|it| it.elapsed() >= NOTE_EVERY);
            if is_due && self.progress.bytes - self.noted >= NOTE_BYTES {
                self.note().await?;
                last_note = Some(Instant::now());
            }
        }
        Ok(false)
    }

    async fn note(&mut self) -> Result<()> {
        let Progress { reached, bytes } = self.progress;
        self.device.flush().await?;
        let note = format!("{}{reached} {bytes}", subject(self.header));
        self.receiver
            .volume
            .pool
            .set_note(&self.receiver.hidden, &note)
            .await?;
        self.noted = bytes;
        Ok(())
    }

    /// Has the pool adopt the snapshot if `outcome` is that all of it was written.
    pub async fn end(mut self, outcome: Result<()>) -> Result<()> {
        let (Volume { pool, name }, hidden) = (self.receiver.volume, &self.receiver.hidden);
        let is_own_failure = matches!(outcome, Err(Error::Pool(_)));
        if self.noted > 0 && outcome.is_err() && !is_own_failure {
            drop(self.note().await);
        }
        let closed = self.device.close().await;
        let adopted = match outcome.and(closed.map_err(Error::from)) {
            Ok(()) => pool
                .adopt(hidden, name, self.header.snapshot.clone())
                .await
                .map_err(Error::from),
            failed => failed,
        };
        match adopted {
            Ok(()) => Ok(()),
            // What has filled the pool must not stay in the way of its other volumes.
            Err(cause)
                if self.noted == 0
                    || matches!(cause, Error::Pool(jbod_device::Error::NoSpace { .. })) =>
            {
                if let Err(error) = pool.destroy_volume(hidden).await {
                    tracing::debug!("{pool}/{hidden} is left for the next transfer: {error}");
                }
                Err(cause)
            }
            Err(cause) => Err(Error::Resumable {
                cause: cause.into(),
                volume: self.receiver.volume.to_string(),
                bytes: self.noted,
            }),
        }
    }
}
