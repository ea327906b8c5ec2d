//! One connection to a server, with many requests in flight. From its first fault on, every call
//! fails.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::Stream;
use super::driver::{Driver, IN_FLIGHT};
use super::handshake::Offer;
use super::replies::{Outcome, Refusal};
use crate::member::Options;
use crate::nbd::wire::{Request, errno};
use crate::{Error, Result};

/// Finds out, on another connection, whether the server still greets.
pub type Knock = Box<dyn Fn() -> BoxFuture<'static, bool> + Send + Sync>;

pub struct Job {
    pub request: Request,
    pub payload: Bytes,
    pub done: oneshot::Sender<Outcome>,
}

/// A connection's way from working to gone, which outlives its [`Link`].
#[derive(Default)]
pub struct Fate {
    why: OnceLock<Error>,
    /// No more requests are sent.
    pub cut: CancellationToken,
    /// The socket is closed. If changes were left unanswered, that waits for the server to close it.
    pub gone: CancellationToken,
    /// Whether bytes have moved since the driver last looked.
    pub stirred: AtomicBool,
    /// Whether the server has failed a flush, even one whose caller had gone.
    pub flush_failed: AtomicBool,
}

impl Fate {
    /// Ends the connection. Calls fail with the first reason given.
    pub fn end(&self, why: Error) {
        let _ = self.why.set(why);
        self.cut.cancel();
    }

    pub fn stir(&self) {
        self.stirred.store(true, Ordering::Relaxed);
    }
}

pub struct Link {
    pub name: String,
    pub offer: Offer,
    pub fate: Arc<Fate>,
    jobs: mpsc::Sender<Job>,
}

impl Link {
    pub fn start(
        stream: Box<dyn Stream>,
        name: String,
        offer: Offer,
        options: Options,
        knock: Knock,
    ) -> Self {
        let (jobs, queue) = mpsc::channel(IN_FLIGHT);
        let fate = Arc::new(Fate::default());
        let driver = Driver::new(name.clone(), offer, fate.clone(), options, knock);
        let (source, sink) = tokio::io::split(stream);
        tokio::spawn(driver.run(source, sink, queue));
        Self {
            name,
            offer,
            fate,
            jobs,
        }
    }

    pub fn check(&self) -> Result<()> {
        self.fate.why.get().cloned().map_or(Ok(()), Err)
    }

    pub async fn call(&self, request: Request, payload: Bytes) -> Result<Bytes> {
        self.check()?;
        let (done, outcome) = oneshot::channel();
        let job = Job {
            request,
            payload,
            done,
        };
        let _ = self.jobs.send(job).await;
        match outcome.await {
            Ok(outcome) => outcome.map_err(|refusal| self.explain(&request, refusal)),
            Err(_) => Err(self.check().err().unwrap_or_else(|| self.closed())),
        }
    }

    pub fn closed(&self) -> Error {
        let device = self.name.clone();
        Error::Closed { device }
    }

    fn explain(&self, request: &Request, Refusal { errno, message }: Refusal) -> Error {
        let device = self.name.clone();
        let kind = match errno {
            errno::ENOSPC => return Error::NoSpace { device },
            errno::EPERM if request.is_change() => return Error::ReadOnly { device },
            errno::EINVAL | errno::EOVERFLOW => io::ErrorKind::InvalidInput,
            errno::ENOTSUP => io::ErrorKind::Unsupported,
            _ => io::ErrorKind::Other,
        };
        let said = match (errno, message.is_empty()) {
            (_, false) => message,
            (errno::EIO, true) => "an I/O error".into(),
            (_, true) => format!("error {errno}"),
        };
        let cause = io::Error::new(kind, format!("the server reports {said}; see its log"));
        let cause = Arc::new(cause);
        Error::Io { device, cause }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.fate.end(self.closed());
    }
}

pub fn disconnected(name: &str, cause: io::Error) -> Error {
    Error::Disconnected {
        device: name.to_owned(),
        cause: Arc::new(cause),
    }
}
