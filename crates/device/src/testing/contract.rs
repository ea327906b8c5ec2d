//! What [`BlockDevice`](crate::BlockDevice) promises, as checks that every implementation runs.
//! Each panics on a broken promise.

use std::ops::Range;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::try_join_all;

use super::image::Image;
use crate::{Address, Device, Error, Extent};

/// Longer than one request of any protocol, and no multiple of anything.
const LONG: u64 = (3 << 20) + 777;

/// Closes the device, after which its calls must fail.
pub async fn check_close(device: &Device) {
    device.close().await.unwrap();
    let first = Extent::new(Address(0), 1);
    assert!(
        device.read(first.start, 1).await.is_err(),
        "read after close"
    );
    assert!(
        device.write(first.start, "x".into()).await.is_err(),
        "write after close"
    );
    assert!(device.discard(first).await.is_err(), "discard after close");
}

/// Reads that reach outside the device are refused.
pub async fn check_bounds(device: &Device) {
    for outside in outside(device) {
        assert_out_of_range(device.read(outside.start, 2).await.err());
        assert_out_of_range(device.next_data(outside).await.err());
    }
}

fn outside(device: &Device) -> [Extent; 4] {
    let size = device.size();
    [size - 1, size, size + 1, u64::MAX].map(|start| Extent::new(Address(start), 2))
}

#[track_caller]
fn assert_out_of_range(error: Option<Error>) {
    assert!(matches!(error, Some(Error::OutOfRange { .. })), "{error:?}");
}

/// Reads, writes and discards on a blank device of at least 1 MiB. All but 10 bytes end as zeros.
pub async fn check_open(device: &Device) {
    let mut checker = Checker {
        device,
        model: Image::default(),
        random: fastrand::Rng::with_seed(1),
    };
    checker.long_calls().await;
    checker.calls_outside().await;
    checker.calls_at_once().await;
    checker.random_calls().await;
    checker.discard(10..device.size()).await;
    checker.compare(0..LONG.min(device.size())).await;
    checker.compare(device.size() - 5000..device.size()).await;
    device.flush().await.unwrap();
}

struct Checker<'a> {
    device: &'a Device,
    model: Image,
    random: fastrand::Rng,
}

fn extent(range: &Range<u64>) -> Extent {
    Extent::new(Address(range.start), range.end - range.start)
}

impl Checker<'_> {
    /// New bytes for the range, which the model has from now on.
    fn noise(&mut self, range: &Range<u64>) -> Bytes {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.random.fill(&mut bytes);
        self.model.write(range.start, &bytes);
        bytes.into()
    }

    async fn write(&mut self, range: Range<u64>) {
        let bytes = self.noise(&range);
        self.device
            .write(Address(range.start), bytes)
            .await
            .unwrap();
    }

    async fn discard(&mut self, range: Range<u64>) {
        self.device.discard(extent(&range)).await.unwrap();
        self.model.zero(range);
    }

    /// The range reads as the model does, and `next_data` skips only zeros in it.
    async fn compare(&self, range: Range<u64>) {
        let (within, len) = (extent(&range), (range.end - range.start) as usize);
        let bytes = self.device.read(within.start, len).await.unwrap();
        assert!(
            bytes == self.model.read(range.start, len),
            "wrong bytes in {range:?}"
        );
        let data = self.device.next_data(within).await.unwrap();
        if let Some(data) = data {
            let is_inside = within.start <= data.start && data.end() <= within.end();
            assert!(data.len > 0 && is_inside, "{data:?} is no run in {range:?}");
        }
        let skipped = data.map_or(len, |data| (data.start.0 - range.start) as usize);
        assert!(
            bytes[..skipped].iter().all(|&byte| byte == 0),
            "data skipped in {range:?}"
        );
    }

    /// Across the middle, where an array of two has its seam, and up to the last byte.
    async fn long_calls(&mut self) {
        let size = self.device.size();
        let len = LONG.min(size / 3);
        for start in [(size - len) / 2, size - len] {
            self.write(start..start + len).await;
            self.compare(start - 5000..start + len).await;
        }
    }

    async fn calls_outside(&mut self) {
        let (device, size) = (self.device, self.device.size());
        check_bounds(device).await;
        for outside in outside(device) {
            assert_out_of_range(device.write(outside.start, "no".into()).await.err());
            assert_out_of_range(device.discard(outside).await.err());
        }
        for empty in [0..0, 777..777, size..size] {
            self.write(empty.clone()).await;
            self.discard(empty.clone()).await;
            self.compare(empty).await;
        }
        self.compare(size - 100..size).await;
    }

    /// More than a window holds, sharing pages, beside reads that are abandoned.
    async fn calls_at_once(&mut self) {
        let device = self.device;
        let parts: Vec<_> = (0..600)
            .map(|index| index * 1000..(index + 1) * 1000)
            .collect();
        (0..20).for_each(|_| drop(device.read(Address(0), 1 << 20).now_or_never()));
        let writes = parts
            .iter()
            .map(|part| device.write(Address(part.start), self.noise(part)));
        try_join_all(writes).await.unwrap();
        let reads = parts
            .iter()
            .map(|part| device.read(Address(part.start), 1000));
        let read = try_join_all(reads).await.unwrap().concat();
        assert!(
            read == self.model.read(0, 600_000),
            "calls on other bytes disturbed each other"
        );
    }

    async fn random_calls(&mut self) {
        let base = self.device.size() / 2 - 100_000;
        for _ in 0..300 {
            let unit = [1, 512, 4096][self.random.usize(..3)];
            let start = (base + self.random.u64(..200_000)) / unit * unit;
            let range = start..start + self.random.u64(..40_000) / unit * unit;
            match self.random.u8(..10) {
                0..4 => self.write(range).await,
                4..6 => self.discard(range).await,
                6 => self.device.flush().await.unwrap(),
                _ => self.compare(range).await,
            }
        }
        self.compare(base - 4096..base + 240_000).await;
    }
}
