//! A member, and the task that keeps it connected. Only a member with our own label is attached.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use jbod_device::{Address, Connector, Device, Error, Result, Space, parts};
use jbod_member::Role;
use rangemap::RangeSet;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::{Shared, State, Store, TICK};
use crate::ids::MemberId;
use crate::label::{Found, Listing, ORIGIN, Stamp, signature};
use crate::segment::{Standing, extent_of};
use crate::{Medium, PoolError, Tuning};

/// So that the sizes of all members add up.
const LARGEST: u64 = 1 << 56;
const DISCARDS_AT_ONCE: usize = 16;
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
/// Of the disk under a sparse member, this much is left for its labels and for others.
const DISK_MARGIN: u64 = 8 << 20;

pub struct Member {
    pub address: String,
    pub medium: Medium,
    pub size: u64,
    pub leaving: bool,
    /// No round of labels has listed it yet, so after a crash nobody might know what it holds.
    pub(super) joining: bool,
    /// The pool was told to open without it, so what only it holds may be given up.
    pub excused: bool,
    pub(super) offered: Stamp,
    /// The copy of its label to write first.
    pub(super) spare: usize,
    pub(super) connection: Result<Connection>,
    lost: Arc<Notify>,
    slots: RangeSet<u64>,
    /// The bytes that lanes can take, and those of them that none has.
    capacity: u64,
    pub unallocated: u64,
    pub live: u64,
    /// What the disk under a sparse member lets its lanes take.
    disk_limit: u64,
}

#[derive(Clone)]
pub struct Connection {
    pub device: Device,
    /// A write counts as flushed only if the same connection has done both.
    pub serial: u64,
}

/// A member that has been reached, and whose label is in order.
pub struct Reached {
    pub connector: Arc<dyn Connector>,
    pub device: Device,
    pub spare: usize,
}

impl Member {
    pub fn new(listing: &Listing, medium: Medium, tuning: &Tuning, why: Error) -> Self {
        let mut member = Self {
            address: listing.address.clone(),
            medium,
            size: ORIGIN,
            leaving: listing.leaving,
            joining: false,
            excused: false,
            offered: listing.offered,
            spare: 0,
            connection: Err(why),
            lost: Arc::default(),
            slots: RangeSet::new(),
            capacity: 0,
            unallocated: 0,
            live: 0,
            disk_limit: u64::MAX,
        };
        member.grow_to(listing.size, tuning);
        member
    }

    fn grow_to(&mut self, size: u64, tuning: &Tuning) {
        let size = size.min(LARGEST);
        let room = size.saturating_sub(ORIGIN);
        let capacity = room - room % u64::from(tuning.shortest_lane);
        if capacity > self.capacity {
            self.give_back(ORIGIN + self.capacity..ORIGIN + capacity);
            self.capacity = capacity;
        }
        self.size = self.size.max(size);
    }

    pub fn is_attached(&self) -> bool {
        self.connection.is_ok()
    }

    pub fn problem(&self) -> Option<&Error> {
        self.connection.as_ref().err()
    }

    pub fn device(&self) -> Option<Device> {
        Some(self.connection.as_ref().ok()?.device.clone())
    }

    pub fn usable(&self) -> u64 {
        self.capacity.min(self.disk_limit)
    }

    pub fn allocated(&self) -> u64 {
        self.capacity.saturating_sub(self.unallocated)
    }

    /// Whether what is stored on it may stay there, and be added to.
    pub fn is_staying(&self) -> bool {
        self.is_attached() && !self.leaving
    }

    pub fn free(&self) -> u64 {
        self.usable().saturating_sub(self.allocated())
    }

    /// Where lanes of this length could start.
    pub(super) fn slots(&self, length: u64) -> impl Iterator<Item = u64> {
        let starts = move |run: &Range<u64>| {
            let start = run.start;
            (0..(run.end - start) / length).map(move |number| start + number * length)
        };
        self.slots.iter().flat_map(starts)
    }

    pub(super) fn take(&mut self, slot: Range<u64>) {
        let shared = |run: &Range<u64>| run.end.min(slot.end) - run.start.max(slot.start);
        self.unallocated -= self.slots.overlapping(&slot).map(shared).sum::<u64>();
        self.slots.remove(slot);
    }

    fn give_back(&mut self, slot: Range<u64>) {
        self.unallocated += slot.end - slot.start;
        self.slots.insert(slot);
    }

    pub fn listing(&self, id: MemberId) -> Listing {
        Listing {
            id,
            address: self.address.clone(),
            size: self.size,
            leaving: self.leaving,
            offered: self.offered,
            allocated: self.allocated(),
        }
    }
}

impl State {
    pub(super) fn connection(&self, member: MemberId) -> Option<&Connection> {
        self.members.get(&member)?.connection.as_ref().ok()
    }
}

impl Store {
    /// Tells everybody that members have come, gone or changed their part.
    pub fn regroup(&self, state: &mut State) {
        (state.membership, state.spread) = (state.membership + 1, usize::MAX);
        state.measure(&self.options.tuning);
        self.flusher.notify_one();
        self.progress.notify_waiters();
    }

    /// Stops using a connection that has failed, unless a newer one has taken its place.
    pub(super) fn detach(&self, id: MemberId, serial: u64, why: Error) {
        let state = &mut *self.state.lock();
        let is_current = state.connection(id).is_some_and(|it| it.serial == serial);
        // One whose disk is full can still be read, and is kept if the pool cannot go on without it.
        if matches!(why, Error::NoSpace { .. })
            && state.away() >= state.settings.redundancy.parity()
        {
            state.trouble = Some(why);
            return;
        }
        if let Some(member) = state.members.get_mut(&id).filter(|_| is_current) {
            tracing::warn!("pool:{} has lost a member: {why}", self.name);
            member.connection = Err(why);
            member.lost.notify_one();
            self.regroup(state);
        }
    }

    /// Starts to use a member, and has the label sent to it.
    pub(super) fn attach(&self, state: &mut State, id: MemberId, reached: &Reached) {
        let serial = state.membership;
        if let Some(member) = state.members.get_mut(&id) {
            let device = reached.device.clone();
            member.grow_to(device.size(), &self.options.tuning);
            (member.spare, member.excused) = (reached.spare, false);
            member.connection = Ok(Connection { device, serial });
            state.labels.take();
            self.regroup(state);
        }
    }

    /// Keeps a member connected for as long as it is one.
    pub fn supervise(self: &Shared, id: MemberId, mut connector: Option<Arc<dyn Connector>>) {
        let store = self.clone();
        self.spawn(async move {
            let mut pause = Duration::ZERO;
            loop {
                let look = |it: &Member| (it.connection.clone().ok(), it.lost.clone(), it.medium);
                let Some((connection, lost, medium)) =
                    store.state.lock().members.get(&id).map(look)
                else {
                    return;
                };
                // The pause stays long for a member that fails as soon as it is written to.
                let Some(Connection { device, serial }) = connection else {
                    sleep(pause).await;
                    pause = (pause * 2).clamp(SHORTEST_PAUSE, TICK);
                    store.reconnect(id, &mut connector).await;
                    continue;
                };
                if timeout(TICK, lost.notified()).await.is_err() && medium != Medium::Bucket {
                    pause /= 2;
                    match device.read(Address(0), 1).await {
                        Ok(_) | Err(Error::Damaged { .. }) => {}
                        Err(why) => store.detach(id, serial, why),
                    }
                }
            }
        });
    }

    async fn reconnect(&self, id: MemberId, connector: &mut Option<Arc<dyn Connector>>) {
        let outcome = self.reach(id, connector).await;
        let state = &mut *self.state.lock();
        match (outcome, state.members.get_mut(&id)) {
            (Ok(reached), Some(member)) => {
                tracing::info!("pool:{}: {} is back", self.name, member.address);
                self.attach(state, id, &reached);
            }
            (Err(why), Some(member)) => member.connection = Err(why),
            (_, None) => {}
        }
    }

    async fn reach(&self, id: MemberId, kept: &mut Option<Arc<dyn Connector>>) -> Result<Reached> {
        let address = (self.state.lock().members.get(&id)).map(|it| it.address.clone());
        let (address, host) = (address.ok_or_else(|| self.closed())?, &self.options.host);
        let connector = match kept {
            Some(connector) => connector.clone(),
            None => {
                // A new grant would fence its writer, so we first see that it is still ours.
                let observed = host.connector(&address, Role::Observer)?.connect().await?;
                let found = Found::read(&observed).await;
                let _ = observed.close().await;
                self.examine(id, &address, &found?)?;
                kept.insert(host.connector(&address, Role::Writer)?).clone()
            }
        };
        let forget = |kept: &mut Option<_>, why: &Error| {
            if matches!(
                why,
                Error::Fenced { .. } | Error::Swapped { .. } | Error::Pool(_)
            ) {
                *kept = None;
            }
        };
        let device = match connector.connect().await {
            // Whether another writer has used the pool, or only tried to, is for its label to say.
            Err(Error::Fenced { device }) => {
                *kept = None;
                let holder = "another process has had it".into();
                return Err(Error::Busy { device, holder });
            }
            connected => connected.inspect_err(|why| forget(kept, why))?,
        };
        let prepare = async {
            let found = Found::read_flushed(&device).await?;
            let spare = self.examine(id, &address, &found)?;
            self.tidy(id, &device, &found).await.map(|()| spare)
        };
        match prepare.await {
            Ok(spare) => Ok(Reached {
                connector,
                device,
                spare,
            }),
            Err(why) => {
                forget(kept, &why);
                if kept.is_none() {
                    let _ = device.close().await;
                }
                Err(why)
            }
        }
    }

    /// The spare copy of its label, if that label is one that we have or could have written.
    fn examine(&self, id: MemberId, address: &str, found: &Found) -> Result<usize> {
        let (pool, member) = (self.name.clone(), address.to_owned());
        let Some(opened) = found
            .open(&self.codec, self.id)
            .filter(|it| it.member == id)
        else {
            return Err(PoolError::Foreign { pool, member }.into());
        };
        let state = &mut *self.state.lock();
        let ours = state.label();
        let diverged = ours.has_diverged_from(id, &opened.label);
        // Whoever has begun a later epoch may have left a label of it on some other member.
        let is_promised =
            opened.label.stamp.epoch == ours.stamp.epoch && opened.label.promised > ours.promised;
        let is_newer = opened.label.stamp > ours.stamp || is_promised;
        if is_newer && !state.has_quorum() {
            return Err(Error::Fenced { device: member });
        }
        if diverged || is_newer {
            let others = "the other members".into();
            return Err(PoolError::Diverged {
                pool,
                member,
                others,
            }
            .into());
        }
        state.promised = state.promised.max(opened.label.promised);
        Ok(opened.spare)
    }

    /// Mends a member's signature, and discards whatever no segment takes. Nothing may be
    /// allocated on it meanwhile.
    pub async fn tidy(&self, id: MemberId, device: &Device, found: &Found) -> Result<()> {
        let Some(medium) = self.state.lock().members.get(&id).map(|it| it.medium) else {
            return Ok(());
        };
        if found.first_page != signature(medium) {
            device.write(Address(0), signature(medium)).await?;
        }
        // Segments that are released meanwhile do not reach a member that is not yet attached.
        let mut done = RangeSet::new();
        loop {
            let slots = self
                .state
                .lock()
                .members
                .get(&id)
                .map(|it| it.slots.clone());
            let mut due = slots.unwrap_or_default();
            done.iter().for_each(|slot| due.remove(Range::clone(slot)));
            if due.is_empty() {
                return Ok(());
            }
            done.extend(due.iter().cloned());
            let discards = due.into_iter().map(|slot| async move {
                match device.next_data(extent_of(&slot)).await? {
                    Some(_) => device.discard(extent_of(&slot)).await,
                    None => Ok(()),
                }
            });
            parts::run(discards, DISCARDS_AT_ONCE).await?;
        }
    }

    /// Gives the room of segments that nothing refers to any more back, to the members' disks too.
    pub async fn release(&self, dead: Vec<Standing>) {
        let mut slots = Vec::new();
        for Standing { segment, .. } in &dead {
            slots.extend(
                segment
                    .lanes
                    .iter()
                    .map(|lane| (lane.member, segment.slot(lane))),
            );
        }
        let discards = slots.into_iter().map(|(id, slot)| async move {
            let connection = self.state.lock().connection(id).cloned();
            if let Some(Connection { device, serial }) = connection
                && let Err(why) = device.discard(extent_of(&slot)).await
            {
                self.detach(id, serial, why);
            }
            if let Some(member) = self.state.lock().members.get_mut(&id) {
                member.give_back(slot);
            }
            Ok::<_, Error>(())
        });
        let _ = parts::run(discards, DISCARDS_AT_ONCE).await;
        self.state.lock().measure(&self.options.tuning);
    }

    /// Learns of members that have grown, and how much room the disks under sparse ones have left.
    pub async fn ask_disks(&self) {
        let (devices, written, unflushed) = {
            let state = self.state.lock();
            let devices = state
                .members
                .iter()
                .filter_map(|(id, it)| Some((*id, it.device()?)));
            let unflushed = state.unflushed_bytes / state.room.now.data.max(1);
            (devices.collect::<Vec<_>>(), state.written(), unflushed)
        };
        let spaces = join_all(devices.iter().map(|(_, device)| device.space())).await;
        let state = &mut *self.state.lock();
        let margin = DISK_MARGIN.min(8 * u64::from(self.options.tuning.shortest_lane));
        for ((id, device), space) in devices.iter().zip(&spaces) {
            let Some(member) = state.members.get_mut(id) else {
                continue;
            };
            member.grow_to(device.size(), &self.options.tuning);
            let share = space.and_then(|own| {
                let sharers = spaces
                    .iter()
                    .flatten()
                    .filter(|it| it.storage() == own.storage());
                Space::mirror(&vec![own; sharers.count()])?.limit()
            });
            member.disk_limit = share.map_or(u64::MAX, |free| {
                let written = written.get(id).map_or(0, |it| it.saturating_sub(unflushed));
                written
                    .saturating_add(free - free / 256)
                    .saturating_sub(margin)
            });
        }
        state.measure(&self.options.tuning);
    }
}
