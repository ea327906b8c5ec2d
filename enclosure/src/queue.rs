//! Carries changes to a thread that may block, and makes them there in the order that they came.
//!
//! One thread takes all that is waiting, so a busy writer pays one hand-off for many writes. A
//! ticket is checked when its change is made, so nothing of an old writer follows a new grant.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{OwnedMutexGuard, oneshot};

use crate::enclosure::Shared;
use crate::error::{Error, Result};
use crate::lease::Ticket;

/// Outcomes are held back, to wake their tasks together, until this much has been written.
const REPORT_EVERY: u64 = 32 << 10;

pub(crate) enum Job {
    Write(u64, Bytes),
    Discard(Range<u64>),
    /// Stores the ticket's generation.
    Grant,
}

struct Entry {
    ticket: Ticket,
    job: Job,
    done: oneshot::Sender<Result<()>>,
}

/// `None` while no thread is at work on it.
#[derive(Default)]
pub(crate) struct Queue(Mutex<Option<Vec<Entry>>>);

/// Runs `work` where it may block.
pub(crate) async fn unblock<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let outcome = tokio::task::spawn_blocking(work).await;
    outcome.unwrap_or_else(|error| Err(std::io::Error::other(error).into()))
}

/// Lets calls of one kind go to a thread one at a time. A call counts until its thread is done,
/// even if its caller has given up, so a disk that hangs holds one thread and not one for each try.
#[derive(Default)]
pub(crate) struct OneAtATime(Arc<tokio::sync::Mutex<()>>);

impl OneAtATime {
    /// Waits for the calls before it. The thread must keep what this returns.
    pub(crate) async fn enter(&self) -> OwnedMutexGuard<()> {
        self.0.clone().lock_owned().await
    }
}

impl Shared {
    pub(crate) async fn submit(self: &Arc<Self>, ticket: Ticket, job: Job) -> Result<()> {
        if !self.persistent {
            let _in_order = self.working.lock();
            return self.run(ticket, job);
        }
        let (done, outcome) = oneshot::channel();
        let idle = {
            let mut queue = self.queue.0.lock();
            let idle = queue.is_none();
            queue
                .get_or_insert_default()
                .push(Entry { ticket, job, done });
            idle
        };
        if idle {
            let shared = self.clone();
            tokio::task::spawn_blocking(move || shared.drain());
        }
        outcome.await.unwrap_or(Err(Error::Ended))
    }

    fn drain(&self) {
        loop {
            let batch = {
                let mut queue = self.queue.0.lock();
                let Some(batch) = queue.take().filter(|batch| !batch.is_empty()) else {
                    return;
                };
                *queue = Some(Vec::new());
                batch
            };
            let (is_busy, in_order) = (batch.len() > 1, self.working.lock());
            self.run_batch(batch);
            drop(in_order);
            if is_busy && self.queue.0.lock().as_ref().is_some_and(Vec::is_empty) {
                // The task that has more may be waiting for this core. That saves a sleep and a wake.
                std::thread::yield_now();
            }
        }
    }

    fn run_batch(&self, batch: Vec<Entry>) {
        if batch.len() > 1 {
            let valid = batch
                .iter()
                .filter(|entry| self.lease.check(entry.ticket).is_ok());
            self.store
                .expect_writes(valid.filter_map(|entry| match &entry.job {
                    Job::Write(at, data) => Some(*at..at + data.len() as u64),
                    _ => None,
                }));
        }
        let (mut finished, mut unreported, mut left) = (Vec::new(), 0, batch.len());
        for Entry { ticket, job, done } in batch {
            unreported += if let Job::Write(_, data) = &job {
                data.len() as u64
            } else {
                REPORT_EVERY
            };
            finished.push((done, self.run(ticket, job)));
            left -= 1;
            if left == 0 || unreported >= REPORT_EVERY {
                unreported = 0;
                finished
                    .drain(..)
                    .for_each(|(done, outcome)| drop(done.send(outcome)));
            }
        }
    }

    fn run(&self, ticket: Ticket, job: Job) -> Result<()> {
        self.lease.check(ticket)?;
        match job {
            Job::Write(at, data) => self.store.write(at, &data),
            Job::Discard(bytes) => self.store.discard(bytes),
            Job::Grant => self.store.raise_generation(ticket.generation.get()),
        }
    }
}
