//! One task for each name in a mirror: it notices that the member has gone, and takes it back.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::Mirror;
use super::io::on_all;
use super::roster::ends_connection;
use super::state::{Link, Seat};
use crate::array::survey::{contact, lacks_label, visit};
use crate::array::{ArrayError, Place};
use crate::member::Role;
use crate::{Address, Connector, Error, Result};

/// How often an attached member is asked for a sign of life.
const PROBE: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A member that connects well but fails its writes, as on a full disk, is left alone for ever
/// longer, up to this. Each of its returns costs every writer two rounds of labels.
const LONGEST_REST: Duration = Duration::from_secs(30);

/// The connector that holds our grant on a member, and its connection.
pub(super) type Held = (Arc<dyn Connector>, Arc<Link>);

impl Mirror {
    /// Starts the task for a name, in place of any other for it.
    pub(super) fn keep(
        self: &Arc<Self>,
        place: Arc<dyn Place>,
        held: Option<Held>,
        trouble: Option<Error>,
    ) {
        let (name, dismissed) = (place.stored_name(), self.stopped.child_token());
        let mut state = self.state.lock();
        state.dismiss_keeper(&name);
        state.keepers.insert(name.clone(), dismissed.clone());
        if let Some(error) = trouble {
            tracing::warn!("{self}: starting without a member: {error}");
            state.troubles.insert(name, error);
        }
        let task = self.clone().keeper(place, held);
        tokio::spawn(dismissed.run_until_cancelled_owned(task));
    }

    async fn keeper(self: Arc<Self>, place: Arc<dyn Place>, held: Option<Held>) {
        let (mut grant, mut link) = held.unzip();
        let (mut pause, mut rest) = (FIRST_PAUSE, Duration::ZERO);
        loop {
            if let Some(link) = link.take() {
                let since = Instant::now();
                self.watch(link).await;
                let trouble = self
                    .state
                    .lock()
                    .troubles
                    .get(&place.stored_name())
                    .cloned();
                let is_sick = trouble.is_some_and(|error| !ends_connection(&error));
                rest = match (is_sick, since.elapsed() < LONGEST_REST) {
                    (true, true) => (rest * 2).clamp(LONGEST_PAUSE, LONGEST_REST),
                    (true, false) => LONGEST_PAUSE,
                    (false, _) => Duration::ZERO,
                };
                let since = Instant::now();
                while since.elapsed() < rest && self.state.lock().is_alive() {
                    sleep(LONGEST_PAUSE).await;
                }
                pause = FIRST_PAUSE;
            }
            sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
            match self.rejoin(&*place, &mut grant).await {
                Ok(joined) => link = joined,
                Err(error) => self.note_trouble(&*place, error),
            }
        }
    }

    fn note_trouble(&self, place: &dyn Place, error: Error) {
        let mut state = self.state.lock();
        if !self.writer && matches!(error, Error::Fenced { .. }) {
            state.fence();
        }
        if state.end.is_some() {
            return;
        }
        let (member, array) = (place.to_string(), state.array_name());
        let is_extra = state.seats.iter().filter(|seat| !seat.retired).all(|seat| {
            seat.entry.name != place.stored_name() && state.keepers.contains_key(&seat.entry.name)
        });
        let error = match error {
            // Only a current member can show that this writer still has the array.
            Error::Array(ArrayError::Diverged { .. }) if !state.is_alive() => {
                ArrayError::WrittenElsewhere { member, array }.into()
            }
            error if is_extra && lacks_label(&error) => Error::from(ArrayError::Extra {
                member,
                array,
                can_add: true,
            }),
            error => error,
        };
        let before = state.troubles.insert(place.stored_name(), error.clone());
        if !ends_connection(&error) && before.is_none_or(|e| e.to_string() != error.to_string()) {
            tracing::warn!("{self}: a member stays out: {error}");
        }
    }

    /// Returns when the link has been cut.
    async fn watch(&self, link: Arc<Link>) {
        while timeout(PROBE, link.cut.cancelled()).await.is_err() {
            let probe = link
                .cut
                .run_until_cancelled(link.device.read(Address(0), 1));
            if let Some(Err(error)) = probe.await
                && (ends_connection(&error) || matches!(error, Error::Fenced { .. }))
            {
                let mut state = self.state.lock();
                let life = state.life;
                let _ = state.judge(life, &[(link.clone(), error)], &self.locks);
            }
        }
    }

    async fn rejoin(
        &self,
        place: &dyn Place,
        grant: &mut Option<Arc<dyn Connector>>,
    ) -> Result<Option<Arc<Link>>> {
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
        let link = self.state.lock().admit(place, &found)?;
        self.work.notify_one();
        Ok(link)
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
        let (pillars, life) = {
            let mut state = self.state.lock();
            let vetted = state.vet(place, &own);
            let moved_on = state
                .seat(own.owner)
                .is_some_and(|s| own.events >= s.entry.events);
            if fenced
                && moved_on
                && matches!(vetted, Err(Error::Array(ArrayError::Diverged { .. })))
            {
                state.fence();
            }
            vetted?;
            let pillars = state.seats.iter().filter(|seat| seat.is_pillar());
            let links: Vec<_> = pillars.filter_map(|seat| seat.link.clone()).collect();
            (links, state.life)
        };
        let (answers, failures) = on_all(&pillars, |link| link.device.flush()).await;
        let mut state = self.state.lock();
        if state.judge(life, &failures, &self.locks).is_ok() {
            return Ok(!answers.is_empty());
        }
        let is_anchor = state.seat(own.owner).is_some_and(|seat: &Seat| seat.anchor);
        if fenced && is_anchor && !state.is_alive() {
            state.fence();
        }
        Ok(is_anchor && held && !fenced)
    }
}
