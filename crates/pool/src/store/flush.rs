//! The task that makes records durable.
//!
//! A record is flushed once each of its lanes has been written and flushed on one connection, or
//! the labels say that the lane is stale. At most M of a segment's lanes are ever stale.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use jbod_device::Result;
use tokio::time::timeout;

use super::append::Sealed;
use super::members::Connection;
use super::{Shared, State, Step, Store, TICK};
use crate::ids::{MemberId, SegmentId};
use crate::segment::{Lanes, Stream};

impl Store {
    /// Makes durable all that has been appended to the log, and every sealed record.
    pub async fn flush(&self) -> Result<()> {
        let ticket = {
            let state = &mut *self.state.lock();
            self.seal(state, Stream::Log, None);
            state.records.asked = state.sealed;
            state.sealed
        };
        self.flusher.notify_one();
        self.wait_for(|state| state.records.served >= ticket).await
    }

    pub(super) async fn wait_for(&self, is_done: impl Fn(&State) -> bool) -> Result<()> {
        self.wait(|| {
            let state = &*self.state.lock();
            match is_done(state) {
                true => Step::Done(Ok(())),
                false => self.trouble(state).map_or(Step::Wait, Step::Stalled),
            }
        })
        .await
    }

    pub fn start_flusher(self: &Shared) {
        let store = self.clone();
        self.spawn(async move {
            loop {
                let (labels, records) = {
                    let state = store.state.lock();
                    (state.labels.is_due(), state.records.is_due())
                };
                if !labels && !records {
                    store.flusher.notified().await;
                    continue;
                }
                let flushed = if records {
                    store.flush_records().await
                } else {
                    Ok(())
                };
                let published = store.publish_if_due().await;
                let trouble = flushed.and(published).err();
                let is_stuck = trouble.is_some();
                store.state.lock().trouble = trouble;
                store.progress.notify_waiters();
                if is_stuck {
                    let _ = timeout(TICK, store.flusher.notified()).await;
                }
            }
        });
    }

    async fn flush_records(&self) -> Result<()> {
        let (records, connections) = {
            let state = self.state.lock();
            let records: Vec<_> = state.unflushed.iter().cloned().collect();
            let lanes = records.iter().flat_map(|record| &record.segment.lanes);
            let members: BTreeSet<_> = lanes.map(|lane| lane.member).collect();
            let connected = |id| Some((id, state.connection(id)?.clone()));
            (
                records,
                members
                    .into_iter()
                    .filter_map(connected)
                    .collect::<Vec<_>>(),
            )
        };
        let batch = &records;
        let flushes = connections.into_iter().map(|(id, connection)| async move {
            let outcome = flush_member(id, &connection, batch).await;
            outcome
                .map_err(|why| self.detach(id, connection.serial, why))
                .ok()
                .map(|()| id)
        });
        let flushed: BTreeSet<_> = join_all(flushes).await.into_iter().flatten().collect();
        if self.mark_missed(&records, &flushed)? {
            self.publish_if_due().await?;
        }
        let state = &mut *self.state.lock();
        for record in state.unflushed.drain(..records.len()) {
            state.unflushed_bytes -= record.segment.holds(record.height());
            state.records.served = record.sequence;
        }
        if state.unflushed_bytes >= self.options.tuning.unflushed_bytes / 2 {
            state.records.asked = state.sealed;
        }
        self.progress.notify_waiters();
        Ok(())
    }

    /// Calls the lanes on other members than `flushed` stale, if they can be done without. It says
    /// whether there are any, which the labels must then know.
    fn mark_missed(&self, records: &[Sealed], flushed: &BTreeSet<MemberId>) -> Result<bool> {
        let state = &mut *self.state.lock();
        let missed = records.iter().map(|Sealed { segment, .. }| {
            (
                segment.id,
                Lanes::of(segment, |lane| !flushed.contains(&lane.member)),
            )
        });
        let missed: Vec<_> = missed.filter(|(_, lanes)| !lanes.is_empty()).collect();
        if missed.is_empty() {
            return Ok(false);
        }
        let survives = |(id, lanes): &(SegmentId, Lanes)| {
            state.segments.get(id).is_none_or(|it| it.survives(*lanes))
        };
        if !state.has_quorum() || !missed.iter().all(survives) {
            return Err(self.unavailable(state));
        }
        for (id, lanes) in missed {
            if let Some(standing) = state.segments.get_mut(&id) {
                standing.stale = standing.stale.with(lanes);
            }
        }
        state.labels.take();
        Ok(true)
    }
}

/// Writes what this connection has not taken yet, and flushes.
async fn flush_member(id: MemberId, connection: &Connection, records: &[Sealed]) -> Result<()> {
    let (device, mut unsent) = (&connection.device, Vec::new());
    for record in records {
        for number in 0..record.lanes.len() {
            if record.segment.lanes[number].member != id {
                continue;
            }
            let has_arrived = match &record.sent[number] {
                Some((serial, arrived)) if *serial == connection.serial => arrived.clone().await,
                _ => false,
            };
            if !has_arrived {
                unsent.push((
                    record.segment.address(number, record.row),
                    record.lanes[number].clone(),
                ));
            }
        }
    }
    if unsent.is_empty()
        || !device
            .write_in_stages(std::slice::from_ref(&unsent))
            .await?
    {
        let writes = join_all(
            unsent
                .into_iter()
                .map(|(at, bytes)| device.write(at, bytes)),
        );
        writes.await.into_iter().collect::<Result<()>>()?;
        device.flush().await?;
    }
    Ok(())
}
