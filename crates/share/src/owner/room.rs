//! Whether the source is about to be full. Clients then stop writing behind, so that `ENOSPC` comes
//! from the write that it is about.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::sleep;

use super::server::Server;

/// More than two clients can have sent behind.
const SHORT: i64 = 32 << 20;
const INTERVAL: Duration = Duration::from_secs(1);
/// A source that we do not change is asked only every so many intervals.
const IDLE_INTERVALS: usize = 10;

#[derive(Default)]
pub struct Room {
    /// What the source last said, less what has been written since.
    bytes: AtomicI64,
    is_known: AtomicBool,
    has_changed: AtomicBool,
}

impl Room {
    /// Takes note of a change, and tells whether room is short after it.
    pub fn take(&self, bytes: usize, was_refused: bool) -> bool {
        self.has_changed.store(true, Relaxed);
        if was_refused {
            self.bytes.store(0, Relaxed);
            self.is_known.store(true, Relaxed);
        }
        self.bytes.fetch_sub(bytes as i64, Relaxed) < SHORT && self.is_known.load(Relaxed)
    }
}

impl Server {
    pub async fn watch_room(self: Arc<Self>) {
        for round in (0..IDLE_INTERVALS).cycle() {
            if self.room.has_changed.swap(false, Relaxed) || round == 0 {
                // Some file systems give no figures, and say that they have no blocks.
                let space = self.source.space().await.ok().filter(|it| it.blocks > 0);
                let bytes = space.map_or(0, |it| {
                    it.available_blocks.saturating_mul(it.block_size.into())
                });
                self.room
                    .bytes
                    .store(bytes.try_into().unwrap_or(i64::MAX), Relaxed);
                self.room.is_known.store(space.is_some(), Relaxed);
            }
            sleep(INTERVAL).await;
        }
    }
}
