//! Hands out blocks and takes them back. Neither ever needs a block itself.
//!
//! The search goes round the volume from a cursor. A stream of allocations, such as a growing file
//! or the tree's nodes, asks for the block after its last and pushes the cursor some way ahead of
//! itself, so streams stay apart with nothing to remember about them.

use super::{Step, Txn};
use crate::layout::bitmap::{Bitmap, GROUPS_PER_SUMMARY, Summary};
use crate::layout::block::{BlockNo, Run};
use crate::{Error, Part};

/// How many short runs are passed over in search of a long enough one.
const MAX_SHORT_RUNS: usize = 32;

/// The room left after the tree's newest node, so that nodes can be written in runs.
const NODE_ROOM: u64 = 64;

/// How far an operation may go into the blocks kept for deleting.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Need {
    /// It adds something: not at all.
    Grow,
    /// It records what has been promised or written already: half way.
    Finish,
    /// It deletes: all the way.
    Shrink,
}

impl Txn<'_> {
    /// The blocks that this operation can still take.
    pub fn available(&self) -> u64 {
        let reserve = self.identity.geometry.reserve();
        let kept = match self.need {
            Need::Grow => reserve,
            Need::Finish => reserve / 2,
            Need::Shrink => 0,
        };
        let taken: u64 = self.taken.iter().map(|run| run.len).sum();
        (self.totals.free + taken).saturating_sub(self.state.busy.blocks() + kept)
    }

    /// Takes from one to `want` blocks, at `goal` if that is free, and leaves `room` after them.
    pub fn allocate(&mut self, want: u64, goal: Option<BlockNo>, room: u64) -> Step<Run> {
        let run = self.find(want, goal, room)?;
        self.mark(run, true)?;
        Ok(run)
    }

    /// The same, in memory only: the blocks must later be taken or given back.
    pub fn set_aside(&mut self, want: u64, goal: Option<BlockNo>, room: u64) -> Step<Run> {
        let run = self.find(want, goal, room)?;
        self.make_busy(run)?;
        Ok(run)
    }

    pub fn take_set_aside(&mut self, run: Run) -> Step<()> {
        self.taken.push(run);
        self.mark(run, true)
    }

    /// Frees blocks, which nobody gets until this is durable.
    pub fn free(&mut self, run: Run) -> Step<()> {
        self.mark(run, false)?;
        self.freed.push(run);
        self.make_busy(run)
    }

    /// Sets aside the free blocks at the start of `run`, which lies in the data area. Also gives
    /// the block from which more may be free.
    pub fn set_aside_start_of(&mut self, run: Run) -> Step<(Option<Run>, BlockNo)> {
        let geometry = self.identity.geometry;
        let (group, bit) = geometry.locate(run.start);
        let (whole, bitmap) = (geometry.group(group), self.bitmap(group)?);
        match self.free_run(group, &bitmap, bit..whole.len, run.len) {
            Some(free) if free.start == run.start => {
                self.make_busy(free)?;
                Ok((Some(free), free.end()))
            }
            later => Ok((None, later.map_or(whole.end(), |free| free.start))),
        }
    }

    pub(super) fn allocate_node(&mut self) -> Step<BlockNo> {
        let run = self.allocate(1, Some(self.totals.node_goal), 0)?;
        if run.end() == self.totals.cursor {
            self.totals.cursor = run.end() + NODE_ROOM;
        }
        self.totals.node_goal = run.end();
        self.new_nodes += 1;
        Ok(run.start)
    }

    fn make_busy(&mut self, run: Run) -> Step<()> {
        let next = self.state.busy.at_or_after(run.start);
        if next.is_some_and(|busy| busy.start < run.end()) {
            return Err(Part::SpaceMap.into());
        }
        self.state.busy.insert(run);
        self.made_busy.push(run);
        Ok(())
    }

    fn find(&mut self, want: u64, goal: Option<BlockNo>, room: u64) -> Step<Run> {
        let want = want.min(self.available());
        if want == 0 {
            return Err(Error::NoSpace.into());
        }
        let geometry = self.identity.geometry;
        if let Some(goal) = goal.filter(|goal| self.searchable().contains(*goal)) {
            let (group, bit) = geometry.locate(goal);
            let bitmap = self.bitmap(group)?;
            if let Some(run) = self.free_run(group, &bitmap, bit..bit + 1, want) {
                if Run::new(goal, run.len + room).contains(self.totals.cursor) {
                    self.totals.cursor = run.end() + room;
                }
                return Ok(run);
            }
        }
        let run = self.search(want)?;
        self.totals.cursor = run.end() + room;
        Ok(run)
    }

    /// The data area, as far as the first summary that has not been written reaches.
    fn searchable(&self) -> Run {
        let geometry = self.identity.geometry;
        let groups = (self.totals.summaries + 1) * GROUPS_PER_SUMMARY;
        let end = geometry.group(groups.min(geometry.groups()) - 1).end();
        Run::new(geometry.data.start, end.0 - geometry.data.start.0)
    }

    fn search(&mut self, want: u64) -> Step<Run> {
        let (geometry, area) = (self.identity.geometry, self.searchable());
        let cursor = Some(self.totals.cursor).filter(|at| area.contains(*at));
        let (first, mut from) = geometry.locate(cursor.unwrap_or(area.start));
        let groups = geometry.locate(BlockNo(area.end().0 - 1)).0 + 1;
        for group in (first..groups).chain(0..=first) {
            let whole = geometry.group(group);
            if self.used(group)? < whole.len {
                let bitmap = self.bitmap(group)?;
                let mut best: Option<Run> = None;
                for _ in 0..MAX_SHORT_RUNS {
                    let Some(run) = self.free_run(group, &bitmap, from..whole.len, want) else {
                        break;
                    };
                    if run.len == want {
                        return Ok(run);
                    }
                    from = run.end().0 - whole.start.0;
                    best = best.filter(|best| best.len >= run.len).or(Some(run));
                }
                if let Some(best) = best {
                    return Ok(best);
                }
            }
            from = 0;
        }
        // The totals promised a block that no bitmap has.
        Err(Part::SpaceMap.into())
    }

    /// The first run of at most `want` usable blocks that starts at one of the bits `starts`.
    fn free_run(
        &self,
        group: u64,
        bitmap: &Bitmap,
        mut starts: std::ops::Range<u64>,
        want: u64,
    ) -> Option<Run> {
        let whole = self.identity.geometry.group(group);
        while !starts.is_empty() {
            let bit = bitmap.find(false, starts.start, starts.end);
            let start = starts.contains(&bit).then(|| whole.start + bit)?;
            match self.state.busy.at_or_after(start) {
                Some(busy) if busy.start <= start => starts.start = busy.end().0 - whole.start.0,
                next => {
                    let before_busy = next.map_or(want, |busy| busy.start.0 - start.0);
                    let limit = whole.len.min(bit + want.min(before_busy));
                    return Some(Run::new(start, bitmap.find(true, bit, limit) - bit));
                }
            }
        }
        None
    }

    fn summary(&mut self, group: u64) -> Step<Summary> {
        let index = group / GROUPS_PER_SUMMARY;
        if index >= self.totals.summaries {
            return Ok(Summary::default());
        }
        let at = self.identity.geometry.summary_home(index);
        self.read(at).map(Summary)
    }

    fn used(&mut self, group: u64) -> Step<u64> {
        Ok(self.summary(group)?.used(group))
    }

    fn bitmap(&mut self, group: u64) -> Step<Bitmap> {
        if self.used(group)? == 0 {
            return Ok(Bitmap::default());
        }
        let at = self.identity.geometry.bitmap_home(group);
        self.read(at).map(Bitmap)
    }

    fn mark(&mut self, run: Run, used: bool) -> Step<()> {
        let geometry = self.identity.geometry;
        if !geometry.is_usable(run) {
            return Err(Part::SpaceMap.into());
        }
        for (group, bit, len) in geometry.pieces(run) {
            let (mut bitmap, mut summary) = (self.bitmap(group)?, self.summary(group)?);
            let change = if used { len as i64 } else { -(len as i64) };
            let count = summary.used(group).checked_add_signed(change);
            let count = count.filter(|count| *count <= geometry.group(group).len);
            let free = self.totals.free.checked_add_signed(-change);
            let free = free.filter(|free| *free <= geometry.usable());
            let (Some(count), Some(free), true) = (count, free, bitmap.all(!used, bit, len)) else {
                return Err(Part::SpaceMap.into());
            };
            bitmap.set(used, bit, len);
            let index = group / GROUPS_PER_SUMMARY;
            // Like a new node's, these homes may never have been written.
            let is_new = [summary.used(group) == 0, index >= self.totals.summaries];
            self.new_nodes += is_new.map(u64::from).iter().sum::<u64>();
            summary.set_used(group, count);
            self.write(geometry.bitmap_home(group), bitmap.0);
            self.write(geometry.summary_home(index), summary.0);
            // `searchable` keeps `index` from skipping a summary.
            self.totals.summaries = self.totals.summaries.max(index + 1);
            self.totals.free = free;
        }
        Ok(())
    }
}
