//! Discards what a crash left in free blocks: content that no transaction recorded, and blocks that
//! were freed but not yet discarded. On a copy-on-write device these would take room for ever.

use std::sync::Arc;

use crate::Result;
use crate::engine::{Engine, Txn};
use crate::layout::block::{BLOCK, BlockNo, Run};

impl Engine {
    /// Goes once through the data area, while operations go on.
    pub async fn trim(self: &Arc<Self>) -> Result<()> {
        let mut rest = self.identity().geometry.data;
        while rest.len > 0
            && let Some(data) = self.content.next_data(rest.extent()).await?
        {
            let first = (data.start.0 / BLOCK).clamp(rest.start.0, rest.end().0 - 1);
            let end = data.end().0.div_ceil(BLOCK).clamp(first + 1, rest.end().0);
            let stored = Run::new(BlockNo(first), end - first);
            let find = |txn: &mut Txn| txn.set_aside_start_of(stored);
            let (free, next) = self.view(find).await?;
            if let Some(free) = free {
                self.give_back(vec![free]);
                self.try_discard_freed().await?;
            }
            rest = Run::new(next, rest.end().0.saturating_sub(next.0));
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}
