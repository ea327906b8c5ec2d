//! Adds, replaces and removes members, while the mirror is in use.
//!
//! An old member that is current stays until the new one is, so no copy is given up early. From
//! the moment the new one has its label the rest is an ordinary resync, which outlives this call.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{ArrayError, Connector, Device, Error, Result};
use jbod_member::Role;
use tokio::time::{Instant, sleep};

use super::fan_out::on_all;
use super::state::{Replica, SessionId, State};
use super::{Mirror, POLL};
use crate::create::{check_size, erase, refuse_data, reserve};
use crate::label::{Entry, Epoch, Label, MemberId};
use crate::store::{Found, Stored};
use crate::survey::Contact;
use crate::{Kind, Place, Plan, Watcher, store};

/// How long a server may take to notice that we have let go of it.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(10);

impl State {
    /// The member that the user calls `name`.
    fn replica_named(&self, name: &str, plan: &Plan) -> Option<&Replica> {
        let replicas = || self.replicas.iter().filter(|replica| !replica.retired);
        let is_given = |name: &str| plan.places.iter().any(|p| p.stored_name() == name);
        replicas()
            .find(|replica| replica.entry.name == name)
            .or_else(|| {
                // A member that is away may be on record under another of its names.
                let mut unnamed =
                    replicas().filter(|s| s.connection.is_none() && !is_given(&s.entry.name));
                (unnamed.next()).filter(|_| is_given(name) && unnamed.next().is_none())
            })
    }

    fn not_a_member(&self, name: &str) -> Error {
        let (member, array) = (name.to_string(), self.array_name());
        ArrayError::NotAMember { member, array }.into()
    }

    /// Fails unless the label can list one more. A mirror that `grows` must still be able to list a
    /// replacement afterwards.
    fn check_room(&self, grows: bool) -> Result<()> {
        let staying = |replica: &&Replica| !replica.retired && replica.entry.replaces.is_none();
        let most = self.replicas.iter().filter(staying).count();
        let fits = (self.layout).has_room(self.replicas.len() + 1 + usize::from(grows));
        if fits && !(grows && most >= Kind::Mirror.most_members()) {
            return Ok(());
        }
        let volume = self.array_name();
        Err(ArrayError::TooMany { volume, most }.into())
    }

    fn can_do_without(&self, id: MemberId) -> bool {
        self.replicas
            .iter()
            .any(|s| s.can_run_alone() && s.entry.id != id)
    }

    /// Adds a member that lacks everything, and returns the label that it is taken to carry.
    fn add_replica(
        &mut self,
        name: String,
        old: Option<MemberId>,
        locks: &super::RangeLocks,
    ) -> Label {
        // One that was to replace `old` gives way, and so does the one `old` itself was to replace.
        let earlier_attempts = self
            .replicas
            .iter()
            .filter(|s| old.is_some() && s.entry.replaces == old && !s.synced);
        for earlier in earlier_attempts
            .map(|replica| replica.entry.id)
            .collect::<Vec<_>>()
        {
            self.retire(earlier, locks);
        }
        let old = old
            .and_then(|old| self.replica(old))
            .filter(|replica| !replica.retired);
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
        self.replicas.push(Replica::new(entry.clone(), behind));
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
        self.begin_command()?;
        let members_lock = self.members_lock.lock().await;
        let session = self.wait_available(self.plan.timeout).await?;
        let member = self.take_in(session, old, new, force).await?;
        drop(members_lock);
        self.work.notify_one();
        self.wait_until_current(member, watcher).await
    }

    /// Returns when no label lists `old`. The member itself is left as it is.
    pub async fn remove(&self, old: &str) -> Result<()> {
        self.begin_command()?;
        let _members_lock = self.members_lock.lock().await;
        let session = self.wait_available(self.plan.timeout).await?;
        let (id, connection) = {
            let state = self.state.lock();
            let replica = state.replica_named(old, &self.plan);
            let replica = replica.ok_or_else(|| state.not_a_member(old))?;
            (replica.entry.id, replica.connection.clone())
        };
        self.retire_now(session, id, old).await?;
        if let Some(connection) = connection {
            // Nothing depends on it any more. This only frees it for its next use at once.
            let _ = connection.device.close().await;
        }
        Ok(())
    }

    async fn take_in(
        self: &Arc<Self>,
        session: SessionId,
        old: Option<&str>,
        new: Arc<dyn Place>,
        force: bool,
    ) -> Result<MemberId> {
        let look = new.connector(Role::Observer)?.connect().await?;
        let own = match store::read(&look).await {
            Ok(Found::Label(stored)) if stored.label.layout.is_same_array(&self.layout()) => {
                Some(stored.label)
            }
            _ => None,
        };
        let name = new.stored_name();
        let (old_id, in_place) = {
            let state = self.state.lock();
            let found = own
                .as_ref()
                .and_then(|own| Some((own, state.replica(own.owner)?)));
            let named = state
                .replicas
                .iter()
                .find(|replica| replica.entry.name == name);
            let occupant = found
                .map(|(_, replica)| replica)
                .or(named)
                .filter(|s| !s.retired);
            let old_replica = match old {
                Some(old) => state.replica_named(old, &self.plan),
                // An addition that was interrupted may have left an entry, and no label.
                None => occupant.filter(|replica| !replica.synced),
            };
            let old_id = old_replica.map(|replica| replica.entry.id);
            if let Some((own, replica)) =
                found.filter(|(_, replica)| !replica.retired && !replica.listed)
                && (replica.connection.is_some() || state.validate(&*new, own).is_ok())
                && (old_id.is_none_or(|id| id == own.owner) || replica.entry.replaces == old_id)
            {
                // An earlier call got this far.
                let is_supervised =
                    replica.connection.is_some() || state.supervisors.contains_key(&name);
                drop(state);
                if !is_supervised {
                    self.start_supervisor(new, None, None);
                }
                return Ok(own.owner);
            }
            if let (Some(old), None) = (old, old_id) {
                return Err(state.not_a_member(old));
            }
            if occupant.is_some_and(|replica| Some(replica.entry.id) != old_id) {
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
            // Its entry stays until the new one is there, so that a failure can be retried.
            self.detach_to_erase(session, old_id, own.is_some())?;
            self.record(session).await?;
        }
        self.state.lock().stop_supervisor(&name);
        let connector = new.connector(Role::Writer)?;
        let device = connect(
            &*connector,
            in_place.map_or(Duration::ZERO, |_| RELEASE_TIMEOUT),
        )
        .await?;
        self.check_fit(&device, force).await?;
        erase(&device).await?;
        let members = self.state.lock().replicas.len() + usize::from(old_id.is_none());
        let layout = self.layout();
        reserve(&device, &layout, members).await?;
        if old_id.is_none() {
            let _no_label_is_written = self.label_lock.lock().await;
            let connections = self.state.lock().connections();
            let grow = on_all(&connections, |connection| {
                reserve(&connection.device, &layout, members)
            });
            self.handle_failures(session, &grow.await.1)?;
        }

        let (member, connection, useless) = {
            let mut state = self.state.lock();
            state.check(session)?;
            if let Some(old_id) = in_place {
                state.retire(old_id, &self.locks);
            }
            let label = state.add_replica(name, old_id, &self.locks);
            let member = label.owner;
            let stored = Stored { label, spare: 0 };
            let contact = Contact {
                connector: connector.clone(),
                device,
                stored,
            };
            let connection = state.attach(&*new, &contact);
            let is_current = |id| state.replica(id).is_some_and(|replica| replica.synced);
            let useless = old_id.filter(|&id| in_place.is_none() && !is_current(id));
            (member, connection, useless)
        };
        self.start_supervisor(new, Some((connector, connection)), None);
        match useless.zip(old) {
            Some((id, old)) => self.retire_now(session, id, old).await?,
            None => self.record(session).await?,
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
    fn detach_to_erase(&self, session: SessionId, id: MemberId, has_label: bool) -> Result<()> {
        let mut state = self.state.lock();
        state.check(session)?;
        let Some(replica) = state.replica(id) else {
            return Ok(());
        };
        let member = replica.entry.name.clone();
        if !state.can_do_without(id) {
            return Err(ArrayError::OnlyCopy { member }.into());
        }
        // It may have the only good copy of some page, and a scrub mends it without erasing it.
        if replica.synced && has_label {
            return Err(ArrayError::AlreadyAMember { member }.into());
        }
        state.stop_supervisor(&member);
        state.detach(id, &self.locks);
        if let Some(replica) = state.replica_mut(id) {
            replica.behind.insert(0..self.layout().size);
        }
        Ok(())
    }

    async fn retire_now(&self, session: SessionId, id: MemberId, old: &str) -> Result<()> {
        {
            let mut state = self.state.lock();
            state.check(session)?;
            if !state.can_do_without(id) {
                let member = old.to_string();
                return Err(ArrayError::OnlyCopy { member }.into());
            }
            state.retire(id, &self.locks);
            state.stop_supervisor(old);
        }
        self.record(session).await
    }

    async fn wait_until_current(&self, member: MemberId, watcher: Watcher<'_>) -> Result<()> {
        let mut last_seen = Instant::now();
        loop {
            let done = {
                let state = self.state.lock();
                state.end.clone().map_or(Ok(()), Err)?;
                let Some(replica) = state.replica(member).filter(|replica| !replica.retired) else {
                    let (member, array) = ("the new member".into(), state.array_name());
                    return Err(ArrayError::Replaced { member, array }.into());
                };
                if replica.stuck {
                    return Err(state.source_damaged(&replica.entry.name));
                } else if replica.connection.is_some() {
                    last_seen = Instant::now();
                } else if let Some(fault @ (Error::NoSpace { .. } | Error::Io { .. })) =
                    state.faults.get(&replica.entry.name)
                {
                    return Err(fault.clone());
                } else if last_seen.elapsed() > self.plan.timeout {
                    state.session()?;
                    let fault = state.faults.get(&replica.entry.name);
                    fault.cloned().map_or(Ok(()), Err)?;
                }
                state.resync.into_iter().for_each(watcher);
                (replica.can_run_alone() && replica.entry.replaces.is_none())
                    .then_some(state.session)
            };
            match done {
                Some(session) => return self.record(session).await,
                None => sleep(POLL).await,
            }
        }
    }
}

/// Connects, waiting a while for a writer that is leaving.
async fn connect(connector: &dyn Connector, longest_wait: Duration) -> Result<Device> {
    let start = Instant::now();
    loop {
        match connector.connect().await {
            Err(Error::Busy { .. }) if start.elapsed() < longest_wait => sleep(POLL).await,
            other => return other,
        }
    }
}
