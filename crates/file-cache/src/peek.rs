//! Reads what the cache holds of a file, and never its source.

use std::ops::Range;

use buffer_cache::{Key, Lookup};
use bytes::Bytes;
use jbod_source::Content;

use crate::FileCache;
use crate::blocks::{join, part};

impl FileCache {
    /// `None` unless it holds all of `wanted`, which lies within that content.
    pub(super) async fn peek(&self, content: Content, wanted: Range<u64>) -> Option<Bytes> {
        let stored = self.shared.disk.as_ref().map(|it| it.file(content.file));
        let (mut pieces, mut at) = (Vec::new(), wanted.start);
        while at < wanted.end {
            let piece = match self.peek_in_memory(content, at..wanted.end) {
                Some(piece) => piece,
                None => {
                    stored
                        .as_ref()?
                        .read(content.into(), at..wanted.end)
                        .await?
                }
            };
            at += piece.len() as u64;
            pieces.push(piece);
        }
        Some(join(pieces))
    }

    /// The start of `wanted`; never empty.
    fn peek_in_memory(&self, content: Content, wanted: Range<u64>) -> Option<Bytes> {
        let (record, cache) = (self.existing(content.file)?, &self.shared);
        let (view, number) = (record.view(), wanted.start / cache.block_size);
        let key = Key::new(record.object, number);
        if view.label != Some(content.into()) || !cache.buffers.contains(key) {
            return None;
        }
        let Lookup::Hit(block) = cache.buffers.lookup(key) else {
            return None;
        };
        let mut piece = None;
        record.if_unchanged(view, |_| {
            piece = Some(part(&block, number * cache.block_size, wanted));
        });
        piece.filter(|piece| !piece.is_empty())
    }
}
