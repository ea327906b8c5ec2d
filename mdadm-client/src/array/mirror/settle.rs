//! Makes the copies equal where a crash or a failed write may have left them different, so that
//! no answer from there depends on the member that gives it.

use std::ops::Range;

use super::Mirror;
use super::reconcile::Loss;
use super::state::{Life, State};
use crate::Result;
use crate::array::Progress;
use crate::array::regions::widen;

impl Mirror {
    fn region(&self) -> u64 {
        1 << self.layout.region_shift
    }

    /// Makes the copies equal, durably, in the regions of a range that are unsettled.
    pub(super) async fn settle(&self, life: Life, range: Range<u64>) -> Result<()> {
        let regions = widen(&range, self.region(), self.layout.size);
        let _guard = self.locks.lock(regions.clone()).await;
        if !self.state.lock().unsettled.touches(regions.clone()) {
            return Ok(());
        }
        let mut at = regions.start;
        while let Some(chunk) = self.next_chunk(life, at..regions.end).await? {
            (self.reconcile(life, &chunk, Loss::Keep).await?).or_unwritten()?;
            at = chunk.end;
        }
        self.declare_settled(life, regions).await
    }

    /// Whole regions that the caller has locked, and has found equal, may be read from now on.
    async fn declare_settled(&self, life: Life, regions: Range<u64>) -> Result<()> {
        let is_durable = {
            let state = self.state.lock();
            !state.unflushed.touches(regions.clone()) && !state.flushing.touches(regions.clone())
        };
        if !is_durable {
            self.flush(life).await?;
        }
        // A member that is away may differ here, so the labels must call it stale first.
        let declare = |state: &mut State| state.unsettled.remove(regions.clone());
        self.when_adopted(life, declare).await
    }

    pub(super) async fn settle_all(&self, life: Life) -> Result<()> {
        let total = self.state.lock().unsettled.bytes();
        let mut at = 0;
        loop {
            let run = {
                let mut state = self.state.lock();
                let Some(run) = state.unsettled.run_from(at) else {
                    return Ok(());
                };
                let done = total.saturating_sub(state.unsettled.bytes());
                state.resync = Some(Progress { done, total });
                run
            };
            let guard = self.locks.lock(run.clone()).await;
            let data = self.next_chunk(life, run.clone()).await?;
            let data = data.map(|chunk| widen(&chunk, self.region(), self.layout.size));
            let data = data.unwrap_or(run.end..run.end);
            self.declare_settled(life, run.start..data.start).await?;
            drop(guard);
            at = data.end;
            self.settle(life, data).await?;
        }
    }
}
