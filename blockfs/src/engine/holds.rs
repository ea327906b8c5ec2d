//! Who is using each inode. A deleted inode is freed only when nobody holds it or has a range of
//! it locked, so no block is freed under a read or write in flight. Locks are granted in order.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::ops::Range;
use std::task::{Poll, Waker};

use rustc_hash::FxHashMap;

use super::{Engine, State, Txn};
use crate::layout::block::BlockNo;
use crate::{Error, Ino, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Exclusive,
}

#[derive(Default)]
pub struct Holds {
    /// A B-tree gives its memory back as the kernel forgets inodes.
    held: BTreeMap<Ino, Held>,
    locked: FxHashMap<Ino, Locked>,
    tickets: u64,
    closing: bool,
}

#[derive(Default)]
struct Held {
    count: u64,
    orphan: bool,
}

#[derive(Default)]
struct Locked {
    queue: Vec<LockRequest>,
    /// A block of the file, and where on the device it would continue the latest write.
    placement: Option<(u64, BlockNo)>,
}

struct LockRequest {
    ticket: u64,
    blocks: Range<u64>,
    sharing: Sharing,
    waker: Option<Waker>,
}

impl LockRequest {
    fn conflicts(&self, other: &Self) -> bool {
        (self.sharing == Sharing::Exclusive || other.sharing == Sharing::Exclusive)
            && self.blocks.start < other.blocks.end
            && other.blocks.start < self.blocks.end
    }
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
pub struct RangeLock<'a> {
    engine: &'a Engine,
    ino: Ino,
    ticket: u64,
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
    ) -> Result<RangeLock<'_>> {
        let lock = {
            let holds = &mut self.state.lock().holds;
            if holds.closing {
                return Err(Error::Closed);
            }
            holds.tickets += 1;
            let ticket = holds.tickets;
            holds
                .locked
                .entry(ino)
                .or_default()
                .queue
                .push(LockRequest {
                    ticket,
                    blocks,
                    sharing,
                    waker: None,
                });
            RangeLock {
                engine: self,
                ino,
                ticket,
            }
        };
        poll_fn(|context| lock.poll_granted(context.waker())).await;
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

impl RangeLock<'_> {
    fn poll_granted(&self, waker: &Waker) -> Poll<()> {
        let holds = &mut self.engine.state.lock().holds;
        let (locked, place) = self.find(holds);
        let (earlier, rest) = locked.queue.split_at_mut(place);
        if earlier.iter().any(|request| request.conflicts(&rest[0])) {
            rest[0].waker = Some(waker.clone());
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    fn find<'a>(&self, holds: &'a mut Holds) -> (&'a mut Locked, usize) {
        let locked = holds.locked.entry(self.ino).or_default();
        let queue = &locked.queue;
        let place = queue.partition_point(|request| request.ticket < self.ticket);
        (locked, place)
    }
}

impl Drop for RangeLock<'_> {
    fn drop(&mut self) {
        let state = &mut *self.engine.state.lock();
        let (locked, place) = self.find(&mut state.holds);
        let ended = locked.queue.remove(place);
        for request in &mut locked.queue[place..] {
            if request.conflicts(&ended)
                && let Some(waker) = request.waker.take()
            {
                waker.wake();
            }
        }
        if locked.queue.is_empty() {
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
