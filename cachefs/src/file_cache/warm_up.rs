//! Fills a cache that still has room for a reader who jumps about. A mebibyte that has been read in
//! several separate places is likely to be read in more, and its rest then costs a few calls in the
//! background instead of a wait for each block. A wrong guess costs only the transfer, because a
//! cache that is nearly full makes no more of them.

use super::IN_FLIGHT;
use super::blocks::Blocks;

/// One place may be a header, and two its index too.
const PLACES: usize = 4;

impl Blocks {
    /// Call it once a reader that is not sequential has had to fetch `block`.
    pub(super) fn warm_up(&self, block: u64) {
        let cache = &self.cache;
        // Other sources may charge for each byte, and a disk cache may be full.
        if !cache.exclusive || cache.shelf.is_some() || !cache.has_room(IN_FLIGHT as u64) {
            return;
        }
        let first = block - block % cache.blocks_per_fetch;
        let blocks = self.record.view().size.div_ceil(cache.block_size);
        let near = first..blocks.min(first + cache.blocks_per_fetch);
        let held = Vec::from_iter(near.clone().map(|it| cache.buffers.contains(self.key(it))));
        let places = held.split(|held| !held).filter(|place| !place.is_empty());
        if places.count() >= PLACES {
            self.load_ahead(near);
        }
    }
}
