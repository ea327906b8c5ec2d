//! Serves one connection of a guest.
//!
//! A call that has begun runs to its end and keeps its lease meanwhile, so none can take effect once
//! the volume has been opened again. Changes that overlap take effect in the order in which they came.

use std::io;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use jbod_device::range_locks::RangeLocks;
use jbod_device::{Address, Device, Result, Stage};
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::UnixStream;
use tokio::net::unix::OwnedReadHalf;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use super::Owner;
use crate::HostError;
use crate::request::Request;
use crate::wire::{
    self, Answer, Call, DeviceCall, Failure, Frame, Outgoing, Run, extent_of, run_of, to_json,
};

const HEARTBEAT: Duration = Duration::from_millis(500);
/// The memory for one connection's calls and answers.
const WINDOW: usize = 4 * wire::LONGEST_TRANSFER;
/// What a call is taken to need besides its data. It also limits their number.
const CALL_COST: usize = 32 << 10;
/// How long the last answers may take to leave. A guest that has been stopped takes none.
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(1);

struct Session {
    owner: Arc<Owner>,
    outbox: mpsc::UnboundedSender<Outgoing<Answer>>,
    window: Arc<Semaphore>,
    device: parking_lot::Mutex<Option<Device>>,
    changes: RangeLocks,
    calls: TaskTracker,
    ended: CancellationToken,
}

pub(super) async fn serve(owner: Arc<Owner>, mut stream: UnixStream) {
    if stream.write_all(&wire::GREETING).await.is_err() {
        return;
    }
    let ((from, to), (outbox, frames)) = (stream.into_split(), mpsc::unbounded_channel());
    let sending = AbortOnDropHandle::new(tokio::spawn(wire::send_all(to, frames)));
    let session = Arc::new(Session {
        ended: owner.leaving.child_token(),
        owner,
        outbox,
        window: Arc::new(Semaphore::new(WINDOW)),
        device: Default::default(),
        changes: RangeLocks::default(),
        calls: TaskTracker::new(),
    });
    let work = async {
        let _ = session
            .ended
            .run_until_cancelled(session.take_calls(from))
            .await;
        session.ended.cancel();
        session.calls.close();
        session.calls.wait().await;
    };
    tokio::select! {
        biased;
        () = session.send_news() => {}
        () = work => {}
    }
    drop(session);
    let _ = timeout(FAREWELL_TIMEOUT, sending).await;
}

impl Session {
    fn send(
        &self,
        number: u64,
        (head, data): (Answer, Bytes),
        memory: Option<OwnedSemaphorePermit>,
    ) {
        let _ = self.outbox.send((Frame { number, head, data }, memory));
    }

    fn answer(
        &self,
        number: u64,
        outcome: Result<(Answer, Bytes)>,
        memory: Option<OwnedSemaphorePermit>,
    ) {
        let failed = |error| (Answer::Failed, to_json(&Failure::from(error)));
        self.send(number, outcome.unwrap_or_else(failed), memory);
    }

    /// Never returns. Heartbeats do not pile up for a guest that takes none.
    async fn send_news(&self) {
        let (mut passphrases, turn) = (
            self.owner.passphrases.subscribe(),
            Arc::new(Semaphore::new(1)),
        );
        self.send(
            0,
            (
                Answer::Welcome(self.owner.term),
                to_json(&self.owner.news()),
            ),
            None,
        );
        loop {
            let _ = timeout(HEARTBEAT, passphrases.changed()).await;
            let turn = turn.clone().acquire_owned().await.ok();
            let has_device = self.device.lock().is_some();
            let news = (!has_device).then(|| to_json(&self.owner.news()));
            self.send(0, (Answer::Heartbeat, news.unwrap_or_default()), turn);
        }
    }

    async fn take_calls(self: &Arc<Self>, from: OwnedReadHalf) -> io::Result<()> {
        let mut from = BufReader::with_capacity(wire::BUFFER, from);
        loop {
            let Frame { number, head, data } = wire::receive(&mut from).await?;
            let (answer_len, changed) = match head {
                Call::Device(DeviceCall::Read((_, len))) => (len, None),
                Call::Device(DeviceCall::Write { at, .. }) => (0, Some((at, data.len() as u64))),
                Call::Device(DeviceCall::Discard(run)) => (0, Some(run)),
                _ => (0, None),
            };
            if answer_len > wire::LONGEST_TRANSFER as u64 {
                return Err(io::ErrorKind::InvalidData.into());
            }
            let cost = (CALL_COST + data.len() + answer_len as usize).min(WINDOW);
            let memory = self
                .window
                .clone()
                .acquire_many_owned(cost as u32)
                .await
                .ok();
            let turn = changed.map(|(at, len)| self.changes.lock(at..at.saturating_add(len)));
            let session = self.clone();
            self.calls.spawn(async move {
                let _in_turn = match turn {
                    Some(turn) => Some(turn.await),
                    None => None,
                };
                // Heartbeats go on, so a call that got no answer would wait for ever.
                let outcome = AssertUnwindSafe(session.call(head, data))
                    .catch_unwind()
                    .await;
                if let Some(outcome) = outcome.unwrap_or_else(|_| Err(fault().into())).transpose() {
                    session.answer(number, outcome, memory);
                }
            });
        }
    }

    /// `None` if the call was dropped because the connection ends.
    async fn call(&self, call: Call, data: Bytes) -> Result<Option<(Answer, Bytes)>> {
        let head = match call {
            Call::Ask => {
                let request: Request = serde_json::from_slice(&data).map_err(|_| misuse())?;
                let work = Box::pin(self.owner.carry_out(&request));
                let reply = match request.is_long() {
                    true => self.ended.run_until_cancelled(work).await,
                    false => Some(work.await),
                };
                return Ok(reply
                    .transpose()?
                    .map(|reply| (Answer::Done, to_json(&reply))));
            }
            Call::Open(opening) => {
                let (device, ticket) = Box::pin(self.owner.open(&opening)).await?;
                let size = self.device.lock().insert(device).size();
                Answer::Opened { ticket, size }
            }
            Call::Device(call) => return call_device(self.device()?, call, data).await.map(Some),
            Call::Close => self.device()?.close().await.map(|()| Answer::Done)?,
        };
        Ok(Some((head, Bytes::new())))
    }

    fn device(&self) -> Result<Device, HostError> {
        self.device.lock().clone().ok_or_else(misuse)
    }
}

fn misuse() -> HostError {
    let message =
        "the pool's owner cannot make sense of this; use the same version of all programs";
    HostError::Relayed(message.into())
}

fn fault() -> HostError {
    HostError::Relayed("the pool's owner has met a fault of its own; see its log".into())
}

async fn call_device(device: Device, call: DeviceCall, data: Bytes) -> Result<(Answer, Bytes)> {
    let done = |()| Answer::Done;
    let head = match call {
        DeviceCall::Read((at, len)) => {
            return Ok((Answer::Done, device.read(Address(at), len as usize).await?));
        }
        DeviceCall::Write { at, from_reserve } => match from_reserve {
            true => device.write_from_reserve(Address(at), data).await.map(done),
            false => device.write(Address(at), data).await.map(done),
        },
        DeviceCall::Discard(run) => device.discard(extent_of(run)).await.map(done),
        DeviceCall::Flush => device.flush().await.map(done),
        DeviceCall::Stages(runs) => {
            let stages = split_stages(&runs, data).ok_or_else(misuse)?;
            device.write_in_stages(&stages).await.map(Answer::Staged)
        }
        DeviceCall::NextData(run) => Ok(Answer::NextData(
            device.next_data(extent_of(run)).await?.map(run_of),
        )),
        DeviceCall::Space => {
            let space = device.space().await;
            Ok(Answer::Space(
                space.map(|it| (it.free(), it.limit().is_some(), it.storage())),
            ))
        }
        DeviceCall::Grow(size) => device
            .grow(size)
            .await
            .map(|()| Answer::Size(device.size())),
    };
    Ok((head?, Bytes::new()))
}

fn split_stages(stages: &[Vec<Run>], mut data: Bytes) -> Option<Vec<Stage>> {
    let mut take = |&(at, len): &Run| {
        (len <= data.len() as u64).then(|| (Address(at), data.split_to(len as usize)))
    };
    stages
        .iter()
        .map(|stage| stage.iter().map(&mut take).collect())
        .collect()
}
