//! A change of rows that happens whole or not at all, over those that are not yet on the disk.

use std::collections::BTreeMap;
use std::io;
use std::ops::{Bound, Range};
use std::sync::Arc;

use bytes::Bytes;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use rustix::io::{Errno, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::disk::{Changes, Disk, Key};
use crate::journal::{Appended, Record};
use crate::log::Holds;

/// About what a row costs in memory beyond its key and value.
const ROW_OVERHEAD: usize = 120;
/// Between this much and twice as much is kept of rows that the disk has.
const CACHE_GENERATION: usize = 4 << 20;

/// The first byte of a key.
#[derive(Debug, Clone, Copy)]
#[repr(u8)]
pub enum Table {
    Conflicts = b'C',
    Entries = b'E',
    FreeRuns = b'F',
    HardLinks = b'H',
    Intents = b'I',
    PinnedFiles = b'K',
    Nodes = b'N',
    Orphans = b'O',
    Pins = b'P',
    Queue = b'Q',
    Refused = b'R',
    Origin = b'S',
    Totals = b'T',
    Evictable = b'V',
    Xattrs = b'X',
    Extents = b'Z',
}

impl Table {
    /// Keys sort by these numbers.
    pub fn key(self, numbers: &[u64]) -> Key {
        let mut key = Vec::with_capacity(1 + 8 * numbers.len());
        key.push(self as u8);
        for number in numbers {
            key.extend_from_slice(&number.to_be_bytes());
        }
        key
    }

    pub fn named(self, numbers: &[u64], name: &[u8]) -> Key {
        let mut key = self.key(numbers);
        key.extend_from_slice(name);
        key
    }
}

/// The number at `index` in a key.
pub fn number(key: &[u8], index: usize) -> u64 {
    let bytes = key.get(1 + 8 * index..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |it| u64::from_be_bytes(*it))
}

/// The least key that is greater.
pub fn after(key: &[u8]) -> Key {
    [key, &[0]].concat()
}

/// Counters, which are stored with every commit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    /// Counts the transactions that changed something.
    pub generation: u64,
    pub last_node: u64,
    pub last_sequence: u64,
    pub log_tail: u64,
    /// Nodes that differ from the source, and of those the refused ones.
    pub unsent: u64,
    pub refused: u64,
    pub unsent_bytes: u64,
    /// What counts against the share.
    pub shared_bytes: u64,
    pub pinned_files: u64,
    pub pinned_bytes: u64,
    pub conflicts: u64,
}

/// The rows in memory. Each layer hides those after it.
#[derive(Default)]
pub struct Layers {
    pub active: Changes,
    pub active_bytes: usize,
    /// What is being committed.
    pub frozen: Arc<Changes>,
    recent: FxHashMap<Key, Option<Bytes>>,
    recent_bytes: usize,
    older: FxHashMap<Key, Option<Bytes>>,
    pub totals: Totals,
    /// Parts of the log that are free once `active` is durable.
    pub freed: RangeSet<u64>,
    /// The journal that records the changes in `active`.
    pub journal: usize,
}

fn cost(key: &[u8], value: &Option<Bytes>) -> usize {
    ROW_OVERHEAD + key.len() + value.as_ref().map_or(0, Bytes::len)
}

impl Layers {
    /// Takes note of what the disk has.
    pub fn cache(&mut self, key: Key, value: Option<Bytes>) {
        if self.recent_bytes > CACHE_GENERATION {
            (self.older, self.recent_bytes) = (std::mem::take(&mut self.recent), 0);
        }
        self.recent_bytes += cost(&key, &value);
        self.recent.insert(key, value);
    }
}

pub struct Transaction<'a> {
    layers: &'a mut Layers,
    disk: &'a dyn Disk,
    pub(crate) holds: &'a Arc<Holds>,
    may_block: bool,
    /// It needed the disk and could not wait, so it must be run again.
    pub(crate) would_block: bool,
    undo: Vec<(Key, Option<Option<Bytes>>)>,
    pub(crate) freed: Vec<Range<u64>>,
    pub(crate) appended: Vec<Appended>,
    pub totals: Totals,
}

/// What an application is told. The log gets the rest.
pub fn errno(cause: io::Error) -> Errno {
    match Errno::from_io_error(&cause) {
        Some(Errno::NOSPC | Errno::DQUOT) => Errno::NOSPC,
        Some(Errno::SHUTDOWN) => Errno::SHUTDOWN,
        _ => {
            tracing::error!("the store in the cache directory failed: {cause}");
            Errno::IO
        }
    }
}

pub fn decode<T: DeserializeOwned>(value: &[u8]) -> io::Result<T> {
    postcard::from_bytes(value).map_err(|cause| io::Error::new(io::ErrorKind::InvalidData, cause))
}

pub fn encode(value: &impl Serialize) -> Result<Bytes> {
    let bytes = postcard::to_stdvec(value).map_err(|_| Errno::INVAL)?;
    Ok(bytes.into_boxed_slice().into())
}

impl<'a> Transaction<'a> {
    pub(crate) fn begin(
        layers: &'a mut Layers,
        disk: &'a dyn Disk,
        holds: &'a Arc<Holds>,
        may_block: bool,
    ) -> Self {
        Self {
            totals: layers.totals,
            layers,
            disk,
            holds,
            may_block,
            would_block: false,
            undo: vec![],
            freed: vec![],
            appended: vec![],
        }
    }

    /// Without this, dropping it undoes it.
    pub(crate) fn apply(mut self) -> Result<()> {
        if self.undo.is_empty() && self.layers.totals == self.totals {
            return Ok(());
        }
        if self.totals.unsent > 0 {
            self.disk.mark(true).map_err(errno)?;
        }
        self.totals.generation += 1;
        let mut keys = Vec::from_iter(self.undo.iter().map(|it| &it.0));
        keys.sort_unstable();
        keys.dedup();
        let value = |key| self.layers.active.get(key).and_then(Option::as_deref);
        let record = Record {
            totals: encode(&self.totals)?.into(),
            rows: keys.into_iter().map(|key| (&key[..], value(key))).collect(),
            appended: std::mem::take(&mut self.appended),
            freed: self.freed.clone(),
        };
        // On a full disk, the change is as safe as the next commit makes it.
        let _ = self
            .disk
            .append_journal(self.layers.journal, &record.encode());
        self.undo.clear();
        self.layers.totals = self.totals;
        self.layers.freed.extend(self.freed.drain(..));
        Ok(())
    }

    pub(crate) fn disk(&mut self) -> Result<&'a dyn Disk> {
        self.would_block |= !self.may_block;
        self.may_block.then_some(self.disk).ok_or(Errno::AGAIN)
    }

    fn get_bytes(&mut self, key: &[u8]) -> Result<Option<Bytes>> {
        let layers = &*self.layers;
        let changed = layers.active.get(key).or_else(|| layers.frozen.get(key));
        if let Some(value) = changed.or_else(|| layers.recent.get(key)) {
            return Ok(value.clone());
        }
        let value = match self.layers.older.remove(key) {
            Some(value) => value,
            None => self.disk()?.get(key).map_err(errno)?,
        };
        self.layers.cache(key.into(), value.clone());
        Ok(value)
    }

    pub fn get<T: DeserializeOwned>(&mut self, key: &[u8]) -> Result<Option<T>> {
        let value = self.get_bytes(key)?;
        value.map(|it| decode(&it).map_err(errno)).transpose()
    }

    fn set(&mut self, key: Key, value: Option<Bytes>) {
        let bytes = cost(&key, &value);
        let old = self.layers.active.insert(key.clone(), value);
        self.layers.active_bytes += if old.is_none() { bytes } else { 0 };
        self.undo.push((key, old));
    }

    pub fn put(&mut self, key: Key, value: &impl Serialize) -> Result<()> {
        self.set(key, Some(encode(value)?));
        Ok(())
    }

    /// Adds a row that has only a key.
    pub fn mark(&mut self, key: Key) {
        self.set(key, Some(Bytes::new()));
    }

    pub fn remove(&mut self, key: Key) {
        self.set(key, None);
    }

    /// The first `limit` rows that begin with `prefix`.
    pub fn rows<T: DeserializeOwned>(
        &mut self,
        prefix: &[u8],
        limit: usize,
    ) -> Result<Vec<(Key, T)>> {
        self.rows_from(prefix, prefix, limit)
    }

    /// The same, of those that are not less than `from`.
    pub fn rows_from<T: DeserializeOwned>(
        &mut self,
        prefix: &[u8],
        from: &[u8],
        limit: usize,
    ) -> Result<Vec<(Key, T)>> {
        let mut until = prefix.to_vec();
        while until.pop_if(|it| *it == u8::MAX).is_some() {}
        until.last_mut().into_iter().for_each(|it| *it += 1);
        let (mut from, mut found) = (from.max(prefix).to_vec(), vec![]);
        let mut batch = limit.min(1024);
        while found.len() < limit && from < until {
            let stored = self.disk()?.scan(&from, &until, batch).map_err(errno)?;
            // Each layer is read for `batch` rows, so all are known only as far as the shortest.
            let range = (Bound::Included(&from[..]), Bound::Excluded(&until[..]));
            let part = |layer: &Changes| {
                let rows = layer.range::<[u8], _>(range).take(batch);
                Vec::from_iter(rows.map(|(key, value)| (key.clone(), value.clone())))
            };
            let stored = Vec::from_iter(stored.into_iter().map(|(key, value)| (key, Some(value))));
            let parts = [stored, part(&self.layers.frozen), part(&self.layers.active)];
            let ends = parts.iter().filter_map(|it| it.get(batch - 1));
            from = ends
                .map(|it| after(&it.0))
                .min()
                .unwrap_or_else(|| until.clone());
            let mut merged = BTreeMap::new();
            merged.extend(parts.into_iter().flatten().filter(|it| it.0 < from));
            let present = merged
                .into_iter()
                .filter_map(|(key, value)| Some((key, value?)));
            for (key, value) in present.take(limit - found.len()) {
                found.push((key, decode(&value).map_err(errno)?));
            }
            batch = (batch * 4).min(1024);
        }
        Ok(found)
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        while let Some((key, old)) = self.undo.pop() {
            match old {
                Some(old) => self.layers.active.insert(key, old),
                None => self.layers.active.remove(&key),
            };
        }
    }
}
