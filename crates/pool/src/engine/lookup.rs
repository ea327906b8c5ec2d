//! What a volume or a snapshot holds at some pages.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use jbod_device::spare::Buffer;
use jbod_device::{Error, Result};
use tokio::time::{Instant, timeout};
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::{Engine, State};
use crate::PoolError;
use crate::entry::{CHUNK_PAGES, Chunk, Content, Entry};
use crate::ids::Generation;
use crate::lineage::Lineage;
use crate::segment::PAGE;
use crate::store::{Failure, Step};
use crate::tree::Index;

/// The pages that one step of a search for data looks at.
const SEARCH_PAGES: u64 = 1024;

/// What a device shows.
#[derive(Debug, Clone)]
pub enum View {
    /// Whichever generation is this volume's head at the time.
    Volume(String),
    Snapshot(String, Generation),
}

impl View {
    pub fn generation(&self, pool: &str, state: &State) -> Result<Generation, PoolError> {
        match self {
            Self::Volume(name) => Ok(state.catalog.volume(pool, name)?.head),
            Self::Snapshot(name, generation) if state.lineage.is_dead(*generation) => {
                let (pool, name) = (pool.into(), name.clone());
                Err(PoolError::NoSuchSnapshot { pool, name })
            }
            Self::Snapshot(_, generation) => Ok(*generation),
        }
    }
}

/// A version of the tree, none of whose segments is freed while this lasts.
pub struct Pin {
    pub index: Index,
    pub lineage: Arc<Lineage>,
    _token: TaskTrackerToken,
}

impl State {
    pub(super) fn pin(&self) -> Pin {
        Pin {
            index: self.index,
            lineage: self.lineage.clone(),
            _token: self.readers.token(),
        }
    }
}

/// For each of some pages, the entry that counts.
struct Map {
    pages: Range<u64>,
    entries: Vec<Entry>,
    chosen: Vec<Option<usize>>,
}

impl Map {
    /// Gives `entry` those of its pages that have none yet.
    fn offer(&mut self, entry: Entry) {
        let mut is_used = false;
        for page in entry
            .live
            .pages()
            .map(|page| entry.chunk.pages().start + page as u64)
        {
            if self.pages.contains(&page) {
                let chosen = &mut self.chosen[(page - self.pages.start) as usize];
                is_used |= *chosen.get_or_insert(self.entries.len()) == self.entries.len();
            }
        }
        self.entries.extend(is_used.then_some(entry));
    }

    fn contents(&self) -> impl Iterator<Item = Content> {
        self.chosen
            .iter()
            .map(|it| it.map_or(Content::Hole, |at| self.entries[at].content))
    }
}

impl Engine {
    /// Makes an attempt again whenever members come or go, if it needs one that is away. It holds
    /// no pin meanwhile.
    pub(super) async fn persist<T, F>(&self, attempt: impl Fn() -> F) -> Result<T>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let (store, start) = (&self.store, Instant::now());
        loop {
            if store.stop.is_cancelled() {
                return Err(store.closed());
            }
            let membership = store.state.lock().membership;
            let away = match attempt().await {
                Err(away @ Failure::Away { .. }) => away,
                outcome => return outcome.map_err(|failure| self.index_error(failure)),
            };
            let change = store.wait(|| {
                let state = store.state.lock();
                match store.unavailable(&state) {
                    _ if state.membership != membership => Step::Done(Ok(())),
                    fenced @ Error::Fenced { .. } => Step::Done(Err(fenced)),
                    _ => Step::Wait,
                }
            });
            let left = store.options.timeout.checked_sub(start.elapsed());
            match left {
                Some(left) if let Ok(changed) = timeout(left, change).await => changed?,
                _ => return Err(self.index_error(away)),
            }
        }
    }

    async fn map(&self, view: &View, pages: &Range<u64>) -> Result<(Map, Pin), Failure> {
        let chosen = vec![None; (pages.end - pages.start) as usize];
        let mut map = Map {
            pages: pages.clone(),
            entries: Vec::new(),
            chosen,
        };
        let (pin, own) = {
            let state = &mut *self.state.lock();
            let own = view.generation(&self.store.name, state);
            let own = own.map_err(|refusal| Failure::Failed(refusal.into()))?;
            state.calls += 1;
            for memtable in state.memtables() {
                let entries = memtable.entries(pages, |it| state.lineage.leads_to(it, own));
                entries.into_iter().for_each(|entry| map.offer(entry));
            }
            (state.pin(), own)
        };
        if map.chosen.contains(&None) {
            let mut entries = self
                .tree
                .entries(&pin.index, Chunk::covering(pages))
                .await?;
            entries.retain(|entry| pin.lineage.leads_to(entry.generation, own));
            entries.sort_by_key(|entry| Reverse(entry.generation));
            entries.into_iter().for_each(|entry| map.offer(entry));
        }
        Ok((map, pin))
    }

    /// The bytes of some pages, or the first run of them that is lost.
    pub async fn read(&self, view: &View, pages: Range<u64>) -> Result<Result<Bytes, Range<u64>>> {
        self.persist(|| self.try_read(view, &pages)).await
    }

    async fn try_read(
        &self,
        view: &View,
        pages: &Range<u64>,
    ) -> Result<Result<Bytes, Range<u64>>, Failure> {
        let (map, _pin) = self.map(view, pages).await?;
        let extents = map.entries.iter().enumerate();
        let extents: Vec<_> = extents
            .filter_map(|(at, it)| Some((at, it.chunk, *it.stored()?)))
            .collect();
        let pointers: Vec<_> = extents.iter().map(|(.., stored)| stored.pointer).collect();
        let decode = |at: usize, bytes| {
            extents[at]
                .2
                .decode(&self.store.codec, extents[at].1, bytes)
        };
        let mut plain = vec![None; map.entries.len()];
        for ((at, _, stored), item) in extents
            .iter()
            .zip(self.store.read_items(&pointers, decode).await)
        {
            match item {
                Ok(bytes) => plain[*at] = Some((stored.pages, bytes)),
                Err(Failure::Lost { .. }) => {}
                Err(failure) => return Err(failure),
            }
        }
        let place = |page: u64| {
            let at = map.chosen[(page - pages.start) as usize];
            let Some(at) = at.filter(|&at| map.entries[at].content != Content::Hole) else {
                return Some(&[0; PAGE as usize][..]);
            };
            let (held, bytes) = plain[at].as_ref()?;
            Some(&bytes[held.bytes_of((page % CHUNK_PAGES) as usize)])
        };
        let mut bytes = Buffer::with_room(map.chosen.len() * PAGE as usize);
        for page in pages.clone() {
            let Some(content) = place(page) else {
                let end = (page..pages.end).find(|&page| place(page).is_some());
                return Ok(Err(page..end.unwrap_or(pages.end)));
            };
            bytes.end().extend_from_slice(content);
        }
        Ok(Ok(bytes.into()))
    }

    /// The first run of `pages` that is no hole. It may stop short of the next one.
    pub async fn next_data(
        &self,
        view: &View,
        mut pages: Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        while let Some(start) = self.persist(|| self.next_entry(&pages)).await? {
            let part = start..pages.end.min(start + SEARCH_PAGES);
            let (map, _) = self.persist(|| self.map(view, &part)).await?;
            let mut holes = part
                .clone()
                .zip(map.contents().map(|it| it == Content::Hole));
            if let Some((first, _)) = holes.find(|(_, is_hole)| !is_hole) {
                let end = holes.find(|(_, is_hole)| *is_hole);
                return Ok(Some(first..end.map_or(part.end, |(page, _)| page)));
            }
            pages.start = part.end;
        }
        Ok(None)
    }

    /// The first of `pages` whose chunk has an entry, in any generation.
    async fn next_entry(&self, pages: &Range<u64>) -> Result<Option<u64>, Failure> {
        if pages.is_empty() {
            return Ok(None);
        }
        let keys = Chunk::covering(pages);
        let (pin, recent) = {
            let state = self.state.lock();
            (
                state.pin(),
                state
                    .memtables()
                    .filter_map(|it| it.chunks(keys.clone()).next())
                    .min(),
            )
        };
        let scan = self.tree.scan(&pin.index, keys, Generation(0), 1).await?;
        let first = scan
            .entries
            .first()
            .map(|entry| entry.chunk)
            .into_iter()
            .chain(recent)
            .min();
        Ok(first.map(|chunk| chunk.pages().start.max(pages.start)))
    }
}
