//! The write window: a device whose [`write_behind`](BlockDevice::write_behind) sends the write at
//! once, and returns without its answer. Only between the flushes of a run, such as a database's,
//! does a small write wait a moment for the next: it then goes once, and merged with its neighbours.
//!
//! A write stays in the [`Queue`] until the device has taken it. Reads see it there, and a flush,
//! or another change to its sectors, waits for it. One that fails stays too: each of those calls
//! sends it again, and fails if it does. So does every new write behind.

mod queue;
mod room;
mod turns;

use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use async_trait::async_trait;
use buffer_cache::Buffers;
use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::try_join_all;
use jbod_device::{Address, BlockDevice, Device, Error, Extent, OnRefusal, Result, Space, Stage};
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::sync::Notify;

use self::queue::{Place, Queue, Sending, Write};
use self::room::Room;
use self::turns::{LARGE_WRITE, Turns};
use super::backlog::Backlog;

/// Three quarters of what a connection to a server carries, which leaves the rest to reads.
const MOST_BYTES: u64 = 12 << 20;
const MOST_WRITES: usize = 192;
/// So many small writes get in though a stream has filled the window, within an eighth of its bytes.
const MOST_OVERTAKING: usize = 16;
/// How long a small write waits for a flush that is expected, to go in one request with it.
const PLUG_TIME: Duration = Duration::from_millis(1);
/// The unit of a member's checksums. It refuses part of a damaged one.
const PAGE: u64 = 4096;
const EVERYTHING: Range<u64> = 0..u64::MAX;

pub struct Window(Arc<Shared>);

struct Shared {
    device: Device,
    buffers: Buffers,
    state: Mutex<State>,
    turns: Turns,
    /// A write has ended, well or not.
    ended: Notify,
    /// Lets writes in one at a time, so that small ones do not starve a large one.
    admitting: tokio::sync::Mutex<()>,
}

struct State {
    queue: Queue,
    backlog: Backlog,
    room: Room,
    /// A panic has abandoned a write, which may yet land on top of later ones.
    panic: Option<Error>,
}

impl Window {
    /// It holds `limit` bytes and an eighth at most, which it charges to `buffers`.
    pub fn new(device: Device, buffers: Buffers, limit: u64) -> Self {
        let shared = Arc::new(Shared {
            device,
            buffers,
            state: Mutex::new(State {
                queue: Queue::default(),
                backlog: Backlog::new(limit.min(MOST_BYTES)),
                room: Room::default(),
                panic: None,
            }),
            turns: Turns::new(),
            ended: Notify::new(),
            admitting: Default::default(),
        });
        shared.take_room(0);
        Self(shared)
    }

    fn bytes(&self, at: Address, len: u64) -> Result<Range<u64>> {
        Extent::new(at, len).check_within(self.size())?;
        Ok(at.0..at.0 + len)
    }

    async fn drain_all(&self) -> Result<()> {
        match self.0.drain(&EVERYTHING).await {
            // From a flush that would mean that writes are lost, and these are still here.
            Err(Error::Io { device, cause }) if self.0.state.lock().panic.is_none() => {
                Err(Error::Unwritten { device, cause })
            }
            outcome => outcome,
        }
    }
}

impl State {
    fn lets_overtake(&self, len: usize) -> bool {
        let small = self.queue.lengths().filter(|len| *len < LARGE_WRITE);
        let (count, bytes) = small.fold((0, len), |(count, sum), len| (count + 1, sum + len));
        len < LARGE_WRITE && count < MOST_OVERTAKING && bytes as u64 <= self.backlog.limit() / 8
    }
}

impl Shared {
    /// Counts a write, and says whether the disk is sure to have room for it.
    fn take_room(self: &Arc<Self>, len: u64) -> bool {
        let state = &mut *self.state.lock();
        if state.room.begin_asking(state.queue.bytes()) {
            let shared = self.clone();
            tokio::spawn(async move {
                let space = shared.device.space().await;
                shared.state.lock().room.answer(space);
            });
        }
        state.room.take(len)
    }

    /// Waits until `outcome` has one. It is asked again whenever a write has ended.
    async fn wait_for<T>(
        &self,
        mut outcome: impl FnMut(&mut State) -> Option<Result<T>>,
    ) -> Result<T> {
        loop {
            let ended = self.ended.notified();
            {
                let state = &mut *self.state.lock();
                if let Some(outcome) = state.panic.clone().map(Err).or_else(|| outcome(state)) {
                    return outcome;
                }
            }
            ended.await;
        }
    }

    /// Waits for the writes so far that have a sector of `bytes`.
    async fn drain(self: &Arc<Self>, bytes: &Range<u64>) -> Result<()> {
        let end = {
            let queue = &mut self.state.lock().queue;
            if queue.has_before(queue.end(), bytes) {
                self.send(queue.retry());
                self.send(queue.release_all());
            }
            queue.end()
        };
        self.wait_for(|State { queue, .. }| match queue.has_before(end, bytes) {
            true => queue.failure_before(end).cloned().map(Err),
            false => Some(Ok(())),
        })
        .await
    }

    /// Takes a write in once there is a place for it. False if it must be written through.
    async fn admit(
        self: &Arc<Self>,
        bytes: Range<u64>,
        data: &Bytes,
        on_refusal: OnRefusal,
    ) -> Result<bool> {
        let (mut on_refusal, len) = (Some(on_refusal), data.len() as u64);
        let is_plugged = data.len() < LARGE_WRITE && self.turns.expects_flush();
        let overtakes = self.state.lock().lets_overtake(data.len());
        let _in_turn = match overtakes {
            true => None,
            false => Some(self.admitting.lock().await),
        };
        self.wait_for(|state| {
            let overtakes = state.lets_overtake(data.len());
            let State { queue, backlog, .. } = state;
            if let Some(error) = queue.failure_before(queue.end()) {
                return Some(Err(error.clone()));
            }
            let is_full = queue.len() >= MOST_WRITES || queue.bytes() + len > backlog.limit();
            let place = queue.place(&bytes);
            let charged = match place {
                _ if len > backlog.ceiling() => return Some(Ok(false)),
                _ if is_full && queue.len() > 0 && !overtakes => None,
                Place::Blocked => None,
                Place::Merged { len, .. } => Some(len),
                Place::Last => Some(data.len()),
            };
            let Some(charged) = charged else {
                self.send(queue.release_all());
                return None;
            };
            let Ok(_charge) = self.buffers.reserve(charged) else {
                return Some(Ok(false));
            };
            let write = Write {
                at: bytes.start,
                data: data.clone(),
                on_refusal: on_refusal.take()?,
                _charge,
            };
            match queue.add(write, place) {
                Some(id) if is_plugged => self.release_later(id),
                Some(id) => self.send(queue.release(id)),
                None => {}
            }
            Some(Ok(true))
        })
        .await
    }

    fn release_later(self: &Arc<Self>, id: u64) {
        let shared = self.clone();
        tokio::spawn(async move {
            tokio::time::sleep(PLUG_TIME).await;
            shared.send(shared.state.lock().queue.release(id));
        });
    }

    /// Each in a task of its own, since a write that was abandoned could land after a later one.
    fn send(self: &Arc<Self>, writes: impl IntoIterator<Item = Sending>) {
        for Sending { id, at, data } in writes {
            let shared = self.clone();
            tokio::spawn(async move {
                let written = AssertUnwindSafe(shared.write(at, data)).catch_unwind();
                match written.await {
                    Ok(Ok(refusal)) => shared.finish(id, refusal),
                    Ok(Err(error)) => shared.keep(id, error),
                    Err(_) => shared.note_panic(),
                }
                shared.ended.notify_waiters();
            });
        }
    }

    /// Writes all but the parts of damaged pages, which no attempt can, and gives their error.
    async fn write(&self, at: u64, data: Bytes) -> Result<Option<Error>> {
        match self.device.write(Address(at), data.clone()).await {
            Err(Error::Damaged { .. }) => {}
            outcome => return outcome.map(|()| None),
        }
        let end = at + data.len() as u64;
        let first = at.next_multiple_of(PAGE).min(end);
        let last = (end - end % PAGE).max(first);
        let mut refusal = None;
        for part in [at..first, first..last, last..end] {
            if !part.is_empty() {
                let bytes = data.slice((part.start - at) as usize..(part.end - at) as usize);
                match self.device.write(Address(part.start), bytes).await {
                    Err(error @ Error::Damaged { .. }) if part != (first..last) => {
                        refusal = Some(error)
                    }
                    outcome => outcome?,
                }
            }
        }
        Ok(refusal)
    }

    fn finish(self: &Arc<Self>, id: u64, refusal: Option<Error>) {
        let state = &mut *self.state.lock();
        if let Some((bytes, time)) = state.queue.backlog_of(id) {
            state.backlog.drained(bytes, time);
        }
        // Under the lock, so that no flush ends before the writer has been told of a refusal.
        self.send(state.queue.finish(id, refusal));
    }

    /// Sends the few writes in the queue again with the first stage, in place of a wait for their
    /// answers. False if that was not possible.
    async fn write_queue_in_stages(self: &Arc<Self>, stages: &[Stage]) -> Result<bool> {
        let mut stages = stages.to_vec();
        {
            let state = &mut *self.state.lock();
            let first = stages.first_mut().filter(|_| state.panic.is_none());
            let Some(first) = first else { return Ok(false) };
            let Some(copies) = state.queue.begin_stage() else {
                return Ok(false);
            };
            first.extend(copies);
        }
        let shared = self.clone();
        let task = tokio::spawn(async move {
            let written = AssertUnwindSafe(shared.device.write_in_stages(&stages));
            let outcome = written.catch_unwind().await.unwrap_or_else(|_| {
                shared.note_panic();
                Ok(false)
            });
            let is_written = matches!(outcome, Ok(true));
            shared.send(shared.state.lock().queue.end_stage(is_written));
            shared.ended.notify_waiters();
            outcome
        });
        task.await.unwrap_or(Ok(false))
    }

    fn keep(&self, id: u64, error: Error) {
        let state = &mut *self.state.lock();
        if let Error::NoSpace { .. } = error {
            state.room.forget();
        }
        if state.queue.note_failure(id, &error) {
            tracing::warn!("a write has failed, and stays in memory to be sent again: {error}");
        }
    }

    fn note_panic(&self) {
        let cause = "a write panicked, which is a bug; open the volume again";
        self.state.lock().panic = Some(Error::Io {
            device: self.device.to_string(),
            cause: Arc::new(io::Error::other(cause)),
        });
    }
}

impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.device.fmt(f)
    }
}

#[async_trait]
impl BlockDevice for Window {
    fn size(&self) -> u64 {
        self.0.device.size()
    }

    /// Takes the writes in the queue first: one that ends meanwhile is then not missed.
    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        let (device, bytes) = (&self.0.device, self.bytes(at, len as u64)?);
        let newer = self.0.state.lock().queue.within(&bytes);
        if newer.is_empty() {
            return device.read(at, len).await;
        }
        let ranges = newer.iter().map(|(at, data)| *at..at + data.len() as u64);
        let covered = RangeSet::from_iter(ranges);
        let reads = covered.gaps(&bytes).map(|gap| async move {
            let data = device.read(Address(gap.start), (gap.end - gap.start) as usize);
            data.await.map(|data| (gap.start, data))
        });
        let (stored, mut whole) = (try_join_all(reads).await?, vec![0; len]);
        for (start, data) in stored.iter().chain(&newer) {
            whole[(start - at.0) as usize..][..data.len()].copy_from_slice(data);
        }
        Ok(whole.into())
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let bytes = self.bytes(at, data.len() as u64)?;
        self.0.state.lock().room.take(data.len() as u64);
        self.0.drain(&bytes).await?;
        self.0.device.write(at, data).await
    }

    async fn write_behind(&self, at: Address, data: Bytes, on_refusal: OnRefusal) -> Result<()> {
        let (shared, bytes) = (&self.0, self.bytes(at, data.len() as u64)?);
        shared.turns.wait_to_write(data.len()).await;
        if shared.state.lock().queue.is_failing() {
            shared.drain(&EVERYTHING).await?;
        }
        let has_room = !data.is_empty() && shared.take_room(data.len() as u64);
        if has_room && shared.admit(bytes.clone(), &data, on_refusal).await? {
            return Ok(());
        }
        shared.drain(&bytes).await?;
        shared.device.write(at, data).await
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        self.0.drain(&self.bytes(extent.start, extent.len)?).await?;
        self.0.device.discard(extent).await
    }

    async fn flush(&self) -> Result<()> {
        let _flushing = self.0.turns.begin_flush();
        if self.0.write_queue_in_stages(&[Stage::new()]).await? {
            return Ok(());
        }
        self.drain_all().await?;
        self.0.device.flush().await
    }

    async fn write_in_stages(&self, stages: &[Stage]) -> Result<bool> {
        let _flushing = self.0.turns.begin_flush();
        let mut is_apart = true;
        for (at, data) in stages.iter().flatten() {
            let bytes = self.bytes(*at, data.len() as u64)?;
            let queue = &self.0.state.lock().queue;
            is_apart &= !queue.has_before(queue.end(), &bytes);
        }
        if is_apart && self.0.write_queue_in_stages(stages).await? {
            return Ok(true);
        }
        match self.drain_all().await {
            Err(Error::Unwritten { .. }) => Ok(false),
            Err(error) => Err(error),
            Ok(()) => self.0.device.write_in_stages(stages).await,
        }
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        self.0.drain(&self.bytes(within.start, within.len)?).await?;
        self.0.device.next_data(within).await
    }

    async fn space(&self) -> Option<Space> {
        self.0.device.space().await
    }

    async fn close(&self) -> Result<()> {
        let drained = self.drain_all().await;
        drained.and(self.0.device.close().await)
    }
}
