//! Rounds of labels. A round counts once every attached member has its label, and those are all
//! but M at most.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use jbod_device::Result;
use tokio::time::Instant;

use super::members::Connection;
use super::{State, Store, blocking};
use crate::Witness;
use crate::ids::MemberId;
use crate::label::{self, Envelope, Label};

/// Members that go back in time further than this are noticed.
const WITNESS_INTERVAL: Duration = Duration::from_secs(60);

impl State {
    pub(super) fn attached(&self) -> BTreeSet<MemberId> {
        let members = self
            .members
            .iter()
            .filter(|(_, member)| member.is_attached());
        members.map(|(id, _)| *id).collect()
    }

    pub(super) fn label(&self) -> Label {
        let (attached, stale) = (self.attached(), self.segments.iter());
        let stale = stale.filter(|(_, standing)| !standing.stale.is_empty());
        Label {
            stamp: self.stamp,
            promised: self.promised,
            witnessed: attached == self.witnessed,
            attached,
            settings: self.settings,
            wrapped_key: self.wrapped_key.clone(),
            members: self
                .members
                .iter()
                .map(|(id, it)| it.listing(*id))
                .collect(),
            next_member: self.next_member,
            root: self.root.clone(),
            stale: stale.map(|(id, standing)| (*id, standing.stale)).collect(),
            summary: self.summary,
        }
    }
}

impl Store {
    /// Returns once the labels say what the state does now. After an error they still may, later.
    pub async fn publish(&self) -> Result<()> {
        let ticket = self.state.lock().labels.take();
        self.flusher.notify_one();
        self.wait_for(|state| state.labels.served >= ticket).await
    }

    /// Only the flusher calls this.
    pub(super) async fn publish_if_due(&self) -> Result<()> {
        loop {
            let (label, ticket, membership) = {
                let state = &mut *self.state.lock();
                if !state.labels.is_due() {
                    return Ok(());
                }
                if !state.has_quorum() {
                    return Err(self.unavailable(state));
                }
                state.stamp.round += 1;
                for member in state.members.values_mut().filter(|it| it.is_attached()) {
                    member.offered = state.stamp;
                }
                (state.label(), state.labels.asked, state.membership)
            };
            if !self.send_label(&label, &label.attached).await {
                let state = self.state.lock();
                if state.membership == membership {
                    return Err(self.unavailable(&state));
                }
                continue;
            }
            let is_overdue = {
                let (state, promised, reached) =
                    (&mut *self.state.lock(), label.promised, label.stamp);
                state.unwitnessed = Some(Witness { promised, reached });
                state.last_witness.elapsed() >= WITNESS_INTERVAL
            };
            if is_overdue || !label.witnessed {
                self.bear_witness().await;
            }
            if !label.witnessed {
                self.state.lock().witnessed = label.attached;
                // Two sets with no member in common could each go on, and must be told apart.
                if label.members.len() <= 2 * label.settings.redundancy.parity() {
                    continue;
                }
            }
            let state = &mut *self.state.lock();
            state.labels.served = ticket;
            for listing in &label.members {
                let member = state.members.get_mut(&listing.id);
                if member.is_some_and(|member| std::mem::take(&mut member.joining)) {
                    self.regroup(state);
                }
            }
            return Ok(());
        }
    }

    /// Whether it has reached every one of `members`.
    pub(super) async fn send_label(&self, label: &Label, members: &BTreeSet<MemberId>) -> bool {
        let send = |id: MemberId| async move {
            let (Connection { device, serial }, spare) = {
                let state = self.state.lock();
                (state.connection(id)?.clone(), state.members.get(&id)?.spare)
            };
            let envelope = Envelope::new(&self.codec, self.id, id, label);
            let written = label::write(&device, &envelope, spare).await;
            written.map_err(|why| self.detach(id, serial, why)).ok()
        };
        let outcomes = join_all(members.iter().copied().map(send)).await;
        outcomes.iter().all(Option::is_some)
    }

    /// Notes the last round on this machine, so that no older label is believed here.
    pub async fn bear_witness(&self) {
        let witness = {
            let state = &mut *self.state.lock();
            state.last_witness = Instant::now();
            state.unwitnessed.take()
        };
        if let Some(witness) = witness {
            self.remember(witness).await;
        }
    }

    pub(super) async fn remember(&self, witness: Witness) {
        let (host, id) = (self.options.host.clone(), self.id);
        if let Err(cause) = blocking(move || host.remember(id, witness)).await {
            tracing::warn!(
                "pool:{}: cannot note how far it has come, so an outdated member may later be believed: {cause}",
                self.name
            );
        }
    }
}
