//! The first pass of a resync: discards on a returning member what was freed while it was away.
//!
//! Its disk may be full of just that data. So until this pass is over it gets no data at all, not
//! even new writes: one that failed would drop it again before it had made any room.

use jbod_device::Result;

use super::Mirror;
use super::reconcile::Loss;
use super::state::SessionId;
use crate::{PAGE, Progress};

impl Mirror {
    pub(super) async fn trim(&self, session: SessionId) -> Result<()> {
        let (mut work, mut was_full) = (self.layout().no_regions(), false);
        {
            let mut state = self.state.lock();
            for replica in state.replicas.iter().filter(|replica| replica.trimming) {
                work.add(&replica.behind);
                was_full |= replica.was_full;
            }
            if !work.is_empty() {
                let total = work.bytes();
                state.resync = Some(Progress { done: 0, total });
            }
        }
        for run in work.runs() {
            let mut at = run.start;
            while let Some(chunk) =
                (self.next_chunk_on(session, at..run.end, |s| s.trimming)).await?
            {
                at = chunk.end;
                // A source that cannot tell where its holes are is read only when room is short.
                if !was_full
                    && let Some(data) = self.next_data(session, chunk.start..run.end).await?
                    && data.start.0 <= chunk.start
                    && data.end().0 >= chunk.end
                {
                    at = data.end().0 / PAGE * PAGE;
                    continue;
                }
                let _guard = self.locks.lock(chunk.clone()).await;
                (self.reconcile(session, &chunk, Loss::Keep).await?).or_unwritten()?;
            }
        }
        Ok(())
    }
}
