//! One connection: commands queue up, and a settle sends them all and checks every reply.
//!
//! The link knows the server's position, so it seeks only when it must. Its first failure, but for
//! a refused mount, is final: the commands behind the failed one assumed that it would succeed.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use jbod_protocol::classic::{Block, BlockId, Codec, Command, DiskId, Opcode, Packet};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio_util::codec::Decoder;

use super::block::BlockNumber;
use super::transport::Transport;
use super::{ClassicError, ClassicOptions};
use crate::Error;

const READ_SIZE: usize = 16 << 10;

/// The index of a block among those that the next settle returns.
pub type ReplyIndex = usize;

struct Request {
    command: Command,
    opcode: Opcode,
    len: usize,
    tag: u64,
}

pub struct Link {
    stream: Box<dyn Transport>,
    server: String,
    timeout: Duration,
    pipeline: bool,
    outgoing: BytesMut,
    incoming: BytesMut,
    unanswered: VecDeque<Request>,
    /// How many bytes of the unanswered requests have been sent.
    sent: usize,
    blocks: Vec<Block>,
    blocks_due: usize,
    /// Where the server will be after the queued commands. No block means past the disk's end.
    position: (DiskId, Option<BlockId>),
    failure: Option<ClassicError>,
    pub cost: u64,
    /// The caller's label for the commands that it queues next.
    pub tag: u64,
}

impl Link {
    pub fn new(stream: impl Transport, server: String, options: &ClassicOptions) -> Self {
        Self {
            stream: Box::new(stream),
            server,
            timeout: options.timeout,
            pipeline: options.pipeline,
            outgoing: BytesMut::new(),
            incoming: BytesMut::new(),
            unanswered: VecDeque::new(),
            sent: 0,
            blocks: Vec::new(),
            blocks_due: 0,
            position: (DiskId::default(), None),
            failure: None,
            cost: 0,
            tag: 0,
        }
    }

    pub fn check(&self) -> Result<(), ClassicError> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// The tag of the command on which the link failed.
    pub fn culprit(&self) -> Option<u64> {
        self.failure.as_ref()?;
        self.unanswered.front().map(|request| request.tag)
    }

    pub fn mount(&mut self) {
        self.queue(Command::Mount, Packet::request(Command::Mount));
        self.position = (DiskId::default(), Some(BlockId(0)));
    }

    pub fn unmount(&mut self) {
        self.queue(Command::Unmount, Packet::request(Command::Unmount));
    }

    pub fn sign(&mut self, disk: DiskId, block: BlockId) {
        let opcode = Opcode::new(Command::SignBlock, disk, block);
        self.queue(Command::SignBlock, Packet::request(opcode));
    }

    pub fn read(&mut self, block: BlockNumber) -> ReplyIndex {
        self.pass_over(block);
        self.queue(Command::ReadBlock, Packet::request(Command::ReadBlock));
        self.blocks_due - 1
    }

    pub fn write(&mut self, block: BlockNumber, data: Block) {
        self.pass_over(block);
        self.queue(Command::WriteBlock, Packet::write(data));
    }

    /// Waits for every reply, and returns the blocks in them. If this future is dropped, the next
    /// settle goes on where it stopped.
    pub async fn settle(&mut self) -> Result<Vec<Block>, ClassicError> {
        self.check()?;
        if let Err(error) = self.exchange().await {
            match error {
                ClassicError::Refused {
                    command: Command::Mount,
                    ..
                } => {
                    self.unanswered.pop_front();
                }
                _ => self.failure = Some(error.clone()),
            }
            return Err(error);
        }
        self.blocks_due = 0;
        Ok(std::mem::take(&mut self.blocks))
    }

    /// Queues the seeks to `block`, for a command that then moves on to the next.
    fn pass_over(&mut self, block: BlockNumber) {
        let (disk, block) = block.place();
        if self.position.0 != disk {
            let seek = Packet::request(Opcode::seek_to_disk(disk));
            self.queue(Command::SeekToDisk, seek);
            self.position.1 = Some(BlockId(0));
        }
        if self.position.1 != Some(block) {
            let seek = Packet::request(Opcode::seek_to_block(block));
            self.queue(Command::SeekToBlock, seek);
        }
        self.position = (disk, block.next());
    }

    fn queue(&mut self, command: Command, packet: Packet) {
        let before = self.outgoing.len();
        packet.put(&mut self.outgoing);
        self.unanswered.push_back(Request {
            command,
            opcode: packet.opcode,
            len: self.outgoing.len() - before,
            tag: self.tag,
        });
        self.blocks_due += usize::from(command.replies_with_block());
        self.cost += command.cost();
    }

    async fn exchange(&mut self) -> Result<(), ClassicError> {
        while !self.unanswered.is_empty() {
            let timeout = self.timeout;
            let transfer = poll_fn(|context| self.poll_transfer(context));
            let transferred = tokio::time::timeout(timeout, transfer).await;
            let transferred = transferred.unwrap_or_else(|_| {
                let silence = format!("no answer in {}", humantime::format_duration(timeout));
                Err(io::Error::new(io::ErrorKind::TimedOut, silence))
            });
            transferred.map_err(|cause| Error::Disconnected {
                device: self.server.clone(),
                cause: Arc::new(cause),
            })?;
            while let Some(reply) = self.decode()? {
                self.accept(reply)?;
            }
            if self.sent > 0 {
                self.stream.acknowledge();
            }
        }
        Ok(())
    }

    /// Sends what it can, and is ready once some bytes have arrived. Doing both at once keeps a
    /// long batch from filling the buffers of both directions.
    fn poll_transfer(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let sending = self.poll_send(context);
        // Replies that came before the connection broke still tell which commands succeeded.
        self.incoming.reserve(READ_SIZE);
        let receiving = pin!(self.stream.read_buf(&mut self.incoming)).poll(context);
        match (receiving?, sending) {
            (Poll::Ready(0), _) => {
                let closed = io::Error::new(io::ErrorKind::UnexpectedEof, "the server closed it");
                Poll::Ready(Err(closed))
            }
            (Poll::Ready(_), _) => Poll::Ready(Ok(())),
            (Poll::Pending, Poll::Ready(Err(error))) => Poll::Ready(Err(error)),
            (Poll::Pending, _) => Poll::Pending,
        }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            let allowed = match self.unanswered.front() {
                Some(first) if !self.pipeline => first.len - self.sent,
                _ => self.outgoing.len(),
            };
            let stream = Pin::new(&mut self.stream);
            if allowed == 0 {
                return stream.poll_flush(context);
            }
            let written = ready!(stream.poll_write(context, &self.outgoing[..allowed]))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.outgoing.advance(written);
            self.sent += written;
        }
    }

    fn decode(&mut self) -> Result<Option<Packet>, Error> {
        let decoded = Codec.decode(&mut self.incoming);
        decoded.map_err(|error| self.violation(error.to_string()))
    }

    /// A request that fails stays at the front of the queue, to be blamed.
    fn accept(&mut self, reply: Packet) -> Result<(), ClassicError> {
        let answered = |request: &&Request| request.opcode == reply.opcode;
        let request = self.unanswered.front().filter(answered);
        let Some(&Request { command, len, .. }) = request.filter(|r| r.len <= self.sent) else {
            return Err(self.violation("a reply matches no request".into()).into());
        };
        self.sent -= len;
        if reply.failed {
            let server = self.server.clone();
            return Err(ClassicError::Refused { server, command });
        }
        if command.replies_with_block() {
            let missing = || self.violation(format!("the reply to {command} has no block"));
            self.blocks.push(reply.block.ok_or_else(missing)?);
        }
        self.unanswered.pop_front();
        Ok(())
    }

    fn violation(&self, violation: String) -> Error {
        let device = self.server.clone();
        Error::Protocol { device, violation }
    }
}
