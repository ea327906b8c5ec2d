//! The task that keeps a pool in order. Each *cycle* copies some segments, makes a checkpoint, and
//! frees what is dead. A cycle runs when somebody asks for it, or when there is something to gain.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use jbod_device::Result;
use tokio::time::{Instant, sleep, timeout};

use super::admission::Budget;
use super::plan::{Mood, Plan, is_untidy, job_for, plan};
use super::sweep::Sweep;
use super::{Engine, State};
use crate::Job;
use crate::ids::SegmentId;
use crate::segment::{PAGE, Stream};
use crate::store::{self, Step, TICK};

const IDLE_AFTER: Duration = Duration::from_secs(5);
/// Discards of this much, or of a hundredth of the pool, are not left until it is idle.
const MOST_DISCARDED: u64 = 256 << 20;
/// After so many cycles that gain nothing, the mover rests until something changes, or for a while.
const MOST_FUTILE: u32 = 4;
const REST: Duration = Duration::from_secs(600);
const STREAMS: [Stream; 3] = [Stream::Log, Stream::Moved, Stream::Index];

/// What further cycles would do.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    /// Turn dead data into unallocated room.
    cleans: bool,
    /// Let data die, or store it better.
    frees: bool,
    tidies: bool,
}

impl Outlook {
    /// Cleaning is no help to a pool that is full of live data.
    pub fn may_give_room(self, is_full: bool) -> bool {
        self.frees || self.cleans && !is_full
    }

    pub fn is_busy(self) -> bool {
        self.cleans || self.frees || self.tidies
    }
}

struct Upkeep {
    engine: Arc<Engine>,
    sweep: Option<Sweep>,
    /// Segments that could not be read.
    skipped: BTreeSet<SegmentId>,
    futile: u32,
    /// The least that jobs have had left to move. A rebalance that does not lower it gains nothing.
    least_left: u64,
    /// The members' bytes that cycles have freed, less those that they took, since the last gain.
    balance: i64,
    /// The membership, and the segments that were known to be faulty, when that was last forgotten.
    circumstances: (u64, usize),
    rested: Instant,
    /// Whether the open segments have been looked at since the last change.
    has_tidied: bool,
}

impl Engine {
    pub(super) fn start(self: &Arc<Self>) {
        let upkeep = Upkeep {
            engine: self.clone(),
            sweep: None,
            skipped: BTreeSet::new(),
            futile: 0,
            least_left: u64::MAX,
            balance: 0,
            circumstances: (0, 0),
            rested: Instant::now(),
            has_tidied: true,
        };
        self.store.spawn(upkeep.run());
        let store = self.store.clone();
        self.store.spawn(async move {
            loop {
                sleep(TICK).await;
                store.ask_disks().await;
            }
        });
    }

    pub(super) fn is_log_long(&self, state: &State, store: &store::State) -> bool {
        let (tuning, now) = (&self.store.options.tuning, store.room.now);
        let discardable = (now.total / 100 * now.data).min(MOST_DISCARDED) / u64::from(PAGE);
        state.active.changes >= tuning.log_entries
            || state.active.discarded_pages > discardable
            || state.active.changes > 0
                && store.sealed - state.first_record >= tuning.log_records as u64
    }

    /// Returns after a whole cycle that began after this call, or once none is found to be needed.
    pub(super) async fn cycle(&self) -> Result<Outlook> {
        let ticket = self.state.lock().cycles.take();
        self.wake.notify_one();
        let step = || {
            let state = self.state.lock();
            let trouble = self.store.trouble(&self.store.state.lock());
            match state.cycles.served >= ticket {
                true => Step::Done(Ok(state.outlook)),
                false => trouble
                    .or(state.trouble.clone())
                    .map_or(Step::Wait, Step::Stalled),
            }
        };
        self.store.wait(step).await
    }

    pub async fn wait_idle(&self) -> Result<()> {
        loop {
            self.state.lock().is_hurried = true;
            if !self.cycle().await?.is_busy() {
                return Ok(());
            }
        }
    }
}

impl Upkeep {
    async fn run(mut self) {
        let (engine, mut pause) = (self.engine.clone(), TICK);
        loop {
            let membership = engine.store.state.lock().membership;
            let asked = engine.state.lock().cycles.asked;
            let outcome = self.serve().await;
            engine.state.lock().trouble = outcome.as_ref().err().cloned();
            engine.store.progress.notify_waiters();
            match outcome {
                Ok(true) => pause = TICK,
                Ok(false) => drop(timeout(TICK, engine.wake.notified()).await),
                Err(why) => {
                    tracing::debug!("pool:{}: no checkpoint: {why}", engine.store.name);
                    self.abandon().await;
                    let (start, store) = (Instant::now(), &engine.store);
                    // Whoever waits is not left with an error that may have passed.
                    let is_awaited =
                        || start.elapsed() >= TICK && engine.state.lock().cycles.asked > asked;
                    while start.elapsed() < pause
                        && !is_awaited()
                        && store.state.lock().membership == membership
                    {
                        let _ = timeout(TICK, store.progress.notified()).await;
                    }
                    pause = (pause * 2).min(10 * TICK);
                }
            }
        }
    }

    /// Frees what a failed cycle has written.
    async fn abandon(&self) {
        let store = &self.engine.store;
        for stream in [Stream::Moved, Stream::Index] {
            store.leave(&mut store.state.lock(), stream);
        }
        if store.flush().await.is_ok() {
            self.engine.release().await;
        }
    }

    /// Runs one cycle if that is of any use, and says whether it has.
    async fn serve(&mut self) -> Result<bool> {
        let engine = self.engine.clone();
        let (ticket, mood, is_retry, is_due) = {
            let state = &mut *engine.state.lock();
            let store = &mut *engine.store.state.lock();
            let is_idle =
                std::mem::take(&mut state.is_hurried) || state.last_change.elapsed() >= IDLE_AFTER;
            let mood = Mood {
                is_idle,
                is_pressed: std::mem::take(&mut state.is_pressed),
            };
            self.notice_changes(store);
            let has_retired = is_idle && !state.is_dirty() && self.retire_untidy(store);
            let is_asked = state.cycles.is_due();
            let is_due = match state.closing {
                true => state.is_dirty() || store.root.log.is_some(),
                false => {
                    state.frozen.is_some()
                        || state.is_dirty() && (is_asked || is_idle)
                        || is_asked && state.wants_log && !state.has_log
                        || !state.has_log && store.root.log.is_some()
                        || state.lineage.doomed().next().is_some()
                        || engine.is_log_long(state, store)
                        || has_retired
                }
            };
            (state.cycles.asked, mood, state.frozen.is_some(), is_due)
        };
        let mut plan = self.plan(mood);
        let runs = is_due || plan.serves_job || !plan.victims.is_empty();
        if runs {
            // What is frozen has waited long enough, and its failure may have been the mover's.
            self.cycle(if is_retry { Plan::default() } else { plan })
                .await?;
            plan = self.plan(mood);
        }
        engine.dismiss_members().await;
        let state = &mut *engine.state.lock();
        state.outlook = Outlook {
            cleans: plan.makes_room,
            frees: plan.serves_job || state.lineage.doomed().next().is_some(),
            tidies: !plan.victims.is_empty() || !self.has_tidied,
        };
        if !is_retry {
            state.cycles.served = ticket;
        }
        Ok(runs)
    }

    /// Gives the mover a new start if what held it up may have passed.
    fn notice_changes(&mut self, store: &store::State) {
        let faulty = store
            .segments
            .values()
            .filter(|it| it.damaged || !it.stale.is_empty());
        let (before, now) = (self.circumstances, (store.membership, faulty.count()));
        if now.0 != before.0 || now.1 > before.1 || self.rested.elapsed() >= REST {
            (self.futile, self.rested) = (0, Instant::now());
            self.least_left = u64::MAX;
            self.skipped.clear();
        }
        self.circumstances = now;
    }

    /// An open segment that is mostly dead would hold its room for as long as nothing is written.
    fn retire_untidy(&mut self, store: &mut store::State) -> bool {
        let is_new = !std::mem::replace(&mut self.has_tidied, true);
        let tuning = &self.engine.store.options.tuning;
        let untidy: Vec<_> = (STREAMS.into_iter())
            .filter(|it| {
                is_new
                    && store
                        .open_segment(*it)
                        .is_some_and(|id| is_untidy(&store.segments[&id], 2, tuning))
            })
            .collect();
        untidy.iter().for_each(|stream| store.retire(*stream));
        !untidy.is_empty()
    }

    fn plan(&self, mood: Mood) -> Plan {
        let state = &mut *self.engine.state.lock();
        let (store, tuning) = (
            self.engine.store.state.lock(),
            &self.engine.store.options.tuning,
        );
        let plan = plan(
            &store,
            &Budget::of(state, store.room),
            mood,
            &self.skipped,
            tuning,
        );
        let total = state.job.map_or(0, |job| job.total);
        state.job = plan.job.map(|(kind, left)| Job {
            kind,
            done: total.saturating_sub(left),
            total: total.max(left),
        });
        match state.closing || self.futile >= MOST_FUTILE {
            true => Plan::default(),
            false => plan,
        }
    }

    async fn cycle(&mut self, plan: Plan) -> Result<()> {
        let (engine, store) = (&self.engine, &self.engine.store);
        let taken = {
            let state = &mut *store.state.lock();
            for stream in [Stream::Moved, Stream::Index] {
                if state.should_leave(stream) {
                    store.leave(state, stream);
                }
            }
            state.upkeep_bytes
        };
        let (moves, is_partial) = engine.copy(&plan, &mut self.skipped).await;
        let has_moved = !moves.extents.is_empty();
        let is_new = {
            let state = engine.state.lock();
            state.is_dirty() || state.lineage.doomed().next().is_some()
        };
        engine.checkpoint(moves, &mut self.sweep).await?;
        let freed = engine.release().await;

        let state = store.state.lock();
        let was_victim = |id| plan.victims.iter().any(|it| it.segment.id == id);
        // A victim that takes several cycles is judged in the last.
        let is_midway =
            is_partial && has_moved && !freed.iter().any(|it| was_victim(it.segment.id));
        let left = plan.job.map_or(u64::MAX, |(_, left)| left);
        let has_served = plan.serves_job
            && (left < self.least_left || freed.iter().any(|it| job_for(&state, it).is_some()));
        self.least_left = if is_new {
            left
        } else {
            left.min(self.least_left)
        };
        let freed: u64 = freed.iter().map(|it| it.segment.footprint()).sum();
        self.balance += freed as i64 - (state.upkeep_bytes - taken) as i64;
        let has_gained = self.balance >= (state.room.lane / 16) as i64;
        self.has_tidied &= !is_new;
        (self.futile, self.balance) = match is_new || has_served || has_gained {
            true => (0, 0),
            false => (self.futile + u32::from(!is_midway), self.balance),
        };
        Ok(())
    }
}
