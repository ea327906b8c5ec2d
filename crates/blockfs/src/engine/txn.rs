//! One operation's view of the file system. What it changes is private until it is published, all
//! at once; if it is dropped before that, nothing has happened.

use rustc_hash::FxHashMap;

use super::cache::Loaded;
use super::journal::footprint;
use super::{Engine, Need, NeededBy, State};
use crate::layout::block::{Block, BlockNo, Run};
use crate::layout::superblock::{Identity, Totals};
use crate::{Error, Ino, Part, Result};

/// Why an operation did not reach its end.
pub enum Stop {
    /// It will run again once this block has been read.
    Miss(BlockNo),
    Fail(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Fail(error)
    }
}

impl From<Part> for Stop {
    fn from(damaged: Part) -> Self {
        Self::Fail(Error::Corrupt(damaged))
    }
}

pub type Step<T> = Result<T, Stop>;

/// Why an operation that reached its end must run again.
pub(super) enum Unpublished {
    /// The running transaction, which has this number, has no room.
    Full(u64),
    /// The disk is not known to have space for it.
    NoHeadroom,
}

pub struct Txn<'a> {
    pub identity: Identity,
    pub totals: Totals,
    pub needed_by: NeededBy,
    pub(super) need: Need,
    pub(super) state: &'a mut State,
    /// Added to the busy set by this operation, and taken out again if it fails.
    pub(super) made_busy: Vec<Run>,
    /// Set aside earlier, and now marked as in use.
    pub(super) taken: Vec<Run>,
    pub(super) freed: Vec<Run>,
    pub(super) new_nodes: u64,
    engine: &'a Engine,
    loaded: &'a Loaded,
    written: FxHashMap<BlockNo, Block>,
    dropped: Vec<BlockNo>,
    edits: usize,
    after_content: bool,
    held: Option<Ino>,
    orphaned: Option<Ino>,
}

impl<'a> Txn<'a> {
    pub(super) fn new(
        engine: &'a Engine,
        state: &'a mut State,
        loaded: &'a Loaded,
        need: Need,
    ) -> Self {
        Self {
            identity: state.identity,
            totals: state.totals,
            needed_by: NeededBy::All,
            need,
            state,
            made_busy: Vec::new(),
            taken: Vec::new(),
            freed: Vec::new(),
            new_nodes: 0,
            engine,
            loaded,
            written: FxHashMap::default(),
            dropped: Vec::new(),
            edits: 0,
            after_content: false,
            held: None,
            orphaned: None,
        }
    }

    pub(super) fn read(&mut self, at: BlockNo) -> Step<Block> {
        if let Some(block) = self.written.get(&at) {
            return Ok(block.clone());
        }
        if let Some(block) = self.state.cache.get(at) {
            return Ok(block);
        }
        let loaded = self.loaded.get(at).ok_or(Stop::Miss(at))?;
        Ok(loaded.ok_or(Part::Block(at.0))?)
    }

    pub(super) fn write(&mut self, at: BlockNo, block: Block) {
        self.edits += 1;
        self.written.insert(at, block);
    }

    /// Frees a block of metadata.
    pub(super) fn drop_block(&mut self, at: BlockNo) -> Step<()> {
        self.written.remove(&at);
        self.dropped.push(at);
        self.free(Run::new(at, 1))
    }

    /// Whether a job of many steps should end this one, to fit the smallest journal and to let
    /// others have the lock.
    pub fn has_done_enough(&self) -> bool {
        self.written.len() >= 10 || self.edits >= 256
    }

    /// Keeps this change from becoming durable before the content written so far.
    pub fn order_after_content(&mut self) {
        self.after_content = true;
    }

    pub fn new_version(&mut self) -> u64 {
        self.state.next_version = self.state.next_version.wrapping_add(1);
        self.state.next_version
    }

    /// Takes one hold on `ino` for the caller.
    pub fn hold(&mut self, ino: Ino) {
        self.held = Some(ino);
    }

    /// Has `ino`, which has lost its last name, freed once nobody holds it.
    pub fn orphan(&mut self, ino: Ino) {
        self.orphaned = Some(ino);
    }

    pub fn is_held_orphan(&self, ino: Ino) -> bool {
        self.state.holds.is_orphan(ino)
    }

    /// Makes the changes visible. `is_renewed` says that the operation has waited for headroom.
    pub(super) fn publish(mut self, is_renewed: bool) -> Result<Result<(), Unpublished>> {
        let (engine, state) = (self.engine, &mut *self.state);
        let running = &mut state.running;
        if self.written.len() > state.capacity {
            return Err(Error::NoSpace);
        }
        if !self.written.is_empty() {
            let new = self
                .written
                .keys()
                .filter(|at| !running.blocks.contains(at));
            let blocks = running.blocks.len() + new.count();
            let load = running.load(blocks, state.capacity, &state.totals);
            if load > 1.0 {
                return Ok(Err(Unpublished::Full(running.sequence)));
            }
            let is_privileged = match self.need {
                Need::Grow => false,
                Need::Finish => engine.is_copy_on_write,
                Need::Shrink => true,
            };
            let kept = if is_privileged {
                0
            } else {
                state.headroom.kept
            };
            let headroom = (state.headroom.blocks).saturating_sub(state.frozen_footprint + kept);
            let footprint = footprint(blocks, running.new_nodes + self.new_nodes);
            if footprint > headroom {
                if !is_renewed || !running.blocks.is_empty() {
                    return Ok(Err(Unpublished::NoHeadroom));
                }
                if state.headroom.is_disk_full && !is_privileged {
                    let device = engine.content.to_string();
                    return Err(jbod_device::Error::NoSpace { device }.into());
                }
            }
            // Committing before it is full lets operations go on meanwhile.
            let is_filling =
                load > 0.66 || (state.frozen_footprint == 0 && footprint > headroom / 2);
            let commits_early = is_filling && state.wanted < running.sequence;
            if commits_early {
                state.wanted = running.sequence;
            }
            state.uncommitted.insert(self.needed_by, running.sequence);
            if running.begin() || commits_early {
                engine.wake_committer.notify_one();
            }
        }
        for (at, block) in self.written.drain() {
            running.blocks.insert(at);
            state.cache.put(at, running.sequence, block);
        }
        for at in &self.dropped {
            running.blocks.remove(at);
            state.cache.forget(*at);
        }
        running.dropped.append(&mut self.dropped);
        running.freed.append(&mut self.freed);
        running.new_nodes += self.new_nodes;
        running.after_content |= self.after_content;
        self.made_busy.clear();
        self.taken.iter().for_each(|run| state.busy.remove(*run));
        state.totals = self.totals;
        if let Some(ino) = self.held {
            state.holds.hold(ino);
        }
        if let Some(ino) = self.orphaned
            && !state.holds.orphan(ino)
        {
            state.to_reap.push_back(ino);
            engine.wake_reclaimer.notify_one();
        }
        Ok(Ok(()))
    }
}

impl Drop for Txn<'_> {
    fn drop(&mut self) {
        for run in &self.made_busy {
            self.state.busy.remove(*run);
        }
    }
}
