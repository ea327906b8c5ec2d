//! Turns transfers of bytes into commands on blocks, through the cache if there is one.
//!
//! It waits for the server only when it needs a block's old bytes to write part of that block.

use std::num::NonZeroUsize;
use std::time::Duration;

use jbod_protocol::classic::{BLOCK_SIZE, Block};
use tokio::time::Instant;

use super::block::{BlockNumber, pieces};
use super::cache::{Cache, Content};
use super::connection::Connection;
use super::{ClassicError, ClassicOptions};
use crate::Address;

const MAX_DIRTY_AGE: Duration = Duration::from_secs(30);

/// Its callers check that it is mounted, that it may write, and that a transfer is inside the
/// device.
pub struct Client {
    pub connection: Connection,
    cache: Option<Cache>,
    write_back: bool,
    may_write: bool,
    dirty_since: Option<Instant>,
    pub look_ups: u64,
    pub hits: u64,
}

impl Client {
    pub fn new(connection: Connection, options: &ClassicOptions) -> Self {
        let entries = options.cache_entries.and_then(NonZeroUsize::new);
        Self {
            connection,
            cache: entries.map(|entries| Cache::new(options.policy, entries)),
            write_back: options.write_back,
            may_write: true,
            dirty_since: None,
            look_ups: 0,
            hits: 0,
        }
    }

    /// Nothing is queued behind a mount: if it were refused, that could reach another's data.
    pub async fn mount(&mut self) -> Result<(), ClassicError> {
        self.drain().await?;
        if let Some(cache) = &mut self.cache {
            cache.clear();
        }
        self.connection.mount();
        self.drain().await.map(drop)
    }

    pub fn queue_unmount(&mut self) {
        self.queue_dirty();
        self.connection.unmount();
    }

    pub fn may_write(&self) -> bool {
        self.may_write
    }

    /// A revoke reaches the server after the dirty blocks, whenever they are written. Writing them
    /// now would make a trace cost more in the editions that have a permission.
    pub fn permit_writes(&mut self, permitted: bool) {
        self.may_write = permitted;
        if permitted || self.dirty_since.is_none() {
            self.connection.set_permission(permitted);
        }
    }

    pub fn queue_read(&mut self, at: Address, len: usize) -> Vec<Content> {
        self.queue_overdue();
        let fetch = |block| {
            self.look_up(block).unwrap_or_else(|| {
                let content = Content::Coming(self.connection.read(block));
                if let Some(cache) = &mut self.cache {
                    cache.store(block, content, &mut self.connection);
                }
                content
            })
        };
        let blocks = pieces(at, len).map(|piece| piece.block);
        blocks.map(fetch).collect()
    }

    pub async fn read(&mut self, at: Address, buffer: &mut [u8]) -> Result<(), ClassicError> {
        let contents = self.queue_read(at, buffer.len());
        let replies = self.drain().await?;
        for (piece, content) in pieces(at, buffer.len()).zip(contents) {
            buffer[piece.in_transfer].copy_from_slice(&content.resolve(&replies)[piece.in_block]);
        }
        Ok(())
    }

    pub async fn queue_write(&mut self, at: Address, data: &[u8]) -> Result<(), ClassicError> {
        self.queue_overdue();
        let last = pieces(at, data.len()).next_back();
        let last = last.filter(|last| !last.is_whole()).map(|last| last.block);
        let mut old_last = None;
        for piece in pieces(at, data.len()) {
            let block = piece.block;
            let mut bytes = match (self.look_up(block), old_last) {
                _ if piece.is_whole() => [0; BLOCK_SIZE],
                (Some(Content::Here(bytes)), _) | (None, Some(bytes)) => bytes,
                (Some(coming), _) => coming.resolve(&self.drain().await?),
                (None, None) => {
                    let this = self.connection.read(block);
                    // On the same disk, reading the far end now takes no more seeks than later.
                    let far_end = last.filter(|&last| {
                        last != block && last.place().0 == block.place().0 && !self.holds(last)
                    });
                    let far_end = far_end.map(|last| self.connection.read(last));
                    let replies = self.drain().await?;
                    old_last = far_end.map(|index| replies[index]);
                    replies[this]
                }
            };
            bytes[piece.in_block].copy_from_slice(&data[piece.in_transfer]);
            self.put(block, bytes);
        }
        Ok(())
    }

    pub fn queue_dirty(&mut self) {
        self.dirty_since = None;
        if let Some(cache) = &mut self.cache {
            cache.write_dirty(.., &mut self.connection);
        }
        if !self.may_write {
            self.connection.set_permission(false);
        }
    }

    pub async fn drain(&mut self) -> Result<Vec<Block>, ClassicError> {
        let replies = self.connection.drain().await?;
        if let Some(cache) = &mut self.cache {
            cache.receive(&replies);
        }
        Ok(replies)
    }

    fn queue_overdue(&mut self) {
        if self
            .dirty_since
            .is_some_and(|since| since.elapsed() >= MAX_DIRTY_AGE)
        {
            self.queue_dirty();
        }
    }

    fn holds(&self, block: BlockNumber) -> bool {
        self.cache
            .as_ref()
            .is_some_and(|cache| cache.contains(block))
    }

    fn look_up(&mut self, block: BlockNumber) -> Option<Content> {
        let found = self.cache.as_mut()?.look_up(block);
        self.look_ups += 1;
        self.hits += u64::from(found.is_some());
        found
    }

    fn put(&mut self, block: BlockNumber, bytes: Block) {
        if let Some(cache) = &mut self.cache {
            cache.store(block, Content::Here(bytes), &mut self.connection);
            if self.write_back {
                self.dirty_since.get_or_insert_with(Instant::now);
                return cache.mark_dirty(block);
            }
        }
        self.connection.write(block, bytes);
    }
}
