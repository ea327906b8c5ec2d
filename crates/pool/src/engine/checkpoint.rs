//! A checkpoint: the log so far and the mover's copies are merged into a new tree, and the labels
//! are pointed at that. Only then is anything freed.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use jbod_device::Result;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::Engine;
use super::mover::Moves;
use super::sweep::Sweep;
use crate::catalog::Catalog;
use crate::entry::{Chunk, Entry, Item};
use crate::ids::Generation;
use crate::label::{Log, Root};
use crate::lineage::Lineage;
use crate::memtable::Memtable;
use crate::record::{Op, PIECE, index_context, open_index};
use crate::segment::{Standing, Stream};
use crate::store::{Failure, Store, TICK};
use crate::tree::Index;
use crate::tree::merge::{Edits, Gains};

/// All that a pool is, but for its members and its log.
#[derive(Default, Serialize, Deserialize)]
pub struct Checkpoint {
    pub catalog: Catalog,
    pub index: Index,
    /// Those in which the tree has anything.
    pub segments: Vec<Standing>,
}

impl Checkpoint {
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let found: Self = postcard::from_bytes(bytes).ok()?;
        let is_valid = found.catalog.is_valid()
            && found.index.root.is_none_or(|root| root.is_valid())
            && found.index.bytes < 1 << 56
            && found.segments.iter().all(Standing::is_valid);
        is_valid.then_some(found)
    }

    pub async fn read(store: &Store, root: &Root) -> Result<Self, Failure> {
        if root.pieces.is_empty() {
            return Ok(Self::default());
        }
        let open = |at: usize, bytes| open_index(&store.codec, None, &root.pieces[at], bytes);
        let pieces = store.read_items(&root.pieces, open).await;
        let pieces: Vec<_> = pieces.into_iter().collect::<Result<_, _>>()?;
        Self::decode(&pieces.concat()).ok_or(Failure::Lost { is_reported: true })
    }
}

/// The log up to some point, and how things stood there.
pub struct Frozen {
    pub memtable: Memtable,
    catalog: Catalog,
    lineage: Arc<Lineage>,
    /// Where the log goes on.
    log: Option<Log>,
}

impl Engine {
    /// What a failed checkpoint has frozen is taken as it is.
    fn freeze(&self) -> Arc<Frozen> {
        let state = &mut *self.state.lock();
        let store = &mut *self.store.state.lock();
        let frozen = state.frozen.get_or_insert_with(|| {
            if state.closing {
                self.store.leave(store, Stream::Log);
            }
            let log = self.store.cut_log(store, state.wants_log && !state.closing);
            state.first_record = store.sealed;
            Arc::new(Frozen {
                memtable: std::mem::take(&mut state.active),
                catalog: state.catalog.clone(),
                lineage: state.lineage.clone(),
                log,
            })
        });
        frozen.clone()
    }

    /// A failure leaves the last checkpoint in force, and `sweep` as it was.
    pub(super) async fn checkpoint(&self, moves: Moves, sweep: &mut Option<Sweep>) -> Result<()> {
        let frozen = self.freeze();
        let (old, is_closing) = {
            let state = self.state.lock();
            (state.index, state.closing)
        };
        let Frozen {
            memtable, lineage, ..
        } = &*frozen;
        let Moves {
            extents,
            mut points,
        } = moves;
        let mut swept = (sweep.clone().or_else(|| Sweep::begin(lineage))).filter(|_| !is_closing);
        if let Some(swept) = &mut swept {
            let limit = 8 * self.store.options.tuning.log_entries;
            let step = swept.advance(&self.tree, &old, lineage, limit, &mut points);
            step.await.map_err(|it| self.index_error(it))?;
        }
        points.extend(memtable.chunks(Chunk::ALL));
        points.sort_unstable();
        points.dedup();
        let discarded: RangeSet<_> = memtable.discarded().collect();
        let ranges = discarded.clone();
        let edit = |chunk: Chunk, entries: &mut Vec<Entry>| {
            for entry in entries.iter_mut() {
                let moved = entry.stored().and_then(|it| extents.get(&it.pointer));
                entry.content = moved.copied().unwrap_or(entry.content);
            }
            memtable.apply(chunk, discarded.contains(&chunk), entries);
            lineage.reduce(entries);
        };
        let merged = self
            .tree
            .merge(
                old,
                Edits {
                    points,
                    ranges,
                    edit,
                },
            )
            .await;
        let (index, gains) = merged.map_err(|it| self.index_error(it))?;

        let pruned = swept
            .take_if(|it| it.is_done())
            .map(|it| it.doomed)
            .unwrap_or_default();
        let mut catalog = frozen.catalog.clone();
        catalog.prune(&pruned);
        let root = self
            .write_checkpoint(catalog, index, &gains, frozen.log.clone())
            .await?;
        self.store.flush().await?;
        self.store.state.lock().root = root;
        self.summarize(&index, &gains);
        self.publish_for_certain().await;
        self.install(&frozen, index, &gains, &pruned);
        *sweep = swept;
        Ok(())
    }

    /// Once a label has been sent, some members may have it, so there is no way back.
    pub(super) async fn publish_for_certain(&self) {
        while self.store.publish().await.is_err() {
            sleep(TICK).await;
        }
    }

    async fn write_checkpoint(
        &self,
        catalog: Catalog,
        index: Index,
        gains: &Gains,
        log: Option<Log>,
    ) -> Result<Root> {
        let segments = {
            let store = &mut *self.store.state.lock();
            self.store.seal(store, Stream::Moved, None);
            self.store.seal(store, Stream::Index, None);
            let standings = store.segments.values().map(|it| Standing {
                live: it
                    .live
                    .saturating_add_signed(gains.get(&it.segment.id).copied().unwrap_or(0)),
                ..it.clone()
            });
            standings.filter(|it| it.live > 0).collect()
        };
        let bytes = postcard::to_stdvec(&Checkpoint {
            catalog,
            index,
            segments,
        });
        let (bytes, mut pieces) = (bytes.expect("any value can be encoded"), Vec::new());
        for piece in bytes.chunks(PIECE) {
            let item = Item::new(
                self.store
                    .codec
                    .seal(&index_context(None), Bytes::copy_from_slice(piece)),
            );
            let written = self
                .store
                .append_upkeep(Stream::Index, &item, |pointer| Op::Piece { pointer });
            pieces.push(written.await?);
        }
        let store = &mut *self.store.state.lock();
        self.store.seal(store, Stream::Index, None);
        let used: BTreeSet<_> = pieces.iter().map(|piece| piece.segment).collect();
        let standings = used.iter().filter_map(|id| store.segments.get(id));
        let segments = standings
            .map(|it| Standing {
                live: 0,
                ..it.clone()
            })
            .collect();
        Ok(Root {
            pieces,
            segments,
            log,
        })
    }

    fn install(&self, frozen: &Frozen, index: Index, gains: &Gains, pruned: &BTreeSet<Generation>) {
        let state = &mut *self.state.lock();
        let store = &mut *self.store.state.lock();
        for (id, gain) in gains {
            if let Some(standing) = store.segments.get_mut(id) {
                standing.live = standing.live.saturating_add_signed(*gain);
            }
        }
        store.recount(&self.store.options.tuning);
        (state.index, state.merged, state.frozen) = (index, frozen.lineage.clone(), None);
        state.checkpoint_bytes = store.root.pieces.iter().map(|it| it.weight()).sum();
        state.has_log = frozen.log.is_some();
        if !pruned.is_empty() {
            state.catalog.prune(pruned);
            state.lineage = Arc::new(Lineage::of(&state.catalog));
        }
        self.store.progress.notify_waiters();
    }

    /// Frees the segments that the labels no longer lead to, once nobody reads them. None may have
    /// an unflushed record.
    pub(super) async fn release(&self) -> Vec<Standing> {
        let readers = std::mem::take(&mut self.state.lock().readers);
        readers.close();
        readers.wait().await;
        let dead = {
            let store = &mut *self.store.state.lock();
            let dead: Vec<_> = store
                .segments
                .values()
                .filter(|it| !store.is_needed(it))
                .cloned()
                .collect();
            debug_assert!(!dead.iter().any(|it| store.has_unflushed(it.segment.id)));
            dead.iter()
                .for_each(|it| drop(store.segments.remove(&it.segment.id)));
            dead
        };
        self.store.release(dead.clone()).await;
        dead
    }
}
