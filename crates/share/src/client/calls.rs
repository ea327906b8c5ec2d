//! Calls to the owner. A reply takes effect in the order of the stream, under the lock, whether or
//! not its caller still waits.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use jbod_source::{Errno, Result};
use tokio::sync::{Semaphore, oneshot};

use super::shared::{Era, RETRY, Shared, State};
use crate::wire::{CallId, Reply, Request, ToOwner};

type Continuation = Box<dyn FnOnce(&mut State, Result<(Reply, Bytes)>) + Send>;

#[derive(Default)]
pub struct Calls {
    last: u64,
    open: BTreeMap<CallId, Continuation>,
}

/// With the log's changes, these stay within the owner's limit. Calls that wait for other clients
/// have their own, since those may be waiting for a prompt one of ours.
pub struct Slots {
    prompt: Arc<Semaphore>,
    leases: Arc<Semaphore>,
    locks: Arc<Semaphore>,
}

impl Default for Slots {
    fn default() -> Self {
        let slots = |count| Arc::new(Semaphore::new(count));
        Self {
            prompt: slots(256),
            leases: slots(1024),
            locks: slots(1024),
        }
    }
}

impl Calls {
    pub fn next_id(&mut self) -> CallId {
        self.last += 1;
        CallId(self.last)
    }
}

impl State {
    pub fn send(
        &mut self,
        request: Request,
        then: impl FnOnce(&mut State, Result<(Reply, Bytes)>) + Send + 'static,
    ) {
        let id = self.calls.next_id();
        self.calls.open.insert(id, Box::new(then));
        self.stream.push(&ToOwner::Call(id, request));
    }

    /// Tells whether there was such a call.
    pub fn take_reply(&mut self, id: CallId, reply: Result<(Reply, Bytes)>) -> bool {
        let then = self.calls.open.remove(&id);
        then.map(|then| then(self, reply)).is_some()
    }

    pub fn cancel_calls(&mut self) {
        for then in std::mem::take(&mut self.calls.open).into_values() {
            then(self, Err(RETRY));
        }
    }
}

impl Shared {
    /// `keep` lives until the reply has come. `then` runs under the lock, and must drop no guard.
    pub async fn call<T: Send + 'static>(
        &self,
        era: Era,
        keep: impl Send + 'static,
        request: Request,
        then: impl FnOnce(&mut State, Result<(Reply, Bytes)>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let slots = match request {
            Request::Acquire(_) => &self.slots.leases,
            Request::Lock { waits: true, .. } => &self.slots.locks,
            _ => &self.slots.prompt,
        };
        let slot = slots.clone().acquire_owned().await;
        let (sender, outcome) = oneshot::channel();
        let then = move |state: &mut State, reply| {
            let outcome = then(state, reply);
            state.defer(move || drop((keep, slot, sender.send(outcome))));
        };
        self.update(|state| match state.check_era(era) {
            Ok(()) => {
                state.counts.round_trips += 1;
                state.send(request, then);
            }
            Err(errno) => then(state, Err(errno)),
        });
        outcome.await.unwrap_or(Err(Errno::IO))
    }

    /// A call whose reply changes nothing here.
    pub async fn request(&self, era: Era, request: Request) -> Result<Reply> {
        self.call(era, (), request, |_, reply| Ok(reply?.0)).await
    }
}
