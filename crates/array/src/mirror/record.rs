//! Writes the labels, and holds back whatever must wait for them.
//!
//! Each set of attached members takes a new epoch before any data changes, in two rounds: first
//! every label learns of the epoch, and then every member carries it. So a round that reaches only
//! some members never looks like divergence, and members that went on apart always do.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use jbod_device::{Error, Result};
use parking_lot::MutexGuard;

use super::Mirror;
use super::state::{Connection, SessionId, Stage, State};
use crate::label::{Entry, Epoch, Label};
use crate::regions::{Regions, widen};
use crate::store;

/// The most windows that are announced ahead of a sequential writer.
const MOST_AHEAD: u64 = 16;

/// One round of labels on its way to the members.
struct Round {
    labels: Vec<(Arc<Connection>, Label)>,
    topology: u64,
    intent: Regions,
    /// The stage that is reached if the round succeeds.
    reaches: Stage,
}

impl State {
    fn begin_round(&mut self) -> Round {
        let reaches = match self.stage {
            Stage::Due => Stage::Offered(self.lineage.map_or_else(Epoch::new, Epoch::within)),
            Stage::Offered(epoch) | Stage::Adopted(epoch) => Stage::Adopted(epoch),
        };
        let mut intent = self.intent.clone();
        for replica in &mut self.replicas {
            match reaches {
                Stage::Offered(epoch) if replica.connection.is_some() => {
                    replica.entry.offered = epoch
                }
                Stage::Adopted(_) => {
                    replica.listed = replica.synced;
                    replica.authoritative &= replica.listed;
                }
                _ => {}
            }
            if replica.listed {
                intent.add(&replica.behind);
            }
        }
        self.replicas
            .retain(|replica| replica.listed || !replica.retired);
        self.events += 1;
        let entries = self.replicas.iter().map(|replica| Entry {
            behind: (!replica.listed).then(|| replica.behind.clone()),
            ..replica.entry.clone()
        });
        let entries: Vec<Entry> = entries.collect();
        let labels = self.replicas.iter().filter_map(|replica| {
            let connection = replica.connection.clone()?;
            let label = Label {
                layout: self.layout,
                events: self.events,
                owner: replica.entry.id,
                epoch: match reaches {
                    Stage::Adopted(epoch) => epoch,
                    _ => replica.entry.seen,
                },
                entries: entries.clone(),
                intent: intent.clone(),
            };
            Some((connection, label))
        });
        Round {
            labels: labels.collect(),
            topology: self.topology,
            intent: self.intent.clone(),
            reaches,
        }
    }

    fn end_round(&mut self, round: Round) {
        for (connection, label) in &round.labels {
            if let Some(replica) = self
                .replicas
                .iter_mut()
                .find(|replica| replica.holds(connection))
            {
                (replica.entry.seen, replica.entry.events) = (label.epoch, label.events);
            }
        }
        if self.topology == round.topology {
            self.stage = round.reaches;
            self.replicas
                .iter_mut()
                .for_each(|s| s.authoritative = s.listed);
            self.announced = round.intent;
            self.announced.keep_only(&self.intent);
        }
    }

    /// Adds the windows of a write to the intent. After a run of windows that are there already,
    /// adds three times as many ahead, so that a sequential writer seldom waits for a label.
    fn intend(&mut self, range: &Range<u64>, window: u64) {
        let mut windows = widen(range, window, self.layout.size);
        let behind = (0..windows.end.div_ceil(window) - 1).rev();
        let run = behind.take_while(|n| self.intent.covers(n * window..(n + 1) * window));
        let ahead = 3 * run.take(MOST_AHEAD as usize).count() as u64;
        windows.end += ahead.min(MOST_AHEAD) * window;
        self.intent.insert(windows.clone());
        self.recent.insert(windows);
    }
}

impl Mirror {
    /// Sends one round of labels. The caller holds `label_lock`.
    async fn round(&self, session: SessionId) -> Result<()> {
        let (round, adopting) = {
            let mut state = self.state.lock();
            state.check(session)?;
            (
                state.begin_round(),
                matches!(state.stage, Stage::Offered(_)),
            )
        };
        tracing::trace!(
            "{self}: labels to reach {:?} on {:?}",
            round.reaches,
            Vec::from_iter(round.labels.iter().map(|(connection, _)| &connection.name))
        );
        let writes = round.labels.iter().map(async |(connection, label)| {
            let mut spare = connection.spare.load(Relaxed);
            let written = store::write(&connection.device, label, &mut spare).await;
            connection.spare.store(spare, Relaxed);
            written.err().map(|error| (connection.clone(), error))
        });
        let failures: Vec<_> = join_all(writes).await.into_iter().flatten().collect();
        let mut state = self.state.lock();
        let verdict = state.handle_failures(session, &failures, &self.locks);
        match &verdict {
            Ok(()) => state.end_round(round),
            // Which epoch each of them carries now can only be learnt by reading it again.
            Err(error) if adopting => {
                for (connection, _) in &round.labels {
                    state.drop_member(connection, error, &self.locks);
                }
            }
            Err(_) => {}
        }
        verdict
    }

    /// Waits until `ready`, sending labels meanwhile. Many callers share one round.
    async fn when<T>(
        &self,
        session: SessionId,
        mut ready: impl FnMut(&mut MutexGuard<'_, State>) -> Option<T>,
    ) -> Result<T> {
        let mut label_lock = None;
        loop {
            {
                let mut state = self.state.lock();
                state.check(session)?;
                if let Some(value) = ready(&mut state) {
                    return Ok(value);
                }
            }
            match label_lock {
                None if !self.writer => return Err(self.read_only()),
                None => label_lock = Some(self.label_lock.lock().await),
                Some(_) => self.round(session).await?,
            }
        }
    }

    pub(super) fn read_only(&self) -> Error {
        let device = self.to_string();
        Error::ReadOnly { device }
    }

    /// Runs `then` at a moment when the labels call no member current that is not synced.
    pub(super) async fn when_adopted<T>(
        &self,
        session: SessionId,
        mut then: impl FnMut(&mut State) -> T,
    ) -> Result<T> {
        self.when(session, |state| state.is_adopted().then(|| then(state)))
            .await
    }

    /// Waits until a locked range may be changed, and returns the members to change it on.
    pub(super) async fn announce(
        &self,
        session: SessionId,
        range: &Range<u64>,
    ) -> Result<Vec<Arc<Connection>>> {
        self.when(session, |state| {
            state.recent.insert(range.clone());
            if !state.intent.covers(range.clone()) {
                state.intend(range, self.plan.tuning.window);
            }
            (state.is_adopted() && state.announced.covers(range.clone()))
                .then(|| state.recipients(range))
        })
        .await
    }

    /// Makes the labels say all that is known now.
    pub(super) async fn record(&self, session: SessionId) -> Result<()> {
        let _label_lock = self.label_lock.lock().await;
        loop {
            self.round(session).await?;
            if self.state.lock().is_adopted() {
                return Ok(());
            }
        }
    }

    /// Takes all but `keep` out of the intent, and records that if it is news.
    pub(super) async fn withdraw(
        &self,
        session: SessionId,
        keep: impl FnOnce(&mut State) -> Regions,
    ) -> Result<()> {
        let changed = {
            let state = &mut *self.state.lock();
            state.check(session)?;
            let (keep, before) = (keep(state), state.intent.clone());
            state.intent.keep_only(&keep);
            state.announced.keep_only(&keep);
            state.intent != before
        };
        if changed {
            self.record(session).await?;
            // A label vouches only for the round before it. After a second one, a member that is put
            // back to a time when these regions were being written is known for what it is.
            self.record(session).await?;
        }
        Ok(())
    }
}
