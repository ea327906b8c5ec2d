//! The grant to change an enclosure. Once another has been given, every call through this one fails.

use std::num::NonZeroU64;

use bytes::Bytes;

use crate::Enclosure;
use crate::enclosure::Shared;
use crate::error::Result;
use crate::latency::Access;
use crate::lease::Ticket;
use crate::queue::Job;

/// The one writer of an enclosure. Dropping it lets the next one in, without a flush.
pub struct Writer {
    enclosure: Enclosure,
    ticket: Ticket,
}

impl Writer {
    pub(crate) fn new(enclosure: Enclosure, ticket: Ticket) -> Self {
        Self { enclosure, ticket }
    }

    /// What to resume with after this writer is lost.
    pub fn generation(&self) -> NonZeroU64 {
        self.ticket.generation
    }

    /// Starts the lease anew, and fails if the grant is no longer valid.
    pub fn renew(&self) -> Result<()> {
        self.enclosure.shared.lease.renew(self.ticket)
    }

    /// Lets the next writer in at once. Until one comes, this one can finish what it has begun.
    pub fn vacate(&self) {
        self.enclosure.shared.lease.vacate(self.ticket);
    }

    /// As [`Enclosure::read`], but never gives what a later writer has written.
    pub async fn read(&self, at: u64, len: usize) -> Result<Bytes> {
        let data = self.enclosure.read(at, len).await;
        self.enclosure.shared.lease.check(self.ticket).and(data)
    }

    /// Writes all of `data`. It fails where it would change only part of a damaged page.
    pub async fn write(&self, at: u64, data: Bytes) -> Result<()> {
        let bytes = self.enclosure.geometry().range(at, data.len() as u64)?;
        // Submitted first, so that changes take effect in the order in which they were begun.
        self.enclosure
            .shared
            .submit(self.ticket, Job::Write(at, data))
            .await?;
        self.enclosure.delay(Access::Write, bytes).await;
        Ok(())
    }

    /// Makes `len` bytes read as zeros, and frees the space of the whole pages among them.
    pub async fn discard(&self, at: u64, len: u64) -> Result<()> {
        let bytes = self.enclosure.geometry().range(at, len)?;
        self.enclosure
            .shared
            .submit(self.ticket, Job::Discard(bytes))
            .await
    }

    /// Makes durable every write and discard that has returned. After one failure, all fail.
    pub async fn flush(&self) -> Result<()> {
        let shared = &self.enclosure.shared;
        let turn = shared.flushing.enter().await;
        shared.lease.check(self.ticket)?;
        let flush = move |shared: &Shared| {
            let _turn = turn;
            shared.store.flush()
        };
        shared.unblock(flush).await
    }

    /// Flushes and ends the grant, which ends even if the flush fails.
    pub async fn release(&self) -> Result<()> {
        let shared = &self.enclosure.shared;
        let mut outcome = self.flush().await;
        if outcome.is_ok() {
            outcome = shared
                .unblock(|shared: &Shared| shared.cool(shared.store.now()))
                .await;
        }
        shared.lease.end(self.ticket);
        outcome
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.vacate();
    }
}
