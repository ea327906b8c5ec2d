//! A volume or a snapshot as a block device: bytes become pages, and pages extents.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use async_trait::async_trait;
use buffer_cache::{Buffers, Key};
use bytes::Bytes;
use jbod_device::range_locks::RangeLocks;
use jbod_device::spare::Buffer;
use jbod_device::{Address, BlockDevice, Error, Extent, Result, Space, Stage};
use tokio_util::sync::DropGuard;

use crate::catalog::{Action, Change};
use crate::engine::{Class, Engine, Piece, View};
use crate::entry::{CHUNK_PAGES, Chunk, Encoded};
use crate::{Guid, PoolError, UNLIMITED_SIZE};

const PAGE: u64 = crate::segment::PAGE as u64;
/// A longer read is made in parts of so many pages, which bounds what it holds besides its result.
const READ_PAGES: u64 = 1024;

/// Keeps a pool's tasks running for as long as anybody can use it.
pub struct Owner {
    pub engine: Arc<Engine>,
    _stops: DropGuard,
}

impl Owner {
    pub fn new(engine: Arc<Engine>) -> Arc<Self> {
        let _stops = engine.store.stop.clone().drop_guard();
        Arc::new(Self { engine, _stops })
    }
}

pub struct Volume {
    owner: Arc<Owner>,
    view: View,
    /// The number of its page 0 among all pages.
    base: u64,
    /// The last that it was seen to have.
    size: AtomicU64,
    is_closed: AtomicBool,
    locks: RangeLocks,
    /// Pages that were last written in part, as an appender will do again.
    edges: Buffers,
}

fn pages_of(extent: Extent) -> Range<u64> {
    extent.start.0 / PAGE..extent.end().0.div_ceil(PAGE)
}

fn is_zero(page: &[u8]) -> bool {
    page == [0; PAGE as usize]
}

impl Volume {
    pub fn open(owner: Arc<Owner>, name: &str) -> Result<Self, PoolError> {
        let engine = owner.engine.clone();
        let (pool, state) = (&engine.store.name, &mut *engine.state.lock());
        let volume = state.catalog.volume(pool, name)?;
        if !state.open.insert(name.into()) {
            let (pool, name) = (pool.clone(), name.into());
            return Err(PoolError::InUse { pool, name });
        }
        let base = state.catalog.generations[&volume.head].family.pages().start;
        Ok(Self::new(
            owner,
            View::Volume(name.into()),
            base,
            volume.size,
        ))
    }

    pub fn open_snapshot(owner: Arc<Owner>, name: &str, snapshot: &str) -> Result<Self, PoolError> {
        let engine = owner.engine.clone();
        let catalog = &engine.state.lock().catalog;
        let (generation, info) = catalog.snapshot(&engine.store.name, name, snapshot)?;
        let base = catalog.generations[generation].family.pages().start;
        let view = View::Snapshot(format!("{name}@{snapshot}"), *generation);
        Ok(Self::new(owner, view, base, info.size))
    }

    fn new(owner: Arc<Owner>, view: View, base: u64, size: Option<u64>) -> Self {
        Self {
            edges: owner
                .engine
                .store
                .options
                .buffer_cache
                .attach(buffer_cache::Class::Content),
            owner,
            view,
            base,
            size: size.unwrap_or(UNLIMITED_SIZE).into(),
            is_closed: false.into(),
            locks: RangeLocks::default(),
        }
    }

    fn engine(&self) -> &Engine {
        &self.owner.engine
    }

    fn check(&self, extent: Extent) -> Result<()> {
        if self.is_closed.load(Ordering::Relaxed) || self.engine().store.stop.is_cancelled() {
            let device = self.to_string();
            return Err(Error::Closed { device });
        }
        (extent.check_within(self.size.load(Ordering::Relaxed)))
            .or_else(|_| extent.check_within(self.size()))
    }

    fn check_change(&self, extent: Extent) -> Result<&str> {
        self.check(extent)?;
        match &self.view {
            View::Volume(name) => Ok(name),
            View::Snapshot(..) => Err(Error::ReadOnly {
                device: self.to_string(),
            }),
        }
    }

    fn let_go(&self) {
        if !self.is_closed.swap(true, Ordering::Relaxed)
            && let View::Volume(name) = &self.view
        {
            self.engine().state.lock().open.remove(name);
        }
    }

    fn among_all(&self, pages: &Range<u64>) -> Range<u64> {
        self.base + pages.start..self.base + pages.end
    }

    fn extent_of(&self, pages: Range<u64>) -> Extent {
        Extent::new(
            Address((pages.start - self.base) * PAGE),
            (pages.end - pages.start) * PAGE,
        )
    }

    async fn read_pages(&self, pages: Range<u64>) -> Result<Bytes> {
        let read = self
            .engine()
            .read(&self.view, self.among_all(&pages))
            .await?;
        read.map_err(|lost| Error::Damaged {
            device: self.to_string(),
            extent: self.extent_of(lost),
        })
    }

    async fn edge(&self, page: u64) -> Result<Bytes> {
        match self.edges.get(Key::new(0, page)) {
            Some(bytes) => Ok(bytes),
            None => self.read_pages(page..page + 1).await,
        }
    }

    async fn write_as(&self, class: Class, at: Address, data: Bytes) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        self.check_change(extent)?;
        if data.is_empty() {
            return Ok(());
        }
        let pages = pages_of(extent);
        let _guard = self.locks.lock(pages.clone()).await;
        let (head, tail) = ((at.0 % PAGE) as usize, (extent.end().0 % PAGE) as usize);
        let edges = [(head, pages.start), (tail, pages.end - 1)]
            .map(|(cut, page)| (cut > 0).then_some(page));
        let data = match edges {
            [None, None] => data,
            [first, last] => {
                let before = match first {
                    Some(page) => self.edge(page).await?,
                    None => Bytes::new(),
                };
                let after = match last {
                    Some(_) if first == last => before.slice(tail..),
                    Some(page) => self.edge(page).await?.slice(tail..),
                    None => Bytes::new(),
                };
                [&before[..head], &data, &after].concat().into()
            }
        };
        self.edges.remove_blocks(0, pages.clone());
        // The floors of room allow for no more than half a lane at a time.
        let step = u64::from(self.engine().store.options.tuning.shortest_lane) / 2 / PAGE;
        let bytes_of = |part: &Range<u64>| {
            data.slice(
                ((part.start - pages.start) * PAGE) as usize
                    ..((part.end - pages.start) * PAGE) as usize,
            )
        };
        let mut start = pages.start;
        while start < pages.end {
            let part = start..pages.end.min((start / CHUNK_PAGES * CHUNK_PAGES) + step);
            let pieces = self.encode(self.among_all(&part), &bytes_of(&part));
            self.engine()
                .write(&self.view, &self.is_closed, &pieces, class)
                .await?;
            start = part.end;
        }
        for page in edges.into_iter().flatten() {
            self.edges
                .insert(Key::new(0, page), bytes_of(&(page..page + 1)).to_vec());
        }
        Ok(())
    }

    /// An extent for each chunk, unless all that is written to it is zeros.
    fn encode(&self, pages: Range<u64>, data: &Bytes) -> Vec<Piece> {
        let store = &self.engine().store;
        let (compression, chunks) = (
            store.state.lock().settings.compression,
            Chunk::covering(&pages),
        );
        let (mut pieces, mut rest) = (Vec::new(), data.clone());
        for chunk in (chunks.start.0..chunks.end.0).map(Chunk) {
            let mask = chunk.mask(&pages);
            let plain = rest.split_to(mask.count() * PAGE as usize);
            let part = chunk.pages().start.max(pages.start)..chunk.pages().end.min(pages.end);
            match (plain.chunks(PAGE as usize).all(is_zero), pieces.last_mut()) {
                (true, Some(Piece::Zeros(zeros))) => zeros.end = part.end,
                (true, _) => pieces.push(Piece::Zeros(part)),
                _ => pieces.push(Piece::Extent(Encoded::new(
                    &store.codec,
                    compression,
                    chunk,
                    mask,
                    plain,
                ))),
            }
        }
        pieces
    }
}

#[async_trait]
impl BlockDevice for Volume {
    fn size(&self) -> u64 {
        if let View::Volume(name) = &self.view
            && !self.is_closed.load(Ordering::Relaxed)
            && let Some(size) =
                (self.engine().state.lock().catalog.volumes.get(name)).and_then(|it| it.size)
        {
            self.size.fetch_max(size, Ordering::Relaxed);
        }
        self.size.load(Ordering::Relaxed)
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let extent = Extent::new(at, len as u64);
        self.check(extent)?;
        let (pages, head) = (pages_of(extent), (at.0 % PAGE) as usize);
        let bytes = match pages.end - pages.start {
            _ if len == 0 => return Ok(Bytes::new()),
            ..=READ_PAGES => self.read_pages(pages).await?,
            count => {
                let mut bytes = Buffer::with_room((count * PAGE) as usize);
                for start in pages.clone().step_by(READ_PAGES as usize) {
                    let part = self
                        .read_pages(start..pages.end.min(start + READ_PAGES))
                        .await?;
                    bytes.end().extend_from_slice(&part);
                }
                bytes.into()
            }
        };
        Ok(bytes.slice(head..head + len))
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        self.write_as(Class::Data, at, data).await
    }

    fn is_copy_on_write(&self) -> bool {
        true
    }

    async fn write_from_reserve(&self, at: Address, data: Bytes) -> Result<()> {
        self.write_as(Class::Reserve, at, data).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.check_change(extent)?;
        let (start, end) = (extent.start.0, extent.end().0);
        let first = start.next_multiple_of(PAGE).min(end);
        let last = (end - end % PAGE).max(first);
        if first < last {
            let pages = first / PAGE..last / PAGE;
            let _guard = self.locks.lock(pages.clone()).await;
            self.edges.remove_blocks(0, pages.clone());
            let zeros = [Piece::Zeros(self.among_all(&pages))];
            self.engine()
                .write(&self.view, &self.is_closed, &zeros, Class::Freeing)
                .await?;
        }
        for edge in [start..first, last..end] {
            let zeros = vec![0; (edge.end - edge.start) as usize];
            self.write_as(Class::Freeing, Address(edge.start), zeros.into())
                .await?;
        }
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        self.check(Extent::new(Address(0), 0))?;
        match self.view {
            View::Volume(_) => self.engine().store.flush().await,
            View::Snapshot(..) => Ok(()),
        }
    }

    /// The log keeps their order, so one flush serves all.
    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        for (at, data) in stages.iter().flatten() {
            if self.write_from_reserve(*at, data.clone()).await.is_err() {
                return Ok(false);
            }
        }
        self.flush().await.map(|()| true)
    }

    async fn grow(&self, size: u64) -> Result<()> {
        let name = self.check_change(Extent::new(Address(0), 0))?;
        if size <= self.size() {
            return Ok(());
        }
        let size = size.checked_next_multiple_of(PAGE).unwrap_or(u64::MAX);
        let change = Change {
            name: name.into(),
            action: Action::Resize { size },
            guid: Guid::random(),
            time: 0,
        };
        self.engine()
            .change(Class::Reserve, |_| change.clone())
            .await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.check(within)?;
        let found = self
            .engine()
            .next_data(&self.view, self.among_all(&pages_of(within)))
            .await?;
        Ok(found.filter(|_| within.len > 0).map(|pages| {
            let run = self.extent_of(pages);
            let start = run.start.max(within.start);
            Extent::new(start, run.end().min(within.end()).0 - start.0)
        }))
    }

    async fn space(&self) -> Option<Space> {
        let pool = self.engine().store.id.to_bytes();
        let storage = u64::from_le_bytes(*pool.first_chunk()?);
        Some(Space::new(
            u64::MAX,
            self.engine().available().await,
            storage,
        ))
    }

    async fn close(&self) -> Result<()> {
        let flushed = self.flush().await;
        self.let_go();
        flushed
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        self.let_go();
    }
}

impl fmt::Display for Volume {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (View::Volume(name) | View::Snapshot(name, _)) = &self.view;
        write!(f, "pool:{}/{name}", self.engine().store.name)
    }
}
