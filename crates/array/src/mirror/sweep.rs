//! Withdraws the intent to write where nothing is written any more, so that a crash leaves little
//! to compare.

use std::ops::Range;
use std::sync::Arc;

use jbod_device::Result;
use tokio::time::sleep;

use super::Mirror;
use super::state::State;
use crate::regions::{Regions, widen};

impl State {
    /// The windows that are still in use, and what is in doubt.
    fn busy(&self, locked: &[Range<u64>], window: u64) -> Regions {
        let mut busy = self.recent.clone();
        locked.iter().for_each(|range| busy.insert(range.clone()));
        let mut keep = self.in_doubt.clone();
        for run in busy.runs() {
            keep.insert(widen(&run, window, self.layout.size));
        }
        keep
    }
}

impl Mirror {
    pub(super) async fn sweep(self: Arc<Self>) {
        loop {
            sleep(self.plan.tuning.sweep).await;
            if let Err(error) = self.sweep_once().await {
                tracing::debug!("{self}: the intent stays as it is: {error}");
            }
        }
    }

    async fn sweep_once(&self) -> Result<()> {
        let busy = |state: &State| state.busy(&self.locks.ranges(), self.plan.tuning.window);
        let session = {
            let mut state = self.state.lock();
            let mut kept = busy(&state);
            kept.keep_only(&state.intent);
            if kept == state.intent {
                state.recent.clear();
                return Ok(());
            }
            state.session()?
        };
        self.flush(session).await?;
        self.withdraw(session, |state| {
            let mut keep = busy(state);
            keep.add(&state.at_risk(&[]));
            state.recent.clear();
            keep
        })
        .await
    }
}
