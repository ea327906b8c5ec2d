//! An open file, and the changes to one node. Under an exclusive lease a write returns at once, and
//! if it then fails, the file's next write, close or `fsync` says so.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::SystemTime;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_source::{
    Attributes, Changed, Content, Errno, FallocateFlags, Fetched, File, Kind, NodeId, OFlags,
    Opened, Result, Seek, Stale, Written,
};

use super::log::{Done, Submitted};
use super::shared::{RETRY, Role, Shared, State, retrying};
use crate::wire::{
    Change, MOST_DATA, Mode, Reply, Request, SessionId, Settings, SourceKind, SyncKind,
};

pub struct OpenFile {
    shared: Arc<Shared>,
    node: NodeId,
    flags: OFlags,
    /// The counts when it was opened.
    failures: u32,
    revocations: u32,
    lock_losses: u32,
    session: SessionId,
    /// Such pages may be as old as the file has been open.
    writes_mapped_pages: AtomicBool,
    /// The failures that a write has told of.
    told: AtomicU32,
}

/// A change that has entered the log.
pub enum Entered {
    Behind(Box<Done>),
    Awaited(Submitted),
}

impl State {
    /// A leased node's attributes. A time that we have guessed is made true once it is shown.
    pub fn show(&mut self, id: NodeId) -> Result<Attributes> {
        let is_privileged = self.is_privileged;
        let node = self.nodes.get(id)?;
        let attributes = node.attributes.ok_or(RETRY)?;
        if node.has_guessed_time && !node.is_blocked && (is_privileged || node.is_new) {
            node.has_guessed_time = false;
            let settings = Settings {
                modified: Some(Some(attributes.modified.into())),
                ..Settings::default()
            };
            let change = Change::SetAttributes {
                node: id,
                settings,
                is_open: false,
            };
            self.submit_behind(change, Bytes::new());
        }
        Ok(attributes)
    }

    /// Opens a leased node. The file must not be dropped under the lock.
    pub fn open(&mut self, shared: &Arc<Shared>, id: NodeId, flags: OFlags) -> Result<Opened> {
        let node = self.nodes.get(id)?;
        let attributes = node.attributes.ok_or(RETRY)?;
        match node.kind {
            Kind::RegularFile => node.opens += 1,
            Kind::Directory => return Err(Errno::ISDIR),
            _ => return Err(Errno::INVAL),
        }
        let file = Arc::new(OpenFile {
            shared: shared.clone(),
            node: id,
            flags,
            failures: node.failures.0,
            revocations: node.revocations,
            lock_losses: self.lock_losses,
            session: self.session,
            writes_mapped_pages: false.into(),
            told: node.failures.0.into(),
        });
        Ok(Opened { file, attributes })
    }

    fn write(&mut self, id: NodeId, offset: u64, data: Bytes) -> Result<Entered> {
        let change = Change::Write { node: id, offset };
        change.check(data.len())?;
        let node = self.nodes.get(id)?;
        if self.role == Role::OwnMount || self.is_short_of_room || !node.takes_writes {
            return Ok(Entered::Awaited(self.submit(change, data)));
        }
        let before = node.attributes.map(|it| it.content);
        node.renew_version();
        node.has_guessed_time = true;
        let attributes = node.attributes.as_mut().ok_or(RETRY)?;
        let (len, now) = (data.len() as u64, SystemTime::now());
        let size = attributes.content.size.max(offset + len);
        let filled = attributes.sectors + len.div_ceil(512);
        attributes.sectors = filled.min(size.div_ceil(512)).max(attributes.sectors);
        (
            attributes.content.size,
            attributes.modified,
            attributes.changed,
        ) = (size, now, now);
        let after = attributes.content;
        self.submit_behind(change, data);
        Ok(Entered::Behind(Box::new(Done {
            changed: Some(Changed { before, after }),
            ..Done::default()
        })))
    }
}

impl Shared {
    /// Makes the change to one node that `enter` puts in the log.
    pub async fn change(
        &self,
        id: NodeId,
        enter: impl Fn(&mut State) -> Result<Entered>,
    ) -> Result<Done> {
        let entered = retrying(|| async {
            self.wait_to_change(&[id]).await?;
            let held = self.hold(&[id], Mode::Exclusive).await?;
            self.update(|state| {
                state
                    .check_changeable(&held, &[id])
                    .and_then(|()| enter(state))
            })
        });
        match entered.await? {
            Entered::Behind(done) => Ok(*done),
            Entered::Awaited(submitted) => submitted.outcome().await,
        }
    }

    /// Makes the changes to a node durable. Those that were lost are the caller's to tell of.
    pub async fn sync(&self, id: NodeId, how: SyncKind) -> Result<()> {
        if how != SyncKind::Flush {
            // The recall brings in what another client has written. A node that is gone has nothing.
            match self.with(id, |_| Ok(())).await {
                Ok(()) | Err(Errno::STALE) => {}
                Err(errno) => return Err(errno),
            }
        }
        if self.terms.kind == SourceKind::Volume || how == SyncKind::Everything {
            self.commit().await;
            if how != SyncKind::Everything {
                return Ok(());
            }
        }
        retrying(|| async {
            let (era, used) = self.in_use(id).await?;
            let node = self.bind(era, id).await?;
            let last = self.drain(era, id).await?;
            let is_durable = how != SyncKind::Flush || self.terms.kind == SourceKind::Bucket;
            let then = move |state: &mut State, reply: Result<_>| {
                let is_final = state.kind == SourceKind::Directory;
                let node = state.nodes.get(id)?;
                match reply {
                    Ok(_) => {}
                    // A bucket tries its upload again, but a file system has dropped the pages.
                    Err(errno) if is_final && errno != RETRY => {
                        node.failures = (node.failures.0.wrapping_add(1), errno);
                        return Err(errno);
                    }
                    Err(errno) => return Err(errno),
                }
                node.is_unsynced &= !is_durable || node.last_change != last;
                Ok(())
            };
            self.call(era, used, Request::Sync(node, how), then).await
        })
        .await
    }
}

impl OpenFile {
    fn is_writable(&self) -> bool {
        self.flags.intersects(OFlags::RWMODE)
    }

    /// Fails for good once a lock or a write that the file's user may rely on was lost with a session.
    pub fn check(&self, state: &mut State) -> Result<()> {
        let is_revoked = state.nodes.get(self.node)?.revocations != self.revocations
            || (self.is_writable() && state.lock_losses != self.lock_losses)
            || (self.writes_mapped_pages.load(Relaxed) && state.session != self.session);
        if is_revoked { Err(Errno::IO) } else { Ok(()) }
    }

    fn check_writable(&self, state: &mut State) -> Result<()> {
        self.is_writable().then_some(()).ok_or(Errno::BADF)?;
        self.check(state)?;
        let (count, errno) = state.nodes.get(self.node)?.failures;
        (self.told.swap(count, Relaxed) == count)
            .then_some(())
            .ok_or(errno)
    }

    /// No later success hides a change that was lost while the file was open.
    fn report(&self, state: &mut State) -> Result<()> {
        let (count, errno) = state.nodes.get(self.node)?.failures;
        let lost = (count == self.failures).then_some(()).ok_or(errno);
        lost.and(self.check(state))
    }

    /// The file's state now.
    async fn content(&self) -> Result<Content> {
        let content = |state: &mut State| {
            self.check(state)?;
            Ok(state.nodes.get(self.node)?.attributes.ok_or(RETRY)?.content)
        };
        let content = retrying(|| self.shared.with(self.node, content)).await;
        content.map_err(|errno| self.explain(errno))
    }

    /// A file that was lost says so in one way, whatever the call ran into.
    fn explain(&self, errno: Errno) -> Errno {
        self.check(&mut self.shared.state.lock())
            .err()
            .unwrap_or(errno)
    }

    async fn fetch(&self, offset: u64, len: usize) -> Result<Fetched> {
        let (shared, id) = (&self.shared, self.node);
        let held = shared.hold(&[id], Mode::Shared).await?;
        let pieces = (0..len).step_by(MOST_DATA).map(|start| {
            let len = MOST_DATA.min(len - start);
            let request = Request::Read {
                node: held.remote,
                offset: offset + start as u64,
                len: len as u32,
            };
            shared.ask((&held, id), request, move |_, reply, _| {
                Some(reply?.1)
                    .filter(|it| it.len() <= len)
                    .ok_or(Errno::PROTO)
            })
        });
        let mut pieces = try_join_all(pieces).await?;
        if let Some(short) = pieces.iter().position(|it| it.len() < MOST_DATA) {
            pieces.truncate(short + 1);
        }
        let bytes = match pieces.len() {
            1 => pieces.swap_remove(0),
            _ => pieces.concat().into(),
        };
        shared.update(|state| {
            state.check_era(held.era)?;
            self.check(state)?;
            let content = Some(state.nodes.get(id)?.attributes.ok_or(RETRY)?.content);
            Ok(Fetched { bytes, content })
        })
    }

    async fn changed(&self, enter: impl Fn(&mut State) -> Result<Entered>) -> Result<Changed> {
        let enter = |state: &mut State| self.check_writable(state).and_then(|()| enter(state));
        let done = self.shared.change(self.node, enter).await;
        let changed = match done.map_err(|errno| self.explain(errno))?.changed {
            Some(changed) => changed,
            None => Changed {
                before: None,
                after: self.content().await?,
            },
        };
        Ok(changed)
    }

    /// The kernel writes no more than one piece at a time.
    async fn put(&self, offset: u64, data: Bytes, appends: bool) -> Result<Written> {
        let data = data.slice(..data.len().min(MOST_DATA));
        let enter = |state: &mut State| {
            let attributes = state.nodes.get(self.node)?.attributes.ok_or(RETRY)?;
            let at = if appends {
                attributes.content.size
            } else {
                offset
            };
            if at != offset {
                state.later.stale.push(Stale::Attributes(self.node));
            }
            state.write(self.node, at, data.clone())
        };
        let (len, changed) = match data.len() {
            0 => (
                0,
                self.content().await.map(|after| Changed {
                    before: Some(after),
                    after,
                })?,
            ),
            len => (len, self.changed(enter).await?),
        };
        Ok(Written { len, changed })
    }
}

#[async_trait]
impl File for OpenFile {
    async fn read(&self, offset: u64, len: usize) -> Result<Fetched> {
        let content = self.content().await?;
        if len == 0 || offset >= content.size {
            let (bytes, content) = (Bytes::new(), Some(content));
            return Ok(Fetched { bytes, content });
        }
        let fetched = retrying(|| self.fetch(offset, len)).await;
        fetched.map_err(|errno| self.explain(errno))
    }

    async fn write(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.put(offset, data, false).await
    }

    async fn append(&self, offset: u64, data: Bytes) -> Result<Written> {
        self.put(offset, data, true).await
    }

    async fn allocate(&self, range: Range<u64>, mode: FallocateFlags) -> Result<Changed> {
        let change = Change::Allocate {
            node: self.node,
            start: range.start,
            end: range.end,
            mode: mode.bits(),
        };
        change.check(0)?;
        let enter =
            |state: &mut State| Ok(Entered::Awaited(state.submit(change.clone(), Bytes::new())));
        self.changed(enter).await
    }

    async fn seek(&self, offset: u64, to: Seek) -> Result<u64> {
        self.content().await?;
        retrying(|| async {
            let held = self.shared.hold(&[self.node], Mode::Shared).await?;
            let request = Request::Seek {
                node: held.remote,
                offset,
                to_hole: to == Seek::Hole,
            };
            let then = |_: &mut State, reply: Result<(Reply, Bytes)>, _| match reply?.0 {
                Reply::Offset(offset) => Ok(offset),
                _ => Err(Errno::PROTO),
            };
            self.shared.ask((&held, self.node), request, then).await
        })
        .await
    }

    /// A bucket uploads now, and the owner's own mount is as it would be alone. Else nothing waits.
    async fn flush(&self) -> Result<()> {
        if !self.is_writable() {
            return Ok(());
        }
        let waits = match self.shared.terms.kind {
            SourceKind::Volume => false,
            SourceKind::Directory => self.shared.role == Role::OwnMount,
            SourceKind::Bucket => true,
        };
        if waits {
            self.shared
                .sync(self.node, SyncKind::Flush)
                .await
                .map_err(|it| self.explain(it))?;
        }
        self.report(&mut self.shared.state.lock())
    }

    async fn sync(&self, data_only: bool) -> Result<()> {
        let how = if data_only {
            SyncKind::Data
        } else {
            SyncKind::All
        };
        let synced = self.shared.sync(self.node, how).await;
        self.shared.update(|state| {
            let earlier = state.unreported.remove(&self.node).map_or(Ok(()), Err);
            self.report(state).and(earlier).and(synced)?;
            state.report_losses()
        })
    }

    fn writes_mapped_pages(&self) {
        self.writes_mapped_pages.store(true, Relaxed);
    }

    fn reads_exactly(&self) -> bool {
        true
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.shared.update(|state| {
            _ = state.nodes.get(self.node).map(|it| it.opens -= 1);
            state.tidy(self.node);
        });
    }
}
