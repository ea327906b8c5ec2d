//! Keeps two copies of a label on a member, so that one is whole whenever power fails.

use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::{Address, ArrayError, Device, Error, Result};

use super::PAGE;
use super::label::{Flaw, Label, MAX_AREA, MIN_AREA, VERSION};

/// What the start of a device holds.
pub(super) enum Found {
    Label(Box<Stored>),
    NoLabel,
    /// There may have been a label, but no copy of it can be read.
    Unreadable,
}

#[derive(Clone)]
pub(super) struct Stored {
    pub label: Label,
    /// The copy that may be overwritten first, because the other one holds `label`.
    pub spare: usize,
}

async fn read_copy(device: &Device, at: u64) -> Result<Result<Label, Flaw>> {
    let room = device.size().saturating_sub(at);
    if room < PAGE {
        return Ok(Err(Flaw::NoMagic));
    }
    let bytes = async {
        let page = device.read(Address(at), PAGE as usize).await?;
        match Label::claimed_len(&page) {
            Some(len) if len > PAGE && len <= room => device.read(Address(at), len as usize).await,
            _ => Ok(page),
        }
    };
    match bytes.await {
        Ok(bytes) => Ok(Label::decode(&bytes)),
        Err(Error::Damaged { .. }) => Ok(Err(Flaw::Damaged)),
        Err(error) => Err(error),
    }
}

/// Reads both copies of the label. Without the first, the second is sought wherever it can be.
pub(super) async fn read_copies(device: &Device) -> Result<[Result<Label, Flaw>; 2]> {
    let first = read_copy(device, 0).await?;
    let areas: Vec<u64> = match &first {
        Ok(label) => vec![label.layout.area],
        Err(_) => (MIN_AREA.ilog2()..=MAX_AREA.ilog2())
            .map(|n| 1 << n)
            .collect(),
    };
    let seconds = try_join_all(areas.iter().map(|&at| read_copy(device, at))).await?;
    let second = seconds
        .into_iter()
        .zip(areas)
        .find(|(copy, at)| match copy {
            Ok(label) => label.layout.area == *at,
            Err(flaw) => matches!(flaw, Flaw::Newer { .. }),
        });
    Ok([first, second.map_or(Err(Flaw::NoMagic), |(copy, _)| copy)])
}

/// Reads the newest whole copy of the label.
pub(super) async fn read(device: &Device) -> Result<Found> {
    let copies = read_copies(device).await?;
    let none_whole = copies.iter().all(Result::is_err);
    if let [Err(Flaw::Pool { .. }), _] = copies {
        let member = device.to_string();
        return Err(ArrayError::PoolMember { member }.into());
    }
    for copy in &copies {
        if let Err(Flaw::Newer { version, intact }) = *copy
            && (intact || none_whole)
        {
            return Err(Error::from(ArrayError::NewerVersion {
                member: device.to_string(),
                found: version,
                known: VERSION,
            }));
        }
    }
    let (label, spare) = match copies {
        [Ok(first), Ok(second)] if second.events > first.events => (second, 0),
        [Ok(first), _] => (first, 1),
        [_, Ok(second)] => (second, 0),
        [Err(Flaw::NoMagic), _] => return Ok(Found::NoLabel),
        _ => return Ok(Found::Unreadable),
    };
    Ok(Found::Label(Box::new(Stored { label, spare })))
}

/// Makes `label` durable in the spare copy, and then writes the other one, which becomes the spare.
///
/// That second write needs no flush of its own: the next flush of data carries it, so any data
/// that has been flushed is described by two copies.
pub(super) async fn write(device: &Device, label: &Label, spare: &mut usize) -> Result<()> {
    let bytes = Bytes::from(label.encode());
    let place = |copy: usize| Address(copy as u64 * label.layout.area);
    device.write(place(*spare), bytes.clone()).await?;
    device.flush().await?;
    *spare = 1 - *spare;
    device.write(place(*spare), bytes).await
}

/// Fails if the device is a member of an array or a pool, and so no volume of its own. One that is
/// reached over NBD may still be opened for an export.
pub async fn refuse_member(device: &Device, for_export: bool) -> Result<()> {
    // A plain volume may hold anything further on, even the image of a member.
    match read_copy(device, 0).await? {
        Err(Flaw::NoMagic) => return Ok(()),
        Err(Flaw::Pool { is_over_nbd: true }) if for_export => return Ok(()),
        _ => {}
    }
    let is_served = |label: &Label| {
        let owner = label.entry(label.owner);
        owner.is_some_and(|owner| owner.name.starts_with("nbd://"))
    };
    match read(device).await? {
        Found::Label(stored) if for_export && is_served(&stored.label) => Ok(()),
        Found::Label(stored) => Err(Error::from(ArrayError::LoneMember {
            member: device.to_string(),
            array: stored.label.array_name(),
        })),
        Found::NoLabel | Found::Unreadable => Ok(()),
    }
}
