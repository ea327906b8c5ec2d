//! Changes the superblock between two commits, while operations go on: to take up the room of a
//! device that has grown, or to allow access control lists. A crash leaves the old one or the new.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::journal::{Failure, Journal};
use super::{Engine, io};
use crate::layout::block::BLOCK;
use crate::{Access, Error, Result};

impl Engine {
    /// Comes before a list is stored.
    pub async fn allow_acls(self: &Arc<Self>) -> Result<()> {
        if self.has_acls.load(Ordering::Acquire) {
            return Ok(());
        }
        if self.access == Access::ReadOnly {
            return Err(Error::ReadOnly);
        }
        let engine = self.clone();
        io::to_completion(async move {
            let mut journal = engine.journal.lock().await;
            journal.superblock_mut().has_acls = true;
            engine.stop_if_lost(engine.empty(&mut journal).await)?;
            engine.has_acls.store(true, Ordering::Release);
            Ok(())
        })
        .await
    }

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
