//! How members join and leave a running mirror. No I/O happens here.
//!
//! A member joins only if the labels account for all that has happened to it. One that leaves is
//! taken to have lost everything that it had not flushed.

use std::sync::Arc;

use jbod_device::range_locks::RangeLocks;
use jbod_device::{ArrayError, Error, Result};
use tokio_util::sync::CancellationToken;

use super::state::{Connection, Replica, SessionId, Stage, State};
use crate::create::check_size;
use crate::label::{Label, MemberId};
use crate::survey::Contact;
use crate::{Kind, Place};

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
        let replicas = self.replicas.iter().filter(|replica| !replica.retired);
        Kind::Mirror.name_of(replicas.map(|replica| &replica.entry.name))
    }

    pub fn source_damaged(&self, member: &str) -> Error {
        let (volume, member) = (self.array_name(), member.to_owned());
        ArrayError::SourceDamaged { volume, member }.into()
    }

    /// Fails unless the member that carries `own` is ours, and as we left it.
    pub fn validate(&self, place: &dyn Place, own: &Label) -> Result<()> {
        let member = place.to_string();
        if !own.layout.is_same_array(&self.layout) {
            let (volume, other) = (self.array_name(), own.array_name());
            return Err(ArrayError::Foreign {
                volume,
                member,
                other,
            }
            .into());
        }
        let Some(replica) = self.replica(own.owner).filter(|replica| !replica.retired) else {
            let array = self.array_name();
            return Err(ArrayError::Replaced { member, array }.into());
        };
        if let Some(connection) = &replica.connection {
            let (first, second) = (connection.name.clone(), member);
            return Err(ArrayError::NamedTwice { first, second }.into());
        }
        if !replica.entry.knows(own.epoch) || own.events < replica.entry.events {
            return Err(Error::from(ArrayError::Diverged {
                volume: self.array_name(),
                first: "the running array".into(),
                second: member,
            }));
        }
        Ok(())
    }

    /// Attaches a member that has come back. `None` means that it must wait for an authoritative one.
    pub fn admit(
        &mut self,
        place: &dyn Place,
        contact: &Contact,
    ) -> Result<Option<Arc<Connection>>> {
        if let Some(end) = &self.end {
            return Err(end.clone());
        }
        let own = &contact.stored.label;
        self.validate(place, own)?;
        let needed = self.layout.origin() + self.layout.size;
        check_size(&place.to_string(), contact.device.size(), needed)?;
        if !self.is_available() {
            // Whatever it lacks was never flushed, so its copy becomes the true one.
            let none = self.layout.no_regions();
            let Some(replica) = self
                .replica_mut(own.owner)
                .filter(|replica| replica.authoritative)
            else {
                self.faults.remove(&place.stored_name());
                return Ok(None);
            };
            let doubtful = std::mem::replace(&mut replica.behind, none);
            let others = self.replicas.iter_mut().filter(|s| s.entry.id != own.owner);
            others.for_each(|other| other.behind.add(&doubtful));
        }
        tracing::info!("{}: {place} is back", self.volume);
        Ok(Some(self.attach(place, contact)))
    }

    /// Attaches a member that has been validated.
    pub fn attach(&mut self, place: &dyn Place, contact: &Contact) -> Arc<Connection> {
        let own = &contact.stored.label;
        let connection = Arc::new(Connection {
            member: own.owner,
            name: place.stored_name(),
            device: contact.device.clone(),
            has_checksums: place.has_checksums(),
            spare: contact.stored.spare.into(),
            reads_in_flight: 0.into(),
            detached: CancellationToken::new(),
        });
        let writer = self.writer;
        if let Some(replica) = self.replica_mut(own.owner) {
            replica.entry.name = connection.name.clone();
            (replica.entry.seen, replica.entry.offered) = (own.epoch, own.epoch);
            replica.entry.events = own.events;
            replica.synced = replica.behind.is_empty() && (writer || replica.listed);
            replica.trimming = writer && !replica.synced;
            replica.connection = Some(connection.clone());
        }
        let is_away = |replica: &Replica| replica.listed && replica.connection.is_none();
        self.passive &= !writer || self.replicas.iter().any(is_away);
        self.events = self.events.max(own.events);
        self.faults.remove(&connection.name);
        self.change_topology();
        connection
    }

    pub fn change_topology(&mut self) {
        self.topology += 1;
        self.stage = Stage::Due;
        self.announced.clear();
    }

    pub fn detach(&mut self, member: MemberId, locks: &RangeLocks) {
        let (at_risk, writer) = (self.at_risk(&locks.ranges()), self.writer);
        if let Some(replica) = self.replica_mut(member)
            && let Some(connection) = replica.connection.take()
        {
            connection.detached.cancel();
            (replica.synced, replica.trimming, replica.stuck) = (false, false, false);
            if writer {
                replica.behind.add(&at_risk);
            }
        }
        self.change_topology();
    }

    /// Drops a member. If the mirror cannot go on without it, this session ends.
    pub fn drop_member(
        &mut self,
        connection: &Arc<Connection>,
        reason: &Error,
        locks: &RangeLocks,
    ) {
        if !self
            .replicas
            .iter()
            .any(|replica| replica.holds(connection))
        {
            return;
        }
        self.detach(connection.member, locks);
        if let Some(replica) = self.replica_mut(connection.member) {
            replica.was_full = matches!(reason, Error::NoSpace { .. });
        }
        self.faults.insert(connection.name.clone(), reason.clone());
        if self.is_available() {
            tracing::warn!("{}: going on without a member: {reason}", self.volume);
            return;
        }
        tracing::warn!("{}: waiting for a current member: {reason}", self.volume);
        self.session.0 += 1;
        for connection in self.connections() {
            self.detach(connection.member, locks);
        }
    }

    /// Takes a member out of the array. Another that can run alone must remain.
    pub fn retire(&mut self, member: MemberId, locks: &RangeLocks) {
        self.detach(member, locks);
        for replica in &mut self.replicas {
            replica.entry.replaces.take_if(|old| *old == member);
        }
        if let Some(replica) = self.replica_mut(member) {
            replica.retired = true;
            let name = replica.entry.name.clone();
            self.stop_supervisor(&name);
        }
    }

    pub fn stop_supervisor(&mut self, name: &str) {
        self.faults.remove(name);
        if let Some(supervisor) = self.supervisors.remove(name) {
            supervisor.cancel();
        }
    }

    pub fn fence(&mut self) {
        let device = self.volume.clone();
        self.stop(Error::Fenced { device });
    }

    /// Acts on the members that failed a call. The call has succeeded if this does.
    ///
    /// A member is dropped if its connection is over, or if one that can run alone did not fail.
    /// When all those fail, as on full disks, there is nothing better to switch to: the call fails.
    pub fn handle_failures(
        &mut self,
        session: SessionId,
        failures: &[(Arc<Connection>, Error)],
        locks: &RangeLocks,
    ) -> Result<()> {
        for (connection, error) in failures {
            match error {
                Error::Fenced { .. } if self.replicas.iter().any(|s| s.holds(connection)) => {
                    self.fence()
                }
                _ if ends_connection(error) => self.drop_member(connection, error, locks),
                _ => {}
            }
        }
        self.check(session)?;
        let mut errors = Vec::new();
        for replica in self
            .replicas
            .iter()
            .filter(|replica| replica.can_run_alone())
        {
            errors.push(
                failures
                    .iter()
                    .find(|(connection, _)| replica.holds(connection)),
            );
        }
        if let Some(errors) = errors.into_iter().collect::<Option<Vec<_>>>() {
            return Err(errors[0].1.clone());
        }
        for (connection, error) in failures {
            self.drop_member(connection, error, locks);
        }
        Ok(())
    }
}
