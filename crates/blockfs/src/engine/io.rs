//! Calls on the world outside. None of these returns while a call that it began is in flight.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use jbod_device::{Address, Device};

use crate::layout::block::{BLOCK_SIZE, Block, BlockNo};
use crate::{Error, Result};

/// The most device calls that one job keeps in flight.
pub const DEPTH: usize = 32;

/// The most blocks of metadata that go in one write.
const MAX_RUN: usize = 64;

pub fn random() -> Result<u64> {
    getrandom::u64().map_err(|error| Error::NoRandomness(error.to_string()))
}

pub async fn read(device: &Device, at: Address, len: usize) -> Result<Bytes> {
    let bytes = device.read(at, len).await?;
    if bytes.len() != len {
        return Err(Error::Device(jbod_device::Error::Protocol {
            device: device.to_string(),
            violation: format!("a read of {len} bytes gave {}", bytes.len()),
        }));
    }
    Ok(bytes)
}

/// The same, with `None` for bytes that the device knows to be damaged.
pub async fn read_if_intact(device: &Device, at: Address, len: usize) -> Result<Option<Bytes>> {
    match read(device, at, len).await {
        Err(Error::Device(jbod_device::Error::Damaged { .. })) => Ok(None),
        other => other.map(Some),
    }
}

/// Runs `calls` several at a time, and begins no more once one has failed.
pub async fn overlap<F>(mut calls: impl Iterator<Item = F>) -> Result<()>
where
    F: Future<Output = jbod_device::Result<()>>,
{
    let mut flying = FuturesUnordered::new();
    let mut outcome = Ok(());
    loop {
        if outcome.is_ok() {
            flying.extend(calls.by_ref().take(DEPTH - flying.len()));
        }
        match flying.next().await {
            Some(result) => outcome = outcome.and(result),
            None => return Ok(outcome?),
        }
    }
}

/// A block, with where it belongs and the transaction that last changed it.
#[derive(Clone)]
pub struct Image {
    pub home: BlockNo,
    pub sequence: u64,
    pub block: Block,
}

impl Image {
    pub fn new(home: BlockNo, sequence: u64, block: Block) -> Self {
        Self {
            home,
            sequence,
            block,
        }
    }
}

/// Writes blocks to their homes; neighbours in both `images` and the device go in one call.
pub async fn write_home(device: &Device, salt: u64, images: &[Image]) -> Result<()> {
    let mut rest = images;
    let calls = std::iter::from_fn(|| {
        let start = rest.first()?.home;
        let follows = |&index: &usize| rest[index].home == start + index as u64;
        let len = (0..rest.len().min(MAX_RUN)).take_while(follows).count();
        let mut bytes = Vec::with_capacity(len * BLOCK_SIZE);
        for image in rest.split_off(..len)? {
            image
                .block
                .seal(salt, image.home, image.sequence, &mut bytes);
        }
        Some(device.write_from_reserve(start.address(), bytes.into()))
    });
    overlap(calls).await
}

/// Runs `work` in the caller's task; if the caller gives up, a new task takes it to its end.
///
/// A write that was abandoned could reach the device after its blocks had gone to another file.
pub fn to_completion<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = T> + Send {
    Completing {
        work: Some(Box::pin(work)),
    }
}

struct Completing<T: Send + 'static> {
    work: Option<Pin<Box<dyn Future<Output = T> + Send>>>,
}

impl<T: Send + 'static> Future for Completing<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        // Taken out meanwhile, so that work which has ended or panicked is not resumed.
        let mut work = self.work.take().expect("not polled after its end");
        let poll = work.as_mut().poll(context);
        if poll.is_pending() {
            self.work = Some(work);
        }
        poll
    }
}

impl<T: Send + 'static> Drop for Completing<T> {
    fn drop(&mut self) {
        if let Some(work) = self.work.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(work);
        }
    }
}
