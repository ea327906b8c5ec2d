//! A connection as a block device: calls of any length become pipelined requests, and no reply is
//! believed unless it fits its request.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use jbod_device::{Address, BlockDevice, Error, Extent, Result, Space, Stage, parts};
use jbod_extension::{MAX_PAYLOAD, Request, Span, Stages};

use super::connection::Connection;
use crate::{Role, discard_in_steps};

const READ_PIECE: u64 = MAX_PAYLOAD as u64;
/// The server stores one piece of a write while the next is on its way.
const WRITE_PIECE: u64 = 256 << 10;
/// How many bytes of one call are in flight.
const IN_FLIGHT: u64 = 8 << 20;

pub(super) struct RemoteDevice {
    pub(super) connection: Connection,
    pub(super) role: Role,
    pub(super) size: AtomicU64,
    /// Whether the server has refused stages, as an older one does.
    pub(super) lacks_stages: AtomicBool,
}

fn span(extent: Extent) -> Span {
    Span {
        address: extent.start.0,
        len: extent.len,
    }
}

/// Cuts only between pages, so that a write of a whole damaged page still heals it.
fn pieces(extent: Extent, size: u64) -> impl Iterator<Item = Extent> {
    let (start, end) = (extent.start.0, extent.end().0);
    (start / size..end.div_ceil(size)).map(move |number| {
        let from = start.max(number * size);
        Extent::new(
            Address(from),
            end.min((number * size).saturating_add(size)) - from,
        )
    })
}

impl RemoteDevice {
    fn check_change(&self, extent: Extent) -> Result<()> {
        if self.role == Role::Observer {
            return Err(Error::ReadOnly {
                device: self.to_string(),
            });
        }
        extent.check_within(self.size())
    }

    async fn read_piece(&self, piece: Extent) -> Result<Bytes> {
        let data = self
            .connection
            .call(Request::Read(span(piece)))
            .await?
            .payload;
        if data.len() as u64 != piece.len {
            return Err(self
                .connection
                .violation("it answered a read with another length"));
        }
        Ok(data)
    }

    async fn order(&self, request: Request) -> Result<()> {
        self.connection.call(request).await.map(drop)
    }
}

#[async_trait]
impl BlockDevice for RemoteDevice {
    fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let extent = Extent::new(at, len as u64);
        extent.check_within(self.size())?;
        match extent.len {
            0 => self.connection.check().map(|()| Bytes::new()),
            1..=READ_PIECE => self.read_piece(extent).await,
            _ => {
                let mut reads = stream::iter(pieces(extent, READ_PIECE))
                    .map(|piece| self.read_piece(piece))
                    .buffered((IN_FLIGHT / READ_PIECE) as usize);
                let mut whole = Vec::with_capacity(len);
                while let Some(part) = reads.try_next().await? {
                    whole.extend_from_slice(&part);
                }
                Ok(whole.into())
            }
        }
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        self.check_change(extent)?;
        if extent.len <= WRITE_PIECE {
            return self
                .order(Request::Write {
                    address: at.0,
                    data,
                })
                .await;
        }
        let write = |piece: Extent| {
            let part = (piece.start.0 - at.0) as usize..(piece.end().0 - at.0) as usize;
            self.order(Request::Write {
                address: piece.start.0,
                data: data.slice(part),
            })
        };
        let writes = pieces(extent, WRITE_PIECE).map(write);
        parts::run(writes, (IN_FLIGHT / WRITE_PIECE) as usize).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.check_change(extent)?;
        discard_in_steps(self, extent, |step| {
            self.order(Request::Discard(span(step)))
        })
        .await
    }

    async fn flush(&self) -> Result<()> {
        match self.role {
            Role::Writer => self.order(Request::Flush).await,
            Role::Observer => self.connection.check(),
        }
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        let is_allowed = |(at, data): &(Address, Bytes)| {
            (self.check_change(Extent::new(*at, data.len() as u64))).is_ok()
        };
        let is_worth_trying = self.role == Role::Writer
            && !self.lacks_stages.load(Relaxed)
            && stages.iter().flatten().all(is_allowed);
        let writes = |stage: &Stage| stage.iter().map(|(at, it)| (at.0, it.clone())).collect();
        let stages = Stages::new(stages.iter().map(writes).collect());
        let Some(stages) = stages.filter(|_| is_worth_trying) else {
            return Ok(false);
        };
        let outcome = self.order(Request::Stages(stages)).await;
        if let Err(Error::Protocol { .. }) = outcome {
            self.lacks_stages.store(true, Relaxed);
        }
        // The server remembers a flush that has failed, and fails the caller's next one too.
        (outcome.map(|()| true)).or_else(|_| self.connection.check().map(|()| false))
    }

    async fn grow(&self, size: u64) -> Result<()> {
        self.check_change(Extent::new(Address(0), 0))?;
        if size <= self.size() {
            return Ok(());
        }
        let grown = match self.connection.call(Request::Grow(size)).await {
            Err(Error::Protocol { device, .. }) if self.connection.check().is_ok() => {
                let reason = "its server is too old for that; upgrade jbod_server there".into();
                return Err(Error::CannotGrow { device, reason });
            }
            reply => reply?.span.len,
        };
        if grown < size {
            return Err(self
                .connection
                .violation("it grew by less than it was asked to"));
        }
        self.size.fetch_max(grown, Relaxed);
        Ok(())
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        let found = self
            .connection
            .call(Request::NextData(span(within)))
            .await?
            .span;
        let run = Extent::new(Address(found.address), found.len);
        if run.len > 0 && (run.start < within.start || run.check_within(within.end().0).is_err()) {
            return Err(self
                .connection
                .violation("it found data outside the range asked for"));
        }
        Ok((run.len > 0).then_some(run))
    }

    async fn space(&self) -> Option<Space> {
        // A server that does not know the command refuses it, and the connection goes on.
        let reply = self.connection.call(Request::Space).await.ok()?;
        let file_system = u64::from_be_bytes(*reply.payload.first_chunk()?);
        Some(Space::new(reply.span.len, reply.span.address, file_system))
    }

    async fn close(&self) -> Result<()> {
        let outcome = match self.role {
            Role::Writer => self.order(Request::Release).await,
            Role::Observer => Ok(()),
        };
        self.connection.close();
        outcome
    }
}

impl fmt::Display for RemoteDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.connection.name())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_cover_their_extent_and_are_cut_between_pages() {
        let cut = |start, len| {
            let pieces = pieces(Extent::new(Address(start), len), WRITE_PIECE);
            Vec::from_iter(pieces.map(|piece| (piece.start.0, piece.len)))
        };
        assert_eq!(
            cut(262_143, 262_150),
            [(262_143, 1), (262_144, 262_144), (524_288, 5)]
        );
        assert_eq!(cut(u64::MAX - 9, 9), [(u64::MAX - 9, 9)]);
    }
}
