//! The changes that have completed and that no flush has covered, in the order of their completion.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use futures_util::future::try_join_all;
use jbod_device::{Address, Device, Extent, Result, Stage};

/// About what an entry costs beside its data. It keeps tiny changes from piling up unbounded.
const OVERHEAD: usize = 128;
const REPLAYED_AT_ONCE: usize = 64;

#[derive(Clone)]
pub(super) enum Change {
    Write(Address, Bytes),
    Discard(Extent),
}

impl Change {
    pub(super) fn extent(&self) -> Extent {
        match self {
            Self::Write(at, data) => Extent::new(*at, data.len() as u64),
            Self::Discard(extent) => *extent,
        }
    }

    pub(super) async fn apply(&self, device: Device, from_reserve: bool) -> Result<()> {
        match self {
            Self::Write(at, data) if from_reserve => {
                device.write_from_reserve(*at, data.clone()).await
            }
            Self::Write(at, data) => device.write(*at, data.clone()).await,
            Self::Discard(extent) => device.discard(*extent).await,
        }
    }

    fn cost(&self) -> usize {
        match self {
            Self::Write(_, data) => OVERHEAD + data.len(),
            Self::Discard(_) => OVERHEAD,
        }
    }

    /// Whether both are writes, with the same bytes where they overlap.
    fn agrees_with(&self, other: &Self) -> bool {
        let (Self::Write(at, ours), Self::Write(other_at, theirs)) = (self, other) else {
            return false;
        };
        let from = |at: &Address| (other_at.0.max(self.extent().start.0) - at.0) as usize;
        let rests = ours.get(from(at)..).zip(theirs.get(from(other_at)..));
        rests.is_none_or(|(ours, theirs)| ours.starts_with(theirs) || theirs.starts_with(ours))
    }

    fn overlaps(&self, other: &Self) -> bool {
        let (ours, theirs) = (self.extent(), other.extent());
        ours.start < theirs.end() && theirs.start < ours.end()
    }
}

#[derive(Default, Clone)]
pub(super) struct Log {
    changes: VecDeque<Change>,
    /// How many have been forgotten.
    flushed: u64,
    bytes: usize,
}

impl Log {
    /// The memory that it holds.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// The number of changes ever pushed.
    pub(super) fn end(&self) -> u64 {
        self.flushed + self.changes.len() as u64
    }

    pub(super) fn push(&mut self, change: Change) {
        self.bytes += change.cost();
        self.changes.push_back(change);
    }

    /// Forgets what preceded an earlier [`end`](Self::end).
    pub(super) fn forget_until(&mut self, end: u64) {
        let count = end.saturating_sub(self.flushed);
        self.bytes -= self
            .changes
            .drain(..count as usize)
            .map(|change| change.cost())
            .sum::<usize>();
        self.flushed += count;
    }

    /// Forgets the writes that a stage has repeated, and so made durable.
    pub(super) fn forget_repeated(&mut self, stage: &Stage) {
        for (at, data) in stage {
            let durable = Change::Write(*at, data.clone());
            for change in &mut self.changes {
                let (part, whole) = (change.extent(), durable.extent());
                let is_inside = whole.start <= part.start && part.end() <= whole.end();
                if is_inside && change.agrees_with(&durable) {
                    // An empty one keeps its place in the count.
                    self.bytes -= part.len as usize;
                    *change = Change::Write(part.start, Bytes::new());
                }
            }
        }
    }

    /// Whether a replay would for a moment put older bytes over those of a later change, or of
    /// `stages`.
    pub(super) fn would_undo(&self, stages: &[Stage]) -> bool {
        let staged = stages.iter().flatten();
        let staged = staged.map(|(at, data)| Change::Write(*at, data.clone()));
        let mut changes: Vec<_> = self.changes.iter().cloned().chain(staged).collect();
        changes.retain(|change| change.extent().len > 0);
        changes.sort_by_key(|change| change.extent().start);
        let mut furthest: Option<&Change> = None;
        for change in &changes {
            if furthest.is_some_and(|it| it.overlaps(change) && !it.agrees_with(change)) {
                return true;
            }
            if furthest.is_none_or(|it| it.extent().end() < change.extent().end()) {
                furthest = Some(change);
            }
        }
        false
    }

    /// Drops each change that later ones replace wholly: its space may have gone to another since.
    fn drop_replaced(&mut self) {
        let mut replaced = BTreeMap::<Address, Address>::new();
        let newest_first = std::mem::take(&mut self.changes).into_iter().rev();
        for change in newest_first {
            let (mut start, mut end) = (change.extent().start, change.extent().end());
            if replaced
                .range(..=start)
                .next_back()
                .is_some_and(|(_, &until)| until >= end)
            {
                continue;
            }
            while let Some((&from, &until)) = replaced
                .range(..=end)
                .next_back()
                .filter(|&(_, &until)| until >= start)
            {
                replaced.remove(&from);
                (start, end) = (start.min(from), end.max(until));
            }
            replaced.insert(start, end);
            self.changes.push_front(change);
        }
    }

    /// Makes the changes again. Those that do not overlap go together.
    pub(super) async fn replay(mut self, device: &Device) -> Result<()> {
        self.drop_replaced();
        let mut rest = &*self.changes.make_contiguous();
        while !rest.is_empty() {
            let most = rest.len().min(REPLAYED_AT_ONCE);
            let clashes =
                |&at: &usize| rest[..at].iter().any(|earlier| earlier.overlaps(&rest[at]));
            let together;
            (together, rest) = rest.split_at((1..most).find(clashes).unwrap_or(most));
            try_join_all(
                together
                    .iter()
                    .map(|change| change.apply(device.clone(), true)),
            )
            .await?;
        }
        Ok(())
    }
}
