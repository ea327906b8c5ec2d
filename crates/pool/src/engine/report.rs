//! A pool's status, from memory or from its labels.

use jbod_device::Error;

use super::Engine;
use super::admission::Budget;
use crate::label::{Listing, Summary};
use crate::segment::{PAGE, Standing, Stream};
use crate::store::{self, Survey};
use crate::tree::Index;
use crate::tree::merge::Gains;
use crate::{Counters, MemberState, MemberStatus, PoolError, Status};

fn member_status(listing: Listing, problem: Option<&Error>) -> MemberStatus {
    let state = match problem.map(PoolError::of) {
        None if listing.leaving => MemberState::Leaving,
        None => MemberState::Current,
        Some(Some(PoolError::Foreign { .. })) => MemberState::Foreign,
        Some(Some(PoolError::Diverged { .. })) => MemberState::Diverged,
        Some(_) => MemberState::Missing,
    };
    MemberStatus {
        name: listing.address,
        state,
        problem: problem.map(Error::to_string),
        size: listing.size,
        allocated_bytes: listing.allocated,
    }
}

/// The bytes in segments that could not lose M members, where `live` gives what each holds.
fn degraded_bytes(store: &store::State, live: impl Fn(&Standing) -> u64) -> u64 {
    let parity = store.settings.redundancy.parity();
    let is_weak = |it: &&Standing| it.damaged || !it.stale.is_empty() || it.tolerance() < parity;
    let bytes = |it: &Standing| match store.is_unmerged(it) {
        true => it.segment.holds(it.height.max(PAGE)),
        false
            if store
                .root
                .segments
                .iter()
                .any(|root| root.segment.id == it.segment.id) =>
        {
            live(it).max(PAGE.into())
        }
        false => live(it),
    };
    store.segments.values().filter(is_weak).map(bytes).sum()
}

impl Engine {
    pub fn status(&self) -> Status {
        let state = self.state.lock();
        let store = self.store.state.lock();
        let budget = Budget::of(&state, store.room);
        let members = store
            .members
            .iter()
            .map(|(id, it)| member_status(it.listing(*id), it.problem()));
        Status {
            name: self.store.name.clone(),
            id: self.store.id,
            settings: store.settings,
            encrypted: self.store.codec.0.is_some(),
            problem: (self.store.trouble(&store).or(state.trouble.clone()))
                .map(|why| why.to_string()),
            members: members.collect(),
            used_bytes: budget.used(),
            free_bytes: budget.available(),
            degraded_bytes: degraded_bytes(&store, |it| it.live),
            lost_bytes: state.index.lost_pages * u64::from(PAGE),
            job: state.scrub.or(state.job),
            counters: store.counters,
        }
    }

    /// Has the labels tell about how things will stand after a checkpoint with these gains.
    pub(super) fn summarize(&self, index: &Index, gains: &Gains) {
        let budget = self.budget();
        let active = self.state.lock().active.bytes;
        let store = &mut *self.store.state.lock();
        let live = |it: &Standing| {
            it.live
                .saturating_add_signed(gains.get(&it.segment.id).copied().unwrap_or(0))
        };
        let data = store
            .segments
            .values()
            .filter(|it| it.segment.stream != Stream::Index);
        let used = data.map(live).sum::<u64>() + active;
        store.summary = Summary {
            used,
            free: (budget.available() + budget.used()).saturating_sub(used),
            degraded: degraded_bytes(store, live),
            lost: index.lost_pages * u64::from(PAGE),
        };
    }
}

pub fn survey_status(name: &str, survey: &Survey) -> Status {
    let (label, summary) = (&survey.label, survey.label.summary);
    let members = label
        .members
        .iter()
        .map(|it| member_status(it.clone(), survey.problem(it).as_ref()));
    Status {
        name: name.into(),
        id: survey.id,
        settings: label.settings,
        encrypted: label.wrapped_key.is_some(),
        problem: survey.verdict().err().map(|why| why.to_string()),
        members: members.collect(),
        used_bytes: summary.used,
        free_bytes: summary.free,
        degraded_bytes: summary.degraded,
        lost_bytes: summary.lost,
        job: None,
        counters: Counters::default(),
    }
}
