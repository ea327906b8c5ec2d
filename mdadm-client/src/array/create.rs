//! Makes arrays and blank members. Nothing is written until every member has passed every check.

use bytes::Bytes;
use futures_util::future::try_join_all;

use super::label::{ArrayId, Entry, Epoch, Label, Layout, MAX_AREA, MemberId};
use super::pages::{extent, is_blank};
use super::regions::MAX_REGIONS;
use super::store::{self, Found};
use super::{ArrayError, Kind, PAGE, Plan};
use crate::member::Role;
use crate::member::start_up::await_server;
use crate::{Address, Device, Error, Result};

const MIN_REGION: u64 = 64 << 10;
/// Members from this size on get the largest label area, which puts their data at 1 MiB.
const ROOMY: u64 = 64 << 20;
/// A member and its replacement are both listed for a while.
const SPARE_ENTRIES: usize = 2;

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
pub(crate) async fn refuse_data(device: &Device) -> Result<()> {
    let what = match store::read(device).await? {
        Found::Label(stored) => format!("a member of {}", stored.label.array_name()),
        _ if is_blank(&**device).await? => return Ok(()),
        _ => "data".into(),
    };
    let member = device.to_string();
    Err(ArrayError::HoldsData { member, what }.into())
}

/// Makes the device all zeros, durably. The label goes first, so that it never describes a member
/// that is half erased.
pub(crate) async fn erase(device: &Device) -> Result<()> {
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

/// Takes the disk space that an erased member's labels may grow into, so that they can still be
/// written when its disk is full.
pub(super) async fn reserve(device: &Device, layout: &Layout, members: usize) -> Result<()> {
    let len = layout
        .longest_label(members + SPARE_ENTRIES)
        .next_multiple_of(PAGE);
    let zeros = Bytes::from(vec![0; len.min(layout.area - PAGE) as usize]);
    for at in [0, layout.area] {
        device.write(Address(at), zeros.clone()).await?;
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
pub(crate) async fn create(plan: &Plan, force: bool) -> Result<u64> {
    plan.check_names()?;
    let devices = connect_all(plan).await?;
    let labelled = label_all(plan, &devices, force).await;
    let closed = try_join_all(devices.iter().map(|device| device.close())).await;
    labelled.and_then(|size| closed.map(|_| size))
}

/// Whether the devices are all the members of one array of this kind.
async fn form_an_array(kind: Kind, devices: &[Device]) -> Result<bool> {
    let found = try_join_all(devices.iter().map(store::read)).await?;
    let Some(Found::Label(first)) = found.first() else {
        return Ok(false);
    };
    let Label {
        layout, entries, ..
    } = &first.label;
    let belongs = |found: &Found| matches!(found, Found::Label(own) if own.label.layout == *layout);
    Ok(layout.kind == kind && entries.len() == found.len() && found.iter().all(belongs))
}

async fn label_all(array: &Plan, devices: &[Device], force: bool) -> Result<u64> {
    let names = array.places.iter().map(|place| place.stored_name());
    let members: Vec<_> = names.zip(devices.iter().map(|d| d.size())).collect();
    let label = plan(array.kind, &members, array.tuning.region)?;
    if !force {
        if form_an_array(array.kind, devices).await? {
            let volume = array.to_string();
            return Err(ArrayError::Exists { volume }.into());
        }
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
