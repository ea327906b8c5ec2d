//! The task behind a connection: it sends, receives, and notices silence.
//!
//! A server may carry out requests in any order, so a change is held back while one that overlaps
//! it is in flight, even one whose caller has gone. Flushes go one by one, so that none can
//! overtake the failure of another.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Fuse};
use jbod_device::Error;
use jbod_extension::Outbox;
use jbod_member::Options;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, timeout};
use tokio_util::sync::CancellationToken;

use super::handshake::ExportInfo;
use super::pause::PauseCheck;
use super::replies::{Outcome, ReplyReader};
use crate::wire::{Cookie, Request, command, disconnected, errno, flag, timed_out};

pub const IN_FLIGHT: usize = 128;
/// No more requests are taken while this much is unsent.
const UNSENT: usize = 4 << 20;

/// Time is counted in ticks, so a pause of this process does not count against the server.
const TICK: Duration = Duration::from_millis(250);
const SECOND: u64 = 4;
/// A server that says nothing is given up after the timeout, but no later than this many ticks.
const LONGEST_SILENCE: u64 = 4 * SECOND;

/// Finds out, on another connection, whether the server still greets.
pub type Ping = Box<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>;

pub struct Job {
    pub request: Request,
    pub payload: Bytes,
    pub done: oneshot::Sender<Outcome>,
}

/// A connection's way from working to gone, which outlives its handle.
#[derive(Default)]
pub struct Lifecycle {
    pub why: OnceLock<Error>,
    /// No more requests are sent.
    pub cut: CancellationToken,
    /// The socket is closed. If changes were left unanswered, that waits for the server to close it.
    pub gone: CancellationToken,
    /// Whether bytes have moved since the driver last looked.
    pub active: AtomicBool,
    /// Whether the server has failed a flush, even one whose caller had gone.
    pub flush_failed: AtomicBool,
}

impl Lifecycle {
    /// Ends the connection. Calls fail with the first reason given.
    pub fn end(&self, why: Error) {
        let _ = self.why.set(why);
        self.cut.cancel();
    }

    pub fn mark_active(&self) {
        self.active.store(true, Ordering::Relaxed);
    }
}

pub struct Driver {
    pub name: String,
    pub export: ExportInfo,
    pub lifecycle: Arc<Lifecycle>,
    pub options: Options,
    pub ping: Ping,
    pub in_flight: Mutex<InFlight>,
}

#[derive(Default)]
pub struct InFlight {
    sent: FxHashMap<Cookie, Sent>,
    outbox: Outbox,
    /// Whether the socket was full when it was last written to.
    backed_up: bool,
    cookies: u64,
    ticks: u64,
}

struct Sent {
    request: Request,
    tick: u64,
    done: Option<oneshot::Sender<Outcome>>,
}

impl InFlight {
    fn push(&mut self, request: Request, payload: Bytes, done: Option<oneshot::Sender<Outcome>>) {
        self.cookies += 1;
        let (cookie, tick) = (Cookie(self.cookies), self.ticks);
        let request = Request { cookie, ..request };
        self.outbox.push_raw(&request.encode(), payload);
        let sent = Sent {
            request,
            tick,
            done,
        };
        self.sent.insert(cookie, sent);
    }

    fn finish(&mut self, cookie: Cookie) -> Option<Sent> {
        let sent = self.sent.remove(&cookie)?;
        if may_be_slow(&sent.request) && self.ticks - sent.tick > SECOND {
            // The others may have been waiting behind it.
            (self.sent.values_mut()).for_each(|other| other.tick = self.ticks);
        }
        Some(sent)
    }

    fn requests(&self) -> impl Iterator<Item = &Request> {
        self.sent.values().map(|sent| &sent.request)
    }

    fn admits(&self, request: &Request) -> bool {
        let (start, end) = (request.at, request.extent().end());
        let collides = |other: &Request| match request.command {
            command::FLUSH => other.command == command::FLUSH,
            _ => other.is_change() && other.at < end && start < other.extent().end(),
        };
        let ordered = request.is_change() || request.command == command::FLUSH;
        self.sent.len() < IN_FLIGHT
            && self.outbox.len() < UNSENT
            && !(ordered && self.requests().any(collides))
    }
}

impl Driver {
    pub async fn run(
        self,
        mut source: impl AsyncRead + Unpin,
        mut sink: PauseCheck<impl AsyncWrite + Unpin>,
        mut queue: mpsc::Receiver<Job>,
    ) {
        let _gone = self.lifecycle.gone.clone().drop_guard();
        let mut next = None;
        let fault = tokio::select! {
            biased;
            () = self.lifecycle.cut.cancelled() => None,
            Err(fault) = self.receive(&mut source) => Some(fault),
            fault = self.watch() => Some(fault),
            // Last, so that it sees the room and the probes that the others have just made.
            Err(fault) = poll_fn(|cx| self.poll_send(cx, &mut sink, &mut queue, &mut next)) => {
                Some(fault)
            }
        };
        if let Some(fault) = fault {
            self.lifecycle.end(disconnected(&self.name, fault));
        }
        let in_flight = self.in_flight.into_inner();
        let unanswered = in_flight.requests().any(Request::is_change);
        let between_requests = in_flight.outbox.is_empty();
        // This fails every call.
        drop((in_flight, queue, next));
        if sink.has_slept() {
            // Closing at once resets the connection, and the kernel drops what it has not sent.
            return;
        }
        let mut sink = sink.sink;
        if between_requests {
            let leave = Request::new(command::DISCONNECT, 0, 0).encode();
            let _ = timeout(TICK, sink.write_all(&leave)).await;
        }
        let _ = sink.shutdown().await;
        let mut nowhere = tokio::io::sink();
        let closed = tokio::io::copy(&mut source, &mut nowhere);
        match unanswered {
            true => drop(closed.await),
            false => drop(timeout(TICK, closed).await),
        }
    }

    /// Ready only with an error.
    fn poll_send(
        &self,
        cx: &mut Context<'_>,
        sink: &mut PauseCheck<impl AsyncWrite + Unpin>,
        queue: &mut mpsc::Receiver<Job>,
        next: &mut Option<Job>,
    ) -> Poll<io::Result<()>> {
        sink.check()?;
        let in_flight = &mut *self.in_flight.lock();
        loop {
            while let Some(job) = next.take().or_else(|| match queue.poll_recv(cx) {
                Poll::Ready(job) => job,
                Poll::Pending => None,
            }) {
                if job.done.is_closed() {
                    continue;
                }
                if !in_flight.admits(&job.request) {
                    *next = Some(job);
                    break;
                }
                in_flight.push(job.request, job.payload, Some(job.done));
            }
            let unsent = in_flight.outbox.len();
            let progress = in_flight.outbox.poll_send(cx, sink)?;
            // A socket that was full and takes more has been read from.
            if in_flight.backed_up && in_flight.outbox.len() < unsent {
                self.lifecycle.mark_active();
            }
            in_flight.backed_up = progress.is_pending();
            if in_flight.backed_up || unsent == 0 || next.is_none() {
                return Poll::Pending;
            }
        }
    }

    async fn receive(&self, source: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut replies = ReplyReader::new(ActivityReader(source, &self.lifecycle), self.export);
        let asked = |cookie| Some(self.in_flight.lock().sent.get(&cookie)?.request);
        loop {
            let (cookie, outcome) = replies.next(asked).await?;
            if matches!(&outcome, Err(refusal) if refusal.errno == errno::ESHUTDOWN) {
                return Err(io::Error::other("the server is shutting down"));
            }
            let sent = self.in_flight.lock().finish(cookie);
            if let Some(Sent {
                request,
                done: Some(done),
                ..
            }) = sent
            {
                if outcome.is_err() && request.command == command::FLUSH {
                    self.lifecycle.flush_failed.store(true, Ordering::Relaxed);
                }
                let _ = done.send(outcome);
            }
        }
    }

    /// Returns when the server is given up.
    ///
    /// NBD has no heartbeat, so a quiet server is sent a small read. One that takes requests one
    /// by one answers nothing during a flush; then a greeting on a second connection will do.
    async fn watch(&self) -> io::Error {
        let mut ticker = interval(TICK);
        ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let timeout = self.options.timeout.as_millis() / TICK.as_millis();
        let silence = timeout.clamp(SECOND.into(), LONGEST_SILENCE.into()) as u64;
        let (mut quiet, mut pinging) = (0, Fuse::terminated());
        loop {
            tokio::select! {
                _ = ticker.tick() => {}
                true = &mut pinging => {
                    quiet = (silence / 4).min(quiet);
                    continue;
                }
            }
            let mut in_flight = self.in_flight.lock();
            in_flight.ticks += 1;
            let active = self.lifecycle.active.swap(false, Ordering::Relaxed);
            let Some(oldest) = in_flight.sent.values().map(|sent| sent.tick).min() else {
                quiet = 0;
                continue;
            };
            quiet = if active { 0 } else { quiet + 1 };
            let slow = in_flight.requests().any(may_be_slow);
            let limit = self.options.request_timeout(slow);
            match quiet {
                _ if u128::from(in_flight.ticks - oldest) * TICK.as_millis()
                    > limit.as_millis() =>
                {
                    let timeout = humantime::format_duration(limit);
                    return timed_out(format!("a request went unanswered for {timeout}"));
                }
                _ if quiet == silence / 4
                    && in_flight.sent.values().all(|sent| sent.done.is_some()) =>
                {
                    let probe = Request::new(command::READ, 0, self.export.block);
                    in_flight.push(probe, Bytes::new(), None);
                }
                // A short timeout must not fail a server that is only busy.
                _ if quiet == silence / 2 && (slow || silence < LONGEST_SILENCE) => {
                    pinging = (self.ping)().fuse();
                }
                _ if quiet == silence => return timed_out("the server has gone silent"),
                _ => {}
            }
        }
    }
}

fn may_be_slow(request: &Request) -> bool {
    matches!(request.command, command::FLUSH | command::WRITE_ZEROES)
        || request.flags & flag::FUA != 0
}

/// Counts every byte received as a sign of life, so that a slow link is not taken for a dead one.
struct ActivityReader<'a, R>(R, &'a Lifecycle);

impl<R: AsyncRead + Unpin> AsyncRead for ActivityReader<'_, R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = ready!(Pin::new(&mut self.0).poll_read(cx, buffer));
        self.1.mark_active();
        Poll::Ready(outcome)
    }
}
