//! Reading a file, and finding its holes. A read sees each write wholly or not at all.

use bytes::Bytes;
use futures_util::{StreamExt, stream};

use super::extents::{SPANS_PER_STEP, blocks_of, bytes_in};
use crate::engine::{Sharing, Txn, io};
use crate::layout::block::BLOCK;
use crate::layout::item::{Backing, MAX_FILE_SIZE, Span};
use crate::{FileSystem, Ino, Result, Seek};

impl FileSystem {
    /// Reads `len` bytes of a file, or fewer if it ends first. Bytes that lie together on the
    /// device take one call, and are returned without a copy.
    pub async fn read(&self, ino: Ino, offset: u64, len: usize) -> Result<Bytes> {
        let engine = &self.engine;
        let wanted = offset..offset.saturating_add(len as u64).min(MAX_FILE_SIZE);
        let _lock = engine
            .lock(ino, blocks_of(&wanted), Sharing::Shared)
            .await?;
        let map = |txn: &mut Txn| {
            let inode = txn.file(ino)?;
            let bytes = offset..wanted.end.min(inode.size);
            if bytes.is_empty() {
                return Ok((0..0, Vec::new()));
            }
            let spans = txn.spans(&inode, blocks_of(&bytes), usize::MAX)?;
            Ok((bytes, spans))
        };
        let (bytes, spans) = engine.view(map).await?;
        let len = (bytes.end - bytes.start) as usize;

        let fetch = |span: Span| {
            let part = bytes_in(&bytes, span.blocks());
            let (skipped, len) = (part.start - span.first * BLOCK, part.end - part.start);
            async move {
                let content = match span.backing {
                    Backing::Written(at) => {
                        io::read(&engine.content, at.address() + skipped, len as usize).await?
                    }
                    Backing::Inline(start) => {
                        let clip = |at: u64| start.len().min(at as usize);
                        let range = clip(skipped)..clip(skipped + len);
                        Bytes::from(start).slice(range)
                    }
                    Backing::Hole | Backing::Unwritten(_) => Bytes::new(),
                };
                Result::<_>::Ok(((part.start - offset) as usize, content))
            }
        };
        let mut parts = stream::iter(spans).map(fetch).buffer_unordered(io::DEPTH);
        let mut whole = Vec::new();
        while let Some(part) = parts.next().await {
            let (at, content) = part?;
            if content.len() == len {
                return Ok(content);
            }
            if whole.is_empty() {
                whole = vec![0; len];
            }
            whole[at..][..content.len()].copy_from_slice(&content);
        }
        Ok(whole.into())
    }

    /// The first byte of data, or of a hole, at or after `offset`. It is `None` if `offset` is not
    /// inside the file, or no data follows. Space that is only set aside counts as a hole.
    pub async fn seek(&self, ino: Ino, mut offset: u64, what: Seek) -> Result<Option<u64>> {
        let mut first = true;
        loop {
            let map = |txn: &mut Txn| {
                let inode = txn.file(ino)?;
                let spans = match offset..inode.size {
                    rest if rest.is_empty() => Vec::new(),
                    rest => txn.spans(&inode, blocks_of(&rest), SPANS_PER_STEP)?,
                };
                Ok((inode.size, spans))
            };
            let (size, spans) = self.engine.view(map).await?;
            let is_wanted = |span: &&Span| span.has_data() == (what == Seek::Data);
            if let Some(span) = spans.iter().find(is_wanted) {
                return Ok(Some(offset.max(span.first * BLOCK)));
            }
            match spans.last() {
                Some(last) => offset = last.end() * BLOCK,
                None => return Ok((what == Seek::Hole && !first).then_some(size)),
            }
            first = false;
        }
    }
}
