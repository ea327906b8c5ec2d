//! Turns a client's bytes into work. No byte of a payload is read before there is memory for it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use jbod_extension::FrameReader;
use tokio::io::AsyncRead;
use tokio::time::{Instant, timeout};

use super::commands::{Commands, Write};
use super::memory::Quota;
use crate::wire::{MAX_PAYLOAD, Request, command, timed_out, violation};

/// How long a client may keep the server waiting inside one request.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Carries out a request, or a piece of a write, and queues the reply.
pub type Work<'a> = BoxFuture<'a, ()>;

pub struct RequestReader<'a, R> {
    commands: &'a Commands<'a>,
    frames: FrameReader<R>,
    quota: Quota,
    /// The write whose payload is coming in, and how much of it has.
    receiving: Option<(Arc<Write>, u32)>,
    /// What is left of the present request's time.
    time_left: Duration,
}

impl<'a, R: AsyncRead + Unpin> RequestReader<'a, R> {
    pub fn new(commands: &'a Commands<'a>, source: R, quota: Quota) -> Self {
        Self {
            commands,
            frames: FrameReader::new(source, Default::default()),
            quota,
            receiving: None,
            time_left: REQUEST_TIMEOUT,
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
        self.time_left = REQUEST_TIMEOUT;
        let request = Request::decode(within(&mut self.time_left, self.frames.array()).await?)?;
        let commands = self.commands;
        commands.gate.observe(&request);
        Ok(Some(match request.command {
            command::DISCONNECT => return Ok(None),
            command::WRITE if request.len > MAX_PAYLOAD => {
                let len = request.len;
                return Err(violation(format!("it sent a write of {len} bytes")));
            }
            command::WRITE => self.piece(commands.begin_write(request), 0).await?,
            command::READ => {
                let permit = self.quota.acquire(request.len).await;
                Box::pin(commands.read(request, permit))
            }
            _ => Box::pin(commands.other(request, self.quota.acquire(0).await)),
        }))
    }

    async fn piece(&mut self, write: Arc<Write>, received: u32) -> io::Result<Work<'a>> {
        let (at, left) = (
            write.request.at + received.into(),
            write.request.len - received,
        );
        let permit = self.quota.acquire(left).await;
        let len = permit.piece(at, left);
        let data = within(&mut self.time_left, self.frames.bytes(len as usize)).await?;
        if len < left {
            self.receiving = Some((write.clone(), received + len));
        }
        Ok(Box::pin(self.commands.write(write, at, data, permit)))
    }
}

/// Charges a wait for the client to `time_left`. Bytes that are already here cost no timer.
async fn within<T>(
    time_left: &mut Duration,
    step: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    let mut step = std::pin::pin!(step);
    if let Some(outcome) = futures_util::FutureExt::now_or_never(&mut step) {
        return outcome;
    }
    let since = Instant::now();
    let outcome = timeout(*time_left, step).await;
    *time_left = time_left.saturating_sub(since.elapsed());
    outcome.unwrap_or_else(|_| Err(timed_out("it did not finish a request in time")))
}
