//! An open directory. A listing brings the attributes and leases of its entries along, and is kept
//! under the directory's lease unless it is very long.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use jbod_source::{Directory, Entry, Errno, NodeId, Result, random_id};
use parking_lot::Mutex;

use super::leases::Held;
use super::shared::{Shared, State, retrying};
use crate::wire::{self, Mode, Name, Reply, Request, SourceKind, SyncKind};

/// A longer listing is read in pieces, each time.
const LONGEST_KEPT: usize = 1 << 14;

pub struct OpenDirectory {
    shared: Arc<Shared>,
    node: NodeId,
    window: Mutex<Option<Window>>,
}

/// The entries that follow the cookie `start`.
struct Window {
    start: u64,
    entries: Arc<[Entry]>,
    is_end: bool,
    /// Names the owner's open directory.
    reader: u64,
    /// Where the last read began.
    position: usize,
}

impl Window {
    fn read(&mut self, cookie: u64, limit: usize) -> Option<Vec<Entry>> {
        let from = self.position.saturating_sub(1);
        let mut places = (from..self.entries.len()).chain(0..from);
        self.position = match cookie == self.start {
            true => 0,
            false => places.find(|&place| self.entries[place].next == cookie)? + 1,
        };
        let rest = &self.entries[self.position..];
        (self.is_end || !rest.is_empty()).then(|| rest[..rest.len().min(limit.max(1))].into())
    }
}

impl State {
    fn take_entry(
        &mut self,
        directory: NodeId,
        entry: wire::Entry,
        is_current: bool,
    ) -> Option<Entry> {
        let id = entry.found.map(|found| self.nodes.admit(&found));
        let at = Name {
            parent: directory,
            name: entry.name,
        };
        if !matches!(&at.name[..], b"." | b"..") {
            at.check().ok()?;
            id.inspect(|_| self.note_name(&at, id, is_current));
        }
        Some(Entry {
            name: OsString::from_vec(at.name),
            node: id
                .or(self.nodes.local(entry.number))
                .unwrap_or(entry.number.id()),
            kind: entry.kind.0,
            next: entry.next,
        })
    }

    fn keep_listing(&mut self, directory: NodeId, entries: &Arc<[Entry]>) {
        // Only there is no name found that is not listed, as in another case, or `.snapshots`.
        let lists_all = self.kind == SourceKind::Volume && directory != NodeId::ROOT;
        let text = entries.iter().map(|it| it.name.len()).sum();
        if let Some(cache) = self.nodes.cache(directory, entries.len(), text) {
            let is_known = |it: &Entry| it.is_dot() || cache.names.contains_key(it.name.as_bytes());
            cache.is_complete |= lists_all && entries.iter().all(is_known);
            cache.listing = Some(entries.clone());
        }
    }
}

impl OpenDirectory {
    pub fn new(shared: Arc<Shared>, node: NodeId) -> Self {
        let window = Mutex::default();
        Self {
            shared,
            node,
            window,
        }
    }

    async fn page(&self, held: &Held, reader: u64, cookie: u64) -> Result<(Vec<Entry>, bool)> {
        let (id, node) = (self.node, held.remote);
        let then = move |state: &mut State, reply: Result<(Reply, Bytes)>, is_current| {
            let Reply::Entries { entries, is_end } = reply?.0 else {
                return Err(Errno::PROTO);
            };
            let taken = entries
                .into_iter()
                .filter_map(|it| state.take_entry(id, it, is_current));
            let entries = Vec::from_iter(taken);
            let is_end = is_end || entries.is_empty();
            Ok((entries, is_end))
        };
        let request = Request::List {
            node,
            reader,
            cookie,
        };
        self.shared.ask((held, id), request, then).await
    }

    async fn fetch(&self, start: u64, reader: u64) -> Result<Window> {
        let held = self.shared.hold(&[self.node], Mode::Shared).await?;
        let last = self.shared.drain(held.era, self.node).await?;
        let (mut entries, mut is_end) = self.page(&held, reader, start).await?;
        while start == 0
            && !is_end
            && entries.len() < LONGEST_KEPT
            && let Some(cookie) = entries.last().map(|it| it.next)
        {
            let more;
            (more, is_end) = self.page(&held, reader, cookie).await?;
            entries.extend(more);
        }
        let entries = Arc::from(entries);
        self.shared.update(|state| {
            state.check_era(held.era)?;
            if start == 0 && is_end && state.nodes.get(self.node)?.last_change == last {
                state.keep_listing(self.node, &entries);
            }
            Ok(Window {
                start,
                entries,
                is_end,
                reader,
                position: 0,
            })
        })
    }

    async fn kept(&self) -> Result<Option<Window>> {
        let kept = |state: &mut State| {
            let cache = state.nodes.get(self.node)?.cache.as_ref();
            Ok(cache.and_then(|it| it.listing.clone()))
        };
        let entries = self.shared.with(self.node, kept).await?;
        Ok(entries.map(|entries| Window {
            start: 0,
            entries,
            is_end: true,
            reader: 0,
            position: 0,
        }))
    }
}

#[async_trait]
impl Directory for OpenDirectory {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let mut reader = None;
        if let Some(window) = self.window.lock().as_mut().filter(|_| cookie != 0) {
            if let Some(entries) = window.read(cookie, limit) {
                return Ok(entries);
            }
            reader = Some(window.reader);
        }
        let kept = self.kept().await?;
        let kept = kept.and_then(|mut window| Some((window.read(cookie, limit)?, window)));
        let (entries, window) = match kept {
            Some(kept) => kept,
            None => {
                let reader = reader.unwrap_or_else(|| random_id() as u64);
                let mut window = retrying(|| self.fetch(cookie, reader)).await?;
                (window.read(cookie, limit).unwrap_or_default(), window)
            }
        };
        *self.window.lock() = Some(window);
        Ok(entries)
    }

    async fn sync(&self) -> Result<()> {
        self.shared.sync(self.node, SyncKind::All).await?;
        self.shared.update(State::report_losses)
    }
}
