//! The advisory locks on one file. The owner decides by them, and a client keeps a copy of its own
//! to take them again after a restart.

use std::ops::Range;

use rangemap::RangeMap;

use crate::wire::{Lock, LockOwner, Mode};

/// `M` tells one machine from another.
pub struct FileLocks<M>(Vec<Holding<M>>);

struct Holding<M> {
    machine: M,
    owner: LockOwner,
    pid: u32,
    ranges: RangeMap<u64, Mode>,
}

impl<M> Default for FileLocks<M> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<M> Holding<M> {
    fn lock(&self, (range, &mode): (&Range<u64>, &Mode)) -> Lock {
        Lock {
            owner: self.owner,
            mode: Some(mode),
            start: range.start,
            end: range.end,
            pid: self.pid,
        }
    }
}

impl<M: Copy + Eq> FileLocks<M> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each lock that is in the way of `wanted`, whose range must not be empty.
    pub fn conflicts(&self, machine: M, wanted: Lock) -> impl Iterator<Item = (M, Lock)> {
        let others = self.0.iter().filter(move |it| {
            it.owner.is_flock == wanted.owner.is_flock
                && (it.machine, it.owner) != (machine, wanted.owner)
        });
        others.filter_map(move |it| {
            let mode = wanted.mode?;
            let mut overlapping = it.ranges.overlapping(wanted.start..wanted.end);
            let held = overlapping.find(|(_, held)| mode.conflicts_with(**held))?;
            Some((it.machine, it.lock(held)))
        })
    }

    /// Takes, changes or releases a range, which must not be empty. Returns by how many the
    /// number of ranges has grown.
    pub fn set(&mut self, machine: M, lock: Lock) -> isize {
        let is_same = |it: &Holding<M>| (it.machine, it.owner) == (machine, lock.owner);
        let index = self.0.iter().position(is_same).unwrap_or_else(|| {
            self.0.push(Holding {
                machine,
                owner: lock.owner,
                pid: lock.pid,
                ranges: RangeMap::new(),
            });
            self.0.len() - 1
        });
        let ranges = &mut self.0[index].ranges;
        let before = ranges.len();
        match lock.mode {
            Some(mode) => ranges.insert(lock.start..lock.end, mode),
            None => ranges.remove(lock.start..lock.end),
        }
        let after = ranges.len();
        if after == 0 {
            self.0.swap_remove(index);
        }
        after as isize - before as isize
    }

    /// Gives up whatever `set` would give up, and takes nothing.
    pub fn weaken(&mut self, machine: M, lock: Lock) {
        if lock.mode == Some(Mode::Exclusive) {
            return;
        }
        let held = self.held_by(machine).filter(|it| it.owner == lock.owner);
        let within = held.map(|it| Lock {
            start: it.start.max(lock.start),
            end: it.end.min(lock.end),
            ..lock
        });
        for part in Vec::from_iter(within.filter(|it| it.start < it.end)) {
            self.set(machine, part);
        }
    }

    pub fn held_by(&self, machine: M) -> impl Iterator<Item = Lock> {
        let holdings = self.0.iter().filter(move |it| it.machine == machine);
        holdings.flat_map(|it| it.ranges.iter().map(|range| it.lock(range)))
    }

    pub fn release_all(&mut self, machine: M) {
        self.0.retain(|it| it.machine != machine);
    }
}
