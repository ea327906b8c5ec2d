//! A volume that another process runs, for as long as one connection lasts.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_device::{Address, BlockDevice, Device, Extent, Result, Space, Stage, parts};

use super::Guest;
use crate::request::{Opening, Ticket};
use crate::wire::{Answer, Call, DeviceCall, LONGEST_TRANSFER, extent_of, run_of};

/// How many parts of one long write are on their way at once.
const PARTS_AT_ONCE: usize = 2;

struct Remote {
    guest: Guest,
    name: String,
    size: AtomicU64,
}

impl Guest {
    /// Turns the connection into the device that is called `name`.
    pub async fn open(self, name: String, opening: Opening) -> Result<(Device, Ticket)> {
        let (answer, _) = self.call(Call::Open(opening), Bytes::new()).await?;
        let Answer::Opened { ticket, size } = answer else {
            return Err(self.nonsense());
        };
        Ok((
            Arc::new(Remote {
                guest: self,
                name,
                size: size.into(),
            }),
            ticket,
        ))
    }
}

impl Remote {
    async fn call(&self, call: DeviceCall, data: Bytes) -> Result<(Answer, Bytes)> {
        self.guest.call(Call::Device(call), data).await
    }

    async fn ask(&self, call: DeviceCall) -> Result<Answer> {
        Ok(self.call(call, Bytes::new()).await?.0)
    }

    async fn read_part(&self, at: Address, len: usize) -> Result<Bytes> {
        match self
            .call(DeviceCall::Read((at.0, len as u64)), Bytes::new())
            .await?
        {
            (_, data) if data.len() == len => Ok(data),
            _ => Err(self.guest.nonsense()),
        }
    }

    async fn write_in_parts(&self, at: Address, data: Bytes, from_reserve: bool) -> Result<()> {
        Extent::new(at, data.len() as u64).check_within(self.size())?;
        let write = |start: usize| {
            let part = data.slice(start..data.len().min(start + LONGEST_TRANSFER));
            let call = DeviceCall::Write {
                at: at.0 + start as u64,
                from_reserve,
            };
            async move { self.call(call, part).await.map(drop) }
        };
        let starts = (0..data.len().max(1)).step_by(LONGEST_TRANSFER);
        parts::run(starts.map(write), PARTS_AT_ONCE).await
    }
}

#[async_trait]
impl BlockDevice for Remote {
    fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        if len <= LONGEST_TRANSFER {
            return self.read_part(at, len).await;
        }
        Extent::new(at, len as u64).check_within(self.size())?;
        let mut all = Vec::with_capacity(len);
        while all.len() < len {
            let part = self.read_part(at + all.len() as u64, LONGEST_TRANSFER.min(len - all.len()));
            all.extend_from_slice(&part.await?);
        }
        Ok(all.into())
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.write_in_parts(at, data, false).await
    }

    fn is_copy_on_write(&self) -> bool {
        true
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.write_in_parts(at, data, true).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.ask(DeviceCall::Discard(run_of(extent)))
            .await
            .map(drop)
    }

    async fn flush(&self) -> Result<()> {
        self.ask(DeviceCall::Flush).await.map(drop)
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        const MOST_WRITES: usize = 4096;
        let data = Vec::from_iter(stages.iter().flatten().map(|(_, data)| &data[..]));
        if data.len() > MOST_WRITES
            || data.iter().map(|it| it.len()).sum::<usize>() > LONGEST_TRANSFER
        {
            return Ok(false);
        }
        let runs = |stage: &Stage| {
            Vec::from_iter(stage.iter().map(|(at, data)| (at.0, data.len() as u64)))
        };
        let call = DeviceCall::Stages(stages.iter().map(runs).collect());
        let (answer, _) = self.call(call, data.concat().into()).await?;
        Ok(matches!(answer, Answer::Staged(true)))
    }

    async fn grow(&self, size: u64) -> Result<()> {
        let Answer::Size(size) = self.ask(DeviceCall::Grow(size)).await? else {
            return Err(self.guest.nonsense());
        };
        self.size.fetch_max(size, Relaxed);
        Ok(())
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        match self.ask(DeviceCall::NextData(run_of(within))).await? {
            Answer::NextData(run) => Ok(run.map(extent_of)),
            _ => Err(self.guest.nonsense()),
        }
    }

    async fn space(&self) -> Option<Space> {
        let Answer::Space(Some((free, runs_out, storage))) =
            self.ask(DeviceCall::Space).await.ok()?
        else {
            return None;
        };
        Some(Space::new(
            if runs_out { u64::MAX } else { 0 },
            free,
            storage,
        ))
    }

    async fn close(&self) -> Result<()> {
        self.guest.call(Call::Close, Bytes::new()).await.map(drop)
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
