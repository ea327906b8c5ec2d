//! Counts the calls of one kind, their bytes and their durations, without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::OperationStats;

/// From a copy in memory to a server that is away.
const BOUNDS_MICROSECONDS: [u64; 13] = [
    10, 30, 100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000,
    10_000_000,
];

#[derive(Default)]
pub struct Meter {
    errors: AtomicU64,
    bytes: AtomicU64,
    nanoseconds: AtomicU64,
    /// The last counts the calls past every bound.
    buckets: [AtomicU64; BOUNDS_MICROSECONDS.len() + 1],
}

impl Meter {
    /// Runs `call`. `bytes` tells how much a success moved.
    pub async fn measure<T, E>(
        &self,
        call: impl Future<Output = Result<T, E>>,
        bytes: impl FnOnce(&T) -> usize,
    ) -> Result<T, E> {
        let start = Instant::now();
        let result = call.await;
        self.record(start.elapsed(), result.as_ref().ok().map(bytes));
        result
    }

    /// `None` is a failure.
    pub fn record(&self, took: Duration, bytes: Option<usize>) {
        match bytes {
            Some(bytes) => self.bytes.fetch_add(bytes as u64, Relaxed),
            None => self.errors.fetch_add(1, Relaxed),
        };
        let nanoseconds = took.as_nanos() as u64;
        self.nanoseconds.fetch_add(nanoseconds, Relaxed);
        let bucket = BOUNDS_MICROSECONDS.partition_point(|bound| bound * 1000 < nanoseconds);
        self.buckets[bucket].fetch_add(1, Relaxed);
    }

    pub fn stats(&self, operation: &str) -> OperationStats {
        let mut calls = 0;
        let running = self.buckets.each_ref().map(|bucket| {
            calls += bucket.load(Relaxed);
            calls
        });
        let bounds = BOUNDS_MICROSECONDS.iter().map(|&bound| bound as f64 / 1e6);
        OperationStats {
            operation: operation.into(),
            calls,
            errors: self.errors.load(Relaxed),
            bytes: self.bytes.load(Relaxed),
            seconds: self.nanoseconds.load(Relaxed) as f64 / 1e9,
            within_seconds: bounds.zip(running).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_counts_under_every_bound_that_it_did_not_pass() {
        let meter = Meter::default();
        meter.record(Duration::from_micros(30), Some(5));
        meter.record(Duration::from_micros(31), Some(6));
        meter.record(Duration::from_secs(60), None);
        let stats = meter.stats("read");
        assert_eq!((stats.calls, stats.errors, stats.bytes), (3, 1, 11));
        assert_eq!(stats.within_seconds[..3], [(1e-5, 0), (3e-5, 1), (1e-4, 2)]);
        assert_eq!(stats.within_seconds.last(), Some(&(10.0, 2)));
    }
}
