//! The grant to change an enclosure. Once another has been given, every call through this one fails.

use std::num::NonZeroU64;
use std::time::Duration;

use bytes::Bytes;

use crate::Enclosure;
use crate::error::Result;
use crate::latency::Access;
use crate::lease::{LeaseRequest, Ticket};
use crate::shared::{Job, Shared};

/// A killed writer's connection closes well within this.
const HANDOVER_TIMEOUT: Duration = Duration::from_millis(1500);

/// The one writer of an enclosure. Dropping it lets the next one in, without a flush.
pub struct Writer {
    enclosure: Enclosure,
    ticket: Ticket,
}

impl Enclosure {
    /// Becomes the one writer, under the name `holder`. Once this returns, no change of an earlier
    /// writer can still take effect.
    ///
    /// With `resume`, it goes on with that generation, or fails with [`Fenced`](crate::Error::Fenced) if another
    /// has been granted since. Without, it starts a new one, or fails with [`Busy`](crate::Error::Busy) while
    /// there is a writer whose lease has not run out.
    pub async fn acquire(&self, holder: &str, resume: Option<NonZeroU64>) -> Result<Writer> {
        self.grant(LeaseRequest {
            holder,
            resume,
            lease: Some(self.lease()),
            handover_timeout: HANDOVER_TIMEOUT,
        })
        .await
    }

    pub(crate) async fn grant(&self, request: LeaseRequest<'_>) -> Result<Writer> {
        let ticket = self.shared.lease.grant(&request).await?;
        let writer = Writer {
            enclosure: self.clone(),
            ticket,
        };
        self.shared.submit(ticket, Job::Grant).await?;
        Ok(writer)
    }
}

impl Writer {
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

    /// Makes the disks larger, durably, so that together they have at least `size` bytes. Every
    /// byte keeps its address, and the new ones are zeros.
    pub async fn grow(&self, size: u64) -> Result<()> {
        (self.enclosure.shared.submit(self.ticket, Job::Grow(size))).await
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
