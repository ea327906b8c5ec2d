//! Makes a mirror larger while it is in use.
//!
//! Every member has the room, durably and full of zeros, before any label tells of it. So whichever
//! labels a crash or a lost member leaves, each of them is true of every member.

use std::sync::Arc;

use jbod_device::{Error, Result, format_size};

use super::Mirror;
use super::fan_out::on_all;
use super::state::{Connection, SessionId, State};
use crate::PAGE;
use crate::create::{SPARE_ENTRIES, reserve};
use crate::label::Layout;
use crate::pages::extent;

impl State {
    fn take_layout(&mut self, layout: Layout) {
        let behind = self.replicas.iter_mut().map(|replica| &mut replica.behind);
        let own = [
            &mut self.intent,
            &mut self.announced,
            &mut self.recent,
            &mut self.unflushed,
            &mut self.flushing,
            &mut self.in_doubt,
        ];
        (behind.chain(own)).for_each(|set| set.grow(layout.size, layout.region_shift));
        (self.replicas.iter_mut()).for_each(|replica| replica.entry.size = layout.size);
        self.layout = layout;
        // Work that has counted in the old regions starts over.
        self.change_topology();
    }
}

impl Mirror {
    pub(super) async fn grow(&self, session: SessionId, size: u64) -> Result<()> {
        self.begin_command()?;
        let _members_lock = self.members_lock.lock().await;
        let old = self.layout();
        if size > old.size {
            let connections = self.every_connection(session)?;
            let most = connections.len() + SPARE_ENTRIES;
            let entries = (1..=most).take_while(|n| old.has_room(*n)).count();
            let too_large = || self.cannot_grow("its label cannot describe that size".into());
            let layout = old.grown_to(size, entries).ok_or_else(too_large)?;
            let gained = extent(&self.on_member(&(old.size..layout.size)));
            self.on_every(&connections, async |member| {
                member.device.grow(gained.end().0).await?;
                member.device.discard(gained).await?;
                member.device.flush().await
            })
            .await?;

            let _no_label_is_written = self.label_lock.lock().await;
            let members = connections.len();
            (self.on_every(&connections, |member| {
                reserve(&member.device, &layout, members)
            }))
            .await?;
            let mut state = self.state.lock();
            state.check(session)?;
            state.take_layout(layout);
            *self.layout.write() = layout;
        }
        self.work.notify_one();
        // An earlier call may have failed only here.
        self.record(session).await
    }

    /// A member that is away cannot be given the room, and could never come back without it.
    fn every_connection(&self, session: SessionId) -> Result<Vec<Arc<Connection>>> {
        let state = self.state.lock();
        state.check(session)?;
        let mut members = state.replicas.iter().filter(|replica| !replica.retired);
        let Some(away) = members.find(|replica| replica.connection.is_none()) else {
            return Ok(state.connections());
        };
        let (member, array) = (&away.entry.name, state.array_name());
        Err(self.cannot_grow(format!(
            "its member {member} is away; bring it back, or take it out with `jbodadm remove {array} {member}`"
        )))
    }

    /// A member that fails here has lost nothing, so it stays.
    async fn on_every<'a, F: Future<Output = Result<()>>>(
        &self,
        connections: &'a [Arc<Connection>],
        call: impl Fn(&'a Connection) -> F,
    ) -> Result<()> {
        let Some((_, error)) = on_all(connections, call).await.1.pop() else {
            return Ok(());
        };
        let layout = self.layout();
        let smallest = connections.iter().map(|it| it.device.size()).min();
        let room = smallest.unwrap_or(0).saturating_sub(layout.origin()) / PAGE * PAGE;
        Err(self.cannot_grow(match error {
            Error::CannotGrow { device, .. } if room > layout.size => format!(
                "its member {device} cannot be enlarged; the members have room for {}, so give the size {room}, or replace that one",
                format_size(room)
            ),
            Error::CannotGrow { device, reason } if device.starts_with("jbod://") => format!("{device}: {reason}"),
            Error::CannotGrow { device, .. } => format!(
                "its member {device} cannot be enlarged from here; make it larger yourself, or put a larger one in its place with `jbodadm replace`"
            ),
            error => error.to_string(),
        }))
    }

    fn cannot_grow(&self, reason: String) -> Error {
        let device = self.to_string();
        Error::CannotGrow { device, reason }
    }
}
