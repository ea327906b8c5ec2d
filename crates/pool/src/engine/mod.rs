//! An open pool: the catalog, the memtables and the tree, over a store.
//!
//! A change is appended to the log and applied in memory under one lock, so the log has them in the
//! order in which readers saw them. That lock is taken before the store's. One task, `upkeep`, is
//! the only one that changes the tree or frees a segment.

mod admission;
mod checkpoint;
mod inspect;
mod lookup;
mod membership;
mod mover;
mod plan;
mod recovery;
mod report;
mod scrub;
mod sweep;
mod upkeep;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use jbod_device::{Error, Result};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

pub use self::admission::{Class, Piece};
pub use self::checkpoint::Checkpoint;
use self::checkpoint::Frozen;
pub use self::lookup::View;
pub use self::report::survey_status;
use self::upkeep::Outlook;
use crate::catalog::Catalog;
use crate::entry::{Chunk, Content, Entry};
use crate::ids::Generation;
use crate::lineage::Lineage;
use crate::memtable::Memtable;
use crate::record::Op;
use crate::store::{Failure, Shared, Tickets};
use crate::tree::{ENTRY_LEN, Index, Tree};
use crate::{Job, PoolError};

pub struct Engine {
    pub store: Shared,
    tree: Tree,
    pub state: Mutex<State>,
    /// Has the upkeep look for work.
    wake: Notify,
    /// Held by whoever changes the members or the settings, and by a scrub.
    changing: tokio::sync::Mutex<()>,
    scrubbing: tokio::sync::Mutex<()>,
}

pub struct State {
    pub catalog: Catalog,
    lineage: Arc<Lineage>,
    /// The volumes that have a device.
    pub open: BTreeSet<String>,
    active: Memtable,
    /// What a checkpoint is merging.
    frozen: Option<Arc<Frozen>>,
    index: Index,
    /// The lineage as of that index.
    merged: Arc<Lineage>,
    /// Those who may still follow pointers of that index. A segment is freed only after them.
    readers: TaskTracker,
    /// The length of the last checkpoint.
    checkpoint_bytes: u64,
    /// The store's count of records when the active memtable began.
    first_record: u64,

    /// Whether the labels lead to the log's open segment. A pool that is only read has none.
    has_log: bool,
    wants_log: bool,
    closing: bool,
    last_change: Instant,
    /// Counts users' calls, so that the mover can yield to them.
    calls: u64,
    cycles: Tickets,
    /// Somebody waits for room, or for everything to be done.
    is_pressed: bool,
    is_hurried: bool,
    outlook: Outlook,
    /// Why the upkeep cannot go on for now.
    trouble: Option<Error>,
    job: Option<Job>,
    scrub: Option<Job>,
}

impl Engine {
    fn new(store: Shared, Checkpoint { catalog, index, .. }: Checkpoint) -> Self {
        let lineage = Arc::new(Lineage::of(&catalog));
        let state = State {
            catalog,
            merged: lineage.clone(),
            lineage,
            open: BTreeSet::new(),
            active: Memtable::default(),
            frozen: None,
            index,
            readers: TaskTracker::new(),
            checkpoint_bytes: 0,
            first_record: 0,
            has_log: false,
            wants_log: false,
            closing: false,
            last_change: Instant::now(),
            calls: 0,
            cycles: Tickets::default(),
            is_pressed: false,
            is_hurried: false,
            outlook: Outlook::default(),
            trouble: None,
            job: None,
            scrub: None,
        };
        Self {
            tree: Tree::new(store.clone()),
            store,
            state: state.into(),
            wake: Notify::new(),
            changing: Default::default(),
            scrubbing: Default::default(),
        }
    }

    /// The error for a part of the tree that cannot be read.
    fn index_error(&self, failure: Failure) -> Error {
        let pool = self.store.name.clone();
        match failure {
            Failure::Lost { .. } => PoolError::IndexDamaged { pool }.into(),
            Failure::Away { .. } => self.store.unavailable(&self.store.state.lock()),
            Failure::Failed(why) => why,
        }
    }

    /// Flushes, ends the log with a checkpoint, and lets the members go.
    pub async fn close(&self) -> Result<()> {
        if std::mem::replace(&mut self.state.lock().closing, true) {
            return Err(self.store.closed());
        }
        let flushed = self.store.flush().await;
        // Without the checkpoint nothing is lost: the next to open the pool replays the log.
        if flushed.is_ok()
            && let Err(why) = self.cycle().await
        {
            tracing::warn!(
                "pool:{} was closed without a checkpoint: {why}",
                self.store.name
            );
        }
        self.store.bear_witness().await;
        self.store.shut_down().await;
        flushed
    }
}

impl State {
    /// Does in memory what the log has been told. The lineage is left to the caller.
    fn apply(&mut self, op: &Op) {
        match op {
            &Op::Write {
                chunk,
                generation,
                stored,
            } => {
                let (live, content) = (stored.pages, Content::Stored(stored));
                self.catalog.mark_written(generation);
                self.active.insert(Entry {
                    chunk,
                    generation,
                    live,
                    content,
                });
            }
            Op::Discard { generation, pages } => {
                self.catalog.mark_written(*generation);
                self.active.holes += self.holes_for(*generation, pages);
                self.active.discard(*generation, pages.clone());
            }
            Op::Change(change) => {
                self.catalog.apply(change);
                self.active.changes += 1;
            }
            Op::Node { .. } | Op::Piece { .. } => {}
        }
    }

    /// The most holes that a discard needs, to hide what older generations have of those pages.
    fn holes_for(&self, generation: Generation, pages: &Range<u64>) -> u64 {
        let birth = self.catalog.generations.get(&generation);
        let (chunks, recent) = (
            Chunk::covering(pages),
            self.memtables().map(|it| it.changes as u64),
        );
        let entries = self.index.bytes / ENTRY_LEN as u64 + recent.sum::<u64>();
        (birth.and_then(|it| it.parent)).map_or(0, |_| entries.min(chunks.end.0 - chunks.start.0))
    }

    /// The newer first.
    fn memtables(&self) -> impl Iterator<Item = &Memtable> {
        let frozen = self.frozen.iter().map(|frozen| &frozen.memtable);
        [&self.active].into_iter().chain(frozen)
    }

    fn is_dirty(&self) -> bool {
        self.active.changes > 0 || self.frozen.is_some()
    }
}
