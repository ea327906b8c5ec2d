//! Adds, replaces and removes members, while the mirror is in use.
//!
//! An old member that is current stays until the new one is, so no copy is given up early. From
//! the moment the new one has its label the rest is an ordinary resync, which outlives this call.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::io::on_all;
use super::state::{Life, Seat, State};
use super::{Mirror, POLL};
use crate::array::create::{check_size, erase, refuse_data, reserve};
use crate::array::label::{Entry, Epoch, Label, MemberId};
use crate::array::store::{self, Found, Stored};
use crate::array::survey::Contact;
use crate::array::{ArrayError, Kind, Place, Plan, Watcher};
use crate::member::Role;
use crate::{Connector, Device, Error, Result};

/// How long a server may take to notice that we have let go of it.
const RELEASE: Duration = Duration::from_secs(10);

impl State {
    /// The seat of the member that the user calls `name`.
    fn seat_named(&self, name: &str, plan: &Plan) -> Option<&Seat> {
        let seats = || self.seats.iter().filter(|seat| !seat.retired);
        let is_given = |name: &str| plan.places.iter().any(|p| p.stored_name() == name);
        seats().find(|seat| seat.entry.name == name).or_else(|| {
            // A member that is away may be on record under another of its names.
            let mut unclaimed = seats().filter(|s| s.link.is_none() && !is_given(&s.entry.name));
            (unclaimed.next()).filter(|_| is_given(name) && unclaimed.next().is_none())
        })
    }

    fn not_a_member(&self, name: &str) -> Error {
        let (member, array) = (name.to_string(), self.array_name());
        ArrayError::NotAMember { member, array }.into()
    }

    /// Fails unless the label can list one more. A mirror that `grows` must still be able to list a
    /// replacement afterwards.
    fn check_room(&self, grows: bool) -> Result<()> {
        let staying = |seat: &&Seat| !seat.retired && seat.entry.replaces.is_none();
        let most = self.seats.iter().filter(staying).count();
        let fits = (self.layout).has_room(self.seats.len() + 1 + usize::from(grows));
        if fits && !(grows && most >= Kind::Mirror.most_members()) {
            return Ok(());
        }
        let volume = self.array_name();
        Err(ArrayError::TooMany { volume, most }.into())
    }

    fn can_do_without(&self, id: MemberId) -> bool {
        self.seats.iter().any(|s| s.is_pillar() && s.entry.id != id)
    }

    /// Adds a member that lacks everything, and returns the label that it is taken to carry.
    fn add_seat(
        &mut self,
        name: String,
        old: Option<MemberId>,
        locks: &super::RangeLocks,
    ) -> Label {
        // One that was to replace `old` gives way, and so does the one `old` itself was to replace.
        let rivals = self
            .seats
            .iter()
            .filter(|s| old.is_some() && s.entry.replaces == old && !s.synced);
        for rival in rivals.map(|seat| seat.entry.id).collect::<Vec<_>>() {
            self.retire(rival, locks);
        }
        let old = old
            .and_then(|old| self.seat(old))
            .filter(|seat| !seat.retired);
        let replaces = old.map(|old| match old.entry.replaces {
            Some(older) if !old.synced => older,
            _ => old.entry.id,
        });
        let mut behind = self.layout.no_regions();
        behind.insert(0..self.layout.size);
        let epoch = Epoch::new();
        let entry = Entry {
            id: MemberId::new(),
            name,
            size: self.layout.size,
            replaces,
            seen: epoch,
            offered: epoch,
            events: 0,
            behind: Some(behind.clone()),
        };
        self.seats.push(Seat::new(entry.clone(), behind));
        Label {
            layout: self.layout,
            events: 0,
            owner: entry.id,
            epoch,
            entries: vec![entry],
            intent: self.layout.no_regions(),
        }
    }
}

impl Mirror {
    /// Returns when `new` is current, and `old` has left if there is one. `force` lets it erase
    /// data on `new`.
    pub async fn add(
        self: &Arc<Self>,
        old: Option<&str>,
        new: Arc<dyn Place>,
        force: bool,
        watcher: Watcher<'_>,
    ) -> Result<()> {
        if !self.writer {
            return Err(self.read_only());
        }
        let operator = self.operator.lock().await;
        let life = self.revived(self.plan.timeout).await?;
        let member = self.take_in(life, old, new, force).await?;
        drop(operator);
        self.work.notify_one();
        self.wait_until_current(member, watcher).await
    }

    /// Returns when no label lists `old`. The member itself is left as it is.
    pub async fn remove(&self, old: &str) -> Result<()> {
        if !self.writer {
            return Err(self.read_only());
        }
        let _operator = self.operator.lock().await;
        let life = self.revived(self.plan.timeout).await?;
        let (id, link) = {
            let state = self.state.lock();
            let seat = state.seat_named(old, &self.plan);
            let seat = seat.ok_or_else(|| state.not_a_member(old))?;
            (seat.entry.id, seat.link.clone())
        };
        self.retire_now(life, id, old).await?;
        if let Some(link) = link {
            // Nothing depends on it any more. This only frees it for its next use at once.
            let _ = link.device.close().await;
        }
        Ok(())
    }

    async fn take_in(
        self: &Arc<Self>,
        life: Life,
        old: Option<&str>,
        new: Arc<dyn Place>,
        force: bool,
    ) -> Result<MemberId> {
        let look = new.connector(Role::Observer)?.connect().await?;
        let own = match store::read(&look).await {
            Ok(Found::Label(stored)) if stored.label.layout == self.layout => Some(stored.label),
            _ => None,
        };
        let name = new.stored_name();
        let (old_id, in_place) = {
            let state = self.state.lock();
            let found = own
                .as_ref()
                .and_then(|own| Some((own, state.seat(own.owner)?)));
            let named = state.seats.iter().find(|seat| seat.entry.name == name);
            let occupant = found.map(|(_, seat)| seat).or(named).filter(|s| !s.retired);
            let old_seat = match old {
                Some(old) => state.seat_named(old, &self.plan),
                // An addition that was interrupted may have left an entry, and no label.
                None => occupant.filter(|seat| !seat.synced),
            };
            let old_id = old_seat.map(|seat| seat.entry.id);
            if let Some((own, seat)) = found.filter(|(_, seat)| !seat.retired && !seat.listed)
                && (seat.link.is_some() || state.vet(&*new, own).is_ok())
                && (old_id.is_none_or(|id| id == own.owner) || seat.entry.replaces == old_id)
            {
                // An earlier call got this far.
                let is_kept = seat.link.is_some() || state.keepers.contains_key(&name);
                drop(state);
                if !is_kept {
                    self.keep(new, None, None);
                }
                return Ok(own.owner);
            }
            if let (Some(old), None) = (old, old_id) {
                return Err(state.not_a_member(old));
            }
            if occupant.is_some_and(|seat| Some(seat.entry.id) != old_id) {
                let member = new.to_string();
                return Err(ArrayError::AlreadyAMember { member }.into());
            }
            state.check_room(old_id.is_none())?;
            (
                old_id,
                old_id.filter(|_| occupant.is_some() || old == Some(&name)),
            )
        };

        self.check_fit(&look, force).await?;
        if let Some(old_id) = in_place {
            // Its seat stays until the new one is there, so that a failure from here on can be retried.
            self.vacate(life, old_id, own.is_some())?;
            self.record(life).await?;
        }
        self.state.lock().dismiss_keeper(&name);
        let connector = new.connector(Role::Writer)?;
        let device = connect(&*connector, in_place.map_or(Duration::ZERO, |_| RELEASE)).await?;
        self.check_fit(&device, force).await?;
        erase(&device).await?;
        let members = self.state.lock().seats.len() + usize::from(old_id.is_none());
        reserve(&device, &self.layout, members).await?;
        if old_id.is_none() {
            let _no_label_is_written = self.scribe.lock().await;
            let links = self.state.lock().links();
            let grow = on_all(&links, |link| reserve(&link.device, &self.layout, members));
            self.judge(life, &grow.await.1)?;
        }

        let (member, link, useless) = {
            let mut state = self.state.lock();
            state.check(life)?;
            if let Some(old_id) = in_place {
                state.retire(old_id, &self.locks);
            }
            let label = state.add_seat(name, old_id, &self.locks);
            let member = label.owner;
            let stored = Stored { label, spare: 0 };
            let contact = Contact {
                connector: connector.clone(),
                device,
                stored,
            };
            let link = state.link(&*new, &contact);
            let is_current = |id| state.seat(id).is_some_and(|seat| seat.synced);
            let useless = old_id.filter(|&id| in_place.is_none() && !is_current(id));
            (member, link, useless)
        };
        self.keep(new, Some((connector, link)), None);
        match useless.zip(old) {
            Some((id, old)) => self.retire_now(life, id, old).await?,
            None => self.record(life).await?,
        }
        Ok(member)
    }

    async fn check_fit(&self, device: &Device, force: bool) -> Result<()> {
        check_size(&device.to_string(), device.size(), self.member_size())?;
        match force {
            true => Ok(()),
            false => refuse_data(device).await,
        }
    }

    /// Lets go of a member that is about to be erased, and takes it to lack everything.
    fn vacate(&self, life: Life, id: MemberId, has_label: bool) -> Result<()> {
        let mut state = self.state.lock();
        state.check(life)?;
        let Some(seat) = state.seat(id) else {
            return Ok(());
        };
        let member = seat.entry.name.clone();
        if !state.can_do_without(id) {
            return Err(ArrayError::OnlyCopy { member }.into());
        }
        // It may have the only good copy of some page, and a scrub mends it without erasing it.
        if seat.synced && has_label {
            return Err(ArrayError::AlreadyAMember { member }.into());
        }
        state.dismiss_keeper(&member);
        state.unlink(id, &self.locks);
        if let Some(seat) = state.seat_mut(id) {
            seat.behind.insert(0..self.layout.size);
        }
        Ok(())
    }

    async fn retire_now(&self, life: Life, id: MemberId, old: &str) -> Result<()> {
        {
            let mut state = self.state.lock();
            state.check(life)?;
            if !state.can_do_without(id) {
                let member = old.to_string();
                return Err(ArrayError::OnlyCopy { member }.into());
            }
            state.retire(id, &self.locks);
            state.dismiss_keeper(old);
        }
        self.record(life).await
    }

    async fn wait_until_current(&self, member: MemberId, watcher: Watcher<'_>) -> Result<()> {
        let mut last_seen = Instant::now();
        loop {
            let done = {
                let state = self.state.lock();
                state.end.clone().map_or(Ok(()), Err)?;
                let Some(seat) = state.seat(member).filter(|seat| !seat.retired) else {
                    let (member, array) = ("the new member".into(), state.array_name());
                    return Err(ArrayError::Replaced { member, array }.into());
                };
                if seat.stuck {
                    return Err(state.source_damaged(&seat.entry.name));
                } else if seat.link.is_some() {
                    last_seen = Instant::now();
                } else if let Some(sick @ (Error::NoSpace { .. } | Error::Io { .. })) =
                    state.troubles.get(&seat.entry.name)
                {
                    return Err(sick.clone());
                } else if last_seen.elapsed() > self.plan.timeout {
                    state.life()?;
                    let trouble = state.troubles.get(&seat.entry.name);
                    trouble.cloned().map_or(Ok(()), Err)?;
                }
                state.resync.into_iter().for_each(watcher);
                (seat.is_pillar() && seat.entry.replaces.is_none()).then_some(state.life)
            };
            match done {
                Some(life) => return self.record(life).await,
                None => sleep(POLL).await,
            }
        }
    }
}

/// Connects, waiting a while for a writer that is leaving.
async fn connect(connector: &dyn Connector, patience: Duration) -> Result<Device> {
    let start = Instant::now();
    loop {
        match connector.connect().await {
            Err(Error::Busy { .. }) if start.elapsed() < patience => sleep(POLL).await,
            other => return other,
        }
    }
}
