//! One task for each name in a mirror: it notices that the member has gone, and takes it back.

use std::sync::Arc;
use std::time::Duration;

use jbod_device::{Address, ArrayError, Connector, Error, Result};
use jbod_member::Role;
use tokio::time::{Instant, sleep, timeout};

use super::Mirror;
use super::attach::ends_connection;
use super::fan_out::on_all;
use super::state::{Connection, Replica};
use crate::Place;
use crate::survey::{contact, lacks_label, visit};

/// How often an attached member is asked for a sign of life.
const PROBE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A member that connects well but fails its writes, as on a full disk, is left alone for ever
/// longer, up to this. Each of its returns costs every writer two rounds of labels.
const LONGEST_BACKOFF: Duration = Duration::from_secs(30);

/// The connector that holds our grant on a member, and its connection.
pub(super) type Held = (Arc<dyn Connector>, Arc<Connection>);

impl Mirror {
    /// Starts the task for a name, in place of any other for it.
    pub(super) fn start_supervisor(
        self: &Arc<Self>,
        place: Arc<dyn Place>,
        held: Option<Held>,
        fault: Option<Error>,
    ) {
        let (name, stopped) = (place.stored_name(), self.stopped.child_token());
        let mut state = self.state.lock();
        state.stop_supervisor(&name);
        state.supervisors.insert(name.clone(), stopped.clone());
        if let Some(error) = fault {
            tracing::warn!("{self}: starting without a member: {error}");
            state.faults.insert(name, error);
        }
        let task = self.clone().supervise(place, held);
        tokio::spawn(stopped.run_until_cancelled_owned(task));
    }

    async fn supervise(self: Arc<Self>, place: Arc<dyn Place>, held: Option<Held>) {
        let (mut grant, mut connection) = held.unzip();
        let (mut pause, mut backoff) = (FIRST_PAUSE, Duration::ZERO);
        loop {
            if let Some(connection) = connection.take() {
                let since = Instant::now();
                self.watch(connection).await;
                let fault = self.state.lock().faults.get(&place.stored_name()).cloned();
                let disk_failed = fault.is_some_and(|error| !ends_connection(&error));
                backoff = match (disk_failed, since.elapsed() < LONGEST_BACKOFF) {
                    (true, true) => (backoff * 2).clamp(LONGEST_PAUSE, LONGEST_BACKOFF),
                    (true, false) => LONGEST_PAUSE,
                    (false, _) => Duration::ZERO,
                };
                let since = Instant::now();
                while since.elapsed() < backoff && self.state.lock().is_available() {
                    sleep(LONGEST_PAUSE).await;
                }
                pause = FIRST_PAUSE;
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            match self.rejoin(&*place, &mut grant).await {
                Ok(joined) => connection = joined,
                Err(error) => self.note_fault(&*place, error),
            }
        }
    }

    fn note_fault(&self, place: &dyn Place, error: Error) {
        let mut state = self.state.lock();
        if !self.writer && matches!(error, Error::Fenced { .. }) {
            state.fence();
        }
        if state.end.is_some() {
            return;
        }
        let (member, array) = (place.to_string(), state.array_name());
        let is_extra = state
            .replicas
            .iter()
            .filter(|replica| !replica.retired)
            .all(|replica| {
                replica.entry.name != place.stored_name()
                    && state.supervisors.contains_key(&replica.entry.name)
            });
        let error = match error {
            // Only a current member can show that this writer still has the array.
            Error::Array(ArrayError::Diverged { .. }) if !state.is_available() => {
                ArrayError::WrittenElsewhere { member, array }.into()
            }
            error if is_extra && lacks_label(&error) => Error::from(ArrayError::Extra {
                member,
                array,
                can_add: true,
            }),
            error => error,
        };
        let before = state.faults.insert(place.stored_name(), error.clone());
        if !ends_connection(&error) && before.is_none_or(|e| e.to_string() != error.to_string()) {
            tracing::warn!("{self}: a member stays out: {error}");
        }
    }

    /// Returns when the member has been detached.
    async fn watch(&self, connection: Arc<Connection>) {
        while timeout(PROBE, connection.detached.cancelled())
            .await
            .is_err()
        {
            let probe = connection
                .detached
                .run_until_cancelled(connection.device.read(Address(0), 1));
            if let Some(Err(error)) = probe.await
                && (ends_connection(&error) || matches!(error, Error::Fenced { .. }))
            {
                let mut state = self.state.lock();
                let session = state.session;
                let _ = state.handle_failures(session, &[(connection.clone(), error)], &self.locks);
            }
        }
    }

    async fn rejoin(
        &self,
        place: &dyn Place,
        grant: &mut Option<Arc<dyn Connector>>,
    ) -> Result<Option<Arc<Connection>>> {
        let volume = self.array_name();
        let resumed = match (&grant, self.writer) {
            (_, false) => Some(Ok(visit(&volume, place, Role::Observer).await?)),
            (Some(grant), true) => Some(contact(&volume, Arc::clone(grant), true).await),
            (None, true) => None,
        };
        let found = match resumed {
            None | Some(Err(Error::Fenced { .. } | Error::Swapped { .. })) => {
                let fenced = matches!(resumed, Some(Err(Error::Fenced { .. })));
                if !self
                    .may_take(&volume, place, grant.is_some(), fenced)
                    .await?
                {
                    return Ok(None);
                }
                // Until it has its grant, a connector would ask for a new one at every attempt.
                let connector = place.connector(Role::Writer)?;
                let _held = connector.connect().await?;
                *grant = Some(connector.clone());
                contact(&volume, connector, true).await?
            }
            Some(result) => result?,
        };
        let connection = self.state.lock().admit(place, &found)?;
        self.work.notify_one();
        Ok(connection)
    }

    /// Whether to ask for a new grant, which would fence any other writer of the member.
    ///
    /// If `fenced`, somebody has had a grant since ours. That ends this writer, unless the other
    /// one wrote nothing and this one provably still has the array. A member that we never `held`
    /// cannot show a takeover, so it is taken only while another one vouches for us.
    async fn may_take(
        &self,
        volume: &str,
        place: &dyn Place,
        held: bool,
        fenced: bool,
    ) -> Result<bool> {
        let own = visit(volume, place, Role::Observer).await?.stored.label;
        let (sufficient, session) = {
            let mut state = self.state.lock();
            let validated = state.validate(place, &own);
            let moved_on = state
                .replica(own.owner)
                .is_some_and(|s| own.events >= s.entry.events);
            if fenced
                && moved_on
                && matches!(validated, Err(Error::Array(ArrayError::Diverged { .. })))
            {
                state.fence();
            }
            validated?;
            let sufficient = state
                .replicas
                .iter()
                .filter(|replica| replica.can_run_alone());
            let connections: Vec<_> = sufficient
                .filter_map(|replica| replica.connection.clone())
                .collect();
            (connections, state.session)
        };
        let (answers, failures) = on_all(&sufficient, |connection| connection.device.flush()).await;
        let mut state = self.state.lock();
        if state
            .handle_failures(session, &failures, &self.locks)
            .is_ok()
        {
            return Ok(!answers.is_empty());
        }
        let is_authoritative = state
            .replica(own.owner)
            .is_some_and(|replica: &Replica| replica.authoritative);
        if fenced && is_authoritative && !state.is_available() {
            state.fence();
        }
        Ok(is_authoritative && held && !fenced)
    }
}
