//! Reads for connections without the grant, in bounded memory. None waits for another connection.
//!
//! A small read takes the connection's own allowance, and a large one the budget that all share.
//! Clients that take no replies can hold all of that budget. A read that finds it spent is
//! *streamed*: verified once, so that a failure can still be the answer, and then read again a
//! piece at a time, as fast as the client takes it.

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use jbod_enclosure::{Enclosure, Error};
use jbod_extension::Span;
use tokio::sync::OwnedSemaphorePermit;

use crate::client::{ALLOWANCE, Client};

const PIECE: u64 = ALLOWANCE as u64;

/// Bytes that count against a budget until they have been sent.
struct Budgeted {
    data: Bytes,
    _permit: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Budgeted {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// The bytes of `span`, or `None` if they are intact and must be sent as [`pieces`].
pub(super) async fn read(client: &Client, span: Span) -> Result<Option<Bytes>, Error> {
    let enclosure = &client.server.enclosure;
    let own = |len: u64| async move {
        let permit = client.allowance.clone().acquire_many_owned(len as u32);
        permit.await.map_err(|_| Error::Ended)
    };
    let _permit = if span.len <= PIECE {
        own(span.len).await?
    } else if let Ok(permit) =
        (client.server.observer_bytes.clone()).try_acquire_many_owned(span.len as u32)
    {
        permit
    } else {
        let _one_piece = own(PIECE).await?;
        let verified = pieces(enclosure, span).try_for_each(|_| async { Ok(()) });
        return verified.await.map(|()| None);
    };
    let data = enclosure.read(span.address, span.len as usize).await?;
    Ok(Some(Bytes::from_owner(Budgeted { data, _permit })))
}

/// Reads `span` in order, cut only between pages. Nothing is read before it is asked for.
pub(super) fn pieces(enclosure: &Enclosure, span: Span) -> BoxStream<'_, Result<Bytes, Error>> {
    let next = move |rest: Span| async move {
        if rest.len == 0 {
            return Ok(None);
        }
        let len = rest.len.min(PIECE - rest.address % PIECE);
        let data = enclosure.read(rest.address, len as usize).await?;
        let rest = Span {
            address: rest.address + len,
            len: rest.len - len,
        };
        Ok(Some((data, rest)))
    };
    stream::try_unfold(span, next).boxed()
}
