//! Puts a file's bytes together from its extents here and the rest at the source, and never from
//! two versions there.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jbod_source::{Caller, Content, Errno, Fetched, OFlags, Result, Version, random_id};

use crate::remote::Fault;
use crate::shared::{Base, Shared};
use crate::tree::extents::{Snapshot, gaps};
use crate::tree::records::{Id, Intent, Node, Retention};

/// The unit in which content is fetched and sent.
pub const CHUNK: u64 = 1 << 20;
const CHUNKS_AT_ONCE: usize = 4;
/// How often a read starts over because someone else changed the file.
const ATTEMPTS: usize = 3;
/// A read that meets our own change of the file waits for its end in such steps.
const INTENT_PAUSE: Duration = Duration::from_millis(20);
const MOST_PAUSES: usize = 1500;

pub fn chunks(range: Range<u64>) -> impl Iterator<Item = Range<u64>> + Send {
    let end = range.end;
    range
        .step_by(CHUNK as usize)
        .map(move |start| start..end.min(start + CHUNK))
}

/// The part of `range` that must be read from the source.
fn unknown_part(snapshot: &Snapshot, range: &Range<u64>) -> Option<Range<u64>> {
    let gaps = gaps(snapshot.overlapping(range), range.clone());
    Some(gaps.first()?.start..gaps.last()?.end)
}

impl Base {
    /// All of `range`, and whether the file still was as when it was opened.
    pub async fn read(&self, range: &Range<u64>) -> Result<(Bytes, bool)> {
        let len = (range.end - range.start) as usize;
        let Fetched { bytes, content } = self.file.read(range.start, len).await?;
        let state = |it: Content| (it.version, it.size);
        let is_same = content.is_none_or(|it| state(it) == state(self.found.content));
        let is_same = is_same && bytes.len() == len;
        Ok((bytes, is_same))
    }
}

impl Shared {
    /// The bytes of `range`. `fetched` is what the source has from its offset on.
    async fn assemble(
        &self,
        snapshot: &Snapshot,
        range: &Range<u64>,
        fetched: Option<(u64, Bytes)>,
    ) -> Result<Bytes> {
        let extents = Vec::from_iter(
            snapshot
                .overlapping(range)
                .iter()
                .filter_map(|it| it.within(range)),
        );
        if let (true, Some((_, bytes))) = (extents.is_empty(), &fetched) {
            return Ok(bytes.clone());
        }
        let index = |offset: u64| (offset - range.start) as usize;
        let mut buffer = vec![0; index(range.end)];
        if let Some((offset, bytes)) = fetched {
            buffer[index(offset)..][..bytes.len()].copy_from_slice(&bytes);
            extents
                .iter()
                .for_each(|it| buffer[index(it.range.start)..index(it.range.end)].fill(0));
        }
        let parts = extents
            .iter()
            .filter_map(|it| Some((index(it.range.start), it.address?, it.len() as usize)));
        Ok(self.db.read_log(buffer, parts.collect()).await?.into())
    }

    /// `ESTALE` if it needs `base`, and that has changed.
    pub async fn read_snapshot(
        &self,
        snapshot: &Snapshot,
        base: Option<&Base>,
        range: Range<u64>,
    ) -> Result<Bytes> {
        let mut fetched = None;
        if let Some(part) = unknown_part(snapshot, &range) {
            let (bytes, is_same) = base.ok_or(Errno::STALE)?.read(&part).await?;
            fetched = Some(is_same.then_some((part.start, bytes)).ok_or(Errno::STALE)?);
        }
        self.assemble(snapshot, &range, fetched).await
    }

    /// Keeps a file open at the source for as long as it is here.
    pub fn keep_base(&self, id: Id, base: &Base) {
        let mut bases = self.bases.lock();
        if self.live.usage(id).handles > 0 {
            self.live
                .update(id, |it| it.base = Some(base.found.content.file));
            bases.insert(id, base.clone());
        }
    }

    /// The source's file for a node. It may be of another version than the node's.
    pub async fn base(&self, caller: Caller, id: Id, node: &Node) -> Result<Base> {
        let open = self.bases.lock().get(&id).cloned();
        if let Some(base) = open.filter(|it| node.stamp.matches(&it.found)) {
            return Ok(base);
        }
        let name = node.remote.first().ok_or(Errno::STALE)?;
        let held = self
            .handle(id, name)
            .filter(|it| node.stamp.matches(&it.found));
        let is_afresh = held.is_none();
        let mut base = self.open_at(caller, name, OFlags::RDONLY, held).await;
        if !is_afresh && base.as_ref().is_ok_and(|it| !node.stamp.matches(&it.found)) {
            base = self.open_at(caller, name, OFlags::RDONLY, None).await;
        }
        let base = base.map_err(<Errno as From<Fault>>::from)?;
        if node.stamp.matches(&base.found) {
            self.keep_base(id, &base);
        }
        Ok(base)
    }

    /// Reads from the source, and tells whether the bytes are those that `node` lacks.
    async fn read_base(
        &self,
        caller: Caller,
        id: Id,
        node: &Node,
        range: &Range<u64>,
    ) -> Result<(Bytes, bool)> {
        let base = self.base(caller, id, node).await?;
        let (bytes, is_same) = base.read(range).await?;
        // A patch of ours changes only what is known here, and a removal changes no byte.
        let is_ours = matches!(node.intent, Some(Intent::Patch { .. }))
            || node.remote.iter().all(|it| self.setting.is_aside(it));
        let is_whole = bytes.len() as u64 == range.end - range.start;
        Ok((
            bytes,
            is_same && node.stamp.matches(&base.found) || is_ours && is_whole,
        ))
    }

    pub async fn read(&self, caller: Caller, id: Id, offset: u64, len: usize) -> Result<Fetched> {
        let (mut attempts, mut pauses) = (0, 0);
        loop {
            let end = offset.saturating_add(len as u64);
            let snapshot = self.run(move |tree| tree.snapshot(id, offset..end)).await?;
            let (node, mut fetched) = (&snapshot.node, None);
            let range = offset.min(node.size)..end.min(node.size);
            let content = self.setting.content(id, node);
            let Some(part) = unknown_part(&snapshot, &range) else {
                let bytes = self.assemble(&snapshot, &range, None).await?;
                return Ok(Fetched {
                    bytes,
                    content: Some(content),
                });
            };
            let errno = match self.read_base(caller, id, node, &part).await {
                Ok((bytes, true)) => {
                    fetched = Some((part.start, bytes));
                    Errno::STALE
                }
                // It keeps changing. These bytes are of one moment, and of no version to keep.
                Ok((bytes, false))
                    if attempts == ATTEMPTS
                        && part == range
                        && !node.is_unsent()
                        && snapshot.extents.is_empty() =>
                {
                    let content = Some(Content {
                        version: Version(random_id()),
                        ..content
                    });
                    return Ok(Fetched { bytes, content });
                }
                Ok(_) => Errno::STALE,
                Err(errno) => errno,
            };
            if fetched.is_some() {
                let bytes = self.assemble(&snapshot, &range, fetched).await?;
                return Ok(Fetched {
                    bytes,
                    content: Some(content),
                });
            }
            // A file that was open through an outage stays dead.
            let is_reachable = !self.is_away() && !node.remote.is_empty();
            if errno != Errno::STALE && !node.remote.is_empty() {
                self.bases.lock().remove(&id);
            }
            if !is_reachable || attempts == ATTEMPTS || errno != Errno::STALE && attempts > 0 {
                return Err(if self.is_away() {
                    Errno::NETDOWN
                } else {
                    errno
                });
            }
            let now = self.node(id).await?;
            if (now.intent.is_some() || now.stamp != node.stamp) && pauses < MOST_PAUSES {
                pauses += 1;
                tokio::time::sleep(INTENT_PAUSE).await;
                continue;
            }
            attempts += 1;
            if let Some(name) = now.remote.first() {
                self.refresh(caller, name).await?;
            }
        }
    }

    /// Fetches all that is not known here of a file. `count` is told of each chunk's length.
    pub async fn fetch(
        &self,
        caller: Caller,
        id: Id,
        is_pinned: bool,
        count: impl Fn(u64) + Sync,
    ) -> Result<()> {
        let snapshot = self.run(move |tree| tree.snapshot(id, 0..u64::MAX)).await?;
        let (node, parts) = (
            &snapshot.node,
            gaps(&snapshot.extents, 0..snapshot.node.size),
        );
        if parts.is_empty() {
            return Ok(());
        }
        let base = self.base(caller, id, node).await?;
        if !node.stamp.matches(&base.found) {
            return Err(Errno::STALE);
        }
        self.download(&base, id, Some(node.stamp.version), parts, is_pinned, count)
            .await
    }

    /// Fills `parts` of a node from `base`, for as long as the node stands for `version` there.
    pub async fn download(
        &self,
        base: &Base,
        id: Id,
        version: Option<u128>,
        parts: Vec<Range<u64>>,
        is_pinned: bool,
        count: impl Fn(u64) + Sync,
    ) -> Result<()> {
        let count = &count;
        let each = stream::iter(parts.into_iter().flat_map(chunks)).map(|range| async move {
            let (bytes, is_same) = base.read(&range).await?;
            is_same.then_some(()).ok_or(Errno::STALE)?;
            count(bytes.len() as u64);
            self.run(move |tree| {
                if version
                    .is_some_and(|it| tree.node(id).is_ok_and(|node| node.stamp.version != it))
                {
                    return Err(Errno::STALE);
                }
                tree.fill(id, range.start, &bytes, false)?;
                match is_pinned {
                    true => tree.edit(id, |it| it.retention = Retention::Pinned),
                    false => tree.evict(),
                }
            })
            .await
        });
        each.buffer_unordered(CHUNKS_AT_ONCE)
            .boxed()
            .try_collect()
            .await
    }

    /// Copies what the file cache has of a file, which a write is about to take from there.
    pub async fn copy_cached(&self, id: Id, node: &Node) -> Result<()> {
        let Some(observer) = self.observer.get() else {
            return Ok(());
        };
        let (content, version) = (self.setting.content(id, node), node.version);
        for offset in (0..node.size).step_by(self.behaviour.block_size) {
            if let Some(bytes) = observer
                .cached(content, offset, self.behaviour.block_size)
                .await
            {
                let fill = self.run(move |tree| match tree.node(id)?.version == version {
                    true => tree.fill(id, offset, &bytes, false),
                    false => Ok(()),
                });
                fill.await?;
            }
        }
        Ok(())
    }

    /// Comes before a file loses its last name at the source: those who have it open still read it.
    pub async fn keep_readable(&self, id: Id) {
        if self.live.usage(id).handles > 0
            && let Ok(node) = self.node(id).await
            && node.is_file()
            && !node.is_whole()
        {
            let _ = self.base(self.own, id, &node).await;
        }
    }
}
