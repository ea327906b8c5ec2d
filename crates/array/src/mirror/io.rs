//! A mirror's reads, writes and flushes.
//!
//! A change is announced in the labels before any member gets it, and acknowledged only when every
//! member that the labels call current has it.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::future::join_all;
use jbod_device::{Address, ArrayError, BlockDevice, Error, Extent, Result};

use super::Mirror;
use super::fan_out::on_all;
use super::reconcile::Loss;
use super::state::{Connection, SessionId};
use crate::PAGE;
use crate::pages::{CHUNK, extent};
use crate::regions::widen;

/// A mirror for the length of one session.
pub(super) struct Session {
    pub mirror: Arc<Mirror>,
    pub session: SessionId,
}

/// Counts a read as in flight for as long as it lives.
struct Reading(Arc<Connection>);

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.reads_in_flight.fetch_sub(1, Relaxed);
    }
}

impl Mirror {
    /// Where a range of the volume lies on every member.
    pub(super) fn on_member(&self, range: &Range<u64>) -> Range<u64> {
        range.start + self.layout().origin()..range.end + self.layout().origin()
    }

    pub(super) fn handle_failures(
        &self,
        session: SessionId,
        failures: &[(Arc<Connection>, Error)],
    ) -> Result<()> {
        let mut state = self.state.lock();
        match failures {
            [] => state.check(session),
            _ => state.handle_failures(session, failures, &self.locks),
        }
    }

    /// Writes `data` to a range of one member, or zeros if there is none.
    pub(super) async fn put(
        &self,
        to: &Connection,
        range: &Range<u64>,
        data: Option<Bytes>,
    ) -> Result<()> {
        let there = extent(&self.on_member(range));
        match data {
            Some(data) => to.device.write(there.start, data).await,
            None => to.device.discard(there).await,
        }
    }

    /// The least busy member that can answer for the range, or `None` if it must be resolved first.
    fn reader(&self, session: SessionId, range: &Range<u64>) -> Result<Option<Reading>> {
        let state = self.state.lock();
        state.check(session)?;
        let mut synced =
            (state.replicas.iter().filter(|s| s.synced)).filter_map(|s| s.connection.as_ref());
        let connection = if !state.in_doubt.touches(range.clone()) {
            synced.min_by_key(|connection| connection.reads_in_flight.load(Relaxed))
        } else if !state.passive {
            None
        } else {
            let pinned = state.pinned.and_then(|id| state.replica(id));
            let gone = || ArrayError::Unsettled {
                volume: self.to_string(),
                member: pinned.map_or_else(String::new, |replica| replica.entry.name.clone()),
            };
            let found = synced.find(|connection| Some(connection.member) == state.pinned);
            Some(found.ok_or_else(gone)?)
        };
        Ok(connection.map(|connection| {
            connection.reads_in_flight.fetch_add(1, Relaxed);
            Reading(connection.clone())
        }))
    }

    async fn read(self: &Arc<Self>, session: SessionId, range: Range<u64>) -> Result<Bytes> {
        // A write whose caller has gone may have reached only some members so far.
        self.locks.drained(&range).await;
        loop {
            let Some(reading) = self.reader(session, &range)? else {
                let (mirror, range) = (self.clone(), range.clone());
                let resolved = async move { mirror.resolve(session, range).await };
                self.uninterrupted(resolved).await?;
                continue;
            };
            let there = extent(&self.on_member(&range));
            match reading.0.device.read(there.start, there.len as usize).await {
                Ok(bytes) => return Ok(bytes),
                Err(Error::Damaged { .. }) => {
                    let mirror = self.clone();
                    let healed = async move { mirror.read_and_heal(session, range).await };
                    return self.uninterrupted(healed).await;
                }
                Err(error) => self.handle_failures(session, &[(reading.0.clone(), error)])?,
            }
        }
    }

    /// Pieces the range together from good pages, and rewrites the damaged ones.
    async fn read_and_heal(&self, session: SessionId, range: Range<u64>) -> Result<Bytes> {
        let pages = widen(&range, PAGE, self.layout().size);
        let _guard = self.locks.lock(pages.clone()).await;
        let mut bytes = Vec::with_capacity((pages.end - pages.start) as usize);
        for start in pages.clone().step_by(CHUNK as usize) {
            let chunk = start..pages.end.min(start + CHUNK);
            let outcome = self.reconcile(session, &chunk, Loss::Keep).await?;
            if let Some(&at) = outcome.lost.first() {
                return Err(self.damaged(at));
            }
            if let Some(error) = outcome.unwritten {
                tracing::warn!("{self}: a damaged copy stays damaged: {error}");
            }
            outcome
                .pages
                .iter()
                .flatten()
                .for_each(|p| bytes.extend_from_slice(p));
        }
        let skip = (range.start - pages.start) as usize;
        Ok(Bytes::from(bytes).slice(skip..skip + (range.end - range.start) as usize))
    }

    fn damaged(&self, page: u64) -> Error {
        Error::Damaged {
            device: self.to_string(),
            extent: Extent::new(Address(page), PAGE),
        }
    }

    /// Writes `data`, or zeros if there is none. The caller has locked the pages of the range.
    async fn change(
        &self,
        session: SessionId,
        range: Range<u64>,
        data: Option<Bytes>,
    ) -> Result<()> {
        let pages = widen(&range, PAGE, self.layout().size);
        let mut healed = false;
        let failures = loop {
            let connections = self.announce(session, &range).await?;
            let (_, failures) = on_all(&connections, |connection| {
                self.put(connection, &range, data.clone())
            })
            .await;
            self.state.lock().unflushed.insert(range.clone());
            let is_damage = |(_, error): &(_, Error)| matches!(error, Error::Damaged { .. });
            if healed || !failures.iter().any(is_damage) {
                break failures;
            }
            // Part of a damaged page cannot be written: the rest must come from another copy.
            healed = true;
            self.mark_in_doubt(&range);
            for edge in [pages.start, pages.end - PAGE] {
                self.reconcile(session, &(edge..edge + PAGE), Loss::Keep)
                    .await?;
            }
        };
        match self.handle_failures(session, &failures) {
            Ok(()) => self.when_adopted(session, |_| ()).await,
            Err(error) => {
                self.mark_in_doubt(&range);
                Err(match error {
                    Error::Damaged { extent, .. } => {
                        self.damaged(extent.start.0.saturating_sub(self.layout().origin()))
                    }
                    other => other,
                })
            }
        }
    }

    fn mark_in_doubt(&self, range: &Range<u64>) {
        self.state.lock().in_doubt.insert(range.clone());
        self.work.notify_one();
    }

    pub(super) async fn flush(&self, session: SessionId) -> Result<()> {
        let _one_at_a_time = self.flush_lock.lock().await;
        let connections = {
            let state = &mut *self.state.lock();
            state.check(session)?;
            state.flushing.add(&state.unflushed);
            state.unflushed.clear();
            if state.flushing.is_empty() {
                return Ok(());
            }
            state.connections()
        };
        let (_, failures) = on_all(&connections, |connection| connection.device.flush()).await;
        self.handle_failures(session, &failures)?;
        self.when_adopted(session, |state| state.flushing.clear())
            .await
    }

    pub(super) async fn next_data(
        &self,
        session: SessionId,
        within: Range<u64>,
    ) -> Result<Option<Extent>> {
        self.locks.drained(&within).await;
        loop {
            // What one member says of a region in doubt may not hold once that is resolved.
            let in_doubt = {
                let state = self.state.lock();
                (state.in_doubt.run_from(within.start)).filter(|_| !state.passive)
            };
            let doubt = in_doubt.filter(|run| run.start < within.end);
            let doubt = doubt.map(|run| run.start.max(within.start)..run.end.min(within.end));
            let sure = within.start..doubt.as_ref().map_or(within.end, |run| run.start);
            let Some(reading) = self.reader(session, &sure)? else {
                continue;
            };
            let there = extent(&self.on_member(&sure));
            match reading.0.device.next_data(there).await {
                Ok(None) => return Ok(doubt.filter(|run| !run.is_empty()).as_ref().map(extent)),
                Ok(Some(data)) => {
                    let start = Address(data.start.0.saturating_sub(self.layout().origin()));
                    return Ok(Some(Extent { start, ..data }));
                }
                Err(error) => self.handle_failures(session, &[(reading.0.clone(), error)])?,
            }
        }
    }

    async fn close(&self, session: SessionId) -> Result<()> {
        let _everything = self.locks.exclude(0..u64::MAX).await;
        let flushed = self.flush(session).await;
        if matches!(flushed, Err(Error::Disconnected { .. })) {
            return flushed;
        }
        if self.writer
            && flushed.is_ok()
            && let Err(error) = self.withdraw(session, |state| state.at_risk(&[])).await
        {
            tracing::info!("{self}: the next start will compare the copies: {error}");
        }
        let _no_label_half_written = self.label_lock.lock().await;
        let connections = self.state.lock().stop(self.closed());
        // The data is durable, so a member that fails now has lost nothing.
        on_all(&connections, |connection| connection.device.close()).await;
        flushed
    }
}

impl Session {
    fn range(&self, extent: Extent) -> Result<Range<u64>> {
        extent.check_within(self.size())?;
        Ok(extent.start.0..extent.end().0)
    }

    async fn change(&self, extent: Extent, data: Option<Bytes>) -> Result<()> {
        let (mirror, session, range) = (self.mirror.clone(), self.session, self.range(extent)?);
        if !mirror.writer {
            return Err(mirror.read_only());
        }
        if range.is_empty() {
            return mirror.handle_failures(session, &[]);
        }
        // Queued here, so that it precedes later calls even if this one is dropped at once.
        let lock = mirror.locks.lock(widen(&range, PAGE, self.size()));
        let changed = async move {
            let _guard = lock.await;
            mirror.change(session, range, data).await
        };
        self.mirror.uninterrupted(changed).await
    }
}

impl fmt::Display for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.mirror.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for Session {
    fn size(&self) -> u64 {
        self.mirror.layout().size
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let range = self.range(Extent::new(at, len as u64))?;
        self.mirror.read(self.session, range).await
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        self.change(extent, Some(data)).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.change(extent, None).await
    }

    async fn flush(&self) -> Result<()> {
        let (mirror, session) = (self.mirror.clone(), self.session);
        let flushed = async move { mirror.flush(session).await };
        self.mirror.uninterrupted(flushed).await
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.mirror
            .next_data(self.session, self.range(within)?)
            .await
    }

    async fn grow(&self, size: u64) -> Result<()> {
        let (mirror, session) = (self.mirror.clone(), self.session);
        let grown = async move { mirror.grow(session, size).await };
        self.mirror.uninterrupted(grown).await
    }

    async fn space(&self) -> Option<jbod_device::Space> {
        let connections = self.mirror.state.lock().connections();
        let asks: Vec<_> = connections
            .iter()
            .map(|connection| connection.device.space())
            .collect();
        jbod_device::Space::mirror(&Vec::from_iter(join_all(asks).await.into_iter().flatten()))
    }

    async fn close(&self) -> Result<()> {
        let (mirror, session) = (self.mirror.clone(), self.session);
        let closed = async move { mirror.close(session).await };
        self.mirror.uninterrupted(closed).await
    }
}
