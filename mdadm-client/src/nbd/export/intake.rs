//! Turns a client's bytes into work. No byte of a payload is read before there is room for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use jbod_protocol::extended::FrameReader;
use tokio::io::AsyncRead;
use tokio::time::{Instant, timeout};

use super::commands::{Commands, Write};
use super::room::Allowance;
use crate::nbd::wire::{MAX_PAYLOAD, Request, command, overdue, violation};

/// How long a client may keep the server waiting inside one request.
const PACKET_TIME: Duration = Duration::from_secs(30);

/// Carries out a request, or a piece of a write, and queues the reply.
pub type Work<'a> = BoxFuture<'a, ()>;

pub struct Intake<'a, R> {
    commands: &'a Commands,
    frames: FrameReader<R>,
    allowance: Allowance,
    /// The write whose payload is coming in, and how much of it has.
    receiving: Option<(Arc<Write>, u32)>,
    /// What is left of the present request's time.
    patience: Duration,
}

impl<'a, R: AsyncRead + Unpin> Intake<'a, R> {
    pub fn new(commands: &'a Commands, source: R, allowance: Allowance) -> Self {
        Self {
            commands,
            frames: FrameReader::new(source, Default::default()),
            allowance,
            receiving: None,
            patience: PACKET_TIME,
        }
    }

    /// Waits for the first byte of a request; `false` if the client leaves instead. Cancel safe.
    pub async fn begin(&mut self) -> io::Result<bool> {
        self.frames.begin().await
    }

    /// `None` once the client has no more to ask.
    pub async fn next(&mut self) -> io::Result<Option<Work<'a>>> {
        if let Some((write, received)) = self.receiving.take() {
            return self.piece(write, received).await.map(Some);
        }
        if !self.begin().await? {
            return Ok(None);
        }
        self.patience = PACKET_TIME;
        let request = Request::decode(within(&mut self.patience, self.frames.array()).await?)?;
        let commands = self.commands;
        Ok(Some(match request.command {
            command::DISCONNECT => return Ok(None),
            command::WRITE if request.len > MAX_PAYLOAD => {
                let len = request.len;
                return Err(violation(format!("it sent a write of {len} bytes")));
            }
            command::WRITE => self.piece(commands.begin_write(request), 0).await?,
            command::READ => {
                let room = self.allowance.room(request.len).await;
                Box::pin(commands.read(request, room))
            }
            _ => Box::pin(commands.other(request, self.allowance.room(0).await)),
        }))
    }

    async fn piece(&mut self, write: Arc<Write>, received: u32) -> io::Result<Work<'a>> {
        let (at, left) = (
            write.request.at + received.into(),
            write.request.len - received,
        );
        let room = self.allowance.room(left).await;
        let len = room.piece(at, left);
        let data = within(&mut self.patience, self.frames.bytes(len as usize)).await?;
        if len < left {
            self.receiving = Some((write.clone(), received + len));
        }
        Ok(Box::pin(self.commands.write(write, at, data, room)))
    }
}

/// Charges a wait for the client to `patience`. Bytes that are already here cost no timer.
async fn within<T>(
    patience: &mut Duration,
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let mut step = std::pin::pin!(step);
    if let Some(outcome) = futures_util::FutureExt::now_or_never(&mut step) {
        return outcome;
    }
    let since = Instant::now();
    let outcome = timeout(*patience, step).await;
    *patience = patience.saturating_sub(since.elapsed());
    outcome.unwrap_or_else(|_| Err(overdue("it did not finish a request in time")))
}
