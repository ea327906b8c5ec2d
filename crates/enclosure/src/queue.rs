//! Carries changes to a thread that may block, and makes them there in the order that they came.
//!
//! One thread takes all that is waiting, so a busy writer pays one hand-off for many writes. A
//! ticket is checked when its change is made, so nothing of an old writer follows a new grant.

use std::sync::Arc;

use tokio::sync::oneshot;

use crate::error::{Error, Result};
use crate::lease::Ticket;
use crate::shared::{Entry, Job, Shared};

/// Outcomes are held back, to wake their tasks together, until this much has been written.
const REPORT_EVERY: u64 = 32 << 10;

impl Shared {
    pub(crate) async fn submit(self: &Arc<Self>, ticket: Ticket, job: Job) -> Result<()> {
        if self.directory.is_none() {
            let _in_order = self.working.lock();
            return self.run(ticket, job);
        }
        let (done, outcome) = oneshot::channel();
        let idle = {
            let mut queue = self.queue.lock();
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
                let mut queue = self.queue.lock();
                let Some(batch) = queue.take().filter(|batch| !batch.is_empty()) else {
                    return;
                };
                *queue = Some(Vec::new());
                batch
            };
            let (is_busy, in_order) = (batch.len() > 1, self.working.lock());
            self.run_batch(batch);
            drop(in_order);
            if is_busy && self.queue.lock().as_ref().is_some_and(Vec::is_empty) {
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
            Job::Grow(size) => self.grow(size),
            Job::Grant => self.store.raise_generation(ticket.generation.get()),
        }
    }
}
