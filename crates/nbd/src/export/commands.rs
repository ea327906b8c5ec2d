//! What each request does to the device, and what it is answered.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::{BufMut, Bytes};
use jbod_device::{Address, Device, Error, Extent};
use parking_lot::Mutex;

use super::fence::Gate;
use super::handshake::{ALLOCATION_ID, Negotiated};
use super::memory::{self, Permit};
use super::replies::{Refusal, Replies, Reply};
use super::shared::Export;
use crate::claim::FENCED;
use crate::wire::{MAX_PAYLOAD, MOST_ZEROS, Request, chunk, command, errno, flag, state, zeros};

/// How many runs of data one block status reports. With their holes, they fit in its permit.
const MOST_RUNS: u32 = memory::LEAST / 32;

/// One connection's view of the export.
pub struct Commands<'a> {
    device: &'a Device,
    pub gate: Gate<'a>,
    read_only: bool,
    negotiated: Negotiated,
    pub replies: Replies,
    /// Held to queue a reply, and all through a simple reply that is sent in parts.
    turn: tokio::sync::Mutex<()>,
    warned: AtomicBool,
}

/// A write, whose pieces are carried out as they arrive.
pub struct Write {
    pub request: Request,
    /// The bytes not yet dealt with, and how the others fared.
    progress: Mutex<(u32, Result<(), Refusal>)>,
}

impl<'a> Commands<'a> {
    pub fn new(export: &'a Export, negotiated: Negotiated) -> Self {
        Self {
            device: &export.device,
            gate: export.fence.gate(),
            read_only: export.options.read_only,
            negotiated,
            replies: Replies::default(),
            turn: tokio::sync::Mutex::default(),
            warned: AtomicBool::new(false),
        }
    }

    pub async fn read(&self, request: Request, permit: Permit) {
        let Request { cookie, .. } = request;
        let (mut at, mut left) = (request.at, request.len);
        if let Err(refusal) = self.check(&request) {
            return self.finish(&request, Err(refusal), permit).await;
        }
        if left == 0 && self.negotiated.structured {
            let nothing = Reply::last_chunk(cookie, chunk::NONE, Vec::new());
            return self.replies.push(nothing, permit);
        }
        let mut turn = None;
        loop {
            let len = permit.piece(at, left);
            let data = match self.device.read(at, len as usize).await {
                Ok(data) => data,
                // The client has been told of success, and only hanging up can take that back.
                Err(error) if turn.is_some() => {
                    let message = self.explain(error).message;
                    return self.replies.give_up(io::Error::other(message));
                }
                Err(error) => {
                    return self
                        .finish(&request, Err(self.explain(error)), permit)
                        .await;
                }
            };
            let part = if self.negotiated.structured {
                Reply::data_chunk(cookie, at, data, len == left)
            } else if turn.is_some() {
                Reply::continuation(data)
            } else {
                turn = Some(self.turn.lock().await);
                Reply::simple(cookie, data)
            };
            if len == left {
                return self.replies.push(part, permit);
            }
            if !self.replies.send(part).await {
                return;
            }
            (at, left) = (at + len.into(), left - len);
        }
    }

    pub fn begin_write(&self, request: Request) -> Arc<Write> {
        let progress = Mutex::new((request.len, self.check(&request)));
        Arc::new(Write { request, progress })
    }

    /// Writes one piece. The piece that ends last answers for all.
    pub async fn write(&self, write: Arc<Write>, at: Address, data: Bytes, permit: Permit) {
        let len = data.len() as u32;
        let wanted = write.progress.lock().1.is_ok();
        let extent = Extent::new(at, len.into());
        let piece = async { self.device.write(at, data.clone()).await };
        if wanted && let Err(refusal) = self.change(extent, &data, piece).await {
            write.progress.lock().1 = Err(refusal);
        }
        let mut outcome = {
            let (left, outcome) = &mut *write.progress.lock();
            *left -= len;
            if *left > 0 {
                return;
            }
            outcome.clone()
        };
        if outcome.is_ok() {
            outcome = self.flush_if_fua(&write.request).await;
        }
        let outcome = outcome.map(|()| done(&write.request));
        self.finish(&write.request, outcome, permit).await;
    }

    /// Any request that neither carries data nor asks for it.
    pub async fn other(&self, request: Request, permit: Permit) {
        let outcome = self.carry_out(&request).await;
        self.finish(&request, outcome, permit).await;
    }

    async fn carry_out(&self, request: &Request) -> Result<Reply, Refusal> {
        self.check(request)?;
        let explain = |error| self.explain(error);
        match request.command {
            command::BLOCK_STATUS => return self.block_status(request).await.map_err(explain),
            command::FLUSH if self.read_only => {}
            command::FLUSH => self.device.flush().await.map_err(explain)?,
            _ => (self.change(request.extent(), &[], self.zero(request))).await?,
        }
        self.flush_if_fua(request).await.map(|()| done(request))
    }

    /// Every change to the device goes through here.
    async fn change(
        &self,
        extent: Extent,
        data: &[u8],
        change: impl Future<Output = jbod_device::Result<()>>,
    ) -> Result<(), Refusal> {
        match self.gate.pass(extent, data, change).await {
            Some(outcome) => outcome.map_err(|error| self.explain(error)),
            None => {
                self.log("an nbd:// writer that has been replaced is refused its writes");
                let (errno, message) = (errno::EPERM, FENCED.into());
                Err(Refusal { errno, message })
            }
        }
    }

    async fn zero(&self, request: &Request) -> jbod_device::Result<()> {
        let extent = request.extent();
        if request.flags & flag::NO_HOLE == 0 {
            return self.device.discard(extent).await;
        }
        for done in (0..extent.len).step_by(MOST_ZEROS as usize) {
            let data = zeros(MOST_ZEROS.min(extent.len - done));
            self.device.write(extent.start + done, data).await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    async fn block_status(&self, request: &Request) -> jbod_device::Result<Reply> {
        const HOLE: u32 = state::HOLE | state::ZERO;
        let only_one = request.flags & flag::REQ_ONE != 0;
        let (mut at, end) = (request.at.0, request.extent().end().0);
        let mut runs: Vec<(u64, u32)> = Vec::new();
        for _ in 0..MOST_RUNS {
            let rest = Extent::new(Address(at), end - at);
            let data = self.device.next_data(rest).await?;
            let (start, stop) = data.map_or((end, end), |data| (data.start.0, data.end().0));
            for (len, state) in [(start - at, HOLE), (stop - start, 0)] {
                match runs.last_mut() {
                    Some(last) if last.1 == state => last.0 += len,
                    _ if len > 0 => runs.push((len, state)),
                    _ => {}
                }
            }
            at = stop;
            if at == end || only_one {
                break;
            }
        }
        let mut payload = ALLOCATION_ID.to_be_bytes().to_vec();
        for &(len, state) in &runs[..if only_one { 1 } else { runs.len() }] {
            payload.put_u32(len as u32);
            payload.put_u32(state);
        }
        let kind = chunk::BLOCK_STATUS;
        Ok(Reply::last_chunk(request.cookie, kind, payload))
    }

    /// Makes a change durable if its request says so.
    async fn flush_if_fua(&self, request: &Request) -> Result<(), Refusal> {
        match request.is_change() && request.flags & flag::FUA != 0 {
            true => (self.device.flush().await).map_err(|error| self.explain(error)),
            false => Ok(()),
        }
    }

    async fn finish(&self, request: &Request, outcome: Result<Reply, Refusal>, permit: Permit) {
        let structured = self.negotiated.structured;
        let refuse = |refusal| Reply::refusal(request.cookie, &refusal, structured);
        let reply = outcome.unwrap_or_else(refuse);
        let _turn = match structured {
            true => None,
            false => Some(self.turn.lock().await),
        };
        self.replies.push(reply, permit);
    }

    fn check(&self, request: &Request) -> Result<(), Refusal> {
        use command::{BLOCK_STATUS, FLUSH, READ, TRIM, WRITE, WRITE_ZEROES};
        let refuse = |errno, message: &str| {
            let message = message.to_owned();
            Err(Refusal { errno, message })
        };
        let (own_flags, past_the_end) = match request.command {
            READ | TRIM | FLUSH => (0, errno::EINVAL),
            WRITE => (0, errno::ENOSPC),
            WRITE_ZEROES => (flag::NO_HOLE, errno::ENOSPC),
            BLOCK_STATUS => (flag::REQ_ONE, errno::EINVAL),
            _ => return refuse(errno::EINVAL, "this command is not supported"),
        };
        if request.flags & !(own_flags | flag::FUA) != 0 {
            return refuse(errno::EINVAL, "this flag is not supported");
        }
        if self.read_only && request.is_change() {
            return refuse(errno::EPERM, "the export is read-only");
        }
        if let Err(error) = request.extent().check_within(self.device.size()) {
            return refuse(past_the_end, &error.to_string());
        }
        match request.command {
            READ if request.len > MAX_PAYLOAD => refuse(errno::EINVAL, "a read may be 32 MiB"),
            BLOCK_STATUS if !self.negotiated.allocation || request.len == 0 => {
                refuse(errno::EINVAL, "this needs base:allocation and a length")
            }
            _ => Ok(()),
        }
    }

    /// Only a connection's first failure is a warning, so none can fill the log.
    fn log(&self, message: &str) {
        match self.warned.swap(true, Ordering::Relaxed) {
            false => tracing::warn!("{message}"),
            true => tracing::debug!("{message}"),
        }
    }

    fn explain(&self, error: Error) -> Refusal {
        let message = error.to_string();
        self.log(&message);
        let errno = match error {
            Error::NoSpace { .. } => errno::ENOSPC,
            Error::ReadOnly { .. } => errno::EPERM,
            _ => errno::EIO,
        };
        Refusal { errno, message }
    }
}

/// Success without data, which is a simple reply whatever the terms.
fn done(request: &Request) -> Reply {
    Reply::simple(request.cookie, Bytes::new())
}
