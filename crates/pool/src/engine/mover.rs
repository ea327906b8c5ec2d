//! Copies what is live in some segments to new ones. The copies count from the next checkpoint on,
//! so an interrupted move has changed nothing.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::Result;
use tokio::time::{Instant, sleep};

use super::Engine;
use super::admission::Class;
use super::plan::Plan;
use crate::entry::{Chunk, Content, Encoded, Entry, Item, Stored};
use crate::ids::{Generation, SegmentId};
use crate::record::Op;
use crate::segment::{Pointer, Standing, Stream};
use crate::store::{Failure, Walk};
use crate::tree::Index;

/// The items that are looked up and read together.
const STEP: usize = 128;

#[derive(Default)]
pub struct Moves {
    /// What has become of each extent.
    pub extents: BTreeMap<Pointer, Content>,
    /// Their chunks, and one of each node that is to be written again.
    pub points: Vec<Chunk>,
}

struct Mover<'a> {
    engine: &'a Engine,
    index: Index,
    /// Whether it leaves half of the time to users.
    yields: bool,
    moves: Moves,
}

/// Why a victim was not emptied.
enum Stop {
    /// The checkpoint is due, and the next cycle goes on.
    Enough,
    Failed(Failure),
}

impl From<Failure> for Stop {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl Engine {
    /// Victims that cannot be read now join `skipped`. It also says whether it had to stop early.
    pub(super) async fn copy(
        &self,
        plan: &Plan,
        skipped: &mut BTreeSet<SegmentId>,
    ) -> (Moves, bool) {
        let (index, yields) = (self.state.lock().index, !plan.makes_room);
        let mut mover = Mover {
            engine: self,
            index,
            yields,
            moves: Moves::default(),
        };
        for victim in &plan.victims {
            // Writers have gone on since the plan was made, and may have taken the room for this.
            let budget = self.budget();
            let needed = victim.live / budget.room.now.data.max(1) + budget.floor(Class::Freeing);
            if !mover.moves.extents.is_empty() && budget.room.unallocated < needed {
                break;
            }
            match mover.empty(victim).await {
                Ok(()) => {}
                Err(Stop::Enough) => return (mover.moves, true),
                Err(Stop::Failed(failure)) => {
                    tracing::debug!(
                        "pool:{}: cannot move a segment: {failure:?}",
                        self.store.name
                    );
                    skipped.insert(victim.segment.id);
                }
            }
        }
        (mover.moves, false)
    }
}

impl Mover<'_> {
    async fn empty(&mut self, victim: &Standing) -> Result<(), Stop> {
        let mut walk = Walk::new(&self.engine.store, victim.segment.clone(), 0);
        let mut ops = Vec::new();
        while walk.row < victim.height {
            match walk.next().await {
                Ok(record) => ops.extend(record.header.ops),
                Err(Failure::Lost { .. }) => return self.search_tree(victim).await,
                Err(failure) => return Err(failure.into()),
            }
            while ops.len() >= STEP || walk.row >= victim.height && !ops.is_empty() {
                let step: Vec<_> = ops.drain(..STEP.min(ops.len())).collect();
                let live = self.look_up(&step).await?;
                self.copy(victim, live).await?;
            }
        }
        Ok(())
    }

    /// The entries that still point at these ops' extents. Live nodes are noted on the way.
    async fn look_up(&mut self, ops: &[Op]) -> Result<Vec<Entry>, Failure> {
        let (tree, index) = (&self.engine.tree, &self.index);
        let mut lookups = Vec::new();
        for op in ops {
            match *op {
                Op::Write { chunk, stored, .. } => lookups.push(async move {
                    let mut entries = tree.entries(index, chunk.alone()).await?.into_iter();
                    Ok(entries
                        .find(|it| it.stored().is_some_and(|it| it.pointer == stored.pointer)))
                }),
                Op::Node { first, pointer } => {
                    let points = &mut self.moves.points;
                    let note = |it: &crate::tree::Child| {
                        points.extend((it.pointer == pointer).then_some(first))
                    };
                    tree.nodes(index, first.alone(), note).await?;
                }
                _ => {}
            }
        }
        Ok(try_join_all(lookups).await?.into_iter().flatten().collect())
    }

    /// The slow way, for a segment whose headers cannot be read.
    async fn search_tree(&mut self, victim: &Standing) -> Result<(), Stop> {
        let (tree, id) = (&self.engine.tree, victim.segment.id);
        if victim.segment.stream == Stream::Index {
            let points = &mut self.moves.points;
            let note = |it: &crate::tree::Child| {
                points.extend((it.pointer.segment == id).then_some(it.first))
            };
            return Ok(tree.nodes(&self.index, Chunk::ALL, note).await?);
        }
        let mut next = Some(Chunk(0));
        while let Some(start) = next {
            let mut scan = tree
                .scan(&self.index, start..Chunk::END, Generation(0), 4096)
                .await?;
            let is_due = |it: &Stored| {
                it.pointer.segment == id && !self.moves.extents.contains_key(&it.pointer)
            };
            scan.entries
                .retain(|entry| entry.stored().is_some_and(is_due));
            for step in scan.entries.chunks(STEP) {
                self.copy(victim, step.to_vec()).await?;
            }
            next = scan.rest;
        }
        Ok(())
    }

    async fn copy(&mut self, victim: &Standing, entries: Vec<Entry>) -> Result<(), Stop> {
        let (engine, store, start) = (self.engine, &self.engine.store, Instant::now());
        let (budget, limit) = (engine.budget(), store.options.tuning.log_entries);
        let (calls, is_awaited) = {
            let state = engine.state.lock();
            (
                state.calls,
                state.closing
                    || self.yields && state.wants_log && !state.has_log && state.cycles.is_due()
                    || state.active.changes >= 2 * limit && !self.moves.extents.is_empty(),
            )
        };
        if is_awaited
            || self.moves.extents.len() >= limit
            || budget.room.unallocated < budget.checkpoint
        {
            return Err(Stop::Enough);
        }
        let compression = store.state.lock().settings.compression;
        let converts = compression != victim.segment.settings.compression;
        let extents: Vec<_> = entries
            .iter()
            .filter_map(|it| Some((*it, *it.stored()?)))
            .collect();
        let pointers: Vec<_> = extents.iter().map(|(_, stored)| stored.pointer).collect();
        let decode = |at: usize, bytes: Bytes| {
            let (entry, stored) = &extents[at];
            Some((
                stored.decode(&store.codec, entry.chunk, bytes.clone())?,
                bytes,
            ))
        };
        let items = store.read_items(&pointers, decode).await;
        for (
            (
                Entry {
                    chunk,
                    generation,
                    live,
                    ..
                },
                old,
            ),
            item,
        ) in extents.iter().copied().zip(items)
        {
            let content = match item {
                Ok((plain, bytes)) => {
                    let item = Item {
                        bytes,
                        checksum: old.pointer.checksum,
                    };
                    let mut new = Encoded {
                        chunk,
                        pages: old.pages,
                        compression: old.compression,
                        item,
                    };
                    if converts || live != old.pages {
                        let pages: Vec<_> = live
                            .pages()
                            .map(|it| &plain[old.pages.bytes_of(it)])
                            .collect();
                        let fresh = Encoded::new(
                            &store.codec,
                            compression,
                            chunk,
                            live,
                            pages.concat().into(),
                        );
                        if fresh.item.bytes.len() <= new.item.bytes.len()
                            || converts && engine.has_room_to_spare()
                        {
                            new = fresh;
                        }
                    }
                    let op = |pointer| Op::Write {
                        chunk,
                        generation,
                        stored: new.at(pointer),
                    };
                    let pointer = store.append_upkeep(Stream::Moved, &new.item, op).await;
                    let pointer = pointer.map_err(Failure::Failed)?;
                    store.state.lock().counters.moved_bytes += u64::from(pointer.len);
                    Content::Stored(new.at(pointer))
                }
                Err(Failure::Lost { .. }) => Content::Lost,
                Err(failure) => return Err(failure.into()),
            };
            self.moves.extents.insert(old.pointer, content);
            self.moves.points.push(chunk);
        }
        if self.yields && engine.state.lock().calls != calls {
            sleep(start.elapsed()).await;
        }
        Ok(())
    }
}

impl Engine {
    /// Whether an extent may grow, for the sake of a setting.
    fn has_room_to_spare(&self) -> bool {
        let budget = self.budget();
        budget.available() > 0 && budget.room.free > budget.floor(Class::Data)
    }
}
