//! Makes arrays and blank members. Nothing is written until every member has passed every check.

use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::{Address, ArrayError, Device, Error, Result};
use jbod_member::Role;
use jbod_member::start_up::await_server;

use super::label::{ArrayId, Entry, Epoch, Label, Layout, MAX_AREA, MemberId};
use super::pages::{extent, is_blank, read_pages};
use super::regions::MAX_REGIONS;
use super::store::{self, Found};
use super::{Kind, PAGE, Plan};

const MIN_REGION: u64 = 64 << 10;
/// Members from this size on get the largest label area, which puts their data at 1 MiB.
const ROOMY: u64 = 64 << 20;
/// A member and its replacement are both listed for a while.
pub(super) const SPARE_ENTRIES: usize = 2;

/// The first label of an array over members of these names and sizes.
pub(super) fn plan(kind: Kind, members: &[(String, u64)], region: Option<u64>) -> Result<Label> {
    let sizes = || members.iter().map(|(_, size)| size / PAGE * PAGE);
    let smallest = sizes().min().unwrap_or(0);
    let bound = match kind {
        Kind::Mirror => smallest,
        Kind::Linear => sizes().fold(0, u64::saturating_add),
    };
    let least_region = bound
        .div_ceil(MAX_REGIONS)
        .max(region.unwrap_or(MIN_REGION));
    let mut layout = Layout {
        id: ArrayId::new(),
        kind,
        size: bound,
        area: MAX_AREA,
        region_shift: least_region.next_power_of_two().ilog2() as u8,
    };
    if smallest < ROOMY {
        let longest = layout.longest_label(members.len() + SPARE_ENTRIES);
        layout.area = (longest + PAGE).next_power_of_two();
    }
    for (member, size) in members {
        check_size(member, *size, layout.origin() + PAGE)?;
    }
    let epoch = Epoch::new();
    let entry = |((name, _), size): (&(String, u64), u64)| Entry {
        id: MemberId::new(),
        name: name.clone(),
        size: if kind == Kind::Mirror { smallest } else { size } - layout.origin(),
        replaces: None,
        seen: epoch,
        offered: epoch,
        events: 1,
        behind: None,
    };
    let entries: Vec<Entry> = members.iter().zip(sizes()).map(entry).collect();
    layout.size = match kind {
        Kind::Mirror => entries[0].size,
        Kind::Linear => entries.iter().map(|e| e.size).fold(0, u64::saturating_add),
    };
    Ok(Label {
        layout,
        events: 1,
        owner: entries[0].id,
        epoch,
        entries,
        intent: layout.no_regions(),
    })
}

pub(super) fn check_size(member: &str, size: u64, needed: u64) -> Result<()> {
    if size >= needed {
        return Ok(());
    }
    Err(Error::from(ArrayError::TooSmall {
        member: member.into(),
        size,
        needed,
    }))
}

/// Fails if erasing the device would lose anything.
pub async fn refuse_data(device: &Device) -> Result<()> {
    let what = match store::read(device).await {
        Err(Error::Array(ArrayError::PoolMember { .. })) => {
            "a member of a pool (`jbodadm pool attach POOL MEMBER` opens it)".into()
        }
        Err(error) => return Err(error),
        Ok(Found::Label(stored)) => format!("a member of {}", stored.label.array_name()),
        _ if is_blank(&**device).await? => return Ok(()),
        _ => "data".into(),
    };
    let member = device.to_string();
    Err(ArrayError::HoldsData { member, what }.into())
}

/// Makes the device all zeros, durably. The label goes first, so that it never describes a member
/// that is half erased.
pub async fn erase(device: &Device) -> Result<()> {
    let label_end = match store::read(device).await {
        Ok(Found::Label(stored)) => stored.label.layout.origin(),
        _ => 2 * MAX_AREA,
    };
    for end in [label_end.min(device.size()), device.size()] {
        device.discard(extent(&(0..end))).await?;
        device.flush().await?;
    }
    Ok(())
}

/// Takes the disk space that a member's labels may grow into, so that they can still be written
/// when its disk is full. It changes no byte, but no label may be written meanwhile.
pub(super) async fn reserve(device: &Device, layout: &Layout, members: usize) -> Result<()> {
    let len = layout
        .longest_label(members + SPARE_ENTRIES)
        .next_multiple_of(PAGE);
    for start in [0, layout.area] {
        let range = start..start + len.min(layout.area - PAGE);
        let pages = read_pages(&**device, range).await?.into_iter();
        let zeros = || Bytes::from_static(&[0; PAGE as usize]);
        let pages: Vec<_> = pages.map(|page| page.unwrap_or_else(zeros)).collect();
        device.write(Address(start), pages.concat().into()).await?;
    }
    Ok(())
}

/// Connects to every member as its writer.
async fn connect_all(plan: &Plan) -> Result<Vec<Device>> {
    let mut devices: Vec<Device> = Vec::new();
    for place in &plan.places {
        let connector = place.connector(Role::Writer)?;
        let refusal = match await_server(None, || connector.connect()).await {
            Ok(device) => {
                devices.push(device);
                continue;
            }
            Err(error) => error,
        };
        // If closing one of ours frees it, the writer in the way was this one, by another name.
        for device in devices {
            device.close().await?;
            if matches!(refusal, Error::Busy { .. })
                && let Ok(again) = place.connector(Role::Writer)?.connect().await
            {
                again.close().await?;
                let (first, second) = (device.to_string(), place.to_string());
                return Err(ArrayError::NamedTwice { first, second }.into());
            }
        }
        return Err(refusal);
    }
    Ok(devices)
}

/// Labels the members as a new array of zeros, and returns its size.
pub async fn create(plan: &Plan, force: bool) -> Result<u64> {
    plan.check_names()?;
    let devices = connect_all(plan).await?;
    let labelled = label_all(plan, &devices, force).await;
    let closed = try_join_all(devices.iter().map(|device| device.close())).await;
    labelled.and_then(|size| closed.map(|_| size))
}

/// Fails if the devices that have labels are all the members of one array of this kind.
async fn refuse_existing(array: &Plan, devices: &[Device]) -> Result<()> {
    let found = try_join_all(devices.iter().map(store::read)).await?;
    let (mut members, mut extra) = (Vec::new(), None);
    for (place, found) in array.places.iter().zip(&found) {
        match found {
            Found::Label(stored) => members.push((place, &stored.label)),
            _ => extra = extra.or(Some(place)),
        }
    }
    let Some((_, first)) = members.first() else {
        return Ok(());
    };
    let is_whole = first.layout.kind == array.kind
        && first.entries.len() == members.len()
        && members
            .iter()
            .all(|(_, own)| own.layout.is_same_array(&first.layout));
    let volume = array.kind.name_of(members.iter().map(|(place, _)| place));
    match extra {
        None if is_whole => Err(ArrayError::Exists { volume }.into()),
        Some(extra) if is_whole && array.kind == Kind::Mirror => {
            let member = extra.to_string();
            Err(ArrayError::ExistsWithout { volume, member }.into())
        }
        _ => Ok(()),
    }
}

async fn label_all(array: &Plan, devices: &[Device], force: bool) -> Result<u64> {
    let names = array.places.iter().map(|place| place.stored_name());
    let members: Vec<_> = names.zip(devices.iter().map(|d| d.size())).collect();
    let label = plan(array.kind, &members, array.tuning.region)?;
    if !force {
        refuse_existing(array, devices).await?;
        try_join_all(devices.iter().map(refuse_data)).await?;
    }
    try_join_all(devices.iter().map(erase)).await?;
    for (device, entry) in devices.iter().zip(&label.entries) {
        let owner = entry.id;
        let own = Label {
            owner,
            ..label.clone()
        };
        reserve(device, &label.layout, devices.len()).await?;
        store::write(device, &own, &mut 0).await?;
    }
    Ok(label.layout.size)
}
