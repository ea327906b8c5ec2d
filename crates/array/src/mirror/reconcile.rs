//! Makes one chunk the same on every attached member.
//!
//! Resync, recovery from a crash, scrub and read-repair are all this one step. It reads every copy,
//! picks each page from the members that are not behind there, and writes only the pages that
//! differ. Zeros are written as holes, so a sparse volume stays sparse.

use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use jbod_device::{ArrayError, Error, Result};

use super::Mirror;
use super::fan_out::on_all;
use super::state::{Connection, Replica, SessionId};
use crate::PAGE;
use crate::pages::{chunk_at, extent, is_zero, read_pages};

/// What to do about a page of which no good copy is left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Loss {
    /// Leave it, so that reading it fails.
    Keep,
    /// Give it a stale member's content, or zeros.
    Accept,
}

/// Why a page of one copy is rewritten.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// The member was known to be behind there, or the region in doubt.
    Expected,
    Damaged,
    /// It differed, and nothing explains why.
    Differing,
}

#[derive(Default)]
pub(super) struct Outcome {
    /// The true content of each page.
    pub pages: Vec<Option<Bytes>>,
    /// The addresses of the pages that had no good copy.
    pub lost: Vec<u64>,
    /// A member's name for each page that was rewritten on it.
    pub rewritten: Vec<(String, Cause)>,
    /// Why the copies could not be made equal, although they could be read.
    pub unwritten: Option<Error>,
}

impl Outcome {
    pub fn or_unwritten(mut self) -> Result<Self> {
        self.unwritten.take().map_or(Ok(self), Err)
    }
}

/// One member's copy of the chunk.
struct Copy {
    connection: Arc<Connection>,
    pages: Vec<Option<Bytes>>,
    /// Whether each page is to be believed, if it can be read.
    trusted: Vec<bool>,
    /// Where it is behind, it gets only holes for now.
    trimming: bool,
    /// The pages to rewrite.
    fixes: Vec<(usize, Cause)>,
}

/// The best copy of a page: one whose checksum has passed, then that of the majority, then the first.
fn choose(copies: &[Copy], page: usize) -> Option<Bytes> {
    let trusted = copies.iter().filter(|copy| copy.trusted[page]);
    let good: Vec<_> = trusted
        .filter_map(|copy| Some((copy.connection.has_checksums, copy.pages[page].as_ref()?)))
        .collect();
    let votes = |bytes| match good.len() {
        ..3 => 0,
        _ => good.iter().filter(|(_, other)| *other == bytes).count(),
    };
    let best = (good.iter()).min_by_key(|&&(checked, bytes)| Reverse((checked, votes(bytes))));
    best.map(|&(_, bytes)| bytes.clone())
}

impl Mirror {
    /// The next chunk of `within` in which any attached member may hold data.
    pub(super) async fn next_chunk(
        &self,
        session: SessionId,
        within: Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        self.next_chunk_on(session, within, |_| true).await
    }

    /// The same, asking only some of the members.
    pub(super) async fn next_chunk_on(
        &self,
        session: SessionId,
        within: Range<u64>,
        is_asked: fn(&Replica) -> bool,
    ) -> Result<Option<Range<u64>>> {
        if within.is_empty() {
            return Ok(None);
        }
        loop {
            let connections: Vec<_> = (self.state.lock().replicas.iter())
                .filter_map(|replica| replica.connection.clone().filter(|_| is_asked(replica)))
                .collect();
            let there = extent(&self.on_member(&within));
            let (answers, failures) = on_all(&connections, |connection| {
                connection.device.next_data(there)
            })
            .await;
            self.handle_failures(session, &failures)?;
            if failures.is_empty() {
                let first = answers
                    .iter()
                    .filter_map(|(_, data)| *data)
                    .map(|d| d.start.0)
                    .min();
                let first = first.map(|at| at.saturating_sub(self.layout().origin()));
                let chunk = first.map(|at| chunk_at(at, &within));
                let most = self.plan.tuning.chunk;
                return Ok(chunk.map(|chunk| chunk.start..chunk.end.min(chunk.start + most)));
            }
        }
    }

    /// Reconciles whole pages that the caller has locked. On return, every member that has been
    /// attached since before the call has them, though not durably, unless it is being trimmed.
    pub(super) async fn reconcile(
        &self,
        session: SessionId,
        chunk: &Range<u64>,
        loss: Loss,
    ) -> Result<Outcome> {
        loop {
            if let Some(outcome) = self.try_reconcile(session, chunk, loss).await? {
                return Ok(outcome);
            }
        }
    }

    /// Gives up, with `None`, if a member comes or goes before anything is written.
    async fn try_reconcile(
        &self,
        session: SessionId,
        chunk: &Range<u64>,
        loss: Loss,
    ) -> Result<Option<Outcome>> {
        let (connections, topology) = {
            let state = self.state.lock();
            (state.connections(), state.topology)
        };
        let read = |connection| read_pages(connection, self.on_member(chunk));
        let (answers, failures) =
            on_all(&connections, |connection| read(&*connection.device)).await;
        self.handle_failures(session, &failures)?;

        let starts = || chunk.clone().step_by(PAGE as usize);
        let (mut copies, in_doubt) = {
            let state = self.state.lock();
            if state.topology != topology {
                return Ok(None);
            }
            let mut copies = Vec::new();
            for (connection, pages) in answers {
                let replica = state.replica(connection.member);
                // An observer cannot tell how far a writer has moved on from a stale member.
                let replica = replica.filter(|replica| self.writer || replica.synced);
                let trusted =
                    |at| replica.is_some_and(|replica| !replica.behind.touches(at..at + 1));
                copies.push(Copy {
                    connection,
                    pages,
                    trusted: starts().map(trusted).collect(),
                    trimming: replica.is_some_and(|replica| replica.trimming),
                    fixes: Vec::new(),
                });
            }
            (copies, state.in_doubt.touches(chunk.clone()))
        };

        let mut outcome = Outcome::default();
        // Whether the volume's content changes, which a member that is away would miss.
        let mut is_news = false;
        for (page, at) in starts().enumerate() {
            let mut truth = choose(&copies, page);
            if truth.is_none() {
                outcome.lost.push(at);
                if loss == Loss::Accept {
                    self.refuse_if_a_copy_is_away(at)?;
                    let readable = copies.iter().filter_map(|copy| copy.pages[page].clone());
                    let stale = readable.min_by_key(|bytes| is_zero(bytes));
                    truth = Some(stale.unwrap_or_else(|| vec![0; PAGE as usize].into()));
                    is_news = true;
                }
            }
            for copy in &mut copies {
                if copy.trimming && !copy.trusted[page] && !truth.as_deref().is_some_and(is_zero) {
                    continue;
                }
                let cause = match &copy.pages[page] {
                    own if truth.is_none() || *own == truth => continue,
                    None => Cause::Damaged,
                    Some(_) if in_doubt || !copy.trusted[page] => Cause::Expected,
                    Some(_) => Cause::Differing,
                };
                is_news |= cause == Cause::Differing;
                copy.fixes.push((page, cause));
            }
            outcome.pages.push(truth);
        }
        copies.retain(|copy| !copy.fixes.is_empty());
        if self.state.lock().passive || (copies.is_empty() && !is_news) {
            return Ok(Some(outcome));
        }

        let allowed = match is_news {
            true => self.announce(session, chunk).await.map(drop),
            false => self.when_adopted(session, |_| ()).await,
        };
        outcome.unwritten = match allowed {
            Ok(()) if self.state.lock().topology != topology => return Ok(None),
            Ok(()) => self
                .rewrite(session, chunk, &copies, &mut outcome)
                .await
                .err(),
            Err(error) => Some(error),
        };
        self.handle_failures(session, &[])?;
        Ok(Some(outcome))
    }

    /// A page is not lost while a member that may have it can still come back.
    fn refuse_if_a_copy_is_away(&self, at: u64) -> Result<()> {
        let state = self.state.lock();
        let mut away = state
            .replicas
            .iter()
            .filter(|s| s.connection.is_none() && !s.retired);
        match away.find(|replica| replica.listed || !replica.behind.touches(at..at + 1)) {
            Some(replica) => {
                let member = replica.entry.name.clone();
                Err(ArrayError::CopyAway { member }.into())
            }
            None => Ok(()),
        }
    }

    async fn rewrite(
        &self,
        session: SessionId,
        chunk: &Range<u64>,
        copies: &[Copy],
        outcome: &mut Outcome,
    ) -> Result<()> {
        let content = |page: usize| outcome.pages[page].as_deref().unwrap_or_default();
        let is_hole = |&(page, _): &(usize, Cause)| is_zero(content(page));
        let (mut writes, mut connections) = (Vec::new(), Vec::new());
        for copy in copies {
            for run in (copy.fixes).chunk_by(|a, b| a.0 + 1 == b.0 && is_hole(a) == is_hole(b)) {
                let start = chunk.start + run[0].0 as u64 * PAGE;
                let range = start..start + run.len() as u64 * PAGE;
                let pages: Vec<_> = run.iter().map(|&(page, _)| content(page)).collect();
                let data = (!is_hole(&run[0])).then(|| pages.concat().into());
                writes.push(async move { self.put(&copy.connection, &range, data).await });
                connections.push(copy.connection.clone());
            }
        }
        let results = join_all(writes).await.into_iter().zip(connections);
        let failures: Vec<_> = results
            .filter_map(|(r, connection)| Some((connection, r.err()?)))
            .collect();

        let mut state = self.state.lock();
        state.unflushed.insert(chunk.clone());
        for copy in copies {
            if failures
                .iter()
                .any(|(connection, _)| Arc::ptr_eq(connection, &copy.connection))
            {
                continue;
            }
            let damaged = copy.fixes.iter().filter(|fix| fix.1 == Cause::Damaged);
            let damaged = damaged.count() as u64 * PAGE;
            state.repaired += damaged;
            state.copied += copy.fixes.len() as u64 * PAGE - damaged;
            if damaged > 0 {
                let (member, at) = (&copy.connection.name, chunk.start);
                tracing::warn!("{member}: rewrote {damaged} damaged bytes near address {at}");
            }
            let causes = copy
                .fixes
                .iter()
                .map(|fix| (copy.connection.name.clone(), fix.1));
            outcome.rewritten.extend(causes);
        }
        match failures.as_slice() {
            [] => Ok(()),
            _ => state.handle_failures(session, &failures, &self.locks),
        }
    }
}
