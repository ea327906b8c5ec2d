//! The extension on one connection. One task reads requests, drives them all and sends the replies.
//!
//! A read from the page cache is answered without leaving the task, and whatever is ready goes out
//! in one system call. Nothing here waits for a disk, so a heartbeat is always answered at once.
//! A client that is past its window, or does not read, is not read from.

mod execute;
mod observer;

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{Stream, StreamExt};
use jbod_enclosure::Writer;
use jbod_extension::{
    Failure, FrameReader, Header, MAX_PAYLOAD, MAX_TEXT, Outbox, Reason, Request, Window,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::{Sleep, sleep, timeout};

use self::execute::{Done, Effect, execute};
use crate::client::{Client, Fault, Transport};
use crate::counters::UNKNOWN;

/// Replies are sent once this many bytes are ready, or when there is nothing else to do.
const WRITER_BATCH: usize = 128 << 10;
const OBSERVER_BATCH: usize = 16 << 10;

/// A header, and its payload unless that was more than this connection may send.
type Frame = (Header, Option<Bytes>);

struct Session<'a> {
    client: &'a Client,
    writer: Option<Arc<Writer>>,
    /// Whether there is a `writer`, for the half that reads frames.
    is_writer: &'a AtomicBool,
    running: FuturesUnordered<BoxFuture<'a, (Header, usize, Done)>>,
    running_bytes: usize,
    receiving: bool,
    outbox: Outbox,
    /// The rest of a reply whose header is out. No other frame can be sent before it.
    streaming: Option<BoxStream<'a, Result<Bytes, jbod_enclosure::Error>>>,
    sink: Box<dyn AsyncWrite + Send + Unpin>,
    /// Runs while the client takes none of the replies that are waiting.
    stalled: Option<Pin<Box<Sleep>>>,
}

pub(crate) async fn serve(client: &Client, transport: Transport) -> Result<(), Fault> {
    let is_writer = &AtomicBool::new(false);
    let reader = FrameReader::new(transport.source, transport.unread);
    let mut frames = pin!(stream::unfold(reader, |mut reader| async move {
        let frame = next_frame(client, &mut reader, is_writer).await;
        Some((frame.transpose()?, reader))
    }));
    let mut session = Session {
        client,
        writer: None,
        is_writer,
        running: FuturesUnordered::new(),
        running_bytes: 0,
        receiving: true,
        outbox: Outbox::default(),
        streaming: None,
        sink: transport.sink,
        stalled: None,
    };
    poll_fn(|context| session.poll(context, &mut frames)).await
}

async fn next_frame(
    client: &Client,
    reader: &mut FrameReader<impl AsyncRead + Unpin>,
    is_writer: &AtomicBool,
) -> Result<Option<Frame>, Fault> {
    if !reader.begin().await? {
        return Ok(None);
    }
    let rest = async {
        let Some(header) = reader.header().await? else {
            return Ok(None);
        };
        if header.payload_len > MAX_TEXT && !is_writer.load(Relaxed) {
            reader.skip(&header).await?;
            return Ok(Some((header, None)));
        }
        Ok(Some((
            header,
            Some(reader.payload(&header, MAX_PAYLOAD).await?),
        )))
    };
    timeout(client.server.deadline, rest)
        .await
        .map_err(|_| Fault::SlowSender)?
}

impl Session<'_> {
    fn poll(
        &mut self,
        context: &mut Context<'_>,
        frames: &mut (impl Stream<Item = Result<Frame, Fault>> + Unpin),
    ) -> Poll<Result<(), Fault>> {
        loop {
            ready!(self.poll_streaming(context))?;
            while let Poll::Ready(Some((header, weight, done))) =
                self.running.poll_next_unpin(context)
            {
                self.running_bytes -= weight;
                self.finish(&header, done);
                ready!(self.poll_streaming(context))?;
            }
            let (window, batch) = match self.writer {
                Some(_) => (Window::WRITER, WRITER_BATCH),
                None => (Window::OBSERVER, OBSERVER_BATCH),
            };
            if self.outbox.len() >= batch && self.poll_send(context)?.is_pending() {
                return Poll::Pending;
            }
            let has_room =
                self.running.len() <= window.requests && self.running_bytes <= window.bytes;
            if !self.receiving || !has_room {
                break;
            }
            match frames.poll_next_unpin(context)? {
                Poll::Ready(Some(frame)) => self.start(frame),
                Poll::Ready(None) => self.stop_receiving(),
                Poll::Pending => break,
            }
        }
        if self.poll_send(context)?.is_ready() && !self.receiving && self.running.is_empty() {
            return Poll::Ready(Ok(()));
        }
        Poll::Pending
    }

    /// Ready once no reply is sent in part. A piece is read only when the one before it has gone.
    fn poll_streaming(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        while self.streaming.is_some() {
            ready!(self.poll_send(context))?;
            let next = self.streaming.as_mut().map(|s| s.poll_next_unpin(context));
            match ready!(next.unwrap_or(Poll::Ready(None))) {
                // The header has promised success, so a failure can only end the connection.
                Some(piece) => self.outbox.push_raw(&[], piece.map_err(io::Error::other)?),
                None => self.streaming = None,
            }
        }
        Poll::Ready(Ok(()))
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Fault>> {
        let waiting = self.outbox.len();
        let sent = self.outbox.poll_send(context, &mut self.sink)?;
        if sent.is_ready() || self.outbox.len() < waiting {
            self.stalled = None;
        }
        if sent.is_ready() {
            return Poll::Ready(Ok(()));
        }
        let deadline = self.client.server.deadline;
        let stalled = self
            .stalled
            .get_or_insert_with(|| Box::pin(sleep(deadline)));
        stalled
            .as_mut()
            .poll(context)
            .map(|()| Err(Fault::SlowReader))
    }

    /// What was asked is still answered, but the next writer need not wait for that.
    fn stop_receiving(&mut self) {
        self.receiving = false;
        self.writer.iter().for_each(|writer| writer.vacate());
    }

    fn start(&mut self, (header, payload): Frame) {
        let payload =
            payload.ok_or_else(|| Failure::new(Reason::NotWriter, "acquire the disks first"));
        match payload.and_then(|payload| Request::parse(&header, payload)) {
            Ok(request) => {
                let (weight, client, writer) = (request.weight(), self.client, self.writer.clone());
                self.running_bytes += weight;
                self.running.push(Box::pin(async move {
                    (header, weight, execute(client, writer, request).await)
                }));
            }
            Err(failure) => {
                self.client.server.counters.request(UNKNOWN, true);
                self.outbox.push_reply(&header, Err(failure));
            }
        }
    }

    fn finish(&mut self, header: &Header, done: Done) {
        if let Effect::Stream(span) = done.effect {
            self.outbox.push_reply_header(header, span.len as u32);
            self.streaming = Some(observer::pieces(&self.client.server.enclosure, span));
            return;
        }
        self.outbox.push_reply(header, done.outcome);
        self.writer = match done.effect {
            Effect::None | Effect::Stream(_) => return,
            Effect::Granted(writer) => Some(Arc::new(writer)),
            Effect::Released => None,
        };
        self.is_writer.store(self.writer.is_some(), Relaxed);
        self.client.slot.protect(self.writer.is_some());
    }
}
