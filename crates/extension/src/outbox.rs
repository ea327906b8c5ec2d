//! Frames waiting to be sent. Many go in one system call, and large payloads are not copied.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use jbod_net::printable;
use jbod_protocol::classic::Opcode;
use tokio::io::AsyncWrite;

use super::{Failure, Header, Reply, Request, Span, Tag};

/// Below this, copying a payload costs less than another entry in a vectored write.
const COPY_BELOW: usize = 2048;
const SLICES_PER_WRITE: usize = 128;

/// A queue of frames. It has no bound of its own: its owner watches [`len`](Self::len).
#[derive(Debug, Default)]
pub struct Outbox {
    chunks: VecDeque<Bytes>,
    /// What comes after `chunks`, still open to appends.
    tail: BytesMut,
    len: usize,
}

impl Outbox {
    /// The bytes not yet sent.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether everything has been sent.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Queues a request.
    pub fn push_request(&mut self, tag: Tag, request: &Request) {
        let (opcode, span, payload) = request.parts();
        self.push(opcode, 0, tag, span, payload);
    }

    /// Queues the answer to the request that had the header `request`.
    pub fn push_reply(&mut self, request: &Header, outcome: Result<Reply, Failure>) {
        let (status, span, payload) = match outcome {
            Ok(reply) => (0, reply.span, reply.payload),
            Err(Failure {
                reason,
                span,
                detail,
            }) => (reason as u16, span, printable(detail.as_bytes()).into()),
        };
        self.push(request.opcode, status, request.tag, span, payload);
    }

    /// Queues the start of a successful answer. Its `len` bytes of payload must follow, through
    /// [`push_raw`](Self::push_raw), before any other frame.
    pub fn push_reply_header(&mut self, request: &Header, len: u32) {
        let header = Header {
            status: 0,
            payload_len: len,
            span: Span::default(),
            ..*request
        };
        self.push_raw(&header.to_bytes(), Bytes::new());
    }

    fn push(&mut self, opcode: Opcode, status: u16, tag: Tag, span: Span, payload: Bytes) {
        let payload_len = payload.len().try_into().unwrap_or(u32::MAX);
        let header = Header {
            opcode,
            status,
            tag,
            payload_len,
            span,
        }
        .to_bytes();
        self.push_raw(&header, payload);
    }

    /// Queues `head` and then `payload` as they are, for a protocol with frames of its own.
    pub fn push_raw(&mut self, head: &[u8], payload: Bytes) {
        self.len += head.len() + payload.len();
        self.tail.extend_from_slice(head);
        if payload.len() < COPY_BELOW {
            self.tail.extend_from_slice(&payload);
        } else {
            self.chunks.extend([self.tail.split().freeze(), payload]);
        }
    }

    /// Sends all that is queued. If the future is dropped, the rest stays queued.
    pub async fn send(&mut self, sink: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        poll_fn(|context| self.poll_send(context, sink)).await
    }

    /// Sends as much as `sink` takes now, and is ready once that is everything.
    pub fn poll_send(
        &mut self,
        context: &mut Context<'_>,
        sink: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while !self.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
            let queued = self
                .chunks
                .iter()
                .map(|chunk| &chunk[..])
                .chain([&self.tail[..]]);
            let filled = slices
                .iter_mut()
                .zip(queued)
                .map(|(to, from)| *to = IoSlice::new(from));
            let count = filled.count();
            match ready!(Pin::new(&mut *sink).poll_write_vectored(context, &slices[..count]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                sent => self.advance(sent),
            }
        }
        Pin::new(sink).poll_flush(context)
    }

    fn advance(&mut self, mut sent: usize) {
        self.len -= sent;
        while let Some(chunk) = self.chunks.front_mut() {
            if sent < chunk.len() {
                return chunk.advance(sent);
            }
            sent -= chunk.len();
            self.chunks.pop_front();
        }
        self.tail.advance(sent);
    }
}
