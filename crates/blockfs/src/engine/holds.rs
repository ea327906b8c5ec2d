//! Who is using each inode. A deleted inode is freed only when nobody holds it or has a range of
//! it locked, so no block is freed under a read or write in flight. Locks are granted in order.

use std::collections::BTreeMap;
use std::ops::Range;

use jbod_device::range_locks::{RangeGuard, RangeLocks, Sharing};
use rustc_hash::FxHashMap;

use super::{Engine, State, Txn};
use crate::layout::block::BlockNo;
use crate::{Error, Ino, Result};

#[derive(Default)]
pub struct Holds {
    /// A B-tree gives its memory back as the kernel forgets inodes.
    held: BTreeMap<Ino, Held>,
    locked: FxHashMap<Ino, Locked>,
    closing: bool,
}

#[derive(Default)]
struct Held {
    count: u64,
    orphan: bool,
}

#[derive(Default)]
struct Locked {
    blocks: RangeLocks,
    /// How many hold or await some of them.
    users: usize,
    /// A block of the file, and where on the device it would continue the latest write.
    placement: Option<(u64, BlockNo)>,
}

impl Holds {
    pub fn hold(&mut self, ino: Ino) {
        self.held.entry(ino).or_default().count += 1;
    }

    /// Notes that `ino` has no name left, and says whether anybody is using it.
    pub fn orphan(&mut self, ino: Ino) -> bool {
        let in_use = self.held.contains_key(&ino) || self.locked.contains_key(&ino);
        if in_use {
            self.held.entry(ino).or_default().orphan = true;
        }
        in_use
    }

    pub fn is_orphan(&self, ino: Ino) -> bool {
        self.held.get(&ino).is_some_and(|held| held.orphan)
    }
}

/// Some blocks of a file, locked until this is dropped.
pub struct FileGuard<'a> {
    engine: &'a Engine,
    ino: Ino,
    /// `None` while it waits.
    guard: Option<RangeGuard>,
}

impl Engine {
    pub fn release(&self, ino: Ino, count: u64) {
        let state = &mut *self.state.lock();
        if let Some(held) = state.holds.held.get_mut(&ino) {
            held.count = held.count.saturating_sub(count);
            self.forget_if_unused(state, ino);
        }
    }

    fn forget_if_unused(&self, state: &mut State, ino: Ino) {
        let holds = &mut state.holds;
        if !holds.locked.contains_key(&ino)
            && holds.held.get(&ino).is_some_and(|held| held.count == 0)
            && holds.held.remove(&ino).is_some_and(|held| held.orphan)
        {
            state.to_reap.push_back(ino);
            self.wake_reclaimer.notify_one();
        }
    }

    pub async fn lock(
        &self,
        ino: Ino,
        blocks: Range<u64>,
        sharing: Sharing,
    ) -> Result<FileGuard<'_>> {
        let granted = {
            let holds = &mut self.state.lock().holds;
            if holds.closing {
                return Err(Error::Closed);
            }
            let locked = holds.locked.entry(ino).or_default();
            locked.users += 1;
            locked.blocks.lock_as(blocks, sharing)
        };
        let mut lock = FileGuard {
            engine: self,
            ino,
            guard: None,
        };
        lock.guard = Some(granted.await);
        Ok(lock)
    }

    /// Refuses new locks, waits for the others to end, and drops every hold.
    pub async fn quiesce(&self) {
        loop {
            let unlocked = self.unlocked.notified();
            {
                let state = &mut *self.state.lock();
                state.holds.closing = true;
                if state.holds.locked.is_empty() {
                    let held = std::mem::take(&mut state.holds.held).into_iter();
                    let orphans = held.filter_map(|(ino, held)| held.orphan.then_some(ino));
                    state.to_reap.extend(orphans);
                    return;
                }
            }
            unlocked.await;
        }
    }
}

impl Drop for FileGuard<'_> {
    fn drop(&mut self) {
        self.guard = None;
        let state = &mut *self.engine.state.lock();
        let locked = state.holds.locked.entry(self.ino).or_default();
        locked.users -= 1;
        if locked.users == 0 {
            state.holds.locked.remove(&self.ino);
            self.engine.forget_if_unused(state, self.ino);
            if state.holds.closing {
                self.engine.unlocked.notify_waiters();
            }
        }
    }
}

impl Txn<'_> {
    /// Where a locked file's latest write was placed, which is not in the tree while it is in
    /// flight. It is only advice, so it need not be undone.
    pub fn placement(&mut self, ino: Ino) -> &mut Option<(u64, BlockNo)> {
        let locked = self.state.holds.locked.get_mut(&ino);
        &mut locked.expect("the writer has a lock").placement
    }
}
