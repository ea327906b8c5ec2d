//! Who may write. There is at most one valid ticket, and a generation is never granted twice.

use std::num::NonZeroU64;
use std::pin::pin;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use crate::error::{Error, Result};

/// Who writes an enclosure.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The newest generation granted; 0 if there has never been a writer.
    pub generation: u64,
    /// The present writer, as it named itself.
    pub writer: Option<String>,
}

/// One grant. Resuming a generation gives a new ticket, and ends the old one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ticket {
    pub(crate) generation: NonZeroU64,
    serial: u64,
}

/// A request to write.
pub(crate) struct LeaseRequest<'a> {
    pub(crate) holder: &'a str,
    pub(crate) resume: Option<NonZeroU64>,
    /// How long the holder may be silent before it can be replaced; `None` is for ever.
    pub(crate) lease: Option<Duration>,
    /// How long to wait for the present holder to go: news of its death may be on its way.
    pub(crate) handover_timeout: Duration,
}

struct Holder {
    name: String,
    heard: Instant,
    lease: Option<Duration>,
}

struct State {
    generation: u64,
    /// That of the valid ticket.
    serial: u64,
    holder: Option<Holder>,
    closed: bool,
}

pub(crate) struct Lease {
    state: Mutex<State>,
    vacated: Notify,
}

impl Lease {
    pub(crate) fn new(generation: u64) -> Self {
        let state = State {
            generation,
            serial: 0,
            holder: None,
            closed: false,
        };
        Self {
            state: Mutex::new(state),
            vacated: Notify::new(),
        }
    }

    pub(crate) fn status(&self) -> Status {
        let state = self.state.lock();
        let writer = state.holder.as_ref().map(|holder| holder.name.clone());
        Status {
            generation: state.generation,
            writer,
        }
    }

    pub(crate) async fn grant(&self, request: &LeaseRequest<'_>) -> Result<Ticket> {
        let deadline = Instant::now() + request.handover_timeout;
        loop {
            let vacated = pin!(self.vacated.notified());
            match self.try_grant(request) {
                Err(Error::Busy(_)) if Instant::now() < deadline => {}
                outcome => return outcome,
            }
            let _ = timeout_at(deadline, vacated).await;
        }
    }

    fn try_grant(&self, request: &LeaseRequest<'_>) -> Result<Ticket> {
        let mut state = self.state.lock();
        let generation = match (request.resume, &state.holder) {
            _ if state.closed => return Err(Error::Ended),
            (Some(generation), _) if generation.get() == state.generation => generation,
            (Some(_), _) => return Err(Error::Fenced),
            (None, Some(holder)) if !holder.has_lapsed() => {
                return Err(Error::Busy(holder.describe()));
            }
            (None, _) => NonZeroU64::MIN.saturating_add(state.generation),
        };
        (state.generation, state.serial) = (generation.get(), state.serial + 1);
        let name = request.holder.into();
        state.holder = Some(Holder {
            name,
            heard: Instant::now(),
            lease: request.lease,
        });
        Ok(Ticket {
            generation,
            serial: state.serial,
        })
    }

    pub(crate) fn check(&self, ticket: Ticket) -> Result<()> {
        self.state.lock().check(ticket)
    }

    pub(crate) fn renew(&self, ticket: Ticket) -> Result<()> {
        let mut state = self.state.lock();
        state.check(ticket)?;
        if let Some(holder) = &mut state.holder {
            holder.heard = Instant::now();
        }
        Ok(())
    }

    /// Lets the next writer in at once. The ticket stays valid until one comes.
    pub(crate) fn vacate(&self, ticket: Ticket) {
        let mut state = self.state.lock();
        if state.serial == ticket.serial {
            state.holder = None;
            self.vacated.notify_waiters();
        }
    }

    /// Lets the next writer in, and ends the ticket.
    pub(crate) fn end(&self, ticket: Ticket) {
        self.vacate(ticket);
        let mut state = self.state.lock();
        state.serial += u64::from(state.serial == ticket.serial);
    }

    /// Ends every ticket, and grants no more.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        (state.closed, state.serial, state.holder) = (true, state.serial + 1, None);
    }
}

impl State {
    fn check(&self, ticket: Ticket) -> Result<()> {
        match (
            self.serial == ticket.serial,
            self.generation == ticket.generation.get(),
        ) {
            (true, _) => Ok(()),
            (false, true) => Err(Error::Ended),
            (false, false) => Err(Error::Fenced),
        }
    }
}

impl Holder {
    fn has_lapsed(&self) -> bool {
        self.lease
            .is_some_and(|lease| self.heard.elapsed() >= lease)
    }

    fn describe(&self) -> String {
        let silent = self.heard.elapsed().as_secs();
        match self
            .lease
            .map(|lease| lease.as_secs().saturating_sub(silent).max(1))
        {
            Some(left) if silent >= 3 => {
                format!(
                    "{}, which is silent and can be replaced in {left} s",
                    self.name
                )
            }
            _ => self.name.clone(),
        }
    }
}
