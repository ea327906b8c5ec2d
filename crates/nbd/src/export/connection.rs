//! Takes one connection through its handshake, to its end.

use std::io;
use std::time::Duration;

use jbod_net::listen::Slot;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::handshake::{Handshake, Outcome};
use super::poller::BusyPoller;
use super::shared::Export;
use super::transmit::{Session, transmit};
use crate::wire::timed_out;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

impl Export {
    pub async fn serve<S>(&self, stream: S, slot: Slot, poller: BusyPoller) -> io::Result<()>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let handshake = timeout(HANDSHAKE_TIMEOUT, self.handshake(stream, &slot, poller));
        let session = match self.unless_stopped(&slot, handshake).await {
            Some(Ok(session)) => session?,
            Some(Err(_)) => return Err(timed_out("it did not finish its handshake in time")),
            None => None,
        };
        let Some(session) = session else {
            return Ok(());
        };
        slot.confirm();
        session.await
    }

    /// `None` if the client only wanted to look.
    async fn handshake<'a, S>(
        &'a self,
        mut stream: S,
        slot: &'a Slot,
        poller: BusyPoller,
    ) -> io::Result<Option<Session<'a>>>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let mut handshake = Handshake::greet(self, &mut stream).await?;
        let tls = match handshake.negotiate(&mut stream).await? {
            Outcome::Transmit(negotiated) => {
                return Ok(Some(transmit(self, slot, stream, negotiated, poller)));
            }
            Outcome::StartTls(tls) => tls,
            Outcome::Left => return Ok(None),
        };
        let mut stream = Box::pin(tls.accept(stream)).await?;
        Ok(match handshake.negotiate(&mut stream).await? {
            Outcome::Transmit(negotiated) => Some(transmit(self, slot, stream, negotiated, poller)),
            Outcome::StartTls(_) | Outcome::Left => None,
        })
    }
}
