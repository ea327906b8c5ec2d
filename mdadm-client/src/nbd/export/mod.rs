//! Serves a device over NBD. This file takes a connection from its seat to its end.
//!
//! A connection gives way to a newcomer until it sends its first request, and never after that: it
//! may then be the disk of a machine, which can be idle for months and may not connect again.

mod commands;
mod handshake;
mod intake;
mod listener;
mod lookout;
mod options;
mod replies;
mod room;
mod tls;
mod transmit;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use jbod_protocol::listen::{Roster, Seat, room_for_connections};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use self::handshake::{Handshake, Outcome};
pub use self::listener::run;
pub(super) use self::lookout::Lookout;
pub use self::options::{ExportError, Options};
pub use self::tls::Certificates;
use self::transmit::transmit;
use super::wire::overdue;
use crate::Device;

const MAX_CONNECTIONS: usize = 2048;
const HANDSHAKE_TIME: Duration = Duration::from_secs(10);

/// What all connections share.
pub(super) struct Export {
    device: Device,
    options: Options,
    pub seats: usize,
    roster: Arc<Roster>,
    shared_room: Arc<Semaphore>,
    stop: CancellationToken,
}

/// A connection that has finished its handshake. It ends when the connection does.
type Session<'a> = BoxFuture<'a, io::Result<()>>;

impl Export {
    pub fn new(device: Device, options: Options) -> Arc<Self> {
        let seats = room_for_connections(MAX_CONNECTIONS);
        Arc::new(Self {
            device,
            options,
            seats,
            roster: Roster::new(seats, usize::MAX),
            shared_room: room::shared(),
            stop: CancellationToken::new(),
        })
    }

    /// A seat for a newcomer, unless every one is held by a client that has sent a request.
    pub fn admit(&self) -> Option<Seat> {
        let seat = self.roster.admit();
        (self.roster.occupied() <= self.seats).then_some(seat)
    }

    pub async fn serve<S>(&self, stream: S, seat: Seat, lookout: Lookout) -> io::Result<()>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let handshake = timeout(HANDSHAKE_TIME, self.shake_hands(stream, &seat, lookout));
        let session = match self.unless_dismissed(&seat, handshake).await {
            Some(Ok(session)) => session?,
            Some(Err(_)) => return Err(overdue("it did not finish its handshake in time")),
            None => None,
        };
        let Some(session) = session else {
            return Ok(());
        };
        seat.recognise();
        session.await
    }

    /// `None` if the client only wanted to look.
    async fn shake_hands<'a, S>(
        &'a self,
        mut stream: S,
        seat: &'a Seat,
        lookout: Lookout,
    ) -> io::Result<Option<Session<'a>>>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let mut handshake = Handshake::greet(self, &mut stream).await?;
        let tls = match handshake.haggle(&mut stream).await? {
            Outcome::Transmit(terms) => {
                return Ok(Some(transmit(self, seat, stream, terms, lookout)));
            }
            Outcome::StartTls(tls) => tls,
            Outcome::Left => return Ok(None),
        };
        let mut stream = Box::pin(tls.accept(stream)).await?;
        Ok(match handshake.haggle(&mut stream).await? {
            Outcome::Transmit(terms) => Some(transmit(self, seat, stream, terms, lookout)),
            Outcome::StartTls(_) | Outcome::Left => None,
        })
    }

    /// `None` if the export stops, or the seat is needed, before `step` ends.
    async fn unless_dismissed<T>(&self, seat: &Seat, step: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.stop.cancelled() => None,
            () = seat.evicted().cancelled() => None,
            outcome = step => Some(outcome),
        }
    }
}
