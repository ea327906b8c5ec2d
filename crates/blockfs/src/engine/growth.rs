//! Takes up the room of a device that has grown, between two commits and while operations go on.
//! A crash leaves the old size or the new.

use std::sync::Arc;

use super::journal::{Failure, Journal};
use super::{Engine, io};
use crate::Result;
use crate::layout::block::BLOCK;

impl Engine {
    pub async fn grow(self: &Arc<Self>) -> Result<()> {
        let engine = self.clone();
        io::to_completion(async move {
            let mut journal = engine.journal.lock().await;
            engine.stop_if_lost(engine.grow_with(&mut journal).await)
        })
        .await
    }

    async fn grow_with(&self, journal: &mut Journal) -> Result<(), Failure> {
        let old = self.identity().geometry;
        let Some(geometry) = old.grown_to(self.content.size() / BLOCK) else {
            return Ok(());
        };
        self.empty(journal).await?;
        journal.grow(geometry).await?;
        journal.write_ahead().await;
        let state = &mut *self.state.lock();
        state.identity.geometry = geometry;
        state.totals.free += geometry.usable() - old.usable();
        (state.capacity, state.headroom) = (journal.capacity(), journal.headroom());
        Ok(())
    }
}
