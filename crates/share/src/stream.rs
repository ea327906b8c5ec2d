//! One session's messages, each delivered once and in order, over one connection after another.
//!
//! Every frame says how many its sender has received. A message is kept until it is so
//! acknowledged, and a new connection goes on from there.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use jbod_extension::{FrameReader, Outbox};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::sleep;

use crate::wire::{self, Header, Violation};

/// Each side sends a frame this often, if only an empty one.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A connection over which not one byte has come for so long is broken.
pub const SILENCE_TIMEOUT: Duration = Duration::from_secs(6);
/// With nothing else to send, so much is acknowledged by an empty frame.
const ACKNOWLEDGE_AFTER: usize = 256 << 10;

/// The two directions of a connection.
pub struct Connection {
    pub reader: FrameReader<Box<dyn AsyncRead + Send + Unpin>>,
    pub writer: Box<dyn AsyncWrite + Send + Unpin>,
    silent_beats: Arc<AtomicU32>,
}

/// A reader that takes note of any progress, so that a slow link can finish a large frame.
struct Watched<R>(R, Arc<AtomicU32>);

impl<R: AsyncRead + Unpin> AsyncRead for Watched<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.0).poll_read(context, buffer);
        if polled.is_ready() {
            self.1.store(0, Relaxed);
        }
        polled
    }
}

impl Connection {
    pub fn new<R, W>((reader, writer): (R, W)) -> Self
    where
        R: AsyncRead + Send + Unpin + 'static,
        W: AsyncWrite + Send + Unpin + 'static,
    {
        let silent_beats = Arc::<AtomicU32>::default();
        let reader = Watched(reader, silent_beats.clone());
        Self {
            silent_beats,
            reader: FrameReader::new(Box::new(reader), BytesMut::new()),
            writer: Box::new(writer),
        }
    }
}

/// Why a connection ended.
#[derive(Debug, thiserror::Error)]
pub enum Broken {
    /// Another connection can go on.
    #[error(transparent)]
    Connection(#[from] io::Error),
    /// The session cannot.
    #[error(transparent)]
    Protocol(#[from] Violation),
}

/// Room that a message takes in the sender's limits until it is acknowledged.
pub type Room = [Option<OwnedSemaphorePermit>; 2];

struct Frame {
    message: Vec<u8>,
    data: Bytes,
    _room: Room,
}

#[derive(Default)]
pub struct Stream {
    state: Mutex<State>,
    has_work: Notify,
}

#[derive(Default)]
struct State {
    unacknowledged: VecDeque<Frame>,
    /// How many of ours the peer has received, and how many this connection has reached.
    acknowledged: u64,
    sent: u64,
    received: u64,
    /// The bytes received since we last said how many frames.
    unreported: usize,
}

impl State {
    fn acknowledge(&mut self, count: u64) -> Result<(), Violation> {
        if !(self.acknowledged..=self.sent).contains(&count) {
            return Err(Violation("it acknowledges what was not sent"));
        }
        self.unacknowledged
            .drain(..(count - self.acknowledged) as usize);
        self.acknowledged = count;
        Ok(())
    }

    fn fill(&mut self, outbox: &mut Outbox) {
        let received = self.received;
        let header = |message: usize, data: usize| Header {
            message: message as u32,
            data: data as u32,
            received,
        };
        let unsent = (self.sent - self.acknowledged) as usize..;
        for frame in self.unacknowledged.range(unsent) {
            let header = header(frame.message.len(), frame.data.len());
            outbox.push_raw(&header.to_bytes(), Bytes::new());
            outbox.push_raw(&frame.message, frame.data.clone());
            self.sent += 1;
        }
        if outbox.is_empty() && self.unreported >= ACKNOWLEDGE_AFTER {
            outbox.push_raw(&header(0, 0).to_bytes(), Bytes::new());
        }
        if !outbox.is_empty() {
            self.unreported = 0;
        }
    }
}

impl Stream {
    pub fn push(&self, message: &impl Serialize) {
        self.push_with(message, Bytes::new(), Room::default());
    }

    pub fn push_with(&self, message: &impl Serialize, data: Bytes, room: Room) {
        let frame = Frame {
            message: wire::encode(message),
            data,
            _room: room,
        };
        self.state.lock().unacknowledged.push_back(frame);
        self.has_work.notify_one();
    }

    /// Final only while no connection [runs](Self::run).
    pub fn received(&self) -> u64 {
        self.state.lock().received
    }

    /// Sends and receives until the connection fails. The peer has `received` so many messages.
    /// Only one may run at a time, and it may be dropped at any point.
    pub async fn run<M: DeserializeOwned>(
        &self,
        connection: Connection,
        received: u64,
        most_message: usize,
        mut deliver: impl FnMut(M, Bytes) -> Result<(), Violation>,
    ) -> Result<Infallible, Broken> {
        let Connection {
            mut reader,
            mut writer,
            silent_beats,
        } = connection;
        {
            let mut state = self.state.lock();
            state.acknowledge(received)?;
            state.sent = received;
        }
        let receiving = async {
            loop {
                let (header, message, data) = read_frame(&mut reader, most_message).await?;
                if self.count(header)? {
                    deliver(wire::decode(&message)?, data)?;
                }
            }
        };
        let sending = async {
            let mut outbox = Outbox::default();
            loop {
                self.state.lock().fill(&mut outbox);
                match outbox.is_empty() {
                    true => self.has_work.notified().await,
                    false => outbox.send(&mut writer).await?,
                }
            }
        };
        let beating = async {
            while HEARTBEAT_INTERVAL * silent_beats.fetch_add(1, Relaxed) < SILENCE_TIMEOUT {
                sleep(HEARTBEAT_INTERVAL).await;
                self.state.lock().unreported = ACKNOWLEDGE_AFTER;
                self.has_work.notify_one();
            }
            Err(io::Error::from(io::ErrorKind::TimedOut).into())
        };
        tokio::select! {
            biased;
            broken = receiving => broken,
            broken = beating => broken,
            broken = sending => broken,
        }
    }

    /// Tells whether the frame has a message.
    fn count(&self, header: Header) -> Result<bool, Violation> {
        let mut state = self.state.lock();
        state.acknowledge(header.received)?;
        state.received += u64::from(header.message > 0);
        state.unreported += (header.message + header.data) as usize;
        if state.unreported >= ACKNOWLEDGE_AFTER {
            self.has_work.notify_one();
        }
        Ok(header.message > 0)
    }
}

async fn read_frame(
    reader: &mut FrameReader<impl AsyncRead + Unpin>,
    most_message: usize,
) -> Result<(Header, Bytes, Bytes), Broken> {
    let header = Header::parse(reader.array().await?, most_message)?;
    let message = reader.bytes(header.message as usize).await?;
    let data = match header.data {
        0 => Bytes::new(),
        len => reader.bytes(len as usize).await?,
    };
    Ok((header, message, data))
}
