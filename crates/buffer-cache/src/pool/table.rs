//! Everything under the pool's lock. A key has at most one entry: a buffer, or a load under way.

use std::collections::hash_map;
use std::hash::Hash;
use std::ops::RangeInclusive;

use bytes::Bytes;
use rustc_hash::FxHashMap;
use tokio::sync::oneshot;

use super::space::{Line, Space};
use super::{Admission, Budget, Class, Counters, Key};
use crate::Policy;
use crate::list::{List, Slab, Slot};

/// Never used twice, so that a policy cannot take one device's blocks for another's.
pub type DeviceId = u64;

/// Tells a load from later loads of the same key.
pub type Ticket = u64;

/// A key in the whole pool.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Name(pub DeviceId, pub Key);

struct Entry {
    name: Name,
    state: State,
}

enum State {
    Loading(Ticket, Vec<oneshot::Sender<Bytes>>),
    Held(Held),
}

struct Held {
    data: Bytes,
    line: Line,
    place: Slot,
    referenced: bool,
    last_use: u64,
}

struct Device {
    home: Line,
    /// The entries of each object that has any.
    objects: FxHashMap<u64, List>,
    counters: Counters,
}

pub struct Table {
    entries: Slab<Entry>,
    index: FxHashMap<Name, Slot>,
    devices: FxHashMap<DeviceId, Device>,
    space: Space,
    serial: u64,
}

fn attached(devices: &mut FxHashMap<DeviceId, Device>, id: DeviceId) -> &mut Device {
    let device = devices.get_mut(&id);
    device.expect("a device stays attached while it has a handle")
}

/// Gives back the memory of a map that has lost most of its entries.
fn trim<K: Hash + Eq, V>(map: &mut FxHashMap<K, V>) {
    if map.capacity() > 1024 + 8 * map.len() {
        map.shrink_to(2 * map.len());
    }
}

impl Table {
    pub fn new(budget: Budget, policy: Policy) -> Self {
        Self {
            entries: Slab::default(),
            index: FxHashMap::default(),
            devices: FxHashMap::default(),
            space: Space::new(budget, policy),
            serial: 0,
        }
    }

    pub fn attach(&mut self, class: Class) -> DeviceId {
        self.serial += 1;
        let device = Device {
            home: match class {
                Class::Content => Line::Content,
                Class::Metadata => Line::Metadata,
            },
            objects: FxHashMap::default(),
            counters: Counters::default(),
        };
        self.devices.insert(self.serial, device);
        self.serial
    }

    pub fn detach(&mut self, device: DeviceId) {
        self.invalidate(device);
        self.devices.remove(&device);
    }

    pub fn counters(&mut self, device: DeviceId) -> &mut Counters {
        &mut attached(&mut self.devices, device).counters
    }

    pub fn used(&self) -> u64 {
        self.space.used(self.vacant())
    }

    pub fn peek(&self, name: Name) -> Option<&Bytes> {
        match &self.entries[*self.index.get(&name)?].state {
            State::Held(held) => Some(&held.data),
            State::Loading(..) => None,
        }
    }

    pub fn hit(&mut self, name: Name) -> Option<Bytes> {
        let data = self.touch(*self.index.get(&name)?)?.data.clone();
        self.counters(name.0).hits += 1;
        Some(data)
    }

    /// Joins the load of `name`, if one is under way.
    pub fn join(&mut self, name: Name) -> Option<oneshot::Receiver<Bytes>> {
        let State::Loading(_, waiters) = &mut self.entries[*self.index.get(&name)?].state else {
            return None;
        };
        let (sender, receiver) = oneshot::channel();
        waiters.push(sender);
        Some(receiver)
    }

    pub fn is_known(&self, name: Name) -> bool {
        self.index.contains_key(&name)
    }

    pub fn holds(&self, device: DeviceId, object: u64) -> bool {
        self.devices[&device].objects.contains_key(&object)
    }

    /// Starts a load of a key that has no entry.
    pub fn claim(&mut self, name: Name) -> Ticket {
        self.serial += 1;
        self.add(name, State::Loading(self.serial, Vec::new()));
        self.serial
    }

    /// Ends a load and returns its waiters, or `None` if a change has overtaken it.
    pub fn release(&mut self, name: Name, ticket: Ticket) -> Option<Vec<oneshot::Sender<Bytes>>> {
        let slot = *self.index.get(&name)?;
        match &mut self.entries[slot].state {
            State::Loading(current, waiters) if *current == ticket => {
                let waiters = std::mem::take(waiters);
                self.discard(slot);
                Some(waiters)
            }
            _ => None,
        }
    }

    /// Keeps `data` under a key that has no entry, if the budget allows.
    pub fn admit(&mut self, name: Name, data: Bytes, admission: Admission) {
        let weight = self.space.weigh(data.len());
        if !self.make_room(weight) {
            return;
        }
        let device = attached(&mut self.devices, name.0);
        device.counters.buffers += 1;
        device.counters.bytes_held += data.len() as u64;
        let line = match admission {
            Admission::DoNotKeep => Line::DoNotKeep,
            Admission::Wanted | Admission::ReadAhead => device.home,
        };
        let slot = self.add(name, State::Loading(0, Vec::new()));
        self.space.share_out(self.vacant());
        self.entries[slot].state = State::Held(Held {
            data,
            line,
            place: self.space.line(line).insert(slot, name, weight, None),
            referenced: admission != Admission::ReadAhead,
            last_use: self.space.clock,
        });
        if line != Line::DoNotKeep {
            self.space.clock = self.space.clock.wrapping_add(weight);
        }
    }

    /// Changes the buffer of `name`, as a reference to it. With no buffer, it ends any load.
    pub fn change(&mut self, name: Name, change: impl FnOnce(&mut Bytes)) -> bool {
        let Some(&slot) = self.index.get(&name) else {
            return false;
        };
        let Some(held) = self.touch(slot) else {
            self.discard(slot);
            return false;
        };
        let before = held.data.len();
        change(&mut held.data);
        let (line, place, after) = (held.line, held.place, held.data.len());
        if after != before {
            let counters = self.counters(name.0);
            counters.bytes_held = counters.bytes_held - before as u64 + after as u64;
            let weight = self.space.weigh(after);
            if self.space.could_hold(weight, self.entries.slots()) {
                self.space.line(line).reweigh(place, weight);
                self.make_room(0);
            } else {
                self.discard(slot);
            }
        }
        true
    }

    /// Moves a buffer to the do-not-keep line, or back from it.
    pub fn set_keep(&mut self, name: Name, keep: bool) {
        let home = attached(&mut self.devices, name.0).home;
        let line = if keep { home } else { Line::DoNotKeep };
        if let Some(&slot) = self.index.get(&name)
            && let State::Held(held) = &mut self.entries[slot].state
            && held.line != line
        {
            let weight = self.space.weigh(held.data.len());
            self.space.line(held.line).remove(held.place);
            held.place = self.space.line(line).insert(slot, name, weight, None);
            held.line = line;
        }
    }

    pub fn remove(&mut self, name: Name) {
        if let Some(&slot) = self.index.get(&name) {
            self.discard(slot);
        }
    }

    /// Visits the range or the object's entries, whichever are fewer.
    pub fn remove_blocks(&mut self, device: DeviceId, object: u64, blocks: RangeInclusive<u64>) {
        let Some(&list) = attached(&mut self.devices, device).objects.get(&object) else {
            return;
        };
        if blocks.end().saturating_sub(*blocks.start()) < u64::from(list.len) {
            return blocks.for_each(|block| self.remove(Name(device, Key { object, block })));
        }
        let inside = |slot: &Slot| blocks.contains(&self.entries[*slot].name.1.block);
        for slot in self.entries.walk(list).filter(inside).collect::<Vec<_>>() {
            self.discard(slot);
        }
    }

    pub fn invalidate(&mut self, device: DeviceId) {
        let objects = attached(&mut self.devices, device).objects.keys();
        for object in objects.copied().collect::<Vec<_>>() {
            self.remove_blocks(device, object, 0..=u64::MAX);
        }
    }

    pub fn dump(&self, device: DeviceId) -> Vec<(Key, u32)> {
        let lines = self.space.lines().iter().rev();
        lines
            .flat_map(|line| line.iter())
            .map(|(&slot, standing)| (self.entries[slot].name, standing.count))
            .filter_map(|(Name(owner, key), count)| (owner == device).then_some((key, count)))
            .collect()
    }

    pub fn reserve(&mut self, device: DeviceId, len: usize) -> bool {
        let weight = self.space.weigh(len);
        let granted = self.make_room(weight);
        if granted {
            self.space.reserved += weight;
            self.counters(device).bytes_dirty += len as u64;
        }
        granted
    }

    pub fn unreserve(&mut self, device: DeviceId, len: usize) {
        self.space.reserved -= self.space.weigh(len);
        self.counters(device).bytes_dirty -= len as u64;
    }

    fn vacant(&self) -> usize {
        self.entries.slots() - self.entries.len()
    }

    /// Evicts until `weight` more fits. It evicts nothing for a weight that never could.
    fn make_room(&mut self, weight: u64) -> bool {
        if !self.space.could_hold(weight, self.entries.slots()) {
            return false;
        }
        while !self.space.has_room(weight, self.vacant()) {
            let victim = self.space.victim(|slot| match &self.entries[slot].state {
                State::Held(held) => held.last_use,
                State::Loading(..) => 0,
            });
            let Some(victim) = victim else { return false };
            self.counters(self.entries[victim].name.0).evictions += 1;
            self.discard(victim);
        }
        true
    }

    fn touch(&mut self, slot: Slot) -> Option<&mut Held> {
        let State::Held(held) = &mut self.entries[slot].state else {
            return None;
        };
        let counted = std::mem::replace(&mut held.referenced, true);
        self.space.line(held.line).touch(held.place, counted);
        held.last_use = self.space.clock;
        Some(held)
    }

    fn add(&mut self, name: Name, state: State) -> Slot {
        let slot = self.entries.insert(Entry { name, state });
        self.index.insert(name, slot);
        let objects = &mut attached(&mut self.devices, name.0).objects;
        let list = objects.entry(name.1.object).or_default();
        self.entries.link_newest(list, slot);
        slot
    }

    /// Removes an entry. The waiters of a load wake with nothing.
    fn discard(&mut self, slot: Slot) {
        let name = self.entries[slot].name;
        self.index.remove(&name);
        let device = attached(&mut self.devices, name.0);
        if let hash_map::Entry::Occupied(mut list) = device.objects.entry(name.1.object) {
            self.entries.unlink(list.get_mut(), slot);
            if list.get().len == 0 {
                list.remove();
            }
        }
        trim(&mut self.index);
        trim(&mut device.objects);
        if let State::Held(held) = self.entries.remove(slot).state {
            self.space.line(held.line).remove(held.place);
            device.counters.buffers -= 1;
            device.counters.bytes_held -= held.data.len() as u64;
        }
    }
}
