//! A device in memory that knows what a power cut could leave of it.

use std::fmt;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;

use super::image::{Image, pieces};
use crate::{Address, BlockDevice, Extent, Result};

const SECTOR: u64 = 512;

/// A sparse device in memory. Unlike a real one, it can be used again after `close`.
pub struct MemoryDevice {
    size: AtomicU64,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    live: Image,
    durable: Image,
    /// The new value of every sector changed since the last flush, call by call.
    unflushed: Vec<Change>,
}

enum Change {
    Write(u64, Vec<u8>),
    Zero(Range<u64>),
}

impl Change {
    fn apply(&self, image: &mut Image) {
        match self {
            Self::Write(at, bytes) => image.write(*at, bytes),
            Self::Zero(range) => image.zero(range.clone()),
        }
    }

    fn apply_torn(&self, image: &mut Image, random: &mut fastrand::Rng) {
        match self {
            Self::Write(at, bytes) => {
                for (_, _, part) in pieces(*at, bytes.len() as u64, SECTOR) {
                    if random.bool() {
                        image.write(at + part.start as u64, &bytes[part]);
                    }
                }
            }
            Self::Zero(range) => {
                for held in image.held(range.clone()).collect::<Vec<_>>() {
                    let zeros = vec![0; (held.end - held.start) as usize];
                    Self::Write(held.start, zeros).apply_torn(image, random);
                }
            }
        }
    }
}

impl MemoryDevice {
    /// A device of `size` zeros.
    pub fn new(size: u64) -> Self {
        Self {
            size: size.into(),
            state: Mutex::default(),
        }
    }

    /// What a power cut now might leave: all that was flushed, and each later write dropped, kept
    /// or torn by sectors as `seed` decides. This device goes on unharmed.
    pub fn after_power_cut(&self, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let state = self.state.lock();
        let mut image = state.durable.clone();
        // Cuts that keep nearly all or nearly nothing find other faults than even odds do.
        let survival = [0.1, 0.5, 0.9][random.usize(..3)];
        for change in &state.unflushed {
            if random.f64() < survival {
                change.apply(&mut image);
            } else if random.bool() {
                change.apply_torn(&mut image, &mut random);
            }
        }
        let state = State {
            live: image.clone(),
            durable: image,
            unflushed: Vec::new(),
        };
        Self {
            size: self.size().into(),
            state: Mutex::new(state),
        }
    }
}

impl fmt::Display for MemoryDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("memory")
    }
}

#[async_trait]
impl BlockDevice for MemoryDevice {
    fn size(&self) -> u64 {
        self.size.load(Ordering::Relaxed)
    }

    async fn grow(&self, size: u64) -> Result<()> {
        self.size.fetch_max(size, Ordering::Relaxed);
        Ok(())
    }

    async fn read(&self, at: Address, len: usize) -> Result<Bytes> {
        Extent::new(at, len as u64).check_within(self.size())?;
        Ok(self.state.lock().live.read(at.0, len).into())
    }

    async fn write(&self, at: Address, data: Bytes) -> Result<()> {
        let extent = Extent::new(at, data.len() as u64);
        extent.check_within(self.size())?;
        let mut state = self.state.lock();
        state.live.write(at.0, &data);
        let start = at.0 - at.0 % SECTOR;
        let end = extent.end().0.next_multiple_of(SECTOR);
        let sectors = state.live.read(start, (end - start) as usize);
        state.unflushed.push(Change::Write(start, sectors));
        Ok(())
    }

    async fn discard(&self, extent: Extent) -> Result<()> {
        extent.check_within(self.size())?;
        let (start, end) = (extent.start.0, extent.end().0);
        // A sector that is only partly discarded takes a new value as a whole, as in a write.
        let first = start.next_multiple_of(SECTOR).min(end);
        let last = (end - end % SECTOR).max(first);
        for edge in [start..first, last..end] {
            if !edge.is_empty() {
                let zeros = vec![0; (edge.end - edge.start) as usize];
                self.write(Address(edge.start), zeros.into()).await?;
            }
        }
        let change = Change::Zero(first..last);
        let mut state = self.state.lock();
        change.apply(&mut state.live);
        state.unflushed.push(change);
        Ok(())
    }

    async fn flush(&self) -> Result<()> {
        let state = &mut *self.state.lock();
        for change in state.unflushed.drain(..) {
            change.apply(&mut state.durable);
        }
        Ok(())
    }

    async fn next_data(&self, within: Extent) -> Result<Option<Extent>> {
        within.check_within(self.size())?;
        let state = self.state.lock();
        let mut held = state.live.held(within.start.0..within.end().0);
        Ok(held.next().map(|mut run| {
            while let Some(next) = held.next().filter(|next| next.start == run.end) {
                run.end = next.end;
            }
            Extent::new(Address(run.start), run.end - run.start)
        }))
    }

    async fn close(&self) -> Result<()> {
        self.flush().await
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[tokio::test]
    async fn memory_keeps_the_contract() {
        let device: crate::Device = std::sync::Arc::new(MemoryDevice::new(1 << 40));
        crate::testing::contract::check_open(&device).await;
    }

    #[tokio::test]
    async fn a_power_cut_keeps_flushed_bytes_and_drops_keeps_or_tears_the_rest() {
        let device = MemoryDevice::new(1 << 40);
        device
            .write(Address(0), vec![1; 1536].into())
            .await
            .unwrap();
        device.flush().await.unwrap();
        device
            .write(Address(512), vec![2; 1024].into())
            .await
            .unwrap();
        let mut seen = BTreeSet::new();
        for seed in 0..200 {
            let bytes = device
                .after_power_cut(seed)
                .read(Address(0), 1536)
                .await
                .unwrap();
            assert!(
                bytes
                    .chunks(512)
                    .all(|sector| sector.iter().all(|&b| b == sector[0]))
            );
            seen.insert([bytes[0], bytes[512], bytes[1024]]);
        }
        assert_eq!(seen, [[1, 1, 1], [1, 1, 2], [1, 2, 1], [1, 2, 2]].into());
    }
}
