//! An open directory. It is read in pieces under the source's own cookies, and the kernel keeps
//! the listing, so a directory of any size takes little memory here.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use parking_lot::Mutex;
use rustix::fs::SeekFrom;

use super::ahead::{self, Visit};
use super::entries::{RawEntry, read_piece};
use super::nodes::Name;
use super::shared::Shared;
use super::status::{Freshness, Status};
use super::walk::{Found, Walk};
use crate::{Caller, Directory, Entry, Errno, Kind, Listing, NodeId, OFlags, Result};

pub struct OpenDirectory {
    reader: Arc<Reader>,
    listing: Listing,
}

struct Reader {
    shared: Arc<Shared>,
    caller: Caller,
    node: NodeId,
    cursor: Mutex<Cursor>,
}

#[derive(Default)]
struct Cursor {
    /// Opened only when the kernel's listing does not do.
    file: Option<OwnedFd>,
    /// The last piece read, of which the kernel may have taken only a part, and its cookie.
    piece: Vec<Entry>,
    start: u64,
    /// When the piece was asked for, if it is the whole listing and was read ahead.
    read_ahead: Option<Instant>,
    /// Until the first read.
    visit: Option<Visit>,
}

impl OpenDirectory {
    pub(super) async fn open(shared: Arc<Shared>, caller: Caller, node: NodeId) -> Result<Self> {
        let (ttl, now) = (shared.options.attribute_ttl, Instant::now());
        // Another user must pass the source's own check of permissions.
        let is_fresh = |(since, user): (Instant, u32)| user == caller.uid && now - since < ttl;
        let listing = match shared.nodes().with(node, |node| node.listed)? {
            Some(listed) if is_fresh(listed) => Listing::Kept,
            _ if ttl.is_zero() => Listing::Uncached,
            _ => Listing::Renewed,
        };
        let reader = Arc::new(Reader {
            shared,
            caller,
            node,
            cursor: Mutex::default(),
        });
        let this = Self { reader, listing };
        if listing != Listing::Kept {
            let since = this.run(move |reader, walk, cursor| {
                walk.map_or(Ok(now), |walk| reader.begin(&walk, cursor, now))
            });
            let listed = Some((since.await?, caller.uid));
            let nodes = this.reader.shared.nodes();
            nodes.with(node, |node| node.listed = listed)?;
        }
        Ok(this)
    }

    /// Runs `work` on a worker. It gets a walk unless the directory is open.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Reader, Option<Walk>, &mut Cursor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let reader = self.reader.clone();
        let running = self.reader.shared.workers.run(move || {
            let (shared, mut cursor) = (&reader.shared, reader.cursor.lock());
            let walk = cursor.file.is_none().then(|| Walk::begin(shared.clone()));
            let _acting = shared.workers.act(&shared.workers.rights(reader.caller))?;
            work(&reader, walk, &mut cursor).inspect_err(|&errno| shared.changes.failed(errno))
        });
        running.await
    }

    /// Runs `work` on a worker, with the directory open.
    async fn with_file<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Reader, &mut Cursor) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let running = self.run(|reader, walk, cursor| {
            walk.map_or(Ok(()), |walk| reader.open_file(&walk, cursor))?;
            work(reader, cursor)
        });
        running.await
    }
}

impl Drop for OpenDirectory {
    fn drop(&mut self) {
        let cursor = self.reader.cursor.try_lock();
        if let Some(file) = cursor.and_then(|mut cursor| cursor.file.take()) {
            self.reader.shared.workers.close(file);
        }
    }
}

impl Cursor {
    fn after(&self, cookie: u64, limit: usize) -> Option<Vec<Entry>> {
        let taken = self.piece.iter().position(|entry| entry.next == cookie)? + 1;
        let rest = self.piece[taken..].iter().take(limit);
        (taken < self.piece.len() || self.read_ahead.is_some()).then(|| rest.cloned().collect())
    }

    /// The start of a listing that was read ahead, for a first read that comes in time.
    fn start_ahead(&mut self, shared: &Shared, limit: usize) -> Option<Vec<Entry>> {
        let asked = self.read_ahead?;
        let visit = self.visit.take_if(|it| it.stands(shared, asked))?;
        visit.listed(shared, asked, true);
        Some(self.piece.iter().take(limit).cloned().collect())
    }
}

impl Reader {
    fn open_file(&self, walk: &Walk, cursor: &mut Cursor) -> Result<()> {
        match walk.find(
            self.node,
            OFlags::RDONLY | OFlags::DIRECTORY,
            Freshness::Any,
        )? {
            Found::Same(file, _) => cursor.file = Some(file),
            _ if walk.nodes().known(self.node)?.status.links == 0 => {}
            _ => return Err(Errno::STALE),
        }
        // A new descriptor stands at the start.
        (cursor.piece, cursor.start, cursor.read_ahead) = (Vec::new(), 0, None);
        Ok(())
    }

    /// Takes the listing that was read ahead, or else opens the directory. Returns when that was.
    fn begin(&self, walk: &Walk, cursor: &mut Cursor, now: Instant) -> Result<Instant> {
        cursor.visit = Visit::begin(walk, self.caller, self.node);
        if let Some(listed) = cursor.visit.as_ref().and_then(|it| it.listing(walk))
            && let Some(piece) = self.shown(listed.entries, |_| None)?
        {
            (cursor.piece, cursor.read_ahead) = (piece, Some(listed.asked));
            return Ok(listed.asked);
        }
        self.open_file(walk, cursor).map(|()| now)
    }

    fn read_piece(&self, cursor: &mut Cursor, cookie: u64) -> Result<()> {
        let position = cursor.piece.last().map_or(cursor.start, |entry| entry.next);
        // A directory that we have removed is empty.
        let Some(file) = &cursor.file else {
            return Ok(());
        };
        if position != cookie || cookie == 0 {
            rustix::fs::seek(file, SeekFrom::Start(cookie))?;
        }
        (cursor.piece, cursor.start) = (Vec::new(), cookie);
        let ask = |name: &OsStr| {
            let status = Status::at(file, name, Freshness::Usual);
            Some(status.map_or(Kind::RegularFile, |status| status.kind))
        };
        cursor.piece = self.shown(read_piece(file)?, ask)?.unwrap_or_default();
        Ok(())
    }

    /// The entries as the kernel is to see them. `None` if not even `ask` tells the kind of one.
    fn shown(
        &self,
        entries: Vec<RawEntry>,
        ask: impl Fn(&OsStr) -> Option<Kind>,
    ) -> Result<Option<Vec<Entry>>> {
        let (devices, nodes) = (&self.shared.root.devices, self.shared.nodes());
        let device = nodes.known(self.node)?.status.device;
        let numbered = devices.is_numbered(device);
        let shown = entries.into_iter().map(|entry| {
            let at = Name {
                parent: self.node,
                name: entry.name,
            };
            let (node, known_kind) = match at.name.as_bytes() {
                b"." => (Some(self.node), Some(Kind::Directory)),
                b".." => (Some(nodes.table().parent(self.node)), Some(Kind::Directory)),
                _ => nodes.table().shown(&at).unzip(),
            };
            let number = || match numbered {
                true => NodeId(devices.inode_number(device, entry.inode)),
                false => NodeId(at.number()),
            };
            Some(Entry {
                node: node.unwrap_or_else(number),
                kind: entry.kind.or(known_kind).or_else(|| ask(&at.name))?,
                name: at.name,
                next: entry.next,
            })
        });
        Ok(shown.collect())
    }
}

#[async_trait]
impl Directory for OpenDirectory {
    async fn read(&self, cookie: u64, limit: usize) -> Result<Vec<Entry>> {
        let shared = &self.reader.shared;
        let held = self
            .reader
            .cursor
            .try_lock()
            .and_then(|mut cursor| match cookie {
                0 => cursor.start_ahead(shared, limit),
                _ => cursor.after(cookie, limit),
            });
        let entries = match held {
            Some(entries) => Ok(entries),
            None => {
                let read = self.with_file(move |reader, cursor| {
                    let began = Instant::now();
                    reader.read_piece(cursor, cookie)?;
                    if let Some(visit) = cursor.visit.take() {
                        visit.listed(&reader.shared, began, false);
                    }
                    Ok(cursor.piece.iter().take(limit).cloned().collect())
                });
                read.await
            }
        };
        ahead::advance(shared);
        entries
    }

    async fn sync(&self) -> Result<()> {
        self.with_file(|_, cursor| cursor.file.iter().try_for_each(rustix::fs::fsync))
            .await
    }

    fn listing(&self) -> Listing {
        self.listing
    }
}
