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

use super::Mirror;
use super::io::on_all;
use super::state::{Life, Link, Seat};
use crate::array::pages::{chunk_at, extent, is_zero, read_pages};
use crate::array::{ArrayError, PAGE};
use crate::{Error, Result};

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
    /// The member was known to be behind there, or the region unsettled.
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
    link: Arc<Link>,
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
        .filter_map(|copy| Some((copy.link.has_checksums, copy.pages[page].as_ref()?)))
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
        life: Life,
        within: Range<u64>,
    ) -> Result<Option<Range<u64>>> {
        self.next_chunk_on(life, within, |_| true).await
    }

    /// The same, asking only some of the members.
    pub(super) async fn next_chunk_on(
        &self,
        life: Life,
        within: Range<u64>,
        is_asked: fn(&Seat) -> bool,
    ) -> Result<Option<Range<u64>>> {
        if within.is_empty() {
            return Ok(None);
        }
        loop {
            let links: Vec<_> = (self.state.lock().seats.iter())
                .filter_map(|seat| seat.link.clone().filter(|_| is_asked(seat)))
                .collect();
            let there = extent(&self.on_member(&within));
            let (answers, failures) = on_all(&links, |link| link.device.next_data(there)).await;
            self.judge(life, &failures)?;
            if failures.is_empty() {
                let first = answers
                    .iter()
                    .filter_map(|(_, data)| *data)
                    .map(|d| d.start.0)
                    .min();
                let first = first.map(|at| at.saturating_sub(self.layout.origin()));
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
        life: Life,
        chunk: &Range<u64>,
        loss: Loss,
    ) -> Result<Outcome> {
        loop {
            if let Some(outcome) = self.try_reconcile(life, chunk, loss).await? {
                return Ok(outcome);
            }
        }
    }

    /// Gives up, with `None`, if a member comes or goes before anything is written.
    async fn try_reconcile(
        &self,
        life: Life,
        chunk: &Range<u64>,
        loss: Loss,
    ) -> Result<Option<Outcome>> {
        let (links, roster) = {
            let state = self.state.lock();
            (state.links(), state.roster)
        };
        let read = |link| read_pages(link, self.on_member(chunk));
        let (answers, failures) = on_all(&links, |link| read(&*link.device)).await;
        self.judge(life, &failures)?;

        let starts = || chunk.clone().step_by(PAGE as usize);
        let (mut copies, unsettled) = {
            let state = self.state.lock();
            if state.roster != roster {
                return Ok(None);
            }
            let mut copies = Vec::new();
            for (link, pages) in answers {
                let seat = state.seat(link.member);
                // An observer cannot tell how far a writer has moved on from a stale member.
                let seat = seat.filter(|seat| self.writer || seat.synced);
                let trusted = |at| seat.is_some_and(|seat| !seat.behind.touches(at..at + 1));
                copies.push(Copy {
                    link,
                    pages,
                    trusted: starts().map(trusted).collect(),
                    trimming: seat.is_some_and(|seat| seat.trimming),
                    fixes: Vec::new(),
                });
            }
            (copies, state.unsettled.touches(chunk.clone()))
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
                    Some(_) if unsettled || !copy.trusted[page] => Cause::Expected,
                    Some(_) => Cause::Differing,
                };
                is_news |= cause == Cause::Differing;
                copy.fixes.push((page, cause));
            }
            outcome.pages.push(truth);
        }
        copies.retain(|copy| !copy.fixes.is_empty());
        if !self.writer || (copies.is_empty() && !is_news) {
            return Ok(Some(outcome));
        }

        let allowed = match is_news {
            true => self.announce(life, chunk).await.map(drop),
            false => self.when_adopted(life, |_| ()).await,
        };
        outcome.unwritten = match allowed {
            Ok(()) if self.state.lock().roster != roster => return Ok(None),
            Ok(()) => self.rewrite(life, chunk, &copies, &mut outcome).await.err(),
            Err(error) => Some(error),
        };
        self.judge(life, &[])?;
        Ok(Some(outcome))
    }

    /// A page is not lost while a member that may have it can still come back.
    fn refuse_if_a_copy_is_away(&self, at: u64) -> Result<()> {
        let state = self.state.lock();
        let mut away = state
            .seats
            .iter()
            .filter(|s| s.link.is_none() && !s.retired);
        match away.find(|seat| seat.listed || !seat.behind.touches(at..at + 1)) {
            Some(seat) => {
                let member = seat.entry.name.clone();
                Err(ArrayError::CopyAway { member }.into())
            }
            None => Ok(()),
        }
    }

    async fn rewrite(
        &self,
        life: Life,
        chunk: &Range<u64>,
        copies: &[Copy],
        outcome: &mut Outcome,
    ) -> Result<()> {
        let content = |page: usize| outcome.pages[page].as_deref().unwrap_or_default();
        let is_hole = |&(page, _): &(usize, Cause)| is_zero(content(page));
        let (mut writes, mut links) = (Vec::new(), Vec::new());
        for copy in copies {
            for run in (copy.fixes).chunk_by(|a, b| a.0 + 1 == b.0 && is_hole(a) == is_hole(b)) {
                let start = chunk.start + run[0].0 as u64 * PAGE;
                let range = start..start + run.len() as u64 * PAGE;
                let pages: Vec<_> = run.iter().map(|&(page, _)| content(page)).collect();
                let data = (!is_hole(&run[0])).then(|| pages.concat().into());
                writes.push(async move { self.put(&copy.link, &range, data).await });
                links.push(copy.link.clone());
            }
        }
        let results = join_all(writes).await.into_iter().zip(links);
        let failures: Vec<_> = results
            .filter_map(|(r, link)| Some((link, r.err()?)))
            .collect();

        let mut state = self.state.lock();
        state.unflushed.insert(chunk.clone());
        for copy in copies {
            if failures
                .iter()
                .any(|(link, _)| Arc::ptr_eq(link, &copy.link))
            {
                continue;
            }
            let damaged = copy.fixes.iter().filter(|fix| fix.1 == Cause::Damaged);
            let damaged = damaged.count() as u64 * PAGE;
            state.repaired += damaged;
            state.copied += copy.fixes.len() as u64 * PAGE - damaged;
            if damaged > 0 {
                let (member, at) = (&copy.link.name, chunk.start);
                tracing::warn!("{member}: rewrote {damaged} damaged bytes near address {at}");
            }
            let causes = copy.fixes.iter().map(|fix| (copy.link.name.clone(), fix.1));
            outcome.rewritten.extend(causes);
        }
        match failures.as_slice() {
            [] => Ok(()),
            _ => state.judge(life, &failures, &self.locks),
        }
    }
}
