//! One connection: commands queue up, and a drain sends them all and checks every reply.
//!
//! It knows the server's position and permission, so it seeks and grants only when it must. Its
//! first failure, but for a refused mount, is final: the commands behind the failed one assumed
//! that it would succeed.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use jbod_protocol::classic::{Block, BlockId, Command, DiskId, Edition, Opcode, Operation, Packet};
use tokio::io::{AsyncReadExt, AsyncWrite};
use tokio_util::codec::Decoder;

use super::block::BlockNumber;
use super::transport::{Transport, silence, wire_error};
use super::{ClassicError, ClassicOptions};
use crate::Error;

const READ_SIZE: usize = 16 << 10;

/// The index of a block among those that the next drain returns.
pub type ReplyIndex = usize;

struct Request {
    /// `None` for a grant or a revoke.
    command: Option<Command>,
    opcode: Opcode,
    len: usize,
    tag: u64,
}

pub struct Connection {
    stream: Box<dyn Transport>,
    server: String,
    edition: Edition,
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
    /// Whether it will then permit writes. Unknown at first: the vendor's outlasts a connection.
    permission: Option<bool>,
    failure: Option<ClassicError>,
    pub cost: u64,
    /// The caller's label for the commands that it queues next.
    pub tag: u64,
}

impl Connection {
    pub fn new(stream: impl Transport, server: String, options: &ClassicOptions) -> Self {
        Self {
            stream: Box::new(stream),
            server,
            edition: options.edition.unwrap_or_default(),
            timeout: options.timeout,
            pipeline: options.pipeline,
            outgoing: BytesMut::new(),
            incoming: BytesMut::new(),
            unanswered: VecDeque::new(),
            sent: 0,
            blocks: Vec::new(),
            blocks_due: 0,
            position: (DiskId::default(), None),
            permission: None,
            failure: None,
            cost: 0,
            tag: 0,
        }
    }

    pub fn edition(&self) -> Edition {
        self.edition
    }

    pub fn check(&self) -> Result<(), ClassicError> {
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// The tag of the command on which the connection failed.
    pub fn failed_tag(&self) -> Option<u64> {
        self.failure.as_ref()?;
        self.unanswered.front().map(|request| request.tag)
    }

    pub fn mount(&mut self) {
        self.queue(Command::Mount, Default::default(), None);
        self.position = (DiskId::default(), Some(BlockId(0)));
    }

    pub fn unmount(&mut self) {
        self.queue(Command::Unmount, Default::default(), None);
    }

    /// Grants or revokes the permission to write, in an edition that has one.
    pub fn set_permission(&mut self, granted: bool) {
        match self.permission.replace(granted) {
            Some(before) if before == granted => {}
            _ if granted => self.queue(Operation::Grant, Default::default(), None),
            _ => self.queue(Operation::Revoke, Default::default(), None),
        }
    }

    pub fn sign(&mut self, disk: DiskId, block: BlockId) {
        self.queue(Command::SignBlock, (disk, block), None);
    }

    pub fn read(&mut self, block: BlockNumber) -> ReplyIndex {
        self.seek_for_transfer(block);
        self.queue(Command::ReadBlock, Default::default(), None);
        self.blocks_due - 1
    }

    pub fn write(&mut self, block: BlockNumber, data: Block) {
        self.set_permission(true);
        self.seek_for_transfer(block);
        self.queue(Command::WriteBlock, Default::default(), Some(data));
    }

    /// Waits for every reply, and returns the blocks in them. If this future is dropped, the next
    /// drain goes on where it stopped.
    pub async fn drain(&mut self) -> Result<Vec<Block>, ClassicError> {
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
    fn seek_for_transfer(&mut self, block: BlockNumber) {
        let (disk, block) = block.place();
        if self.position.0 != disk {
            self.queue(Command::SeekToDisk, (disk, BlockId(0)), None);
            self.position.1 = Some(BlockId(0));
        }
        if self.position.1 != Some(block) {
            self.queue(Command::SeekToBlock, (DiskId::default(), block), None);
        }
        self.position = (disk, block.next());
    }

    /// Queues nothing if the edition lacks the operation.
    fn queue(
        &mut self,
        operation: impl Into<Operation>,
        (disk, block): (DiskId, BlockId),
        data: Option<Block>,
    ) {
        let Some(opcode) = self.edition.opcode(operation, disk, block) else {
            return;
        };
        let (command, before) = (self.edition.fields(opcode).command(), self.outgoing.len());
        let request = Packet {
            block: data,
            ..Packet::request(opcode)
        };
        self.edition.put(&request, &mut self.outgoing);
        self.unanswered.push_back(Request {
            command,
            opcode,
            len: self.outgoing.len() - before,
            tag: self.tag,
        });
        self.blocks_due += usize::from(command.is_some_and(Command::replies_with_block));
        self.cost += command.map_or(0, Command::cost);
    }

    async fn exchange(&mut self) -> Result<(), ClassicError> {
        while !self.unanswered.is_empty() {
            let timeout = self.timeout;
            let transfer = poll_fn(|context| self.poll_transfer(context));
            let transferred = tokio::time::timeout(timeout, transfer).await;
            let transferred = transferred.unwrap_or_else(|_| Err(silence(timeout)));
            transferred.map_err(|cause| wire_error(&self.server, cause.into()))?;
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
        let decoded = self.edition.decode(&mut self.incoming);
        decoded.map_err(|error| wire_error(&self.server, error))
    }

    /// A request that fails stays at the front of the queue, to be blamed.
    fn accept(&mut self, reply: Packet) -> Result<(), ClassicError> {
        let answered = |request: &&Request| request.opcode == reply.opcode;
        let request = self.unanswered.front().filter(answered);
        let Some(&Request { command, len, .. }) = request.filter(|r| r.len <= self.sent) else {
            return Err(self.violation("a reply matches no request".into()).into());
        };
        self.sent -= len;
        let Some(command) = command else {
            // A grant or a revoke fails only if the server is in that state already.
            self.unanswered.pop_front();
            return Ok(());
        };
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
