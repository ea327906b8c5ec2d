//! A mirror's background work: first what a crash left in doubt, then the members that are behind.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::Result;
use tokio::time::timeout;

use super::Mirror;
use super::reconcile::Loss;
use super::state::{Replica, SessionId};
use crate::Progress;
use crate::pages::CHUNK;
use crate::regions::Regions;

/// How long until work that could not be finished is tried again.
const RETRY: Duration = Duration::from_secs(10);

impl Replica {
    pub(super) fn is_resyncing(&self) -> bool {
        self.connection.is_some() && !self.synced
    }
}

impl Mirror {
    pub(super) async fn recover(self: Arc<Self>) {
        loop {
            let session = self.state.lock().session();
            if let Ok(session) = session
                && let Err(error) = self.recover_once(session).await
            {
                tracing::debug!("{self}: recovery is put off: {error}");
            }
            self.state.lock().resync = None;
            let _ = timeout(RETRY, self.work.notified()).await;
        }
    }

    async fn recover_once(&self, session: SessionId) -> Result<()> {
        if self.state.lock().passive {
            return Ok(());
        }
        self.resolve_all(session).await?;
        self.resync(session).await?;
        loop {
            {
                let mut state = self.state.lock();
                state.check(session)?;
                let sufficient = state
                    .replicas
                    .iter()
                    .filter(|replica| replica.can_run_alone());
                let replaced: Vec<_> = sufficient
                    .filter_map(|replica| replica.entry.replaces)
                    .collect();
                if let Some(&old) = replaced.first() {
                    state.retire(old, &self.locks);
                }
                let is_news = |replica: &Replica| {
                    replica.retired || (replica.synced && !replica.authoritative)
                };
                if replaced.is_empty() && !state.replicas.iter().any(is_news) {
                    return Ok(());
                }
            }
            self.record(session).await?;
        }
    }

    /// Copies to the attached members all that they lack, unless one comes or goes meanwhile.
    async fn resync(&self, session: SessionId) -> Result<()> {
        // Growing changes the topology, so it cannot go unnoticed once that has been read.
        let topology = self.state.lock().topology;
        let layout = self.layout();
        let (size, mut work, mut unfinished) =
            (layout.size, layout.no_regions(), layout.no_regions());
        self.trim(session).await?;
        {
            let mut state = self.state.lock();
            if state.topology != topology {
                self.work.notify_one();
                return Ok(());
            }
            for replica in state
                .replicas
                .iter_mut()
                .filter(|replica| replica.is_resyncing())
            {
                replica.trimming = false;
                work.add(&replica.behind);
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
            while let Some(chunk) = self.next_chunk(session, at..run.end).await? {
                let guard = self.locks.lock(chunk.clone()).await;
                let outcome =
                    (self.reconcile(session, &chunk, Loss::Keep).await?).or_unwritten()?;
                drop(guard);
                for &page in &outcome.lost {
                    unfinished.insert(page..page + 1);
                }
                at = chunk.end;
                let done = (done + at - run.start).min(total);
                self.state.lock().resync = Some(Progress { done, total });
                // Small chunks cost their round trips too.
                unrecorded += (chunk.end - chunk.start).max(CHUNK / 16);
                if unrecorded >= self.plan.tuning.batch || self.state.lock().topology != topology {
                    unrecorded = 0;
                    if !self.checkpoint(session, topology, at, &unfinished).await? {
                        return Ok(());
                    }
                }
            }
            done += run.end - run.start;
        }
        self.checkpoint(session, topology, size, &unfinished)
            .await?;
        Ok(())
    }

    /// Records that a resync is done up to `at`, but for `unfinished`. Returns false, and starts the
    /// resync over, if the members are no longer those of `topology`.
    async fn checkpoint(
        &self,
        session: SessionId,
        topology: u64,
        at: u64,
        unfinished: &Regions,
    ) -> Result<bool> {
        self.flush(session).await?;
        let mut left = unfinished.clone();
        left.insert(at..self.layout().size);
        let mut advanced = false;
        {
            let mut state = self.state.lock();
            if state.topology != topology {
                self.work.notify_one();
                return Ok(false);
            }
            let mut newly_stuck = Vec::new();
            for replica in state
                .replicas
                .iter_mut()
                .filter(|replica| replica.is_resyncing())
            {
                let before = replica.behind.clone();
                replica.behind.keep_only(&left);
                advanced |= replica.behind != before;
                replica.synced = replica.behind.is_empty();
                let stuck = !replica.synced && at == self.layout().size;
                if replica.synced {
                    tracing::info!("{self}: {} is current", replica.entry.name);
                } else if stuck && !replica.stuck {
                    newly_stuck.push(replica.entry.name.clone());
                }
                replica.stuck = stuck;
            }
            for member in newly_stuck {
                tracing::error!("{}", state.source_damaged(&member));
            }
        }
        if advanced {
            self.record(session).await?;
        }
        Ok(true)
    }
}
