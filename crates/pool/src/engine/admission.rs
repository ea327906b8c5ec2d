//! Lets a change into the log, makes it wait for room, or refuses it.
//!
//! Freeing room takes room, so each class of change stops at a floor of unallocated height. The
//! floors leave enough for a checkpoint that rewrites the whole tree, and for the mover.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jbod_device::Result;
use tokio::time::{Instant, timeout};

use super::{Engine, State, View};
use crate::PoolError;
use crate::catalog::{Catalog, Change};
use crate::entry::Encoded;
use crate::lineage::Lineage;
use crate::record::Op;
use crate::segment::{PAGE, Stream};
use crate::store::{self, Capacity, Room, Step};
use crate::tree::ENTRY_LEN;

const MOST_RESERVE: u64 = 48 << 20;
/// About what is left unused at the end of a lane.
pub const LANE_WASTE: u64 = 20 << 10;
/// `df` waits so long for room that has just been freed.
const SPACE_TIMEOUT: Duration = Duration::from_millis(800);

/// How far a change may go into the last of the room.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Data,
    /// What a file system needs in order to free room.
    Reserve,
    /// What frees room by itself.
    Freeing,
}

/// A part of a write, with pages numbered as in the family.
pub enum Piece {
    Extent(Encoded),
    Zeros(Range<u64>),
}

/// The room, less what is promised. All but `unmerged` are heights.
pub struct Budget {
    pub room: Room,
    /// The most that a checkpoint would take now.
    pub checkpoint: u64,
    unmerged: u64,
}

impl Budget {
    pub fn of(state: &State, room: Room) -> Self {
        let changes: usize = state.memtables().map(|it| it.changes).sum();
        let entries = 2 * changes as u64 + state.memtables().map(|it| it.holes).sum::<u64>();
        let bytes = state.index.bytes + state.checkpoint_bytes + entries * ENTRY_LEN as u64;
        Self {
            room,
            checkpoint: bytes * room.index_copies / room.width.max(1),
            unmerged: state.memtables().map(|it| it.bytes).sum(),
        }
    }

    pub fn floor(&self, class: Class) -> u64 {
        let Room { lane, now, .. } = self.room;
        // Each is over the next by a lane at least, as the last change let in may take a whole one.
        match class {
            Class::Freeing => self.checkpoint + 3 * lane,
            Class::Reserve => 2 * self.checkpoint + 5 * lane,
            Class::Data => {
                let reserve = (now.total / 32).min(MOST_RESERVE / now.data.max(1));
                self.floor(Class::Reserve) + lane + reserve
            }
        }
    }

    /// The bytes of data that still fit in `capacity`, or by how many it is over.
    pub fn balance(&self, capacity: Capacity) -> i128 {
        let Capacity {
            total,
            potential,
            data,
        } = capacity;
        let lane = self.room.lane.max(1);
        // Three segments are open, and the mover needs dead room to work with.
        let slack = self.floor(Class::Data) + 3 * lane + total / 32 + total / lane * LANE_WASTE;
        (i128::from(potential) - i128::from(slack)) * i128::from(data) - i128::from(self.unmerged)
    }

    pub fn available(&self) -> u64 {
        let least = self
            .balance(self.room.now)
            .min(self.balance(self.room.eventual));
        u64::try_from(least).unwrap_or(0)
    }

    /// Cleaning begins well before writers have to wait for it.
    pub fn wants_cleaning(&self) -> bool {
        let Room {
            free, lane, now, ..
        } = self.room;
        free < self.floor(Class::Data) + (now.total / 64).max(2 * lane)
    }

    pub fn used(&self) -> u64 {
        self.room.data_bytes + self.unmerged
    }

    /// Holes make the tree larger, and must leave a destroy its room all the same.
    fn is_above_floor(&self, class: Class, holes: u64) -> bool {
        let left = if class == Class::Freeing {
            self.room.unallocated
        } else {
            self.room.free
        };
        let growth = holes * ENTRY_LEN as u64 * self.room.index_copies / self.room.width.max(1);
        let for_holes = self.floor(Class::Freeing) + self.room.lane + 2 * growth;
        left >= self.floor(class) && (holes == 0 || self.room.unallocated >= for_holes)
    }
}

impl Engine {
    /// Runs `change` once there is a log, memory, and room for `bytes` and for so many `holes`.
    async fn admit<T>(
        &self,
        class: Class,
        bytes: u64,
        holes: impl Fn(&State) -> u64,
        mut change: impl FnMut(&mut State, &mut store::State) -> Result<T>,
    ) -> Result<T> {
        let mut ticket = None;
        let step = || {
            let state = &mut *self.state.lock();
            let store = &mut *self.store.state.lock();
            if state.closing {
                return Step::Done(Err(self.store.closed()));
            }
            if let Some(step) = self.store.back_pressure(store) {
                return step;
            }
            let budget = Budget::of(state, store.room);
            let is_full = class == Class::Data && budget.available() < bytes;
            let is_above_floor = budget.is_above_floor(class, holes(state));
            let changes: usize = state.memtables().map(|it| it.changes).sum();
            let has_memory = changes < self.store.options.tuning.log_entries / 2 * 5;
            if state.has_log && has_memory && !is_full && is_above_floor {
                let segment = store.open_segment(Stream::Log);
                let outcome = change(state, store);
                (state.last_change, state.calls) = (Instant::now(), state.calls + 1);
                let has_moved_on = segment != store.open_segment(Stream::Log);
                if has_moved_on && Budget::of(state, store.room).wants_cleaning()
                    || self.is_log_long(state, store)
                {
                    self.wake.notify_one();
                }
                return Step::Done(outcome);
            }
            match ticket {
                Some(ticket) if state.cycles.served < ticket => {}
                Some(_) if has_memory && !state.outlook.may_give_room(is_full) => {
                    return Step::Done(Err(self.store.no_space()));
                }
                _ => {
                    state.wants_log = true;
                    state.is_pressed |= !is_full && !is_above_floor;
                    ticket = Some(state.cycles.take());
                    self.wake.notify_one();
                }
            }
            (self.store.trouble(store).or(state.trouble.clone())).map_or(Step::Wait, Step::Stalled)
        };
        self.store.wait(step).await
    }

    /// A write that still waits when its device is closed fails: the name may soon mean other data.
    pub async fn write(
        &self,
        view: &View,
        is_closed: &AtomicBool,
        pieces: &[Piece],
        class: Class,
    ) -> Result<()> {
        let len = |piece: &Piece| match piece {
            Piece::Extent(extent) => extent.item.bytes.len() as u64,
            Piece::Zeros(_) => 0,
        };
        let bytes = pieces.iter().map(len).sum();
        let holes = |state: &State| {
            let generation = view.generation(&self.store.name, state).unwrap_or_default();
            let holes = pieces.iter().map(|piece| match piece {
                Piece::Extent(_) => 0,
                Piece::Zeros(pages) => state.holes_for(generation, pages),
            });
            holes.sum()
        };
        self.admit(class, bytes, holes, |state, store| {
            if is_closed.load(Ordering::Relaxed) {
                return Err(self.store.closed());
            }
            let generation = view.generation(&self.store.name, state)?;
            for piece in pieces {
                let op = match piece {
                    Piece::Extent(extent) => {
                        let chunk = extent.chunk;
                        let op = |pointer| Op::Write {
                            chunk,
                            generation,
                            stored: extent.at(pointer),
                        };
                        store.counters.written_bytes +=
                            extent.pages.count() as u64 * u64::from(PAGE);
                        op(self
                            .store
                            .append_item(store, Stream::Log, &extent.item, op)?)
                    }
                    Piece::Zeros(pages) => {
                        let op = Op::Discard {
                            generation,
                            pages: pages.clone(),
                        };
                        self.store.append_op(store, &op).map(|()| op)?
                    }
                };
                state.apply(&op);
            }
            Ok(())
        })
        .await
    }

    /// Changes the catalog durably, as `decide` says once it has seen it.
    pub async fn change(&self, class: Class, decide: impl Fn(&Catalog) -> Change) -> Result<()> {
        let pool = &self.store.name;
        let check = |state: &State| {
            let change = decide(&state.catalog);
            state.catalog.check(pool, &change)?;
            match change
                .replaces()
                .into_iter()
                .find(|name| state.open.contains(*name))
            {
                Some(name) => Err(PoolError::InUse {
                    pool: pool.clone(),
                    name: name.into(),
                }),
                None => Ok(Op::Change(change.into())),
            }
        };
        // A refusal neither waits nor writes.
        check(&self.state.lock())?;
        let commit = |state: &mut State, store: &mut store::State| {
            let op = check(state)?;
            self.store.append_op(store, &op)?;
            state.apply(&op);
            state.lineage = Arc::new(Lineage::of(&state.catalog));
            Ok(())
        };
        self.admit(class, 0, |_| 0, commit).await?;
        self.wake.notify_one();
        self.store.flush().await
    }

    pub(super) fn budget(&self) -> Budget {
        let state = self.state.lock();
        Budget::of(&state, self.store.state.lock().room)
    }

    /// The bytes that writes can still take. If much has just been freed, that is counted first.
    pub async fn available(&self) -> u64 {
        let before = self.budget().available();
        let is_outdated = {
            let state = self.state.lock();
            let discarded = state
                .memtables()
                .fold(0, |sum: u64, it| sum.saturating_add(it.discarded_pages));
            discarded > before / 8 / u64::from(PAGE) || state.lineage.doomed().next().is_some()
        };
        if is_outdated {
            let _ = timeout(SPACE_TIMEOUT, self.cycle()).await;
        }
        self.budget().available()
    }
}
