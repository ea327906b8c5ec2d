//! Links that are slow, stall and break, and processes that stand still.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::client::{Dial, DialError};
use crate::stream::Connection;

const BUFFER: usize = 1 << 20;

/// Stops what it governs, as SIGSTOP does.
#[derive(Clone, Default)]
pub struct Freezer(Arc<Mutex<Option<Instant>>>);

impl Freezer {
    pub fn freeze(&self, time: Duration) {
        let mut until = self.0.lock();
        *until = (*until).max(Some(Instant::now() + time));
    }

    pub async fn govern<T>(self, work: impl Future<Output = T>) -> T {
        let (mut work, mut thaw) = (pin!(work), pin!(None));
        poll_fn(|context| {
            if let Some(until) = self.0.lock().filter(|&it| it > Instant::now()) {
                thaw.set(Some(sleep_until(until)));
                ready!(thaw.as_mut().as_pin_mut().unwrap().poll(context));
            }
            Poll::Ready(ready!(work.as_mut().poll(context)))
        })
        .await
    }
}

pub type Acceptor = Arc<Mutex<Option<Box<dyn Fn(Connection) + Send + Sync>>>>;

/// One client's way to whichever owner is listening.
pub struct Link {
    acceptor: Acceptor,
    /// Each way.
    delay: Duration,
    /// While it is frozen, nothing gets through.
    pub wire: Freezer,
    /// While set, new connections take this long for each 4 KiB.
    pub slowness: Mutex<Duration>,
    connections: Mutex<CancellationToken>,
}

impl Link {
    pub fn new(acceptor: &Acceptor, delay: Duration) -> Arc<Self> {
        Arc::new(Self {
            acceptor: acceptor.clone(),
            delay,
            wire: Freezer::default(),
            slowness: Mutex::default(),
            connections: Mutex::default(),
        })
    }

    /// Breaks the connections, and loses what is on its way.
    pub fn cut(&self) {
        std::mem::take(&mut *self.connections.lock()).cancel();
    }

    /// The two ends of one direction.
    fn pipe(&self) -> (DuplexStream, DuplexStream) {
        let ((writer, mut from), (mut to, reader)) = (duplex(BUFFER), duplex(BUFFER));
        let ((sender, mut packets), delay) = (mpsc::channel(64), self.delay);
        let sending = async move {
            loop {
                let mut packet = Vec::with_capacity(4096);
                while packet.len() < BUFFER && packet.len() == packet.capacity()
                    || packet.is_empty()
                {
                    let reading = from.read_buf(&mut packet);
                    match futures_util::future::poll_immediate(reading).await {
                        Some(Ok(1..)) => {}
                        _ if !packet.is_empty() => break,
                        _ if from.read_buf(&mut packet).await.ok()? == 0 => return None::<()>,
                        _ => {}
                    }
                }
                sender.send((Instant::now() + delay, packet)).await.ok()?;
            }
        };
        let slowness = *self.slowness.lock();
        let arriving = async move {
            while let Some((due, packet)) = packets.recv().await {
                if due > Instant::now() {
                    sleep_until(due).await;
                }
                for piece in packet.chunks(if slowness.is_zero() { usize::MAX } else { 4096 }) {
                    to.write_all(piece).await.ok()?;
                    if !slowness.is_zero() {
                        tokio::time::sleep(slowness).await;
                    }
                }
            }
            Some(())
        };
        let relay = self
            .wire
            .clone()
            .govern(async { tokio::join!(biased; sending, arriving) });
        tokio::spawn(
            self.connections
                .lock()
                .clone()
                .run_until_cancelled_owned(relay),
        );
        (writer, reader)
    }
}

#[async_trait]
impl Dial for Link {
    async fn dial(&self) -> Result<Connection, DialError> {
        let acceptor = self.acceptor.lock();
        let accept = acceptor
            .as_ref()
            .ok_or(io::Error::from(ErrorKind::ConnectionRefused))?;
        let ((our_writer, their_reader), (their_writer, our_reader)) = (self.pipe(), self.pipe());
        accept(Connection::new((their_reader, their_writer)));
        Ok(Connection::new((our_reader, our_writer)))
    }
}
