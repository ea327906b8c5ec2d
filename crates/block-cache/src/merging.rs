//! Joins the reads that one task makes at the same time into few calls, where they lie side by side.
//!
//! A joined call starts after each of its reads was made and ends before any is answered, so each
//! sees what it would have seen alone.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use jbod_device::{Address, Device, Error, Extent, Result};
use parking_lot::Mutex;
use tokio::sync::oneshot;

/// So many unwanted bytes between two reads cost less than another call.
const LARGEST_GAP: u64 = 16 << 10;
const LARGEST_CALL: u64 = 1 << 20;

tokio::task_local! {
    static QUEUE: Arc<Mutex<Vec<Read>>>;
}

struct Read {
    device: Device,
    extent: Extent,
    /// Dropping it has the read made alone.
    answer: oneshot::Sender<Result<Bytes>>,
}

/// Runs `work`, and holds back what it reads from under any [`CachedDevice`](crate::CachedDevice)
/// until all of it waits. The bytes that it gets may be parts of a larger allocation.
pub async fn merging_reads<T>(work: impl Future<Output = T>) -> T {
    let queue = Arc::<Mutex<Vec<Read>>>::default();
    let mut work = pin!(QUEUE.scope(queue.clone(), tokio::task::unconstrained(work)));
    let wakes = Arc::new(Wakes::default());
    let (waker, mut calls) = (Waker::from(wakes.clone()), FuturesUnordered::new());
    poll_fn(|context| {
        loop {
            // A set of futures wakes itself long before it has polled them all.
            wakes.task.take();
            wakes.is_woken.store(false, Ordering::SeqCst);
            if let Poll::Ready(value) = work.as_mut().poll(&mut Context::from_waker(&waker)) {
                return Poll::Ready(value);
            }
            wakes.task.register(context.waker());
            if !wakes.is_woken.load(Ordering::SeqCst) {
                break;
            }
        }
        calls.extend(
            runs(std::mem::take(&mut *queue.lock()))
                .into_iter()
                .map(call),
        );
        while let Poll::Ready(Some(())) = calls.poll_next_unpin(context) {}
        Poll::Pending
    })
    .await
}

/// Reads from `device`, together with its neighbours if this is inside [`merging_reads`].
pub(crate) async fn read(device: &Device, at: Address, len: usize) -> Result<Bytes> {
    let extent = Extent::new(at, len as u64);
    let queued = QUEUE.try_with(|queue| {
        extent.check_within(device.size()).ok()?;
        let (device, (answer, answered)) = (device.clone(), oneshot::channel());
        queue.lock().push(Read {
            device,
            extent,
            answer,
        });
        Some(answered)
    });
    if let Ok(Some(answered)) = queued
        && let Ok(result) = answered.await
    {
        return result;
    }
    device.read(at, len).await
}

fn runs(mut reads: Vec<Read>) -> Vec<(Extent, Vec<Read>)> {
    reads.sort_unstable_by_key(|read| read.extent.start.0);
    let mut runs: Vec<(Extent, Vec<Read>)> = Vec::new();
    for read in reads {
        let (start, end) = (read.extent.start.0, read.extent.end().0);
        match runs.last_mut() {
            Some((whole, run))
                if Arc::ptr_eq(&run[0].device, &read.device)
                    && start.saturating_sub(whole.end().0) <= LARGEST_GAP
                    && end - whole.start.0 <= LARGEST_CALL =>
            {
                whole.len = whole.len.max(end - whole.start.0);
                run.push(read);
            }
            _ => runs.push((read.extent, vec![read])),
        }
    }
    runs
}

async fn call((whole, run): (Extent, Vec<Read>)) {
    let result = run[0].device.read(whole.start, whole.len as usize).await;
    // Each then finds out for itself whether the fault is in its own bytes.
    if match &result {
        Ok(bytes) => bytes.len() as u64 != whole.len,
        Err(error) => matches!(error, Error::Damaged { .. }),
    } {
        return;
    }
    for Read { extent, answer, .. } in run {
        let skipped = (extent.start.0 - whole.start.0) as usize;
        let part = |bytes: Bytes| bytes.slice(skipped..skipped + extent.len as usize);
        let _ = answer.send(result.clone().map(part));
    }
}

#[derive(Default)]
struct Wakes {
    is_woken: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Ordering::SeqCst);
        self.task.wake();
    }
}
