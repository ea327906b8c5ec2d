//! One connection to a server, with many requests in flight. From its first fault on, every call
//! fails.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use jbod_device::{Error, Result};
use jbod_member::Options;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, oneshot};

use super::driver::{Driver, IN_FLIGHT, Job, Lifecycle, Ping};
use super::handshake::ExportInfo;
use super::lease::Lease;
use super::pause::PauseCheck;
use super::replies::Refusal;
use crate::claim::FENCED;
use crate::wire::{Request, errno};

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}
impl<S: AsyncRead + AsyncWrite + Unpin + Send> Stream for S {}

pub struct Connection {
    pub name: String,
    pub export: ExportInfo,
    pub lifecycle: Arc<Lifecycle>,
    jobs: mpsc::Sender<Job>,
}

impl Connection {
    pub fn start(
        stream: Box<dyn Stream>,
        name: String,
        export: ExportInfo,
        options: Options,
        ping: Ping,
        lease: Option<Arc<Lease>>,
    ) -> Self {
        let (jobs, queue) = mpsc::channel(IN_FLIGHT);
        let lifecycle = Arc::new(Lifecycle::default());
        let driver = Driver {
            name: name.clone(),
            export,
            lifecycle: lifecycle.clone(),
            options,
            ping,
            in_flight: Default::default(),
        };
        let (source, sink) = tokio::io::split(stream);
        tokio::spawn(driver.run(source, PauseCheck::new(sink, lease), queue));
        Self {
            name,
            export,
            lifecycle,
            jobs,
        }
    }

    pub fn check(&self) -> Result<()> {
        self.lifecycle.why.get().cloned().map_or(Ok(()), Err)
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
            errno::EPERM if message == FENCED => return Error::Fenced { device },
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

impl Drop for Connection {
    fn drop(&mut self) {
        self.lifecycle.end(self.closed());
    }
}
