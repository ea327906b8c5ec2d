//! Makes one session's changes, one at a time and in order. None of them waits for another client.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use jbod_source::{Errno, Kind, OFlags, Result};
use tokio::sync::mpsc::UnboundedReceiver;

use super::effects::Made;
use super::ledger::is_reserved;
use super::server::{OURSELVES, Server, State};
use super::session::{QueuedChange, Session};
use crate::wire::{Change, Mode, Node, Outcome, Reply, SourceKind, ToClient};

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
        let len = data.len();
        (session.counts.bytes_written).fetch_add(len as u64, Relaxed);
        self.note_change(session);
        // With no mark to say that it was made, it must be durable before the client hears of it.
        let is_unmarked = change.is_of_names()
            && !session.is_local
            && (number < session.mark || self.ledger.mark(session.id, number).await.is_err());
        let mut made = match queued.is_repeat {
            true => self.repeat(session, &change, data).await,
            false => self.apply(session, &change, data).await,
        };
        self.note_change(session);
        let is_committed =
            is_unmarked && self.commit().await.is_ok() && self.has_lost_nothing(session);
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
            is_short_of_room: self
                .room
                .take(len, matches!(made, Err(Errno::NOSPC | Errno::DQUOT))),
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
                let other = change.victim().filter(|_| change.is_exchange());
                for (node, at) in other
                    .map(|it| (it.node, from))
                    .into_iter()
                    .chain([(*node, to)])
                {
                    state.table.set_parent(node, at.parent);
                    if self.terms.kind != SourceKind::Volume {
                        state
                            .table
                            .announce(session, node, &ToClient::Moved(node, at.clone()));
                    }
                }
            }
            _ => {}
        }
        if let Some(victim) = change.victim().filter(|_| !change.is_exchange()) {
            let stat = outcome.stats.iter().find(|it| it.0 == victim.node);
            outcome.took_last_name = made.took_last_name || stat.is_none_or(|it| it.1.links == 0);
            if outcome.took_last_name {
                state
                    .table
                    .announce(session, victim.node, &ToClient::Removed(victim.node));
                if self.terms.kind == SourceKind::Directory {
                    // They may have looked it up, and be about to open it. They soon forget it.
                    state.table.open_for_others(session, victim.node);
                }
            }
        }
        Ok(())
    }
}
