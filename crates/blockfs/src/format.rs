//! Recognises what a device holds, from its two ends.

use jbod_device::{Address, Device};

use crate::engine::io;
use crate::layout::block::{BLOCK, BLOCK_SIZE, BlockNo};
use crate::layout::superblock::{Condition, Superblock, Unusable};
use crate::spare::Front;
use crate::{Error, Result};

/// A device is blank if this many bytes at each end are zero.
const BLANK_ENDS: u64 = 1 << 20;

/// What a device holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Probe {
    /// Its first and last MiB are zero, and no file system between them can be repaired.
    Blank,
    /// A [`mkfs`](crate::mkfs) that was interrupted. Nothing is lost by running it again.
    Unfinished,
    /// A file system that this program can open.
    Ours,
    /// A file system whose superblock is damaged, or whose repair was interrupted.
    Damaged,
    /// A file system of a later version.
    Newer {
        /// The version of its format.
        version: u32,
    },
    /// Something else.
    Foreign,
}

/// What the two copies of the superblock say.
pub(crate) enum Found {
    First(Superblock),
    /// Only the spare copy is usable.
    Spare(Superblock),
    Neither(Unusable),
}

impl Found {
    /// Looks at block 0 alone.
    pub async fn first(device: &Device) -> Result<Self> {
        if device.size() < BLOCK {
            return Ok(Self::Neither(Unusable::Foreign));
        }
        let first = read_copy(device, BlockNo(0)).await?;
        Ok(first.map_or_else(Self::Neither, Self::First))
    }

    /// Searches for the spare if need be, which can take reading all of the device.
    pub async fn either(device: &Device) -> Result<Self> {
        let first = Self::first(device).await?;
        if !first.needs_spare() {
            return Ok(first);
        }
        let spare = Front::read(device).await?.find_spare().await?;
        Ok(spare.map_or(first, Self::Spare))
    }

    /// Whether block 0 is unusable, and a search for the spare is worth while.
    pub async fn suggests_spare(&self, device: &Device) -> Result<bool> {
        Ok(self.needs_spare() && Front::read(device).await?.suggests_file_system())
    }

    fn needs_spare(&self) -> bool {
        match self {
            Self::Neither(Unusable::Newer { intact, .. }) => !intact,
            found => matches!(found, Self::Neither(_)),
        }
    }

    /// The best copy, if it describes a whole file system that fits the device.
    pub fn usable(&self, device: &Device) -> Result<Superblock> {
        let name = device.to_string();
        match *self {
            Self::First(superblock) | Self::Spare(superblock) => {
                if superblock.condition == Condition::Formatting {
                    return Err(Error::NotFormatted { device: name });
                }
                if superblock.identity.geometry.blocks > device.size() / BLOCK {
                    return Err(too_small(device, superblock.identity.geometry.blocks));
                }
                Ok(superblock)
            }
            Self::Neither(Unusable::Foreign) => Err(Error::NotFormatted { device: name }),
            Self::Neither(Unusable::Damaged) => Err(Error::NoSuperblock { device: name }),
            Self::Neither(Unusable::Newer { version, .. }) => Err(Error::Newer {
                device: name,
                version,
            }),
        }
    }
}

pub(crate) async fn read_copy(
    device: &Device,
    at: BlockNo,
) -> Result<Result<Superblock, Unusable>> {
    let stored = io::read_if_intact(device, at.address(), BLOCK_SIZE).await?;
    Ok(stored.map_or(Err(Unusable::Damaged), |stored| Superblock::decode(&stored)))
}

pub(crate) fn too_small(device: &Device, blocks: u64) -> Error {
    Error::TooSmall {
        device: device.to_string(),
        size: device.size(),
        needed: blocks * BLOCK,
    }
}

/// Says what `device` holds, without writing to it.
pub async fn probe(device: &Device) -> Result<Probe> {
    let found = Found::first(device).await?;
    Ok(match found {
        Found::First(superblock) => match superblock.condition {
            Condition::Formatting => Probe::Unfinished,
            Condition::Clean | Condition::InUse => Probe::Ours,
            Condition::Repairing => Probe::Damaged,
        },
        Found::Spare(_) | Found::Neither(Unusable::Damaged) => Probe::Damaged,
        Found::Neither(Unusable::Foreign) if is_blank(device).await? => {
            // An image that was imported into a larger volume has its spare further in.
            match Front::read(device).await?.find_spare().await {
                Ok(Some(spare)) if spare.identity.geometry.blocks * BLOCK <= device.size() => {
                    Probe::Damaged
                }
                Ok(_) | Err(Error::NoSuperblock { .. } | Error::Overwritten { .. }) => Probe::Blank,
                Err(error) => return Err(error),
            }
        }
        _ if found.suggests_spare(device).await? => Probe::Damaged,
        Found::Neither(Unusable::Newer { version, .. }) => Probe::Newer { version },
        Found::Neither(Unusable::Foreign) => Probe::Foreign,
    })
}

async fn is_blank(device: &Device) -> Result<bool> {
    let head = device.size().min(BLANK_ENDS);
    let tail = (device.size() - head).min(BLANK_ENDS);
    for (at, len) in [(0, head), (device.size() - tail, tail)] {
        let bytes = io::read_if_intact(device, Address(at), len as usize).await?;
        if bytes.is_none_or(|bytes| bytes.iter().any(|&byte| byte != 0)) {
            return Ok(false);
        }
    }
    Ok(true)
}
