//! How much of a copy-on-write device the journal may take.
//!
//! No room can be held in advance there, so commits and checkpoints draw on the device's reserve.
//! They stay inside it by being the smaller, the less room is left; and what adds something is
//! refused while there is none but the reserve.

use std::time::Duration;

use jbod_device::Device;
use tokio::time::Instant;

use super::journal::Headroom;
use crate::layout::block::BLOCK;

/// The journal and then the homes of its blocks each take one part in this many of the room. A
/// reserve is a larger part of its pool, so it holds them even if the room is gone in a moment.
const SHARE: u64 = 128;

/// The blocks that each may take with no room at all: together, half of the smallest reserve.
const MIN_BLOCKS: u64 = 128;

/// With room for fewer blocks than this, the device counts as full.
const FULL_BELOW: u64 = 16;

/// With this many blocks of room, a figure stays good for `INTERVAL`.
const PLENTY: u64 = 1 << 20;
const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Budget {
    /// The blocks that the device had room for beside its reserve.
    room: u64,
    asked: Option<Instant>,
}

impl Budget {
    pub async fn refresh(&mut self, device: &Device) {
        if self.room < PLENTY || self.asked.is_none_or(|when| when.elapsed() >= INTERVAL) {
            self.room = room(device).await;
            self.asked = Some(Instant::now());
        }
    }

    /// The most blocks of records between two checkpoints.
    pub fn journal_blocks(&self) -> u64 {
        (self.room / SHARE).max(MIN_BLOCKS)
    }

    /// For a journal with this many blocks that are yet to be written home.
    pub fn headroom(&self, images: u64) -> Headroom {
        // A changed block is written twice.
        let to_add = self.room.saturating_sub(images) / 2;
        let (blocks, is_disk_full) = (self.journal_blocks(), to_add < FULL_BELOW);
        Headroom {
            blocks,
            kept: blocks.saturating_sub(if is_disk_full { 0 } else { to_add }),
            is_disk_full,
        }
    }
}

/// The blocks that plain writes to a copy-on-write device can still take.
pub async fn room(device: &Device) -> u64 {
    (device.space().await).map_or(u64::MAX, |space| space.free()) / BLOCK
}
