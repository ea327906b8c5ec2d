//! The task behind a [`Link`](super::link::Link): it sends, receives, and notices silence.
//!
//! A server may carry out requests in any order, so a change is held back while one that overlaps
//! it is in flight, even one whose caller has gone. Flushes go one by one, so that none can
//! overtake the failure of another.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Fuse;
use jbod_protocol::extended::Outbox;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::handshake::Offer;
use super::link::{Fate, Job, Knock, disconnected};
use super::replies::{Outcome, ReplyReader};
use crate::member::Options;
use crate::nbd::wire::{Cookie, Request, command, errno, flag, overdue};

pub const IN_FLIGHT: usize = 128;
/// No more requests are taken while this much is unsent.
const UNSENT: usize = 4 << 20;

/// Time is counted in ticks, so a pause of this process does not count against the server.
const TICK: Duration = Duration::from_millis(250);
const PROBE_AFTER: u64 = 4;
const KNOCK_AFTER: u64 = 8;
const SILENT_AFTER: u64 = 16;

pub struct Driver {
    name: String,
    offer: Offer,
    fate: Arc<Fate>,
    options: Options,
    knock: Knock,
    flight: Mutex<Flight>,
}

#[derive(Default)]
struct Flight {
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

impl Flight {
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
        if may_be_slow(&sent.request) && self.ticks - sent.tick > PROBE_AFTER {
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
    pub fn new(
        name: String,
        offer: Offer,
        fate: Arc<Fate>,
        options: Options,
        knock: Knock,
    ) -> Self {
        Self {
            name,
            offer,
            fate,
            options,
            knock,
            flight: Mutex::default(),
        }
    }

    pub async fn run(
        self,
        mut source: impl AsyncRead + Unpin,
        mut sink: impl AsyncWrite + Unpin,
        mut queue: mpsc::Receiver<Job>,
    ) {
        let _gone = self.fate.gone.clone().drop_guard();
        let mut next = None;
        let fault = tokio::select! {
            biased;
            () = self.fate.cut.cancelled() => None,
            Err(fault) = self.receive(&mut source) => Some(fault),
            fault = self.watch() => Some(fault),
            // Last, so that it sees the room and the probes that the others have just made.
            Err(fault) = poll_fn(|cx| self.poll_send(cx, &mut sink, &mut queue, &mut next)) => {
                Some(fault)
            }
        };
        if let Some(fault) = fault {
            self.fate.end(disconnected(&self.name, fault));
        }
        let flight = self.flight.into_inner();
        let unanswered = flight.requests().any(Request::is_change);
        let between_requests = flight.outbox.is_empty();
        // This fails every call.
        drop((flight, queue, next));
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
        sink: &mut (impl AsyncWrite + Unpin),
        queue: &mut mpsc::Receiver<Job>,
        next: &mut Option<Job>,
    ) -> Poll<io::Result<()>> {
        let flight = &mut *self.flight.lock();
        loop {
            while let Some(job) = next.take().or_else(|| match queue.poll_recv(cx) {
                Poll::Ready(job) => job,
                Poll::Pending => None,
            }) {
                if job.done.is_closed() {
                    continue;
                }
                if !flight.admits(&job.request) {
                    *next = Some(job);
                    break;
                }
                flight.push(job.request, job.payload, Some(job.done));
            }
            let unsent = flight.outbox.len();
            let progress = flight.outbox.poll_send(cx, sink)?;
            // A socket that was full and takes more has been read from.
            if flight.backed_up && flight.outbox.len() < unsent {
                self.fate.stir();
            }
            flight.backed_up = progress.is_pending();
            if flight.backed_up || unsent == 0 || next.is_none() {
                return Poll::Pending;
            }
        }
    }

    async fn receive(&self, source: impl AsyncRead + Unpin) -> io::Result<()> {
        let mut replies = ReplyReader::new(Noticed(source, &self.fate), self.offer);
        let asked = |cookie| Some(self.flight.lock().sent.get(&cookie)?.request);
        loop {
            let (cookie, outcome) = replies.next(asked).await?;
            if matches!(&outcome, Err(refusal) if refusal.errno == errno::ESHUTDOWN) {
                return Err(io::Error::other("the server is shutting down"));
            }
            let sent = self.flight.lock().finish(cookie);
            if let Some(Sent {
                request,
                done: Some(done),
                ..
            }) = sent
            {
                if outcome.is_err() && request.command == command::FLUSH {
                    self.fate.flush_failed.store(true, Ordering::Relaxed);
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
        let (mut quiet, mut knocking) = (0, Fuse::terminated());
        loop {
            tokio::select! {
                _ = ticker.tick() => {}
                true = &mut knocking => {
                    quiet = PROBE_AFTER.min(quiet);
                    continue;
                }
            }
            let mut flight = self.flight.lock();
            flight.ticks += 1;
            let stirred = self.fate.stirred.swap(false, Ordering::Relaxed);
            let Some(oldest) = flight.sent.values().map(|sent| sent.tick).min() else {
                quiet = 0;
                continue;
            };
            quiet = if stirred { 0 } else { quiet + 1 };
            let patience = self.options.patience(flight.requests().any(may_be_slow));
            match quiet {
                _ if u128::from(flight.ticks - oldest) * TICK.as_millis()
                    > patience.as_millis() =>
                {
                    let timeout = humantime::format_duration(patience);
                    return overdue(format!("a request went unanswered for {timeout}"));
                }
                PROBE_AFTER if flight.sent.values().all(|sent| sent.done.is_some()) => {
                    let probe = Request::new(command::READ, 0, self.offer.block);
                    flight.push(probe, Bytes::new(), None);
                }
                KNOCK_AFTER if flight.requests().any(may_be_slow) => {
                    knocking = (self.knock)().fuse();
                }
                SILENT_AFTER => return overdue("the server has been silent for 4 s"),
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
struct Noticed<'a, R>(R, &'a Fate);

impl<R: AsyncRead + Unpin> AsyncRead for Noticed<'_, R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let outcome = ready!(Pin::new(&mut self.0).poll_read(cx, buffer));
        self.1.stir();
        Poll::Ready(outcome)
    }
}
