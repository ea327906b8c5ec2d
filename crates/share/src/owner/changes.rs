//! Makes one session's changes, one at a time and in order. None of them waits for another client.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::{Buf, Bytes};
use jbod_source::{
    AttributeChanges, Attributes, Caller, Errno, FallocateFlags, File, Kind, OFlags, RenameFlags,
    Result, XattrFlags,
};
use tokio::sync::mpsc::UnboundedReceiver;

use super::files::Access;
use super::ledger::is_reserved;
use super::server::{OURSELVES, Server, State};
use super::session::{QueuedChange, Session};
use crate::wire::{Change, Mode, Name, New, Node, Outcome, Reply, SourceKind};

/// What a change that succeeded has left for its reply.
#[derive(Default)]
struct Made {
    created: Option<Attributes>,
    file: Option<Arc<dyn File>>,
    took_last_name: bool,
}

impl Server {
    /// Returns once the session has ended, and what it had sent until then is made.
    pub async fn make_changes(
        &self,
        session: &Arc<Session>,
        mut queue: UnboundedReceiver<QueuedChange>,
    ) {
        let mut next = None;
        loop {
            let queued = match next.take() {
                Some(queued) => queued,
                None => tokio::select! {
                    biased;
                    Some(queued) = queue.recv() => queued,
                    () = session.ended.cancelled() => return,
                },
            };
            let _working = session.work();
            if self.state.lock().is_closing {
                continue;
            }
            if let Err(errno) = self.check_change(session, &queued) {
                drop(queued.room);
                queued.call.reply(Err(errno));
                continue;
            }
            let peek = || {
                next = queue.try_recv().ok();
                next.as_ref().and_then(|it| it.change.restated())
            };
            self.make(session, queued, peek).await;
        }
    }

    fn check_change(&self, session: &Session, queued: &QueuedChange) -> Result<()> {
        let change = &queued.change;
        let is_close = matches!(change, Change::Close(_));
        if !is_close && (self.terms.read_only || session.is_read_only.load(Relaxed)) {
            return Err(Errno::ROFS);
        }
        change.check(queued.data.len())?;
        // What a recovering session changes was its alone, and nobody has been granted anything since.
        let lease = (!is_close && !session.is_recovering()).then_some(Mode::Exclusive);
        for at in change.names() {
            self.check_directory(session, at.parent, lease)?;
        }
        let table = &mut self.state.lock().table;
        for node in change.nodes() {
            table.check(session, node, lease)?;
        }
        let kind = change
            .subject()
            .and_then(|it| Some(table.get(it).ok()?.kind));
        match (change, kind) {
            (Change::SetXattr { node, name, .. } | Change::RemoveXattr { node, name }, _)
                if is_reserved(*node, name) =>
            {
                Err(Errno::PERM)
            }
            (Change::SetAttributes { settings, .. }, Some(Kind::Symlink))
                if settings.permissions.is_some() =>
            {
                Err(Errno::OPNOTSUPP)
            }
            (Change::Link { .. }, Some(Kind::Directory)) => Err(Errno::PERM),
            (_, Some(Kind::Directory)) if change.content().is_some() => Err(Errno::ISDIR),
            (_, Some(kind)) if change.content().is_some() && kind != Kind::RegularFile => {
                Err(Errno::INVAL)
            }
            _ => Ok(()),
        }
    }

    /// `next` tells of which node the following change will give the attributes anyway.
    async fn make(
        &self,
        session: &Arc<Session>,
        queued: QueuedChange,
        next: impl FnOnce() -> Option<Node>,
    ) {
        let QueuedChange {
            call,
            number,
            change,
            data,
            ..
        } = queued;
        (session.counts.bytes_written).fetch_add(data.len() as u64, Relaxed);
        self.note_change(session);
        // With no mark to say that it was made, it must be durable before the client hears of it.
        let is_unmarked = change.is_of_names()
            && !session.is_local
            && (number < session.survival.mark
                || self.ledger.mark(session.id, number).await.is_err());
        let mut made = match queued.is_repeat {
            true => self.repeat(session, &change, data).await,
            false => self.apply(session, &change, data).await,
        };
        self.note_change(session);
        let is_committed = is_unmarked && self.commit_for(session).await.is_ok();
        if let Ok(Made { created, .. }) = made
            && is_unmarked != is_committed
        {
            created.inspect(|it| self.source.forget(it.node, 1));
            made = Err(Errno::IO);
        }
        let (skipped, mut fresh) = (next(), Vec::new());
        for node in change.nodes() {
            if Some(node) != skipped && !matches!(change, Change::Close(_)) {
                fresh.extend(self.source.attributes(OURSELVES, node.id()).await);
            }
        }
        drop(queued.room);
        let state = &mut *self.state.lock();
        if let Some(node) = change
            .content()
            .filter(|_| self.terms.kind != SourceKind::Volume)
        {
            state.table.content_changed(node);
        }
        let stats = fresh
            .iter()
            .map(|it| (Node(it.node.0), state.table.stat(it)));
        let mut outcome = Outcome {
            stats: stats.collect(),
            is_committed,
            ..Outcome::default()
        };
        let entered = made.and_then(|made| self.enter(state, session, &change, made, &mut outcome));
        outcome.failure = entered.err().map(Into::into);
        call.reply(Ok(Reply::Changed(outcome)));
    }

    /// Brings the table up to date.
    fn enter(
        &self,
        state: &mut State,
        session: &Arc<Session>,
        change: &Change<Node>,
        made: Made,
        outcome: &mut Outcome,
    ) -> Result<()> {
        match (change, made.created) {
            (Change::Create { at, .. }, Some(created)) => {
                let terms = (state.table.now(), Mode::Exclusive);
                let found = self.hand_out(state, session, (at.parent, &created), terms)?;
                if let Some(file) = made.file.filter(|_| self.terms.kind != SourceKind::Volume) {
                    state.table.set_open(session, found.node, true);
                    state.keep_file(found.node, &file, OFlags::RDWR);
                }
                outcome.created = Some(found);
            }
            (Change::Link { node, at }, _) => state.table.set_parent(*node, at.parent),
            (Change::Rename { node, from, to, .. }, _) => {
                state.table.set_parent(*node, to.parent);
                if let Some(other) = change.victim().filter(|_| change.is_exchange()) {
                    state.table.set_parent(other.node, from.parent);
                }
            }
            _ => {}
        }
        if let Some(victim) = change.victim().filter(|_| !change.is_exchange()) {
            let stat = outcome.stats.iter().find(|it| it.0 == victim.node);
            outcome.took_last_name = made.took_last_name || stat.is_none_or(|it| it.1.links == 0);
            if outcome.took_last_name {
                state.table.announce_removal(session, victim.node);
            }
        }
        Ok(())
    }

    /// Makes a change unless the source shows it. The client had seen the opposite under its lease,
    /// and no later change to these names has been made.
    async fn repeat(&self, session: &Session, change: &Change<Node>, data: Bytes) -> Result<Made> {
        let is_made = match change {
            Change::Create { at, .. } => match self.source.lookup(OURSELVES, at.place()).await {
                Err(Errno::NOENT) => false,
                found => {
                    let created = Some(found?);
                    return Ok(Made {
                        created,
                        ..Made::default()
                    });
                }
            },
            Change::Link { node, at } => self.occupant(at).await? == Some(*node),
            Change::Remove { at, victim, .. } => {
                victim.is_none() || self.occupant(at).await? != victim.map(|it| it.node)
            }
            Change::Rename { node, from, .. } => self.occupant(from).await? != Some(*node),
            Change::SetXattr { node, name, .. } => {
                let value = self
                    .source
                    .xattr(OURSELVES, node.id(), OsStr::from_bytes(name));
                value.await.is_ok_and(|value| value == data)
            }
            Change::RemoveXattr { node, name } => {
                let value = self
                    .source
                    .xattr(OURSELVES, node.id(), OsStr::from_bytes(name));
                value.await == Err(Errno::NODATA)
            }
            _ => false,
        };
        match is_made {
            true => Ok(Made::default()),
            false => self.apply(session, change, data).await,
        }
    }

    async fn occupant(&self, at: &Name<Node>) -> Result<Option<Node>> {
        match self.source.lookup(OURSELVES, at.place()).await {
            Ok(found) => {
                self.source.forget(found.node, 1);
                Ok(Some(Node(found.node.0)))
            }
            Err(Errno::NOENT) => Ok(None),
            Err(errno) => Err(errno),
        }
    }

    async fn apply(&self, session: &Session, change: &Change<Node>, data: Bytes) -> Result<Made> {
        let source = &self.source;
        let mut made = Made::default();
        self.keep_open(session, change).await;
        match *change {
            Change::Write { node, offset } => self.write(node, offset, data).await?,
            Change::SetAttributes {
                node,
                settings,
                is_open,
            } => {
                let file = match is_open {
                    true => Some(self.file(node, Access::Write).await?),
                    false => None,
                };
                let changes = settings.into();
                (source.set_attributes(OURSELVES, node.id(), file.as_deref(), changes)).await?;
            }
            Change::Allocate {
                node,
                start,
                end,
                mode,
            } => {
                let mode = FallocateFlags::from_bits(mode).ok_or(Errno::OPNOTSUPP)?;
                let file = self.file(node, Access::Write).await?;
                file.allocate(start..end, mode).await?;
            }
            Change::SetXattr {
                node,
                ref name,
                flags,
            } => {
                let flags = XattrFlags::from_bits(flags).ok_or(Errno::INVAL)?;
                let name = OsStr::from_bytes(name);
                (source.set_xattr(OURSELVES, node.id(), name, &data, flags)).await?;
            }
            Change::RemoveXattr { node, ref name } => {
                (source.remove_xattr(OURSELVES, node.id(), OsStr::from_bytes(name))).await?;
            }
            Change::Close(node) => self.close_file(session, node).await?,
            Change::Create {
                ref at,
                ref new,
                permissions,
                umasked,
                uid,
                gid,
            } => {
                let caller = Caller {
                    uid,
                    gid,
                    umasked: umasked & 0o777,
                    ..OURSELVES
                };
                made = self.create(caller, at, new, permissions & 0o7777).await?;
            }
            Change::Link { node, ref at } => {
                let linked = source.link(OURSELVES, node.id(), at.place()).await?;
                source.forget(linked.node, 1);
            }
            Change::Remove {
                ref at,
                is_directory: true,
                ..
            } => {
                source.remove_directory(OURSELVES, at.place()).await?;
                made.took_last_name = true;
            }
            Change::Remove { ref at, .. } => {
                made.took_last_name = source.unlink(OURSELVES, at.place()).await?.is_some();
            }
            Change::Rename {
                ref from,
                ref to,
                flags,
                ..
            } => {
                let flags = RenameFlags::from_bits_truncate(flags);
                let replaced = source.rename(OURSELVES, from.place(), to.place(), flags);
                made.took_last_name = replaced.await?.is_some();
            }
        }
        Ok(made)
    }

    /// In a directory or a bucket, a file outlives its last name only through a descriptor.
    async fn keep_open(&self, session: &Session, change: &Change<Node>) {
        if self.terms.kind == SourceKind::Volume {
            return;
        }
        if let Some(node) = change.opened() {
            self.state.lock().table.set_open(session, node, true);
        }
        let Some(victim) = change.victim().filter(|_| !change.is_exchange()) else {
            return;
        };
        if self.terms.kind == SourceKind::Directory {
            // Another client may have looked it up, and be about to open it.
            self.state
                .lock()
                .table
                .open_for_others(session, victim.node);
        }
        if !self.state.lock().table.is_open(victim.node) {
            self.state.lock().files.close(victim.node);
        } else if self.file(victim.node, Access::Write).await.is_err() {
            _ = self.file(victim.node, Access::Read).await;
        }
    }

    async fn write(&self, node: Node, mut offset: u64, mut data: Bytes) -> Result<()> {
        let file = self.file(node, Access::Write).await?;
        // The second try tells why the first fell short.
        while !data.is_empty() {
            let len = file.write(offset, data.clone()).await?.len;
            if !(1..=data.len()).contains(&len) {
                return Err(Errno::IO);
            }
            data.advance(len);
            offset += len as u64;
        }
        Ok(())
    }

    async fn close_file(&self, session: &Session, node: Node) -> Result<()> {
        let writer = {
            let mut state = self.state.lock();
            let writer = state.files.get(node, Access::Write);
            if !state.table.set_open(session, node, false) {
                state.files.close(node);
            }
            writer
        };
        // A bucket's clients, and the owner's own mount, have waited for a flush of their own.
        match writer.filter(|_| self.terms.kind == SourceKind::Directory && !session.is_local) {
            Some(file) => file.flush().await,
            None => Ok(()),
        }
    }

    async fn create(&self, caller: Caller, at: &Name<Node>, new: &New, mode: u16) -> Result<Made> {
        let source = &self.source;
        let create_as = async |caller| {
            let (created, file) = match new {
                New::File { opens: true } => {
                    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL;
                    let opened = source
                        .create_and_open(caller, at.place(), mode, flags)
                        .await?;
                    (opened.attributes, Some(opened.file))
                }
                _ => (
                    source.create(caller, at.place(), new.node(), mode).await?,
                    None,
                ),
            };
            Ok(Made {
                created: Some(created),
                file,
                took_last_name: false,
            })
        };
        match create_as(caller).await {
            Err(Errno::ACCESS) if self.terms.kind == SourceKind::Directory && caller.uid != 0 => {}
            made => return made,
        }
        // The client's kernel let the caller in, through a group that we do not know of.
        let parent = source.attributes(OURSELVES, at.parent.id()).await?;
        let umasked = caller.umasked;
        let mut made = create_as(Caller {
            umasked,
            ..OURSELVES
        })
        .await?;
        if let Some(created) = &mut made.created {
            let changes = AttributeChanges {
                uid: Some(caller.uid),
                gid: (parent.permissions & 0o2000 == 0).then_some(caller.gid),
                ..AttributeChanges::default()
            };
            let given = source.set_attributes(OURSELVES, created.node, None, changes);
            *created = given.await.unwrap_or(*created);
        }
        Ok(made)
    }
}
