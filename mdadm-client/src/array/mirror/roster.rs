//! How members join and leave a running mirror. No I/O happens here.
//!
//! A member joins only if the labels account for all that has happened to it. One that leaves is
//! taken to have lost everything that it had not flushed.

use std::sync::Arc;

use tokio_util::sync::CancellationToken;

use super::state::{Life, Link, Stage, State};
use crate::array::create::check_size;
use crate::array::label::{Label, MemberId};
use crate::array::survey::Contact;
use crate::array::{ArrayError, Kind, Place};
use crate::range_locks::RangeLocks;
use crate::{Error, Result};

/// Whether an error says that the connection is over, rather than that the call failed.
pub(super) fn ends_connection(error: &Error) -> bool {
    matches!(
        error,
        Error::Disconnected { .. }
            | Error::Unreachable { .. }
            | Error::Protocol { .. }
            | Error::Closed { .. }
    )
}

impl State {
    /// The array as a user would name it now.
    pub fn array_name(&self) -> String {
        let seats = self.seats.iter().filter(|seat| !seat.retired);
        Kind::Mirror.name_of(seats.map(|seat| &seat.entry.name))
    }

    pub fn source_damaged(&self, member: &str) -> Error {
        let (volume, member) = (self.array_name(), member.to_owned());
        ArrayError::SourceDamaged { volume, member }.into()
    }

    /// Fails unless the member that carries `own` is ours, and as we left it.
    pub fn vet(&self, place: &dyn Place, own: &Label) -> Result<()> {
        let member = place.to_string();
        if own.layout != self.layout {
            let (volume, other) = (self.array_name(), own.array_name());
            return Err(ArrayError::Foreign {
                volume,
                member,
                other,
            }
            .into());
        }
        let Some(seat) = self.seat(own.owner).filter(|seat| !seat.retired) else {
            let array = self.array_name();
            return Err(ArrayError::Replaced { member, array }.into());
        };
        if let Some(link) = &seat.link {
            let (first, second) = (link.name.clone(), member);
            return Err(ArrayError::NamedTwice { first, second }.into());
        }
        if !seat.entry.knows(own.epoch) || own.events < seat.entry.events {
            return Err(Error::from(ArrayError::Diverged {
                volume: self.array_name(),
                first: "the running array".into(),
                second: member,
            }));
        }
        Ok(())
    }

    /// Attaches a member that has come back. `None` means that it must wait for an anchor.
    pub fn admit(&mut self, place: &dyn Place, contact: &Contact) -> Result<Option<Arc<Link>>> {
        if let Some(end) = &self.end {
            return Err(end.clone());
        }
        let own = &contact.stored.label;
        self.vet(place, own)?;
        let needed = self.layout.origin() + self.layout.size;
        check_size(&place.to_string(), contact.device.size(), needed)?;
        if !self.is_alive() {
            // Whatever an anchor lacks was never flushed, so its copy becomes the true one.
            let none = self.layout.no_regions();
            let Some(seat) = self.seat_mut(own.owner).filter(|seat| seat.anchor) else {
                self.troubles.remove(&place.stored_name());
                return Ok(None);
            };
            let doubtful = std::mem::replace(&mut seat.behind, none);
            let others = self.seats.iter_mut().filter(|s| s.entry.id != own.owner);
            others.for_each(|other| other.behind.add(&doubtful));
        }
        tracing::info!("{}: {place} is back", self.volume);
        Ok(Some(self.link(place, contact)))
    }

    /// Attaches a member that has been vetted.
    pub fn link(&mut self, place: &dyn Place, contact: &Contact) -> Arc<Link> {
        let own = &contact.stored.label;
        let link = Arc::new(Link {
            member: own.owner,
            name: place.stored_name(),
            device: contact.device.clone(),
            has_checksums: place.has_checksums(),
            spare: contact.stored.spare.into(),
            reads_in_flight: 0.into(),
            cut: CancellationToken::new(),
        });
        let writer = self.writer;
        if let Some(seat) = self.seat_mut(own.owner) {
            seat.entry.name = link.name.clone();
            (seat.entry.seen, seat.entry.offered) = (own.epoch, own.epoch);
            seat.entry.events = own.events;
            seat.synced = seat.behind.is_empty() && (writer || seat.listed);
            seat.trimming = writer && !seat.synced;
            seat.link = Some(link.clone());
        }
        self.events = self.events.max(own.events);
        self.troubles.remove(&link.name);
        self.change_roster();
        link
    }

    fn change_roster(&mut self) {
        self.roster += 1;
        self.stage = Stage::Due;
        self.announced.clear();
    }

    pub fn unlink(&mut self, member: MemberId, locks: &RangeLocks) {
        let (at_risk, writer) = (self.at_risk(&locks.ranges()), self.writer);
        if let Some(seat) = self.seat_mut(member)
            && let Some(link) = seat.link.take()
        {
            link.cut.cancel();
            (seat.synced, seat.trimming, seat.stuck) = (false, false, false);
            if writer {
                seat.behind.add(&at_risk);
            }
        }
        self.change_roster();
    }

    /// Drops a member. If the mirror cannot go on without it, this life ends.
    pub fn drop_link(&mut self, link: &Arc<Link>, reason: &Error, locks: &RangeLocks) {
        if !self.seats.iter().any(|seat| seat.holds(link)) {
            return;
        }
        self.unlink(link.member, locks);
        if let Some(seat) = self.seat_mut(link.member) {
            seat.was_full = matches!(reason, Error::NoSpace { .. });
        }
        self.troubles.insert(link.name.clone(), reason.clone());
        if self.is_alive() {
            tracing::warn!("{}: going on without a member: {reason}", self.volume);
            return;
        }
        tracing::warn!("{}: waiting for a current member: {reason}", self.volume);
        self.life.0 += 1;
        for link in self.links() {
            self.unlink(link.member, locks);
        }
    }

    /// Takes a member out of the array. Another pillar must remain.
    pub fn retire(&mut self, member: MemberId, locks: &RangeLocks) {
        self.unlink(member, locks);
        for seat in &mut self.seats {
            seat.entry.replaces.take_if(|old| *old == member);
        }
        if let Some(seat) = self.seat_mut(member) {
            seat.retired = true;
            let name = seat.entry.name.clone();
            self.dismiss_keeper(&name);
        }
    }

    pub fn dismiss_keeper(&mut self, name: &str) {
        self.troubles.remove(name);
        if let Some(keeper) = self.keepers.remove(name) {
            keeper.cancel();
        }
    }

    pub fn fence(&mut self) {
        let device = self.volume.clone();
        self.stop(Error::Fenced { device });
    }

    /// Acts on the members that failed a call. The call has succeeded if this does.
    ///
    /// A member is dropped if its connection is over, or if a pillar did not fail. When every
    /// pillar fails, as on full disks, there is nothing better to switch to: the call fails.
    pub fn judge(
        &mut self,
        life: Life,
        failures: &[(Arc<Link>, Error)],
        locks: &RangeLocks,
    ) -> Result<()> {
        for (link, error) in failures {
            match error {
                Error::Fenced { .. } if self.seats.iter().any(|s| s.holds(link)) => self.fence(),
                _ if ends_connection(error) => self.drop_link(link, error, locks),
                _ => {}
            }
        }
        self.check(life)?;
        let mut errors = Vec::new();
        for seat in self.seats.iter().filter(|seat| seat.is_pillar()) {
            errors.push(failures.iter().find(|(link, _)| seat.holds(link)));
        }
        if let Some(errors) = errors.into_iter().collect::<Option<Vec<_>>>() {
            return Err(errors[0].1.clone());
        }
        for (link, error) in failures {
            self.drop_link(link, error, locks);
        }
        Ok(())
    }
}
