//! Makes a pool, or opens one: the checkpoint is read, and the log after it replayed.
//!
//! The log ends at its first record that is not whole. Records that no later one calls flushed are
//! checked and written again, since a crash may have left their parity behind.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use jbod_device::{Error, Result};
use jbod_member::Role;

use super::{Checkpoint, Engine};
use crate::entry::Chunk;
use crate::ids::{Generation, SegmentId};
use crate::label::{Log, Root};
use crate::lineage::Lineage;
use crate::record::Op;
use crate::segment::{Lanes, Segment, Standing};
use crate::store::{Arrivals, Failure, Reached, Record, Shared, Store, Survey, Walk, claim_member};
use crate::{Options, PoolError, PoolId, Settings};

/// How far past the log's end we look for proof that it went on.
const SEARCH: u32 = 4 << 20;

type Stale = BTreeMap<SegmentId, Lanes>;

impl Engine {
    pub async fn create(
        name: &str,
        addresses: &[String],
        settings: Settings,
        force: bool,
        options: &Options,
    ) -> Result<Arc<Self>> {
        super::membership::check_members(name, addresses, settings, options)?;
        let claims = join_all(addresses.iter().map(|it| claim_member(it, force, options))).await;
        let refusal = claims
            .iter()
            .find_map(|claim| claim.as_ref().err().cloned());
        let claims: Vec<Reached> = claims.into_iter().flatten().collect();
        let devices: Vec<_> = claims.iter().map(|claim| claim.device.clone()).collect();
        let store = Store::blank(name, settings, options).await;
        let guard = store.stop.clone().drop_guard();
        let make = async {
            refusal.map_or(Ok(()), Err)?;
            try_join_all(
                claims
                    .iter()
                    .zip(addresses)
                    .map(|(it, address)| it.format(address, options)),
            )
            .await?;
            for (claim, address) in claims.into_iter().zip(addresses) {
                store.enlist(address, claim).await?;
            }
            store.ask_disks().await;
            let engine = Arc::new(Self::new(store.clone(), Checkpoint::default()));
            engine.summarize(&Default::default(), &Default::default());
            store.start_flusher();
            store.publish().await.map(|()| engine)
        };
        match make.await {
            Ok(engine) => {
                guard.disarm();
                engine.start();
                Ok(engine)
            }
            Err(why) => {
                drop(guard);
                join_all(devices.iter().map(|device| device.close())).await;
                Err(why)
            }
        }
    }

    pub async fn open(
        name: &str,
        id: Option<PoolId>,
        addresses: &[String],
        options: &Options,
    ) -> Result<Arc<Self>> {
        let survey = Survey::take(name, id, addresses, Role::Writer, options).await?;
        let stale = survey.label.stale.iter().copied().collect();
        let (store, arrivals) = survey.start().await?;
        let guard = store.stop.clone().drop_guard();
        match Self::recover(&store, arrivals, &stale).await {
            Ok(engine) => {
                guard.disarm();
                Ok(engine)
            }
            Err(why) => {
                store.shut_down().await;
                Err(why)
            }
        }
    }

    async fn recover(store: &Shared, arrivals: Arrivals, stale: &Stale) -> Result<Arc<Self>> {
        let root: Root = store.state.lock().root.clone();
        enter(store, root.segments.clone(), stale)?;
        let read = Checkpoint::read(store, &root).await;
        let mut checkpoint =
            read.map_err(|it| Self::new(store.clone(), Checkpoint::default()).index_error(it))?;
        enter(store, std::mem::take(&mut checkpoint.segments), stale)?;
        let engine = Arc::new(Self::new(store.clone(), checkpoint));
        engine.state.lock().checkpoint_bytes = root.pieces.iter().map(|it| it.weight()).sum();
        store.start_flusher();
        if let Some(log) = root.log {
            let records = Some(engine.replay(&log, stale).await?);
            engine.ensure_quorum()?;
            store.flush().await?;
            // Whoever opens it next must find what we are about to show, no more and no less.
            store.state.lock().root.log = Some(Log { records, ..log });
        }
        store.state.lock().recount(&store.options.tuning);
        engine.ensure_quorum()?;
        store.publish().await?;

        let members: Vec<_> = store
            .state
            .lock()
            .members
            .iter()
            .map(|(id, it)| (*id, it.device()))
            .collect();
        let tidy = members.iter().filter_map(|(id, device)| {
            Some(store.tidy(*id, device.as_ref()?, &arrivals.get(id)?.1))
        });
        // A member that fails here fails its next call too, and is tidied when it comes back.
        join_all(tidy.collect::<Vec<_>>()).await;
        store.ask_disks().await;
        for (id, _) in members {
            store.supervise(
                id,
                arrivals.get(&id).map(|(connector, _)| connector.clone()),
            );
        }
        let absent = store.state.lock().name_the_absent();
        if !absent.is_empty() {
            tracing::warn!(
                "pool:{} is degraded, and goes on without these members: {absent}",
                store.name
            );
        }
        engine.start();
        Ok(engine)
    }

    fn ensure_quorum(&self) -> Result<()> {
        self.store
            .trouble(&self.store.state.lock())
            .map_or(Ok(()), Err)
    }

    /// Applies the log, and gives the number of its records.
    async fn replay(&self, log: &Log, stale: &Stale) -> Result<u64> {
        let store = &*self.store;
        let enter_log = |segment: &Arc<Segment>, height| {
            enter(
                store,
                vec![Standing {
                    height,
                    ..Standing::new(segment.clone())
                }],
                stale,
            )
        };
        enter_log(&log.segment, log.row)?;
        let mut walk = Walk::new(store, log.segment.clone(), log.row);
        let (mut count, mut unsure, mut last) = (0, VecDeque::<Record>::new(), 0);
        while log.records.is_none_or(|records| count < records) {
            let record = match walk.next().await {
                Ok(record) if record.header.head.sequence > last => record,
                outcome => {
                    let failure = outcome.err().unwrap_or(Failure::Lost { is_reported: true });
                    let went_on = was_flushed(walk).await;
                    self.accept_end(failure, went_on || log.records.is_some())?;
                    break;
                }
            };
            let head = record.header.head.clone();
            last = head.sequence;
            unsure.push_back(record);
            let is_sure =
                |it: &mut Record| it.header.head.sequence <= head.flushed || log.records.is_some();
            while let Some(record) = unsure.pop_front_if(is_sure) {
                self.redo(&record, stale)?;
                count += 1;
            }
            if let Some(next) = head.next {
                enter_log(&next, 0)?;
                walk = Walk::new(store, next, 0);
            }
        }
        for record in unsure {
            match record.rebuild(store).await {
                Ok(lanes) => store.hold(
                    &mut store.state.lock(),
                    record.segment.clone(),
                    record.stub.rows.start,
                    lanes,
                ),
                // It may well have been flushed. Its damaged extents will give errors.
                Err(Failure::Lost { is_reported: true }) => {
                    store.mark_damaged(record.segment.id, 0)
                }
                Err(failure) => {
                    self.accept_end(failure, false)?;
                    break;
                }
            }
            self.redo(&record, stale)?;
            count += 1;
        }
        let state = &mut *self.state.lock();
        state.lineage = Arc::new(Lineage::of(&state.catalog));
        // A member that has gone meanwhile may have been all that a record lacked.
        let standings = store.state.lock().segments.values().cloned().collect();
        enter(store, standings, stale).map(|()| count)
    }

    /// Refuses to take a record that cannot be read for the log's end, if it may have been flushed.
    fn accept_end(&self, failure: Failure, was_flushed: bool) -> Result<()> {
        match failure {
            Failure::Failed(why) => Err(why),
            Failure::Lost { is_reported } | Failure::Away { is_reported } => {
                match (is_reported || was_flushed) && !self.store.options.degraded {
                    true => Err(self.log_damaged()),
                    false => Ok(()),
                }
            }
        }
    }

    fn log_damaged(&self) -> Error {
        let pool = self.store.name.clone();
        PoolError::LogDamaged { pool }.into()
    }

    fn redo(&self, record: &Record, stale: &Stale) -> Result<()> {
        let standing = Standing {
            height: record.stub.rows.end,
            ..Standing::new(record.segment.clone())
        };
        enter(&self.store, vec![standing], stale)?;
        let state = &mut *self.state.lock();
        for op in &record.header.ops {
            let is_in = |generation: &Generation, chunks: std::ops::Range<Chunk>| {
                let family = state
                    .catalog
                    .generations
                    .get(generation)
                    .map(|it| Chunk::covering(&it.family.pages()));
                family.is_some_and(|it| it.start <= chunks.start && chunks.end <= it.end)
            };
            let is_valid = match op {
                Op::Write {
                    chunk, generation, ..
                } => *chunk < Chunk::END && is_in(generation, chunk.alone()),
                Op::Discard { generation, pages } => {
                    !pages.is_empty() && is_in(generation, Chunk::covering(pages))
                }
                Op::Change(change) => state.catalog.check("", change).is_ok(),
                Op::Node { .. } | Op::Piece { .. } => false,
            };
            match is_valid {
                true => state.apply(op),
                false => return Err(self.log_damaged()),
            }
        }
        Ok(())
    }
}

/// Whether any later record of the segment proves that the one where `walk` is stuck was flushed.
async fn was_flushed(mut walk: Walk<'_>) -> bool {
    let mut later = walk.search(walk.row.saturating_add(SEARCH)).await;
    // Its own number is not known, but is below the next one's.
    let next = later.as_ref().map_or(0, |it| it.header.head.sequence);
    while let Some(record) = later {
        if record.header.head.flushed.saturating_add(1) >= next {
            return true;
        }
        later = walk.next().await.ok();
    }
    false
}

/// Adds segments to the table, and refuses to go on if one cannot be read without absent members.
fn enter(store: &Store, standings: Vec<Standing>, stale: &Stale) -> Result<()> {
    let state = &mut *store.state.lock();
    for mut standing in standings {
        standing.stale = standing
            .stale
            .with(stale.get(&standing.segment.id).copied().unwrap_or_default());
        if !standing.survives(state.absent_lanes(&standing)) && !store.options.degraded {
            return Err(store.unavailable(state));
        }
        state.enter(standing);
    }
    Ok(())
}
