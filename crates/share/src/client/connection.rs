//! Keeps a client connected. A new connection to the same incarnation goes on where the last one
//! ended, and nothing else notices.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use jbod_net::Backoff;
use jbod_source::{CloseError, Errno};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::dial::{Dial, DialError};
use super::shared::{Phase, Role, Shared, State, new_session};
use crate::stream::{Broken, Connection, SILENCE_TIMEOUT};
use crate::wire::{self, Greeting, Hello, Refusal, Reply, ToClient, ToOwner, Violation, Welcome};

/// A client that unmounts waits so long for the owner to take note.
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);

async fn greet(
    dial: &dyn Dial,
    hello: &Hello,
    limit: Duration,
) -> Result<(Connection, Welcome), DialError> {
    let greeting = async {
        let mut connection = dial.dial().await?;
        wire::write_opening(&mut connection.writer, hello).await?;
        match wire::read_opening::<Greeting>(&mut connection.reader).await? {
            Ok(welcome) if welcome.terms.block_size == 0 => Err(DialError::NotShare),
            Ok(welcome) => Ok((connection, welcome)),
            Err(Refusal::Expired) => Err(DialError::Expired),
            Err(Refusal::Full) => Err(DialError::Full),
        }
    };
    let no_answer = || io::Error::new(io::ErrorKind::TimedOut, "there is no answer");
    timeout(limit, greeting).await.map_err(|_| no_answer())?
}

impl State {
    fn deliver(&mut self, message: ToClient, data: Bytes) -> Result<(), Violation> {
        match message {
            ToClient::Reply(call, reply) => {
                let reply = reply.map_err(Errno::from);
                match (self.log.take_answered(call), reply) {
                    (Some(number), Ok(Reply::Changed(outcome))) => {
                        self.is_short_of_room = outcome.is_short_of_room;
                        self.take_outcome(number, outcome)
                    }
                    (Some(number), reply) => {
                        self.refuse(number, reply.err().unwrap_or(Errno::PROTO))
                    }
                    (None, reply) => {
                        if !self.take_reply(call, reply.map(|reply| (reply, data))) {
                            return Err(Violation("it answers a call that was not made"));
                        }
                    }
                }
                self.limit_nodes();
            }
            ToClient::Recall(node, recall) => self.take_recall(node, recall),
            ToClient::Removed(node) => {
                if let Some(id) = self.nodes.local(node) {
                    self.note_removal(id);
                }
            }
            ToClient::Moved(node, at) => {
                if let Some((id, parent)) = self.nodes.local(node).zip(self.nodes.local(at.parent))
                {
                    self.nodes.set_place(id, &at.under(parent));
                }
            }
            ToClient::Committed => self.drop_through(self.log.answered()),
        }
        Ok(())
    }
}

impl Shared {
    pub async fn connect(
        dial: Arc<dyn Dial>,
        role: Role,
        read_only: bool,
        timeout: Duration,
    ) -> Result<Arc<Self>, DialError> {
        let hello = Hello {
            session: new_session(),
            known: None,
            read_only,
            attempt: 0,
        };
        let (connection, welcome) = greet(&*dial, &hello, timeout).await?;
        let terms = welcome.terms.clone();
        let shared = Self::new(dial, hello.session, terms, (role, read_only, timeout));
        shared.take_welcome(&welcome);
        (shared.tasks).spawn(shared.clone().stay_connected(connection, welcome));
        shared.tasks.spawn(shared.clone().keep_up());
        Ok(shared)
    }

    fn take_welcome(self: &Arc<Self>, welcome: &Welcome) {
        self.update(|state| {
            if state.phase == Phase::Closed {
                return;
            }
            if state.incarnation.replace(welcome.incarnation) != Some(welcome.incarnation) {
                state.begin_era(Phase::Recovering);
                state.meet(welcome.incarnation, welcome.boot);
                (self.tasks).spawn(self.clone().recover(state.era, welcome.mark));
            }
            state.is_connected = true;
            state.renew();
        });
    }

    async fn stay_connected(self: Arc<Self>, mut connection: Connection, mut welcome: Welcome) {
        loop {
            let broken = self.run(connection, welcome.received).await;
            let is_closed = self.update(|state| {
                state.is_connected = false;
                state.phase == Phase::Closed
            });
            match broken {
                _ if is_closed => return,
                Some(Broken::Protocol(violation)) => self.start_over(Phase::Recovering, &violation),
                Some(error) => tracing::warn!("the connection to the share has ended: {error}"),
                None => tracing::warn!("the sharing process has stopped"),
            }
            (connection, welcome) = self.reconnect().await;
            tracing::info!("connected to the share again");
            self.state.lock().counts.reconnects += 1;
            self.take_welcome(&welcome);
        }
    }

    /// `None` if the owner stops.
    async fn run(&self, connection: Connection, received: u64) -> Option<Broken> {
        let (stream, stopping) = (self.state.lock().stream.clone(), CancellationToken::new());
        let deliver = |message, data| {
            if matches!(message, ToClient::Committed) {
                stopping.cancel();
            }
            self.update(|state| match Arc::ptr_eq(&state.stream, &stream) {
                true => state.deliver(message, data),
                false => Ok(()),
            })
        };
        let running = stream.run(connection, received, wire::MOST_MESSAGE, deliver);
        stopping.run_until_cancelled(running).await?.err()
    }

    async fn reconnect(&self) -> (Connection, Welcome) {
        let (since, mut backoff) = (Instant::now(), Backoff::default());
        loop {
            sleep(backoff.pause()).await;
            let (hello, phase) = {
                let mut state = self.state.lock();
                state.counts.attempts += 1;
                let hello = Hello {
                    session: state.session,
                    known: state.incarnation.map(|it| (it, state.stream.received())),
                    read_only: self.is_read_only,
                    attempt: state.counts.attempts,
                };
                (hello, state.phase)
            };
            let may_give_up = phase != Phase::Down && self.role == Role::Remote;
            let left = self.timeout.saturating_sub(since.elapsed());
            let limit = match may_give_up {
                true => left.clamp(GOODBYE_TIMEOUT, SILENCE_TIMEOUT),
                false => SILENCE_TIMEOUT,
            };
            let error = match greet(&*self.dial, &hello, limit).await {
                Ok((_, it)) if it.terms.storage_id != self.terms.storage_id => {
                    DialError::OtherSource
                }
                Ok(greeted) => return greeted,
                Err(error) => error,
            };
            if matches!(error, DialError::Expired) && hello.known.is_some() {
                self.start_over(Phase::Recovering, &"its lease ran out");
            } else if may_give_up && since.elapsed() >= self.timeout {
                self.start_over(Phase::Down, &error);
            }
        }
    }

    fn start_over(&self, phase: Phase, cause: &dyn std::fmt::Display) {
        tracing::warn!("this mount has lost its session with the share, and any locks: {cause}");
        self.update(|state| state.abandon(phase));
    }

    pub async fn close(&self) -> Result<(), CloseError> {
        let mut is_whole = true;
        if self.role == Role::Remote {
            is_whole = timeout(self.timeout, self.commit()).await.is_ok();
            self.update(|state| {
                is_whole &= state.unreported.is_empty();
                state.phase = Phase::Closed;
                state.stream.push(&ToOwner::Goodbye);
            });
            let has_ended = self.until(|state| (!state.is_connected).then_some(()));
            _ = timeout(GOODBYE_TIMEOUT, has_ended).await;
        }
        self.tasks.join().await;
        self.update(|state| {
            if self.role == Role::OwnMount {
                // Closing the source makes these durable, or says why not.
                state.drop_through(state.log.answered());
            }
            state.abandon(Phase::Closed);
        });
        self.dial.close().await?;
        is_whole.then_some(()).ok_or_else(|| {
            CloseError::Share(
                "some changes may not have reached the share; the log names the files: \
                 check them, and write them again"
                    .into(),
            )
        })
    }
}
