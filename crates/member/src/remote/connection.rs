//! One connection in the extension: many requests in flight, each answered or failed in time.
//!
//! A caller sends its own request, unless so many are in flight that batching pays. One task reads
//! replies, sends what is left, and watches for silence. Callers stay inside the protocol's window,
//! so the server always reads our heartbeats, however slow its disk is.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::BytesMut;
use jbod_device::{Address, Error, Extent, Result};
use jbod_extension::{
    Failure, FrameReader, Greeting, MAX_PAYLOAD, Outbox, Reason, Reply, Request, Tag, Window,
};
use jbod_net::WireError;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio::time::{MissedTickBehavior, interval};
use tokio_util::sync::CancellationToken;

use super::activity::ActivityReader;
use super::open::{Halves, hung_up};
use crate::{Member, Options, Role, timed_out};

const HEARTBEAT_EVERY: Duration = Duration::from_millis(500);
/// With more requests than this in flight, the connection's task sends them in batches.
const SEND_AT_ONCE: usize = 4;
/// No request has this tag.
const HEARTBEAT: Tag = Tag(0);

/// Dropping it closes the connection.
pub(super) struct Connection(Arc<Shared>);

struct Shared {
    name: String,
    options: Options,
    /// The window, in bytes. Every request takes at least its share, which bounds their number too.
    window: Arc<Semaphore>,
    least_weight: usize,
    calls: Mutex<Calls>,
    /// `None` once the connection has ended.
    sender: Mutex<Option<Sender>>,
    heard: AtomicBool,
    ended: CancellationToken,
}

#[derive(Default)]
struct Calls {
    waiting: FxHashMap<Tag, Waiting>,
    last_tag: u32,
    /// Counts ticks and not time, so that a pause of this process is not held against the server.
    clock: Duration,
    awaits_heartbeat: bool,
    failure: Option<Error>,
}

struct Waiting {
    reply: oneshot::Sender<Result<Reply>>,
    sent: Duration,
    timeout: Duration,
    /// Held until the reply, even if the caller has gone.
    _window: OwnedSemaphorePermit,
}

struct Sender {
    outbox: Outbox,
    sink: Box<dyn AsyncWrite + Send + Unpin>,
    /// The connection's task, which takes over whatever a caller cannot send at once.
    task: Waker,
    blocked: bool,
}

impl Connection {
    pub(super) fn start(member: &Member, halves: Halves, greeting: &Greeting) -> Self {
        let window = match member.options.role {
            Role::Writer => Window::WRITER,
            Role::Observer => Window::OBSERVER,
        };
        let (outbox, task) = (Outbox::default(), Waker::noop().clone());
        let shared = Arc::new(Shared {
            name: member.name.clone(),
            options: member.options.clone(),
            window: Arc::new(Semaphore::new(window.bytes)),
            least_weight: window.bytes / window.requests,
            calls: Mutex::default(),
            sender: Mutex::new(Some(Sender {
                outbox,
                sink: halves.sink,
                task,
                blocked: false,
            })),
            heard: AtomicBool::new(true),
            ended: CancellationToken::new(),
        });
        let tick = (greeting.lease / 4).clamp(HEARTBEAT_EVERY / 10, HEARTBEAT_EVERY);
        tokio::spawn(shared.clone().drive(halves.source, tick));
        Self(shared)
    }

    pub(super) fn name(&self) -> &str {
        &self.0.name
    }

    /// Fails if the connection has ended.
    pub(super) fn check(&self) -> Result<()> {
        self.0.calls.lock().failure.clone().map_or(Ok(()), Err)
    }

    pub(super) async fn call(&self, request: Request) -> Result<Reply> {
        let shared = &*self.0;
        let weight = request.weight().max(shared.least_weight) as u32;
        let window = shared.window.clone().acquire_many_owned(weight).await;
        let _window = window.expect("the window is never closed");
        let syncs = !matches!(
            request,
            Request::Read(_) | Request::Write { .. } | Request::Status
        );
        let (timeout, (reply, outcome)) =
            (shared.options.request_timeout(syncs), oneshot::channel());
        let (tag, in_flight) = {
            let mut calls = shared.calls.lock();
            calls.failure.clone().map_or(Ok(()), Err)?;
            let (tag, sent) = (calls.free_tag(), calls.clock);
            calls.waiting.insert(
                tag,
                Waiting {
                    reply,
                    sent,
                    timeout,
                    _window,
                },
            );
            (tag, calls.waiting.len())
        };
        shared.send(tag, &request, in_flight <= SEND_AT_ONCE);
        outcome
            .await
            .unwrap_or_else(|_| Err(shared.lost(hung_up())))
    }

    /// Ends the connection because the server has broken the protocol.
    pub(super) fn violation(&self, violation: &str) -> Error {
        self.0.end(self.0.violation(violation))
    }

    pub(super) fn close(&self) {
        self.0.end(Error::Closed {
            device: self.0.name.clone(),
        });
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

impl Calls {
    fn free_tag(&mut self) -> Tag {
        loop {
            self.last_tag = self.last_tag.wrapping_add(1);
            let tag = Tag(self.last_tag);
            if tag != HEARTBEAT && !self.waiting.contains_key(&tag) {
                return tag;
            }
        }
    }
}

impl Sender {
    fn send(&mut self, heard: &AtomicBool) -> io::Result<()> {
        let waiting = self.outbox.len();
        let sent = self
            .outbox
            .poll_send(&mut Context::from_waker(&self.task), &mut self.sink)?;
        if self.blocked && self.outbox.len() < waiting {
            // Room in a full socket shows that the server takes bytes, on a slow link too.
            heard.store(true, Relaxed);
        }
        self.blocked = sent.is_pending();
        Ok(())
    }
}

impl Shared {
    fn send(&self, tag: Tag, request: &Request, at_once: bool) {
        let mut guard = self.sender.lock();
        let Some(sender) = &mut *guard else { return };
        sender.outbox.push_request(tag, request);
        if sender.blocked {
            return;
        }
        if !at_once {
            return sender.task.wake_by_ref();
        }
        if let Err(cause) = sender.send(&self.heard) {
            drop(guard);
            self.end(self.lost(cause));
        }
    }

    async fn drive(self: Arc<Self>, source: impl AsyncRead + Unpin, tick: Duration) {
        let frames = FrameReader::new(
            ActivityReader {
                source,
                heard: &self.heard,
            },
            BytesMut::new(),
        );
        let send = poll_fn(|context| {
            let mut sender = self.sender.lock();
            let Some(sender) = &mut *sender else {
                return Poll::Pending;
            };
            sender.task.clone_from(context.waker());
            sender
                .send(&self.heard)
                .err()
                .map_or(Poll::Pending, Poll::Ready)
        });
        let failure = tokio::select! {
            biased;
            cause = send => self.lost(cause),
            failure = self.watch(tick) => failure,
            () = self.ended.cancelled() => return,
            Err(failure) = self.receive(frames) => failure,
        };
        self.end(failure);
    }

    async fn receive(&self, mut frames: FrameReader<impl AsyncRead + Unpin>) -> Result<()> {
        let broken = |error| match error {
            // TLS has a long way of saying this.
            WireError::Io(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                self.lost(hung_up())
            }
            WireError::Io(cause) => self.lost(cause),
            other => self.violation(&other.to_string()),
        };
        loop {
            let header = frames
                .header()
                .await
                .map_err(broken)?
                .ok_or_else(|| self.lost(hung_up()))?;
            let payload = frames.payload(&header, MAX_PAYLOAD).await.map_err(broken)?;
            let outcome = Reply::parse(&header, payload).map_err(|failure| self.translate(failure));
            if let Err(failure @ (Error::Fenced { .. } | Error::Disconnected { .. })) = outcome {
                return Err(failure);
            }
            let mut calls = self.calls.lock();
            if header.tag == HEARTBEAT {
                calls.awaits_heartbeat = false;
                continue;
            }
            let waiting = calls.waiting.remove(&header.tag);
            drop(calls);
            let waiting =
                waiting.ok_or_else(|| self.violation("it answered what was not asked"))?;
            let _ = waiting.reply.send(outcome);
        }
    }

    async fn watch(&self, tick: Duration) -> Error {
        let (mut ticks, mut silence) = (interval(tick), Duration::ZERO);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        ticks.reset();
        loop {
            ticks.tick().await;
            silence = if self.heard.swap(false, Relaxed) {
                Duration::ZERO
            } else {
                silence + tick
            };
            if silence >= self.options.silence_timeout() {
                return timed_out(&self.name, "the server has gone silent".into());
            }
            let mut calls = self.calls.lock();
            calls.clock += tick;
            let overdue = |call: &&Waiting| calls.clock - call.sent > call.timeout;
            if let Some(call) = calls.waiting.values().find(overdue) {
                let seconds = call.timeout.as_secs();
                return timed_out(
                    &self.name,
                    format!("its disk did not answer in {seconds} s"),
                );
            }
            if !std::mem::replace(&mut calls.awaits_heartbeat, true) {
                drop(calls);
                self.send(HEARTBEAT, &Request::Heartbeat, true);
            }
        }
    }

    /// Fails every call, now and later, with the first failure, which it returns.
    fn end(&self, failure: Error) -> Error {
        let mut calls = self.calls.lock();
        let failure = calls.failure.get_or_insert(failure).clone();
        let waiting = std::mem::take(&mut calls.waiting);
        drop(calls);
        *self.sender.lock() = None;
        self.ended.cancel();
        for call in waiting.into_values() {
            let _ = call.reply.send(Err(failure.clone()));
        }
        failure
    }

    fn lost(&self, cause: io::Error) -> Error {
        Error::Disconnected {
            device: self.name.clone(),
            cause: Arc::new(cause),
        }
    }

    fn violation(&self, violation: &str) -> Error {
        Error::Protocol {
            device: self.name.clone(),
            violation: violation.into(),
        }
    }

    fn translate(
        &self,
        Failure {
            reason,
            span,
            detail,
        }: Failure,
    ) -> Error {
        let device = self.name.clone();
        match reason {
            Reason::Damaged => Error::Damaged {
                device,
                extent: Extent::new(Address(span.address), span.len),
            },
            Reason::NoSpace => Error::NoSpace { device },
            Reason::Busy => Error::Busy {
                device,
                holder: detail,
            },
            Reason::Fenced => Error::Fenced { device },
            Reason::NotWriter => self.lost(io::Error::other(detail)),
            Reason::Io => Error::Io {
                device,
                cause: Arc::new(io::Error::other(detail)),
            },
            _ => self.violation(&format!("the server refused a request: {detail}")),
        }
    }
}
