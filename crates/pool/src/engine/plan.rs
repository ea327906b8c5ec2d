//! Chooses the segments that the mover empties next. Cleaning, rebuilding, removing, converting and
//! rebalancing differ only in this choice.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::admission::{Budget, Class, LANE_WASTE};
use crate::ids::{MemberId, SegmentId};
use crate::segment::{Standing, Stream};
use crate::store::{Member, State};
use crate::{JobKind, Tuning};

/// What one cycle copies, at most, since the log's checkpoint waits for it.
const LONGEST_BATCH: u64 = 256 << 20;
const INDEX_SEGMENTS_AT_ONCE: usize = 8;
/// Each opening leaves some segments nearly empty. So many may gather before they are joined.
const MOST_SCRAPS: usize = 64;

/// How much work is worth doing.
#[derive(Clone, Copy)]
pub struct Mood {
    pub is_idle: bool,
    /// A writer waits for room.
    pub is_pressed: bool,
}

#[derive(Default)]
pub struct Plan {
    pub victims: Vec<Standing>,
    /// Whether any is chosen to make room for writers.
    pub makes_room: bool,
    /// The most urgent job, with the bytes that all jobs have left to move.
    pub job: Option<(JobKind, u64)>,
    /// Whether any victim is part of a job, or a checkpoint alone would help one.
    pub serves_job: bool,
}

/// Why a segment cannot stay as it is, if the members that are here could do better.
pub fn job_for(store: &State, standing: &Standing) -> Option<JobKind> {
    let (segment, best) = (&standing.segment, store.shape(Stream::Log));
    let is_leaving = |id| store.members.get(&id).is_none_or(|member| member.leaving);
    let is_whole = best == store.settings.redundancy;
    let is_weak = standing.tolerance() < best.parity() || is_whole && !standing.stale.is_empty();
    let is_misshapen = is_whole && segment.shape != store.shape(segment.stream);
    let is_outdated = match segment.stream {
        Stream::Index => is_misshapen || is_weak,
        _ => is_misshapen || segment.settings.compression != store.settings.compression,
    };
    if standing.damaged || is_weak && !standing.stale.is_empty() {
        Some(JobKind::Rebuild)
    } else if segment.lanes.iter().any(|lane| is_leaving(lane.member)) {
        Some(JobKind::Remove)
    } else if is_whole && is_outdated && segment.settings != store.settings {
        Some(JobKind::Convert)
    } else {
        (is_weak || is_misshapen).then_some(JobKind::Rebuild)
    }
}

/// The victims so far, and the height that is left to copy them into.
struct Batch<'a> {
    store: &'a State,
    budget: &'a Budget,
    victims: BTreeMap<SegmentId, Standing>,
    index_segments: usize,
    copied: u64,
    /// By how much the copies take more than their victims give back.
    growth: u64,
}

impl Batch<'_> {
    fn cost(&self, standing: &Standing) -> u64 {
        let room = &self.budget.room;
        match standing.segment.stream {
            Stream::Index => standing.live * room.index_copies / room.width,
            _ => standing.live / room.now.data,
        }
    }

    fn gain(&self, standing: &Standing) -> u64 {
        let is_writable = |id| self.store.members.get(&id).is_some_and(Member::is_staying);
        let lanes = standing
            .segment
            .lanes
            .iter()
            .filter(|lane| is_writable(lane.member));
        u64::from(standing.segment.length) * lanes.count() as u64 / self.budget.room.width
    }

    fn try_add(&mut self, standing: &Standing) -> bool {
        let (budget, cost) = (self.budget, self.cost(standing));
        let (lane, left) = (budget.room.lane, budget.room.unallocated);
        let surplus = left.saturating_sub(budget.floor(Class::Reserve));
        let growth = self.growth + cost.saturating_sub(self.gain(standing));
        let fits = match standing.segment.stream {
            _ if self.victims.contains_key(&standing.segment.id) => return true,
            // The checkpoint moves nodes, and always has room to move them all.
            Stream::Index => self.index_segments < INDEX_SEGMENTS_AT_ONCE || surplus == 0,
            _ if self.copied == 0 => {
                cost + budget.checkpoint + lane <= left && (growth == 0 || surplus > 0)
            }
            _ => {
                let longest = (budget.room.now.total / 64)
                    .max(4 * lane)
                    .min(LONGEST_BATCH);
                let spare = left.saturating_sub(budget.floor(Class::Freeing) + budget.checkpoint);
                self.copied + cost <= longest.min(spare) && growth <= surplus
            }
        };
        if fits {
            match standing.segment.stream {
                Stream::Index => self.index_segments += 1,
                _ => (self.copied, self.growth) = (self.copied + cost.max(1), growth),
            }
            self.victims.insert(standing.segment.id, standing.clone());
        }
        fits
    }

    fn add_all<'a>(&mut self, candidates: impl IntoIterator<Item = &'a Standing>) -> bool {
        candidates.into_iter().filter(|it| self.try_add(it)).count() > 0
    }
}

/// Whether so much of what was written to a segment is dead that its members' disks should have it back.
pub fn is_untidy(standing: &Standing, live_share: u64, tuning: &Tuning) -> bool {
    let written = standing.segment.holds(standing.height);
    standing.live < written / live_share
        && written - standing.live >= u64::from(tuning.shortest_lane) / 4
}

pub fn plan(
    store: &State,
    budget: &Budget,
    mood: Mood,
    skipped: &BTreeSet<SegmentId>,
    tuning: &Tuning,
) -> Plan {
    let mut plan = Plan::default();
    if !store.has_quorum() || store.writable().next().is_none() {
        return plan;
    }
    let (mut candidates, mut jobs) = (Vec::new(), Vec::new());
    for standing in store.segments.values() {
        let is_movable = standing.live > 0 && !store.is_unmerged(standing);
        let is_candidate = is_movable && !skipped.contains(&standing.segment.id);
        candidates.extend(is_candidate.then_some(standing));
        if let Some(kind) = job_for(store, standing) {
            let (most_urgent, bytes) = plan.job.get_or_insert((kind, 0));
            (*most_urgent, *bytes) = (kind.min(*most_urgent), *bytes + standing.live);
            plan.serves_job |= !is_movable;
            jobs.extend(is_candidate.then_some((kind, standing)));
        }
    }
    let (victims, room) = (BTreeMap::new(), &budget.room);
    let mut batch = Batch {
        store,
        budget,
        victims,
        index_segments: 0,
        copied: 0,
        growth: 0,
    };

    let floor = budget.floor(Class::Data);
    if budget.wants_cleaning() {
        // In 1024ths. A segment that is fuller would gain nothing but its own loose ends.
        let is_urgent = mood.is_pressed || room.free < floor + room.lane;
        let fullest = if is_urgent {
            1008 - 2 * LANE_WASTE * 1024 / room.lane
        } else {
            850
        };
        let rated = candidates
            .iter()
            .map(|it| (batch.cost(it) * 1024 / batch.gain(it).max(1), *it));
        let mut rated: Vec<_> = rated.filter(|(share, _)| *share < fullest).collect();
        rated.sort_by_key(|(share, _)| *share);
        // One that is much fuller than the emptiest may yet empty by itself.
        let limit = rated.first().map_or(0, |(least, _)| (least + 1024) / 2);
        plan.makes_room = batch.add_all(rated.iter().filter(|it| it.0 <= limit).map(|it| it.1));
    }

    jobs.sort_by_key(|(kind, standing)| (*kind, standing.tolerance()));
    plan.serves_job |= batch.add_all(jobs.into_iter().map(|(_, standing)| standing));
    if plan.job.is_none() && store.away() == 0 {
        let bytes = rebalance(&mut batch, &candidates, &mut plan.serves_job);
        plan.job = (bytes > 0).then_some((JobKind::Rebalance, bytes));
    }

    let live_share = if mood.is_idle { 2 } else { 4 };
    batch.add_all(
        candidates
            .iter()
            .copied()
            .filter(|it| is_untidy(it, live_share, tuning)),
    );
    let is_scrap =
        |it: &&Standing| it.live < u64::from(tuning.shortest_lane.min(it.segment.length / 4));
    let scraps: Vec<_> = candidates.iter().copied().filter(is_scrap).collect();
    if scraps.len() > MOST_SCRAPS {
        batch.add_all(scraps);
    }
    plan.victims = batch.victims.into_values().collect();
    plan
}

/// Chooses segments that lack a member with far more room than one of theirs has. It gives the
/// bytes that would have to move for none to be left.
fn rebalance(batch: &mut Batch, candidates: &[&Standing], serves_job: &mut bool) -> u64 {
    let (store, room) = (batch.store, &batch.budget.room);
    let margin = |id: &MemberId| (store.members[id].usable() / 16).max(4 * room.lane);
    let mut free: BTreeMap<_, _> = store.writable().map(|(id, it)| (id, it.free())).collect();
    let mut bytes = 0;
    if free.len() as u64 <= room.width {
        return 0;
    }
    for standing in candidates
        .iter()
        .filter(|it| it.segment.stream != Stream::Index)
    {
        let segment = &standing.segment;
        let has = |id: &MemberId| segment.lanes.iter().any(|lane| lane.member == *id);
        let fullest = free
            .iter()
            .filter(|(id, _)| has(id))
            .map(|(_, free)| *free)
            .min();
        let is_better = |(id, free): (&MemberId, &u64)| {
            !has(id) && fullest.is_some_and(|it| *free > it + margin(id))
        };
        if !free.iter().any(is_better) {
            continue;
        }
        bytes += standing.live;
        *serves_job |= batch.try_add(standing);
        let mut ranked: Vec<_> = free.iter_mut().collect();
        ranked.sort_by_key(|(_, free)| Reverse(**free));
        for (rank, (id, free)) in (0..).zip(ranked) {
            *free += if has(id) { segment.length.into() } else { 0 };
            *free = free.saturating_sub(if rank < room.width {
                batch.cost(standing)
            } else {
                0
            });
        }
    }
    bytes
}
