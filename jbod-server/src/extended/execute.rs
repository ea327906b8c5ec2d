//! One extended request, carried out on the enclosure, counted and logged.

use std::sync::Arc;

use futures_util::future::join_all;
use jbod_enclosure::{Error, Geometry, Writer};
use jbod_extension::{Failure, Reason, Reply, Request, Span};

use super::observer;
use crate::client::Client;

/// What a request leaves for its connection to do, beside sending the outcome.
pub(super) enum Effect {
    None,
    Granted(Writer),
    Released,
    /// The reply's payload is yet to be read from here.
    Stream(Span),
}

pub(super) struct Done {
    pub(super) outcome: Result<Reply, Failure>,
    pub(super) effect: Effect,
}

pub(super) async fn execute(
    client: &Client,
    writer: Option<Arc<Writer>>,
    request: Request,
) -> Done {
    let (mut effect, counters) = (Effect::None, &client.server.counters);
    let outcome = run(client, writer.as_deref(), &request, &mut effect).await;
    counters.request(request.name(), outcome.is_err());
    match (&outcome, &request) {
        (Ok(_), Request::Read(_)) => counters.read_bytes.add(request.weight()),
        (Ok(_), _) => counters.written_bytes.add(request.weight()),
        (Err(error @ (Error::Damaged(_) | Error::NoSpace | Error::Io(_))), _) => {
            counters
                .checksum_failures
                .add(matches!(error, Error::Damaged(_)).into());
            tracing::warn!("{} failed: {error}", request.name());
        }
        (Err(_), _) => {}
    }
    if request != Request::Heartbeat {
        tracing::debug!(
            "received {request}, result = {}",
            -i8::from(outcome.is_err())
        );
    }
    Done {
        outcome: outcome.map_err(to_failure),
        effect,
    }
}

async fn run(
    client: &Client,
    writer: Option<&Writer>,
    request: &Request,
    effect: &mut Effect,
) -> Result<Reply, Error> {
    let (enclosure, mut reply) = (&client.server.enclosure, Reply::default());
    if *request != Request::Status {
        writer.map_or(Ok(()), Writer::renew)?;
    }
    match (request, writer) {
        (Request::Read(span), Some(writer)) => {
            reply.payload = writer.read(span.address, span.len as usize).await?;
        }
        (Request::Read(span), None) => match observer::read(client, *span).await? {
            Some(data) => reply.payload = data,
            None => *effect = Effect::Stream(*span),
        },
        (Request::Write { address, data }, Some(writer)) => {
            writer.write(*address, data.clone()).await?
        }
        (Request::Discard(span), Some(writer)) => writer.discard(span.address, span.len).await?,
        (Request::Flush, Some(writer)) => writer.flush().await?,
        (Request::Stages(stages), Some(writer)) => {
            for stage in stages.iter() {
                let writes = (stage.iter()).map(|(at, data)| writer.write(*at, data.clone()));
                let outcomes = join_all(writes).await;
                outcomes.into_iter().collect::<Result<(), _>>()?;
                writer.flush().await?;
            }
        }
        (Request::Grow(size), Some(writer)) => {
            let before = enclosure.geometry();
            writer.grow(*size).await?;
            let after = enclosure.geometry();
            if after != before {
                tracing::info!("{} has made {before} into {after}", client.peer);
            }
            if after != before && before == Geometry::CLASSIC {
                tracing::warn!("classic clients cannot mount these disks any more");
            }
            reply.span.len = after.size();
        }
        (Request::Release, Some(writer)) => {
            *effect = Effect::Released;
            writer.release().await?;
        }
        (Request::NextData(span), _) => {
            let run = enclosure
                .next_data(span.address, span.len)
                .await?
                .unwrap_or_default();
            reply.span = Span {
                address: run.start,
                len: run.end - run.start,
            };
        }
        (Request::Acquire { resume, holder }, _) => {
            let writer = enclosure
                .acquire(&format!("{holder} at {}", client.peer), *resume)
                .await?;
            reply.span.address = writer.generation().get();
            *effect = Effect::Granted(writer);
        }
        (Request::Status, _) => {
            let status = enclosure.status();
            reply.span.address = status.generation;
            reply.payload =
                jbod_net::printable(status.writer.unwrap_or_default().as_bytes()).into();
        }
        (Request::Space, _) => {
            if let Some(space) = enclosure.space().await? {
                (reply.span.address, reply.span.len) = (space.free, space.holes);
                reply.payload = space.file_system.to_be_bytes().to_vec().into();
            }
        }
        (Request::Heartbeat, _) => {}
        _ => return Err(Error::Ended),
    }
    Ok(reply)
}

fn to_failure(error: Error) -> Failure {
    let mut failure = Failure::new(Reason::Io, error.to_string());
    failure.reason = match error {
        Error::OutOfRange => Reason::OutOfRange,
        Error::NoSpace => Reason::NoSpace,
        Error::Fenced => Reason::Fenced,
        Error::Ended => return Failure::new(Reason::NotWriter, "this connection holds no grant"),
        Error::Busy(holder) => return Failure::new(Reason::Busy, holder),
        Error::Damaged(bytes) => {
            failure.span = Span {
                address: bytes.start,
                len: bytes.end - bytes.start,
            };
            Reason::Damaged
        }
        _ => Reason::Io,
    };
    failure
}
