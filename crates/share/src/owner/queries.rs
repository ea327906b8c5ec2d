//! The calls that change nothing. Each is about a node that the session was given.

use std::ffi::OsStr;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use jbod_source::{Attributes, Directory, Entry, Errno, Kind, Result, Seek};

use super::files::Access;
use super::ledger::is_reserved;
use super::server::{OURSELVES, Server};
use super::session::{Call, Session};
use crate::wire::{
    self, Change, Found, LARGEST_FILE, MOST_DATA, MOST_ENTRIES, MOST_MESSAGE, Mode, Name, Node,
    Reply, Request, SourceKind, SyncKind,
};

const MOST_READERS: usize = 32;
/// How many entries of a listing are looked up at once.
const LOOKUPS: usize = 16;
/// The most bytes of a link's target, an extended attribute, or the names of those.
const MOST_TEXT: usize = 64 << 10;
/// How far a directory is searched for a file that has another name now.
const MOST_SEARCHED: usize = 1 << 17;

/// Whether the file has the same identity in every process. On sshfs or in a bucket it has not.
fn has_lasting_identity(found: &Attributes) -> bool {
    found.content.file.0 as u64 == found.node.0
}

impl Server {
    fn check_shared(&self, session: &Session, node: Node) -> Result<Kind> {
        (self.state.lock().table).check(session, node, Some(Mode::Shared))
    }

    /// Nothing is looked up through a symbolic link.
    pub fn check_directory(
        &self,
        session: &Session,
        node: Node,
        lease: Option<Mode>,
    ) -> Result<()> {
        match self.state.lock().table.check(session, node, lease)? {
            Kind::Directory => Ok(()),
            _ => Err(Errno::NOTDIR),
        }
    }

    pub async fn lookup(&self, call: Call, at: &Name<Node>) {
        let session = call.session.clone();
        let (_working, asked) = (session.work(), self.state.lock().table.now());
        let found = async {
            at.check()?;
            self.check_directory(&session, at.parent, Some(Mode::Shared))?;
            self.source.lookup(OURSELVES, at.place()).await
        };
        let (found, terms) = (found.await, (asked, Mode::Shared));
        let state = &mut *self.state.lock();
        let found = found.and_then(|it| self.hand_out(state, &session, (at.parent, &it), terms));
        call.reply(found.map(Reply::Found));
    }

    pub async fn list(&self, call: Call, node: Node, reader: u64, cookie: u64) {
        let session = call.session.clone();
        let Some(room) = session.room_for_reply(MOST_MESSAGE).await else {
            return;
        };
        let (_working, asked) = (session.work(), self.state.lock().table.now());
        let (entries, is_end) = match self.read_directory(&session, node, reader, cookie).await {
            Ok(page) => page,
            Err(errno) => return call.reply(Err(errno)),
        };
        let examine = async |entry: Entry| (self.examine(node, &entry).await, entry);
        let examined = stream::iter(entries).map(examine).buffered(LOOKUPS);
        let examined: Vec<_> = examined.collect().await;
        let (state, terms) = (&mut *self.state.lock(), (asked, Mode::Shared));
        let entries = examined.into_iter().map(|(found, entry)| wire::Entry {
            found: found.and_then(|it| self.hand_out(state, &session, (node, &it), terms).ok()),
            name: entry.name.into_vec(),
            number: Node(entry.node.0),
            kind: wire::Kind(entry.kind),
            next: entry.next,
        });
        let entries = entries.collect();
        call.reply_with(
            Ok(Reply::Entries { entries, is_end }),
            Bytes::new(),
            Some(room),
        );
    }

    /// A bucket would pay a request for each entry.
    async fn examine(&self, parent: Node, entry: &Entry) -> Option<Attributes> {
        let name = entry.name.as_bytes().to_vec();
        let found = match self.terms.kind {
            _ if entry.is_dot() => return None,
            SourceKind::Bucket => return None,
            SourceKind::Volume => self.source.hold(entry.node).await,
            SourceKind::Directory => {
                let at = Name { parent, name };
                self.source.lookup(OURSELVES, at.place()).await
            }
        };
        found.ok()
    }

    async fn read_directory(
        &self,
        session: &Session,
        node: Node,
        reader: u64,
        mut cookie: u64,
    ) -> Result<(Vec<Entry>, bool)> {
        self.check_directory(session, node, Some(Mode::Shared))?;
        let kept = {
            let mut readers = session.readers.lock();
            let place = readers.iter().position(|it| (it.0, it.1) == (reader, node));
            place.and_then(|place| readers.remove(place))
        };
        let directory = match kept.filter(|_| cookie != 0) {
            Some((.., directory)) => directory,
            None => self.source.open_directory(OURSELVES, node.id()).await?,
        };
        let mut entries = Vec::new();
        while entries.len() < MOST_ENTRIES {
            let more = directory.read(cookie, MOST_ENTRIES - entries.len()).await?;
            let Some(last) = more.last() else {
                return Ok((entries, true));
            };
            cookie = last.next;
            entries.extend(more);
        }
        entries.truncate(MOST_ENTRIES);
        let mut readers = session.readers.lock();
        if readers.len() == MOST_READERS {
            readers.pop_front();
        }
        readers.push_back((reader, node, directory));
        Ok((entries, false))
    }

    /// Serves a request whose answer is the frame's data.
    pub async fn send_bytes(&self, call: Call, request: Request) {
        let session = call.session.clone();
        let most = match request {
            Request::Read { len, .. } if len as usize > MOST_DATA => {
                return call.reply(Err(Errno::INVAL));
            }
            Request::Read { len, .. } => len as usize,
            _ => MOST_TEXT,
        };
        let Some(mut room) = session.room_for_reply(most).await else {
            return;
        };
        let _working = session.work();
        match self.bytes(&session, request).await {
            Ok(bytes) if bytes.len() > most => call.reply(Err(Errno::TOOBIG)),
            Ok(bytes) => {
                // A short read may keep all of its buffer alive.
                let is_short = bytes.len() < most / 2;
                let bytes = if is_short {
                    Bytes::copy_from_slice(&bytes)
                } else {
                    bytes
                };
                let room = room.split(bytes.len());
                call.reply_with(Ok(Reply::Done), bytes, room);
            }
            Err(errno) => call.reply(Err(errno)),
        }
    }

    async fn bytes(&self, session: &Session, request: Request) -> Result<Bytes> {
        match request {
            Request::Read { node, offset, len } => {
                self.check_shared(session, node)?;
                let len = LARGEST_FILE.saturating_sub(offset).min(len.into()) as usize;
                let file = self.file(node, Access::Read).await?;
                Ok(file.read(offset.min(LARGEST_FILE), len).await?.bytes)
            }
            Request::ReadLink(node) if self.check_shared(session, node)? == Kind::Symlink => {
                let target = self.source.read_link(OURSELVES, node.id()).await?;
                Ok(target.into_vec().into())
            }
            Request::Xattr(node, name) => {
                self.check_shared(session, node)?;
                Change::<Node>::check_xattr(&name)?;
                if is_reserved(node, &name) {
                    return Err(Errno::NODATA);
                }
                let name = OsStr::from_bytes(&name);
                Ok(self.source.xattr(OURSELVES, node.id(), name).await?.into())
            }
            Request::XattrNames(node) => {
                self.check_shared(session, node)?;
                let names = self.source.xattr_names(OURSELVES, node.id()).await?;
                let shown = names.iter().map(|it| it.as_bytes());
                let shown = shown.filter(|it| !is_reserved(node, it));
                Ok(shown.flat_map(|it| it.iter().copied().chain([0])).collect())
            }
            _ => Err(Errno::INVAL),
        }
    }

    pub async fn seek(
        &self,
        session: &Session,
        node: Node,
        offset: u64,
        hole: bool,
    ) -> Result<u64> {
        self.check_shared(session, node)?;
        if offset > LARGEST_FILE {
            return Err(Errno::NXIO);
        }
        let to = if hole { Seek::Hole } else { Seek::Data };
        self.file(node, Access::Read).await?.seek(offset, to).await
    }

    pub async fn space(&self) -> Result<wire::Space> {
        self.source.space().await.map(wire::Space)
    }

    pub async fn sync(&self, session: &Arc<Session>, node: Node, how: SyncKind) -> Result<()> {
        let (kind, writer) = {
            let mut state = self.state.lock();
            let kind = state.table.check(session, node, None)?;
            (kind, state.files.get(node, Access::Write))
        };
        let _working = session.work();
        let synced = match (how, writer) {
            _ if self.terms.kind == SourceKind::Volume => self.commit().await,
            (SyncKind::Everything, _) => self.source.sync_all(OURSELVES).await,
            _ if kind == Kind::Directory => self.sync_directory(node.id()).await,
            (SyncKind::Flush, Some(file)) => file.flush().await,
            (SyncKind::Flush, None) if self.terms.kind == SourceKind::Directory => Ok(()),
            (_, Some(file)) => file.sync(how == SyncKind::Data).await,
            (_, None) => {
                let file = self.file(node, Access::Read).await?;
                file.sync(how == SyncKind::Data).await
            }
        };
        match self.terms.kind {
            SourceKind::Directory => self.state.lock().table.spread_sync(session, node, synced),
            _ => synced,
        }
    }

    /// Finds a node again that the client knew as `was`, at `at`.
    pub async fn reclaim(
        &self,
        session: &Arc<Session>,
        was: (Node, u128, Kind),
        at: Option<Name<Node>>,
        is_open: bool,
    ) -> Result<Found> {
        self.wait_out_grace(session).await;
        let _working = session.work();
        let found = match &at {
            None if self.terms.kind.finds_by_number(was.0) => {
                self.keep_if_same(self.source.hold(was.0.id()).await, was)?
            }
            None => None,
            Some(at) => {
                at.check()?;
                self.check_directory(session, at.parent, None)?;
                match self.keep_if_same(self.source.lookup(OURSELVES, at.place()).await, was)? {
                    None => self.search(at.parent, was).await?,
                    found => found,
                }
            }
        };
        let table = &mut self.state.lock().table;
        let found = table.refer(session, &found.ok_or(Errno::STALE)?, at.map(|it| it.parent))?;
        if is_open {
            table.set_open(session, found.node, true);
        }
        Ok(found)
    }

    fn keep_if_same(
        &self,
        found: Result<Attributes>,
        (_, file, kind): (Node, u128, Kind),
    ) -> Result<Option<Attributes>> {
        let found = match found {
            Err(Errno::NOENT | Errno::STALE) => return Ok(None),
            found => found?,
        };
        let is_same =
            found.kind == kind && (found.content.file.0 == file || !has_lasting_identity(&found));
        if !is_same {
            self.source.forget(found.node, 1);
        }
        Ok(is_same.then_some(found))
    }

    /// Looks for a file that another client has renamed within its directory.
    async fn search(&self, parent: Node, was: (Node, u128, Kind)) -> Result<Option<Attributes>> {
        if self.terms.kind != SourceKind::Directory {
            return Ok(None);
        }
        let directory: Arc<dyn Directory> =
            self.source.open_directory(OURSELVES, parent.id()).await?;
        let mut cookie = 0;
        for _ in 0..MOST_SEARCHED / MOST_ENTRIES {
            let entries = directory.read(cookie, MOST_ENTRIES).await?;
            let same = |it: &&Entry| it.node == was.0.id() && !it.is_dot();
            if let Some(entry) = entries.iter().find(same) {
                let found = self.examine(parent, entry).await;
                return self.keep_if_same(found.ok_or(Errno::NOENT), was);
            }
            let Some(last) = entries.last() else { break };
            cookie = last.next;
        }
        Ok(None)
    }
}
