//! A mirror's background work: first what a crash left unsettled, then the members that are behind.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::Mirror;
use super::reconcile::Loss;
use super::state::{Life, Seat};
use crate::Result;
use crate::array::Progress;
use crate::array::pages::CHUNK;
use crate::array::regions::Regions;

/// How long until work that could not be finished is tried again.
const RETRY: Duration = Duration::from_secs(10);

impl Seat {
    pub(super) fn is_resyncing(&self) -> bool {
        self.link.is_some() && !self.synced
    }
}

impl Mirror {
    pub(super) async fn recover(self: Arc<Self>) {
        loop {
            let life = self.state.lock().life();
            if let Ok(life) = life
                && let Err(error) = self.recover_once(life).await
            {
                tracing::debug!("{self}: recovery is put off: {error}");
            }
            self.state.lock().resync = None;
            let _ = timeout(RETRY, self.work.notified()).await;
        }
    }

    async fn recover_once(&self, life: Life) -> Result<()> {
        self.settle_all(life).await?;
        self.resync(life).await?;
        loop {
            {
                let mut state = self.state.lock();
                state.check(life)?;
                let pillars = state.seats.iter().filter(|seat| seat.is_pillar());
                let relieved: Vec<_> = pillars.filter_map(|seat| seat.entry.replaces).collect();
                if let Some(&old) = relieved.first() {
                    state.retire(old, &self.locks);
                }
                let is_news = |seat: &Seat| seat.retired || (seat.synced && !seat.anchor);
                if relieved.is_empty() && !state.seats.iter().any(is_news) {
                    return Ok(());
                }
            }
            self.record(life).await?;
        }
    }

    /// Copies to the attached members all that they lack, unless one comes or goes meanwhile.
    async fn resync(&self, life: Life) -> Result<()> {
        let size = self.layout.size;
        let (mut work, mut unfinished) = (self.layout.no_regions(), self.layout.no_regions());
        let roster = self.state.lock().roster;
        self.trim(life).await?;
        {
            let mut state = self.state.lock();
            if state.roster != roster {
                self.work.notify_one();
                return Ok(());
            }
            for seat in state.seats.iter_mut().filter(|seat| seat.is_resyncing()) {
                seat.trimming = false;
                work.add(&seat.behind);
            }
        }
        if work.is_empty() {
            return Ok(());
        }
        let total = work.bytes();
        self.state.lock().resync = Some(Progress { done: 0, total });
        // Writes from before the members came must have landed before holes are believed.
        self.locks.drained(&(0..size)).await;
        let (mut done, mut unrecorded) = (0, 0);
        for run in work.runs() {
            let mut at = run.start;
            while let Some(chunk) = self.next_chunk(life, at..run.end).await? {
                let guard = self.locks.lock(chunk.clone()).await;
                let outcome = (self.reconcile(life, &chunk, Loss::Keep).await?).or_unwritten()?;
                drop(guard);
                for &page in &outcome.lost {
                    unfinished.insert(page..page + 1);
                }
                at = chunk.end;
                let done = (done + at - run.start).min(total);
                self.state.lock().resync = Some(Progress { done, total });
                // Small chunks cost their round trips too.
                unrecorded += (chunk.end - chunk.start).max(CHUNK / 16);
                if unrecorded >= self.plan.tuning.batch || self.state.lock().roster != roster {
                    unrecorded = 0;
                    if !self.checkpoint(life, roster, at, &unfinished).await? {
                        return Ok(());
                    }
                }
            }
            done += run.end - run.start;
        }
        self.checkpoint(life, roster, size, &unfinished).await?;
        Ok(())
    }

    /// Records that a resync is done up to `at`, but for `unfinished`. Returns false, and starts the
    /// resync over, if the members are no longer those of `roster`.
    async fn checkpoint(
        &self,
        life: Life,
        roster: u64,
        at: u64,
        unfinished: &Regions,
    ) -> Result<bool> {
        self.flush(life).await?;
        let mut left = unfinished.clone();
        left.insert(at..self.layout.size);
        let mut advanced = false;
        {
            let mut state = self.state.lock();
            if state.roster != roster {
                self.work.notify_one();
                return Ok(false);
            }
            let mut newly_stuck = Vec::new();
            for seat in state.seats.iter_mut().filter(|seat| seat.is_resyncing()) {
                let before = seat.behind.clone();
                seat.behind.keep_only(&left);
                advanced |= seat.behind != before;
                seat.synced = seat.behind.is_empty();
                let stuck = !seat.synced && at == self.layout.size;
                if seat.synced {
                    tracing::info!("{self}: {} is current", seat.entry.name);
                } else if stuck && !seat.stuck {
                    newly_stuck.push(seat.entry.name.clone());
                }
                seat.stuck = stuck;
            }
            for member in newly_stuck {
                tracing::error!("{}", state.source_damaged(&member));
            }
        }
        if advanced {
            self.record(life).await?;
        }
        Ok(true)
    }
}
