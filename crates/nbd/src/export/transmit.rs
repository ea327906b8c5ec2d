//! One connection's requests, on one task. A request that need not wait is done where it was read,
//! and the replies to a batch of requests leave together.
//!
//! The connection closes only after its last request has ended, so a client that sees it close
//! knows that nothing it sent can still take effect.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::{self, FuturesUnordered};
use futures_util::{Stream, StreamExt};
use jbod_net::listen::Slot;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::commands::Commands;
use super::handshake::Negotiated;
use super::memory::Quota;
use super::poller::BusyPoller;
use super::requests::{RequestReader, Work};
use super::shared::Export;
use crate::wire::timed_out;

/// Replies leave once there are this many bytes of them, so the client works while we do.
const BATCH: u64 = 64 << 10;
/// How many requests are begun before other connections get a turn.
const TURN: usize = 256;

/// A connection that has finished its handshake. It ends when the connection does.
pub type Session<'a> = BoxFuture<'a, io::Result<()>>;

pub fn transmit<'a, S>(
    export: &'a Export,
    slot: &'a Slot,
    stream: S,
    negotiated: Negotiated,
    poller: BusyPoller,
) -> Session<'a>
where
    S: AsyncRead + AsyncWrite + Send + 'static,
{
    Box::pin(async move {
        let (source, mut sink) = tokio::io::split(stream);
        let commands = Commands::new(export, negotiated);
        let quota = Quota::new(export.shared_memory.clone());
        let mut requests = RequestReader::new(&commands, source, quota);
        let begun = export.unless_stopped(slot, requests.begin()).await;
        if begun.transpose()? == Some(true) {
            slot.protect(true);
        }
        if slot.evicted().is_cancelled() {
            return Err(timed_out(
                "it sent no request, and a newer one needs its place",
            ));
        }
        let work = stream::try_unfold(requests, |mut requests| async move {
            Ok(requests.next().await?.map(|work| (work, requests)))
        });
        let work = pin!(work.take_until(export.stop.cancelled()));
        let mut pump = Pump {
            export,
            poller,
            commands: &commands,
            requests: Some(work),
            waiting: FuturesUnordered::new(),
            fault: None,
        };
        poll_fn(|cx| pump.poll(cx, &mut sink)).await;
        let _ = timeout(Duration::from_secs(1), sink.shutdown()).await;
        let fault = pump.fault.or_else(|| commands.replies.take_fault());
        fault.map_or(Ok(()), Err)
    })
}

struct Pump<'a, I> {
    export: &'a Export,
    poller: BusyPoller,
    commands: &'a Commands<'a>,
    /// `None` once no more requests are taken.
    requests: Option<I>,
    waiting: FuturesUnordered<Work<'a>>,
    fault: Option<io::Error>,
}

impl<'a, I: Stream<Item = io::Result<Work<'a>>> + Unpin> Pump<'a, I> {
    fn poll(&mut self, cx: &mut Context<'_>, sink: &mut (impl AsyncWrite + Unpin)) -> Poll<()> {
        let replies = &self.commands.replies;
        let mut batch_start = replies.queued();
        let mut begun = 0;
        while let Some(mut work) = self.next_work(cx) {
            self.poller.request_came(Instant::now);
            if work.as_mut().poll(cx).is_pending() {
                self.waiting.push(work);
            }
            if replies.queued() - batch_start >= BATCH {
                let _ = replies.poll_send(cx, sink);
                batch_start = replies.queued();
            }
            begun += 1;
            if begun == TURN {
                cx.waker().wake_by_ref();
                break;
            }
        }
        while let Poll::Ready(Some(())) = self.waiting.poll_next_unpin(cx) {}
        let sent = replies.poll_send(cx, sink);
        if replies.is_broken() {
            self.requests = None;
        }
        if !self.waiting.is_empty() || sent.is_pending() {
            return Poll::Pending;
        }
        if self.requests.is_none() {
            return Poll::Ready(());
        }
        if begun < TURN && self.export.connections.occupied() == 1 {
            self.poller.spin();
        }
        Poll::Pending
    }

    fn next_work(&mut self, cx: &mut Context<'_>) -> Option<Work<'a>> {
        match self.requests.as_mut()?.poll_next_unpin(cx) {
            Poll::Ready(Some(Ok(work))) => return Some(work),
            Poll::Pending => return None,
            Poll::Ready(None) => {}
            Poll::Ready(Some(Err(fault))) => {
                // Nor will such a client be waited for to read.
                self.commands.replies.give_up(fault.kind().into());
                self.fault = Some(fault);
            }
        }
        self.requests = None;
        None
    }
}
