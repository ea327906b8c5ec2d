//! A connection's replies, from their encoding until they are sent. Each keeps its permit so long,
//! which is what slows a client that does not read.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll};

use bytes::{BufMut, Bytes};
use jbod_device::Address;
use jbod_extension::Outbox;
use parking_lot::Mutex;
use tokio::io::AsyncWrite;
use tokio::sync::oneshot;

use super::memory::Permit;
use crate::wire::{Cookie, chunk, chunk_head, simple_reply};

/// Why a request failed.
#[derive(Debug, Clone)]
pub struct Refusal {
    pub errno: u32,
    pub message: String,
}

/// The bytes that go before a payload.
pub struct Head {
    bytes: [u8; 28],
    len: usize,
}

impl Head {
    fn of(parts: &[&[u8]]) -> Self {
        let mut bytes = [0; 28];
        let mut out = &mut bytes[..];
        parts.iter().for_each(|part| out.put_slice(part));
        let len = parts.iter().map(|part| part.len()).sum();
        Self { bytes, len }
    }
}

/// A reply, or a part of one.
pub struct Reply(Head, Bytes);

impl Reply {
    /// A simple reply of success.
    pub fn simple(cookie: Cookie, data: Bytes) -> Self {
        Self(Head::of(&[&simple_reply(cookie, 0)]), data)
    }

    /// More data of a simple reply.
    pub fn continuation(data: Bytes) -> Self {
        Self(Head::of(&[]), data)
    }

    pub fn data_chunk(cookie: Cookie, at: Address, data: Bytes, last: bool) -> Self {
        let head = chunk_head(cookie, chunk::DATA, last, 8 + data.len());
        Self(Head::of(&[&head, &at.0.to_be_bytes()]), data)
    }

    pub fn last_chunk(cookie: Cookie, kind: u16, payload: Vec<u8>) -> Self {
        let head = chunk_head(cookie, kind, true, payload.len());
        Self(Head::of(&[&head]), payload.into())
    }

    pub fn refusal(cookie: Cookie, refusal: &Refusal, structured: bool) -> Self {
        if !structured {
            let head = simple_reply(cookie, refusal.errno);
            return Self(Head::of(&[&head]), Bytes::new());
        }
        let message = jbod_net::printable(refusal.message.as_bytes());
        let mut payload = Vec::new();
        payload.put_u32(refusal.errno);
        payload.put_u16(message.len() as u16);
        payload.put_slice(message.as_bytes());
        Self::last_chunk(cookie, chunk::ERROR, payload)
    }
}

/// What is dropped once a reply has been sent.
#[expect(dead_code, reason = "they act by being dropped")]
enum Held {
    Permit(Permit),
    Signal(oneshot::Sender<()>),
}

#[derive(Default)]
pub struct Replies(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    outbox: Outbox,
    /// All the bytes ever queued.
    queued: u64,
    /// Each with the count of bytes that ends its reply.
    held: VecDeque<(u64, Held)>,
    /// Why nothing more is sent.
    broken: Option<io::Error>,
}

impl Replies {
    /// Queues the end of a reply.
    pub fn push(&self, reply: Reply, permit: Permit) {
        self.queue(reply, Held::Permit(permit));
    }

    /// Queues a part of a reply and waits until it has gone. `false` if the connection is broken.
    pub async fn send(&self, part: Reply) -> bool {
        let (signal, sent) = oneshot::channel();
        self.queue(part, Held::Signal(signal));
        let _ = sent.await;
        !self.is_broken()
    }

    fn queue(&self, Reply(head, payload): Reply, held: Held) {
        let queue = &mut *self.0.lock();
        if queue.broken.is_none() {
            queue.queued += (head.len + payload.len()) as u64;
            queue.outbox.push_raw(&head.bytes[..head.len], payload);
            queue.held.push_back((queue.queued, held));
        }
    }

    /// A count that grows with every byte queued.
    pub fn queued(&self) -> u64 {
        self.0.lock().queued
    }

    /// Ready once nothing is left to send.
    pub fn poll_send(
        &self,
        cx: &mut Context<'_>,
        sink: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<()> {
        let mut queue = self.0.lock();
        if queue.broken.is_some() {
            return Poll::Ready(());
        }
        let progress = queue.outbox.poll_send(cx, sink);
        let sent = queue.queued - queue.outbox.len() as u64;
        while queue.held.pop_front_if(|(end, _)| *end <= sent).is_some() {}
        drop(queue);
        progress.map(|outcome| outcome.unwrap_or_else(|error| self.give_up(error)))
    }

    /// Drops what is queued, and all that will be.
    pub fn give_up(&self, why: io::Error) {
        let mut queue = self.0.lock();
        queue.outbox = Outbox::default();
        queue.held.clear();
        queue.broken.get_or_insert(why);
    }

    pub fn is_broken(&self) -> bool {
        self.0.lock().broken.is_some()
    }

    pub fn take_fault(&self) -> Option<io::Error> {
        self.0.lock().broken.take()
    }
}
