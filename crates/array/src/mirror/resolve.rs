//! Makes the copies equal where a crash or a failed write may have left them different, so that
//! no answer from there depends on the member that gives it.

use std::ops::Range;

use jbod_device::Result;

use super::Mirror;
use super::reconcile::Loss;
use super::state::{SessionId, State};
use crate::Progress;
use crate::regions::widen;

impl Mirror {
    fn region(&self) -> u64 {
        1 << self.layout().region_shift
    }

    /// Makes the copies equal, durably, in the regions of a range that are in doubt.
    pub(super) async fn resolve(&self, session: SessionId, range: Range<u64>) -> Result<()> {
        let regions = widen(&range, self.region(), self.layout().size);
        let _guard = self.locks.lock(regions.clone()).await;
        if !self.state.lock().in_doubt.touches(regions.clone()) {
            return Ok(());
        }
        let mut at = regions.start;
        while let Some(chunk) = self.next_chunk(session, at..regions.end).await? {
            (self.reconcile(session, &chunk, Loss::Keep).await?).or_unwritten()?;
            at = chunk.end;
        }
        self.declare_resolved(session, regions).await
    }

    /// Whole regions that the caller has locked, and has found equal, may be read from now on.
    async fn declare_resolved(&self, session: SessionId, regions: Range<u64>) -> Result<()> {
        let is_durable = {
            let state = self.state.lock();
            !state.unflushed.touches(regions.clone()) && !state.flushing.touches(regions.clone())
        };
        if !is_durable {
            self.flush(session).await?;
        }
        // A member that is away may differ here, so the labels must call it stale first.
        let declare = |state: &mut State| {
            // If the mirror has grown meanwhile, these may be only parts of its regions.
            let is_edge = |at: u64| at.is_multiple_of(self.region()) || at == state.layout.size;
            if is_edge(regions.start) && is_edge(regions.end) {
                state.in_doubt.remove(regions.clone());
            }
        };
        self.when_adopted(session, declare).await
    }

    pub(super) async fn resolve_all(&self, session: SessionId) -> Result<()> {
        let total = self.state.lock().in_doubt.bytes();
        let mut at = 0;
        loop {
            let run = {
                let mut state = self.state.lock();
                let Some(run) = state.in_doubt.run_from(at) else {
                    return Ok(());
                };
                let done = total.saturating_sub(state.in_doubt.bytes());
                state.resync = Some(Progress { done, total });
                run
            };
            let guard = self.locks.lock(run.clone()).await;
            let data = self.next_chunk(session, run.clone()).await?;
            let data = data.map(|chunk| widen(&chunk, self.region(), self.layout().size));
            let data = data.unwrap_or(run.end..run.end);
            self.declare_resolved(session, run.start..data.start)
                .await?;
            drop(guard);
            at = data.end;
            self.resolve(session, data).await?;
        }
    }
}
